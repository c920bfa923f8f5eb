"""`kerdock.sklearn` against scikit-learn's brute force, on all cores and with the fit included."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn import neighbors

import kerdock.sklearn

from . import corpora
from .results import Figure, Setup, ratio, tally
from .timing import PAUSE, timed

MOST_TREE_FEATURES = 15
# Points, features and queries of Gaussian data, in which a sketch finds no structure.
UNSUITED = [
    (200, 8, 200),
    (2000, 256, 2000),
    (20_000, 3, 5000),
    (20_000, 12, 5000),
    (20_000, 64, 5000),
    (8192, 128, 2048),
]


def neighbours(setup: Setup) -> Iterator[Figure]:
    points = corpora.fashion_images("train")[: setup.size(None, quick=10_000)]
    queries = corpora.fashion_images("t10k")[: setup.size(None, quick=2500)]
    rounds = setup.size(3, quick=1)
    for case, name, options, target in (
        ("10 nearest", "KNeighborsTransformer", {"n_neighbors": 10}, 6),
        (
            "10 nearest by cosine",
            "KNeighborsTransformer",
            {"n_neighbors": 10, "metric": "cosine"},
            0,
        ),
        ("within a radius of 4", "RadiusNeighborsTransformer", {"radius": 4.0}, 0),
    ):
        case = f"Fashion-MNIST, {case}"
        ours, brute, same = _compare(name, options, points, queries, rounds)
        yield ratio(case, "speed-up", brute, ours, "≥" if target else "", target)
        yield tally(case, same, len(queries), 0.999)
    for m, n, count in UNSUITED[: setup.size(None, quick=2)]:
        data = np.random.default_rng(m + n).standard_normal((m + count, n), np.float32)
        options = {"n_neighbors": 10}
        ours, brute, same = _compare("KNeighborsTransformer", options, data[:m], data[m:], 7)
        assert same == count
        case, allowed = f"Gaussian, {count} among {m}×{n}", max(2, 1 + 0.01 / brute)
        relation = "≤" if n > MOST_TREE_FEATURES else ""  # else scikit-learn's own tree answers
        yield ratio(case, "time ÷ brute force's", ours, brute, relation, allowed, "scikit-learn")


def _compare(
    name: str, options: dict[str, Any], points: np.ndarray, queries: np.ndarray, rounds: int
) -> tuple[float, float, int]:
    """Our median time, that of brute force, and how many queries got the same distances."""
    estimators = [
        getattr(kerdock.sklearn, name)(**options),
        getattr(neighbors, name)(algorithm="brute", **options),
    ]
    times, graphs = np.empty((2, rounds)), [None, None]
    for turn in range(rounds):
        for which, each in enumerate(estimators):
            time.sleep(PAUSE)
            times[which, turn], graphs[which] = timed(_graph, each, points, queries)
    rows = zip(*(np.split(graph.data, graph.indptr[1:-1]) for graph in graphs), strict=True)
    same = sum(len(a) == len(b) and np.allclose(a, b, rtol=1e-5, atol=1e-5) for a, b in rows)
    return *np.median(times, axis=1).tolist(), same


def _graph(estimator: Any, points: np.ndarray, queries: np.ndarray) -> Any:
    return estimator.fit(points).transform(queries)
