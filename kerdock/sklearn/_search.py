"""Finds neighbours with a sketch, where that is faster than brute force.

The sketch is built once enough queries have come to pay for it. A query that it cannot settle, or
only slowly, is answered with None, and the caller takes it to brute force.
"""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

import kerdock

from ._points import Array, Points

Answer = tuple[Array, Array] | None  # distances and indices

LEAST_POINTS, LEAST_FEATURES, LEAST_QUERIES = 8192, 32, 2048
SAMPLE_QUERIES, TRIAL_QUERIES, BLOCK_QUERIES = 256, 32, 256

# Costs, in the time that brute force spends on one coordinate of one pair of points.
PAIR_COST = 30  # what it spends on a pair besides
QUERY_COST, SCAN_COST, TABLE_COST = 3e5, 50, 1.2  # a query; each point; each entry of the table
ROW_COST, GAP_COST = 1.5, 30  # a coordinate of a row that the sketch reads; and of one that we do


def suits(rows: Any) -> bool:
    return (
        isinstance(rows, np.ndarray)
        and rows.shape[0] >= LEAST_POINTS
        and rows.shape[1] >= LEAST_FEATURES
    )


class Search:
    """Any number of threads may ask it."""

    def __init__(self, rows: Array, cosine: bool, miss_rate: float) -> None:
        self._rows, self._cosine = rows, cosine
        self._estimator = kerdock.Greedy(miss_rate / 2)  # a query may be asked twice
        self._asked, self._lock = 0, threading.Lock()
        self._built: tuple[Points, kerdock.Sketch] | None = None

    def nearest(self, queries: Array, k: int, workers: int) -> list[Answer]:
        return self._answer(queries, partial(self._nearest, k), k, workers)

    def within(self, queries: Array, radius: float, workers: int) -> list[Answer]:
        return self._answer(queries, partial(self._within, radius), 0, workers)

    def _answer(
        self, queries: Array, ask: Callable[..., tuple[list[Answer], float]], k: int, workers: int
    ) -> list[Answer]:
        m, n = self._rows.shape
        brute_cost, unanswered = m * (n + PAIR_COST), [None] * len(queries)
        if k >= m or 4 * k * n * GAP_COST > brute_cost:
            return list(unanswered)
        if not (built := self._build(queries, workers)):
            return list(unanswered)
        trial = queries[:: -(-len(queries) // TRIAL_QUERIES)]
        answers, cost = ask(*built, trial)
        if cost + brute_cost * sum(each is None for each in answers) > brute_cost * len(trial):
            return list(unanswered)
        if len(trial) == len(queries):
            return answers
        height = min(BLOCK_QUERIES, -(-len(queries) // workers))
        blocks = (queries[at : at + height] for at in range(0, len(queries), height))
        with ThreadPoolExecutor(workers) as pool:
            return [each for part, _ in pool.map(partial(ask, *built), blocks) for each in part]

    def _build(self, queries: Array, workers: int) -> tuple[Points, kerdock.Sketch] | None:
        with self._lock:
            before, self._asked = self._asked, self._asked + len(queries)
            if before < LEAST_QUERIES <= self._asked:
                with np.errstate(all="ignore"):
                    points = Points(self._rows, self._cosine)
                matrix, levels = points.coordinates(self._rows)
                if np.isnan(levels).any():
                    return None
                step = -(-len(queries) // SAMPLE_QUERIES)
                sketch = kerdock.build(
                    matrix,
                    bias=-levels,
                    queries=points.coordinates(queries[::step])[0],
                    copy=False,
                    workers=workers,
                    progress=False,
                )
                sketch._warned = True  # its advice on dense fallbacks is not for our caller
                self._built = points, sketch
            return self._built

    def _cost(self, hits: kerdock.Hits) -> float:
        (m, n), stats = self._rows.shape, hits.stats
        scan = m * (SCAN_COST + stats.table_rows * TABLE_COST)
        return float(QUERY_COST + scan + n * (stats.matrix_rows * ROW_COST + len(hits) * GAP_COST))

    def _nearest(
        self, k: int, points: Points, sketch: kerdock.Sketch, queries: Array
    ) -> tuple[list[Answer], float]:
        """A query is settled when the last point found scores too low to be among the k nearest."""
        x, levels = points.coordinates(queries)
        answers: list[Answer] = [None] * len(queries)
        unsettled, cost = np.flatnonzero(~np.isnan(levels)), 0.0
        for count in k + 1, min(2 * k + 32, len(self._rows)):
            if not len(unsettled):
                break
            batch = sketch.topk(
                x[unsettled], count, by="value", estimator=self._estimator, workers=1
            )
            cost += sum(map(self._cost, batch))
            indices = np.sort([hits.indices for hits in batch], axis=1)
            owners = np.repeat(np.arange(len(batch)), count)
            gaps = points.gaps(queries[unsettled], owners, indices.ravel()).reshape(-1, count)
            order = np.argsort(gaps, axis=1, kind="stable")[:, :k]
            gaps, indices = (np.take_along_axis(each, order, 1) for each in (gaps, indices))
            lowest = np.array([hits.values[-1] for hits in batch])
            settled = lowest < points.least_score(levels[unsettled], gaps[:, -1])
            found = zip(points.distances(gaps[settled]), indices[settled], strict=True)
            for query, answer in zip(unsettled[settled], found, strict=True):
                answers[query] = answer
            unsettled = unsettled[~settled]
        return answers, cost

    def _within(
        self, radius: float, points: Points, sketch: kerdock.Sketch, queries: Array
    ) -> tuple[list[Answer], float]:
        """Each query has a threshold of its own, and so is asked alone."""
        x, levels = points.coordinates(queries)
        limit, (m, n) = points.gap_at(radius), self._rows.shape
        with np.errstate(all="ignore"):
            thresholds = points.least_score(levels, limit)
        answers: list[Answer] = [None] * len(queries)
        cost = 0.0
        for query in np.flatnonzero(abs(thresholds) < 1e30):
            eps = float(thresholds[query])
            hits = sketch.apply(x[query], eps, by="value", estimator=self._estimator, workers=1)
            cost += self._cost(hits)
            if len(hits) * n * GAP_COST < m * (n + PAIR_COST):
                gaps = points.gaps(queries[query, None], np.zeros_like(hits.indices), hits.indices)
                near = gaps <= limit
                answers[query] = points.distances(gaps[near]), hits.indices[near]
        return answers, cost
