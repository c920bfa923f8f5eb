"""Finds the few directions that are worth computing rather than estimating.

A row's error is proportional to its norm times the query's, both without these directions. Any
orthonormal choice keeps the bound valid, so a sample of the rows is enough.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._numbers import floats_of, streams

Matrix = NDArray[Any]

RANKS = (4, 8, 12, 16, 24, 32, 48, 64, 96, 128)  # queries read four at a time
MOST_GUESSED = 16


def sample_size(n: int, memory: int) -> int:
    """The most sample queries, or rows of A, that are looked at."""
    return max(16, min(4096, 2**22 // n, memory // (32 * n)))


def no_directions(n: int) -> Matrix:
    return np.zeros((0, n), np.float32)


def ranks_up_to(most: int) -> list[int]:
    """The numbers of directions that are worth trying."""
    return [*(rank for rank in RANKS if rank < most), most]


def norms(rows: Matrix) -> Matrix:
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", rows, rows)))


def scaled_rows(rows: Matrix, kind: str, picks: NDArray[Any]) -> tuple[Matrix, Matrix]:
    """These rows as float32, each divided by its peak, and those peaks."""
    n = rows.shape[1] * (1 + (rows.dtype.kind == "c"))
    sample, peaks = np.empty((len(picks), n), np.float32), np.empty(len(picks))
    step = max(1, 2**16 // n)
    for at in range(0, len(picks), step):
        block = floats_of(rows[picks[at : at + step]], kind, np.float64)
        block[~np.isfinite(block)] = 0  # the build will name the first such row
        peak = peaks[at : at + step] = np.maximum(abs(block).max(axis=1), 1e-300)
        sample[at : at + step] = block / peak[:, None]
    return sample, peaks


def _leading_space(sample: Matrix, width: int, rng: np.random.Generator) -> Matrix:
    """Columns that nearly span the top right singular vectors, by subspace iteration."""
    mixes = rng.standard_normal((len(sample), width), np.float32)
    for _ in range(2):
        mixes = np.linalg.qr(sample @ (sample.T @ mixes))[0]
    missing = rng.standard_normal((sample.shape[1], width - mixes.shape[1]), np.float32)
    return np.hstack([sample.T @ mixes, missing])


class Sample:
    """Some rows of A in one unit, and the directions that they and the sample queries suggest."""

    def __init__(self, rows: Matrix, kind: str, n: int, rank: int, seed: int, memory: int) -> None:
        self._source, self._memory = (rows, kind), memory
        self._rng = streams.generator(seed, "directions")
        # With barely more rows than directions, the sample would have nothing left to measure.
        self._count = max(16, 4 * rank, sample_size(n, memory) // 2)
        self.rows, self._unit = self._draw()

    def _draw(self) -> tuple[Matrix, float]:
        """The rows come in runs of 8: each place read in a cold file costs a whole read-ahead."""
        rows, kind = self._source
        runs = -(-len(rows) // 8)
        chosen = self._rng.choice(runs, min(runs, -(-self._count // 8)), replace=False)
        picks = (8 * chosen[:, None] + np.arange(8)).ravel()
        sample, peaks = scaled_rows(rows, kind, picks[picks < len(rows)])
        sample *= (peaks / peaks.max()).astype(np.float32)[:, None]
        return sample, peaks.max()

    def has_structure(self) -> bool:
        """Rows without any have inner products of about 1 / sqrt(n), once they are of norm 1."""
        units = self.rows[:512] / np.maximum(norms(self.rows[:512]), 1e-30)[:, None]
        return bool(units.shape[1] * np.mean((units[::2] @ units[1::2].T) ** 2) > 1.2)

    def leading(self, queries: Matrix | None, count: int) -> Matrix:
        """So many orthonormal directions, the most useful first.

        They are added a few at a time: those that leave the least product of the rows' and the
        queries' energies.
        """
        samples, n = [self.rows], self.rows.shape[1]
        if not count:
            return no_directions(n)
        if queries is not None:
            scaled = scaled_rows(queries, "", np.arange(len(queries)))[0]
            samples.append(scaled / np.maximum(norms(scaled), 1)[:, None])
        width = min(count + 8, n)
        widths = [width, *(min(width, len(sample)) for sample in samples[1:])]
        spaces = [_leading_space(*each, self._rng) for each in zip(samples, widths, strict=True)]
        space = np.linalg.qr(np.hstack(spaces))[0]
        inside = [(sample @ space).astype(np.float64) for sample in samples]
        moments = [each.T @ each for each in inside]
        totals = [float(np.sum(norms(sample).astype(np.float64) ** 2)) for sample in samples]
        order, done = np.eye(space.shape[1]), 0
        for rank in ranks_up_to(count):
            if queries is not None or not done:
                chosen, rest = order[:, :done], order[:, done:]
                mixture = sum(
                    moment / max(total - np.sum(chosen * (moment @ chosen)), 1e-5 * total, 1e-30)
                    for moment, total in zip(moments, totals, strict=True)
                )
                order[:, done:] = rest @ np.linalg.eigh(rest.T @ mixture @ rest)[1][:, ::-1]
            done = rank
        return orthonormalised((space @ order[:, :count]).T)

    def guessed(self, m: int) -> Matrix:
        """Directions along which the rows are nearly constant, the most nearly so first.

        Training leaves an output layer's rows so along its queries' strongest directions. A query
        that has next to nothing along them does not read them.
        """
        n = self.rows.shape[1]
        count = min(len(self._source[0]), 4 * n)
        if m < 16 * n or count < 2 * n or 24 * n * n > self._memory or not 128 < n <= 4096:
            return no_directions(n)
        covariance = np.zeros((n, n), np.float32)
        for _ in range(-(-count // len(self.rows))):
            block = self._draw()[0]
            block -= block.mean(axis=0)
            covariance += block.T @ block
        covariance[np.diag_indices(n)] += 1e-4 * np.trace(covariance) / n + 1e-30
        space = self._rng.standard_normal((n, 8 * MOST_GUESSED), np.float32)
        space = np.linalg.qr(np.linalg.solve(covariance, space))[0]
        variances, order = np.linalg.eigh(space.T @ covariance @ space)
        count = -(-np.sum(variances[:MOST_GUESSED] < np.median(variances) / 10) // 4) * 4
        return np.asarray((space @ order[:, :count]).T)

    def arrays(self, directions: Matrix) -> dict[str, Matrix]:
        """A design's arrays for these directions, with each one's centre and reach.

        The reach says how far from the centre values lie, relative to a radius.
        """
        if not len(directions):
            return {}
        low, whole = (self.rows @ directions.T).astype(float), norms(self.rows).astype(float)
        radius = np.sqrt(np.maximum(whole**2 - norms(low) ** 2, 1e-6 * whole**2))
        radius = np.maximum(radius, max(0.5 * math.sqrt(np.mean(radius**2)), 1e-30))
        centre = low.mean(axis=0)
        distances = abs(low - centre) / radius[:, None]
        # Where a few rows have all of the variance, a short reach would give those huge radii.
        uneven = distances.mean(axis=0) < 0.6 * np.sqrt(np.mean(distances**2, axis=0))
        least = np.where(uneven, self.rows.shape[1] ** -0.5, 1e-3)
        reach = np.maximum(1.5 * np.quantile(distances, 0.995, axis=0), least)
        scale = np.stack([centre * self._unit, reach])
        return {"directions": directions, "low_scale": scale}


def orthonormalised(directions: Matrix) -> Matrix:
    """The first few still span what they did."""
    return np.ascontiguousarray(np.linalg.qr(directions.T)[0].T, np.float32)
