"""Finds the true neighbours with a sketch of the fitted points.

The first queries are answered by the dense product. Once enough have come to pay for a table, one
is built and fitted to them. Both ways give the same answers, so that only affects the speed.
"""

import threading
from functools import cached_property
from typing import Any, Literal

import numpy as np
from sklearn.metrics.pairwise import paired_distances

import kerdock

from .._offline import without_table
from ._conventions import Array, shortest_norm

Answer = tuple[Array, Array]  # distances in float64, and indices

LEAST_POINTS, LEAST_FEATURES, LEAST_QUERIES = 8192, 32, 2048
SAMPLE_QUERIES, SAMPLE_PAIRS = 256, 1024

# Costs, in the time that brute force spends on one coordinate of one pair of points.
PAIR_COST = 30  # what it spends on a pair besides
NEIGHBOUR_COST = 30  # what a sketch spends on one coordinate of a neighbour


def suits(rows: Any) -> bool:
    return (
        isinstance(rows, np.ndarray)
        and rows.dtype.kind in "biuf"
        and rows.shape[0] >= LEAST_POINTS
        and rows.shape[1] >= LEAST_FEATURES
    )


class Search:
    """Any number of threads may ask it. The rows must never change.

    Its methods return None if the neighbours are so many that no sketch could pay. That depends
    only on the rows, and on k or the radius.
    """

    def __init__(self, rows: Array, metric: str, miss_rate: float) -> None:
        self._rows, self._estimator = rows, kerdock.Greedy(miss_rate)
        self._metric: Literal["cosine", "euclidean"] = (
            "cosine" if metric == "cosine" else "euclidean"
        )
        self._asked, self._lock = 0, threading.Lock()
        self._sketch: kerdock.Sketch | None = None

    @cached_property
    def shortest_norm(self) -> float:
        return shortest_norm(self._rows)

    def nearest(self, queries: Array, k: int, workers: int) -> Answer | None:
        """The k nearest points to each query, nearest first, as a row of each array."""
        if k >= len(self._rows) or self._too_many(k):
            return None
        sketch = self._sketch_for(queries := _readable(queries), workers)
        indices, values = sketch.topk(
            queries, k, estimator=self._estimator, workers=workers
        ).stack()
        return self._distances(values), indices

    def within(self, queries: Array, limit: float, workers: int) -> list[Answer] | None:
        """The points at a distance of at most `limit` from each query, by ascending index."""
        if self._too_many(float(np.mean(self._typical_distances <= limit)) * len(self._rows)):
            return None
        sketch = self._sketch_for(queries := _readable(queries), workers)
        # 1 - cosine is rounded, so a cosine just under 1 - limit may count.
        eps = 1 - limit - 1e-15 if self._metric == "cosine" else min(limit, np.finfo(float).max)
        answers = []
        for hits in sketch.apply(queries, eps, estimator=self._estimator, workers=workers):
            distances = self._distances(hits.values)
            answers.append((distances[distances <= limit], hits.indices[distances <= limit]))
        return answers

    def _distances(self, values: Array) -> Array:
        return 1 - values if self._metric == "cosine" else values

    @cached_property
    def _typical_distances(self) -> Array:
        pairs = np.random.default_rng(0).integers(len(self._rows), size=(2, SAMPLE_PAIRS))
        return np.asarray(paired_distances(*self._rows[pairs].astype(float), metric=self._metric))

    def _too_many(self, neighbours: float) -> bool:
        m, n = self._rows.shape
        return bool(neighbours * n * NEIGHBOUR_COST > m * (n + PAIR_COST))

    def _sketch_for(self, queries: Array, workers: int) -> kerdock.Sketch:
        with self._lock:
            if self._asked < LEAST_QUERIES <= self._asked + len(queries):
                self._sketch = kerdock.build(
                    _readable(self._rows),
                    metric=self._metric,
                    queries=queries[:: -(-len(queries) // SAMPLE_QUERIES)],
                    copy=False,
                    workers=workers,
                    progress=False,
                )._with_wide_values()
                self._sketch._warned_of_dense = True  # that advice is not for our caller
            elif self._sketch is None:
                self._sketch = without_table(_readable(self._rows), self._metric)
            self._asked += len(queries)
            return self._sketch


def _readable(points: Array) -> Array:
    """In a type and an order that a sketch reads in place. Mostly they are so already."""
    dtype = points.dtype.newbyteorder("=") if points.itemsize <= 8 else np.dtype(float)
    return np.ascontiguousarray(points, np.uint8 if dtype.kind == "b" else dtype)
