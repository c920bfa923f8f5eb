"""Finds the few directions that are worth computing rather than estimating.

A row's error is proportional to its norm times the query's, both without these directions. Any
orthonormal choice keeps the bound valid, so a sample of the rows is enough.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._contents import floats_of
from ._design import TABLE_BITS, Geometry

Matrix = NDArray[Any]

RANKS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)


def sample_size(n: int, memory: int) -> int:
    return max(2, min(4096, max(256, 2**22 // n), memory // (64 * n)))


def _spread(rows: Matrix, count: int, rng: np.random.Generator) -> Matrix:
    """In runs of 8, since each place read in a cold file costs a whole read-ahead."""
    if len(rows) <= count:
        return rows[rng.permutation(len(rows))]
    runs = rng.choice((len(rows) + 7) // 8, (count + 7) // 8, replace=False)
    picks = (8 * runs[:, None] + np.arange(8)).ravel()
    return rows[picks[picks < len(rows)][:count]]


def _leading_space(sample: Matrix, width: int, rng: np.random.Generator) -> Matrix:
    """Orthonormal columns near the top right singular vectors, by subspace iteration."""
    space = rng.standard_normal((sample.shape[1], width), np.float32)
    for _ in range(2):
        space = np.linalg.qr(sample.T @ (sample @ space))[0]
    return space


class _Fit:
    """The samples' second moments within a space that holds the leading directions of each."""

    def __init__(self, samples: list[Matrix], most: int, rng: np.random.Generator) -> None:
        width = min(most + 8, samples[0].shape[1])
        spaces = [_leading_space(sample, width, rng) for sample in samples]
        self.space = np.linalg.qr(np.hstack(spaces))[0] if len(spaces) > 1 else spaces[0]
        self.moments = [self.moment(sample) for sample in samples]

    def moment(self, sample: Matrix) -> tuple[Matrix, float]:
        inside = (sample @ self.space).astype(np.float64)
        return inside.T @ inside, float(np.einsum("ij,ij->i", sample, sample).sum(dtype=float))

    def best(self, rank: int) -> Matrix:
        """Within `space`, directions that make the product of the energies left small."""
        chosen = np.zeros((self.space.shape[1], 0))
        for _ in range(2 * len(self.moments) - 1):
            mixture = sum(moment[0] / _energy_left(moment, chosen) for moment in self.moments)
            chosen = np.linalg.eigh(mixture)[1][:, ::-1][:, :rank]
        return chosen


def _energy_left(moment: tuple[Matrix, float], chosen: Matrix) -> float:
    inside, total = moment
    return max(total - float(np.sum(chosen * (inside @ chosen))), 1e-5 * total, 1e-30)


def _paying_rank(
    samples: list[Matrix], geometry: Geometry, m: int, rng: np.random.Generator
) -> int:
    """The rank that makes a typical query cheapest, in bytes read.

    Half of each sample fits and the other half judges, so directions that fit only noise lose.
    """
    n = geometry.n
    direction = m * TABLE_BITS[geometry.low_dtype] / 8 + 10 * n
    # The table rows that a query saves for each factor of e by which the variance falls.
    saving = min(n / 8, 150) * m * TABLE_BITS[geometry.dtype] / 8
    ranks = [rank for rank in RANKS if rank <= min(n / 4, 4 * saving / direction)]
    if not ranks:
        return 0
    fit = _Fit([sample[: (len(sample) + 1) // 2] for sample in samples], ranks[-1], rng)
    judges = [fit.moment(sample[len(sample) // 2 :]) for sample in samples]

    def cost(rank: int) -> float:
        chosen = fit.best(rank)
        return rank * direction + saving * sum(math.log(_energy_left(j, chosen)) for j in judges)

    return min([0, *ranks], key=cost)


def _low_scale(rows: Matrix, directions: Matrix, unit: float) -> Matrix:
    """Each direction's centre, and its reach: how far from it values lie, relative to a radius."""
    low = rows @ directions.T
    radius = np.maximum(
        np.linalg.norm(rows - low @ directions, axis=1), 1e-3 * np.linalg.norm(rows, axis=1)
    )
    radius = np.maximum(radius, max(0.5 * math.sqrt(np.mean(radius**2)), 1e-30))
    centre = low.mean(axis=0, dtype=np.float64)
    reach = 1.5 * np.quantile(abs(low - centre) / radius[:, None], 0.995, axis=0)
    return np.stack([centre * unit, np.maximum(reach, 1e-3)])


def find_directions(
    rows: Matrix,
    kind: str,
    m: int,
    queries: Matrix | None,
    geometry: Geometry,
    rank: int | None,
    seed: int,
    memory: int,
) -> dict[str, Matrix]:
    """The low-rank arrays of a design for m rows like `rows`; empty if the rank is 0."""
    if rank == 0:
        return {}
    rng, count = np.random.default_rng([seed, 1]), sample_size(geometry.n, memory)
    sample = floats_of(_spread(rows, count, rng), kind, np.float64)
    sample[~np.isfinite(sample)] = 0  # the build will name the first such row
    unit = max(sample.max(), -sample.min()) or 1.0
    samples = [(sample / unit).astype(np.float32)]
    if queries is not None and len(queries):
        sample = _spread(queries, count, rng).astype(np.float64)
        sample /= np.maximum(abs(sample).max(axis=1, keepdims=True), 1e-300)
        sample /= np.maximum(np.linalg.norm(sample, axis=1, keepdims=True), 1e-300)
        samples.append(sample.astype(np.float32))
    del sample
    rank = rank or _paying_rank(samples, geometry, m, rng)
    if not rank:
        return {}
    fit = _Fit(samples, rank, rng)
    columns = np.linalg.qr(fit.space @ fit.best(rank))[0]
    directions = np.ascontiguousarray(columns.T, np.float32)
    return {"directions": directions, "low_scale": _low_scale(samples[0], directions, unit)}
