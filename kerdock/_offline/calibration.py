"""Learns how the values of queries are distributed, and how many directions make them cheapest.

It multiplies a few sample queries with many rows. With no samples, some of the rows stand in. It
never reads the table, so what it learns does not depend on the rotation, as the bound needs.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._numbers import floats_of
from .._search import Costs, plan
from .._store import LEVELS, Profile
from .lowrank import Matrix, norms, ranks_up_to, scaled_rows

ENTRIES = 2**26  # of A: the most that are multiplied
LEAST_ROWS = 96
K, SIGMAS = 10, 4.9  # the rank is chosen for this top k, at the default miss rate


def query_count(n: int) -> int:
    """The most queries that are multiplied, and the rows that are read in one place."""
    return max(4, min(48, 2**18 // n))


class Products:
    """Some queries' values on some of the `rows`, which stand for m of them."""

    def __init__(
        self,
        rows: NDArray[Any],
        kind: str,
        bias: Any,
        m: int,
        queries: Matrix | None,
        memory: int,
    ) -> None:
        n = rows.shape[1] * (1 + (rows.dtype.kind == "c"))
        run = query_count(n)
        spaced = np.arange(0, len(rows), -(-len(rows) // (4 * run)))
        self._typical, peaks = scaled_rows(rows, kind, spaced)
        self._m, self._unit, self._guessed = m, peaks.max(), queries is None
        if queries is None:
            self._queries, scales = self._typical[1::4].copy(), peaks[1::4]
        else:
            self._queries, scales = scaled_rows(queries, "", np.arange(len(queries)))
        self._typical *= (peaks / self._unit).astype(np.float32)[:, None]

        # An eighth of the rows shows the top 10 well enough, and adds little to the build.
        count = min(m // 8 + min(8192, 2**22 // n), ENTRIES // n, max(4096, memory // 1024))
        count = min(len(rows), max(count, 512))
        starts = np.linspace(0, len(rows) - run, count // run).astype(int)
        places = (starts[:, None] + np.arange(run)).ravel()
        values = self._multiplied(rows, kind, starts, run)
        self._mean_bias = np.zeros(len(values))
        if bias is not None:
            offsets = bias[places].real / self._unit
            values += np.multiply.outer(1 / scales, offsets, dtype=np.float32)
            self._mean_bias = offsets.mean() / scales
        # A row's neighbours in A often share its source, which a real query would not.
        for own, each in zip(spaced[1::4] if queries is None else (), values, strict=False):
            near = slice(*np.searchsorted(places, own + np.array([-1, 1]) * len(rows) // 128))
            each[near] = each[np.searchsorted(places, own) % len(places)] = np.median(each[::64])

        # The row at the cut of a top k, and some of those that a look would have to rule out.
        top = min(max(1, round(K * len(places) / m)), len(places) // 64)
        ranks = np.minimum(top * np.array([1, 4, 16, 64]), len(places) // 4)
        ordered = np.sort(values)
        at_ranks = [(values == ordered[:, -rank, None]).argmax(axis=1) for rank in ranks]
        self._close, peaks = scaled_rows(rows, kind, places[np.concatenate(at_ranks)])
        self._close *= (peaks / self._unit).astype(np.float32)[:, None]
        self._cuts = ordered[:, -top]

        inner = ordered[:, len(places) // 16 : -len(places) // 16 : len(places) // 4096 + 1]
        mean = inner.mean(axis=1, keepdims=True)
        floor = 1e-3 * norms(self._typical).mean() * norms(self._queries) / n**0.5
        gaps = inner - mean
        self._spreads: Matrix = np.maximum(np.abs(gaps, out=gaps).mean(axis=1), floor) + 1e-30
        self._above = _tail(ordered[:, ::-1], mean, self._spreads[:, None])
        self._below = _tail(ordered, mean, -self._spreads[:, None])

    def _multiplied(self, rows: NDArray[Any], kind: str, starts: NDArray[Any], run: int) -> Matrix:
        working: Any = np.float32 if 1e-15 < self._unit < 1e15 else np.float64
        vectors: Matrix = self._queries.astype(working) / float(self._unit)
        values = np.empty((len(vectors), len(starts), run), np.float32)
        for number, start in enumerate(starts):
            values[:, number] = vectors @ floats_of(rows[start : start + run], kind, working).T
        return values.reshape(len(vectors), -1)

    def profile(self, directions: Matrix) -> Profile | None:
        """The profile of a design with these directions, or None if it is beyond float32."""
        queries, close = _without(directions, self._queries), _without(directions, self._close)
        radius = float(_norms_left(close, self._close).mean())
        units = radius * _norms_left(queries, self._queries)
        known = self._mean_bias + (self._queries - queries) @ self._typical.mean(axis=0)
        rest_at_cut = np.einsum("ij,ij->i", close[: len(queries)], queries)
        numbers: list[Any] = [
            np.median(np.divide(self._spreads, units)),
            radius / _norms_left(_without(directions, self._typical), self._typical).mean(),
            np.clip(np.median(np.nan_to_num(rest_at_cut / (self._cuts - known))), 0, 1),
        ]
        if not all(map(math.isfinite, [*numbers, *self._above, *self._below])):
            return None
        spread, radius, rest_share = (float(f"{number:.4g}") for number in numbers)
        return Profile(
            above=self._above,
            below=self._below,
            spread=spread,
            radius=radius,
            rest_share=rest_share,
            guessed=self._guessed,
        )

    def cost(self, directions: Matrix, costs: Costs) -> float:
        """What the plan expects a typical top-k query to cost with these directions."""
        profile = self.profile(directions)
        if profile is None:
            return np.inf
        forecast = {**profile, "mean": 0, "rows": self._m, "parts": 1, "by_value": True}
        forecast |= {"cut": 0, "filter_cut": 0, "sigmas": SIGMAS}
        # Any directions, fitted to noise, would take this much. That is no reason to have them.
        forecast["spread"] = profile["spread"] * (1 - 1.5 * len(directions) / directions.shape[1])
        forecast["cut"] = plan.kth_value(forecast, min(K, self._m / 64))
        return float(plan.cheapest_look(costs, forecast)["cost"])

    def cheapest(self, directions: Matrix, costs_of: Callable[[int], Costs]) -> Matrix:
        """As many of the first directions as cost least; none if searches never pay."""
        best, costs = 0, costs_of(0)
        least = self.cost(directions[:0], costs)
        for rank in ranks_up_to(len(directions)):
            if rank > 2 * best + 16:
                break  # the cost has been rising for a while
            cost = self.cost(directions[:rank], costs_of(rank))
            if cost < 0.98 * least:
                best, least = rank, cost
        return directions[: best if least < costs["dense"] / 2 else 0]


def _without(directions: Matrix, vectors: Matrix) -> Matrix:
    return np.asarray(vectors - vectors @ directions.T @ directions)


def _norms_left(rest: Matrix, whole: Matrix) -> Matrix:
    """The rounding of the low-rank part leaves some noise, however little else there is."""
    return np.asarray(np.maximum(norms(rest), 1e-3 * norms(whole) + 1e-30))


def _tail(ordered: Matrix, mean: Matrix, spreads: Matrix) -> list[float]:
    """How far from the mean the first half, quarter, eighth ... of a query's values end.

    It is a query that three in four are easier than, since too small a look loses more than too
    large a one. Shares of less than one value go on as the last few did.
    """
    count = ordered.shape[1]
    ranks = np.unique(np.ceil(count / 2.0 ** np.arange(1, count.bit_length() + 1)).astype(int))
    distances = np.quantile((ordered[:, ranks - 1] - mean) / spreads, 0.25, axis=0)
    halvings, wanted = np.log2((count + 1) / ranks), np.arange(1, LEVELS + 1)
    slope = (distances[0] - distances[3]) / (halvings[0] - halvings[3])
    tail = np.interp(wanted, halvings[::-1], distances[::-1])
    tail += slope * np.maximum(wanted - halvings[0], 0)
    return [round(float(each), 3) for each in np.maximum(tail, 0)]
