"""The questions that the benchmarks ask, each a matrix with its queries."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import kerdock

from .data import Data, unit_rows

WARM_UP = 200  # queries beyond a problem's `count`, which are neither timed nor checked

Answer = tuple[np.ndarray, np.ndarray] | kerdock.Hits  # both unpack as indices, values


@dataclass
class Problem:
    """Find the entries of Ax + bias that reach `eps`, or the `k` largest."""

    name: str
    A: np.ndarray
    queries: np.ndarray
    eps: float | np.ndarray | None = None
    k: int | None = None
    by: str = "magnitude"
    bias: np.ndarray | None = None
    samples: np.ndarray | None = None

    @property
    def count(self) -> int:
        return len(self.queries) - WARM_UP

    def build(self, path: Path | None = None, **options: Any) -> kerdock.Sketch:
        return kerdock.build(self.A, path, bias=self.bias, queries=self.samples, **options)

    def asker(
        self, sketch: kerdock.Sketch, estimator: Any = None, workers: int | None = None
    ) -> Callable[[int], kerdock.Hits]:
        """A function that answers query i with the sketch."""
        method, goal = (sketch.topk, self.k) if self.k else (sketch.apply, self.eps)
        queries, by = list(self.queries), self.by
        return lambda i: method(queries[i], goal, by=by, estimator=estimator, workers=workers)

    def dense(self, i: int) -> Answer:
        """Answer query i with NumPy."""
        return self._select(self.A @ self.queries[i])

    def dense_batch(self, which: np.ndarray) -> list[Answer]:
        return [self._select(y) for y in self.queries[which] @ self.A.T]

    def score(self, y: np.ndarray) -> np.ndarray:
        return np.abs(y) if self.by == "magnitude" else y

    def _select(self, y: np.ndarray) -> Answer:
        if self.bias is not None:
            y += self.bias
        if self.k:
            indices = np.argpartition(self.score(y), -self.k)[-self.k :]
        else:
            indices = np.flatnonzero(self.score(y) >= self.eps)
        return indices, y[indices]


def sums_of_rows(A: np.ndarray, weights: np.ndarray | list[np.ndarray]) -> np.ndarray:
    """For each vector of weights, the weighted sum of that many distinct random rows."""
    rng = np.random.default_rng(1)
    sums = [w.astype(A.dtype) @ A[rng.choice(len(A), len(w), replace=False)] for w in weights]
    return np.array(sums)


def spikes(A: np.ndarray, count: int, sparsity: int = 20, signed: bool = True) -> np.ndarray:
    """Unit queries for which Ax has `sparsity` large entries, equal if A is orthogonal."""
    signs = [-1, 1] if signed else [1]
    weights = np.random.default_rng(2).choice(signs, (count + WARM_UP, sparsity))
    return unit_rows(sums_of_rows(A, weights))


def paper(data: Data, n: int, count: int) -> Problem:
    A = data.orthogonal(n)
    return Problem(f"paper's problem, n = {n}", A, spikes(A, count), eps=0.2)


def paper_top(data: Data, n: int, count: int) -> Problem:
    """The paper's problem as a nearest-neighbour index can be asked it."""
    A = data.orthogonal(n)
    queries = spikes(A, count, signed=False)
    return Problem(f"paper's problem, n = {n}, top 20", A, queries, k=20, by="value")


def mixture(data: Data, n: int, count: int) -> Problem:
    A, rng = data.orthogonal(n), np.random.default_rng(2)
    weights = [rng.standard_normal(size) for size in rng.binomial(n, 20 / n, count + WARM_UP)]
    return Problem(f"mixture model, n = {n}", A, unit_rows(sums_of_rows(A, weights)), eps=1e-3)


def not_sparse(data: Data, n: int, count: int) -> Problem:
    """A third of the entries are hits."""
    queries = np.random.default_rng(2).standard_normal((count + WARM_UP, n), dtype=np.float32)
    return Problem(f"Ax not sparse, n = {n}", data.orthogonal(n), queries, eps=1.0)


def embeddings(data: Data, count: int) -> Problem:
    weights = data.weights()
    A = unit_rows(weights - weights.mean(axis=0))
    rows = np.random.default_rng(2).choice(len(A), count + WARM_UP, replace=False)
    return Problem(f"{data.model_name} token embeddings", A, A[rows], eps=0.6)


def output_layer(data: Data, count: int) -> Problem:
    name = f"{data.model_name} output layer, top 10"
    queries = data.queries()[: count + WARM_UP]
    return Problem(name, data.weights(), queries, k=10, by="value", samples=data.samples())


def encoder(data: Data, m: int, count: int) -> Problem:
    A, rng = data.encoder(m, 2304), np.random.default_rng(2)
    return Problem(
        f"synthetic encoder, {m}×2304",
        A,
        sums_of_rows(A, rng.uniform(3, 10, (count + WARM_UP, 30))),
        eps=rng.uniform(3, 4, m).astype(np.float32),
        by="value",
        bias=rng.normal(0, 0.1, m).astype(np.float32),
    )


def touch(sketch: kerdock.Sketch) -> None:
    """Map every page of the stored rows, as a long-running server has: queries alone would not."""
    m, n = sketch.shape
    sketch._dots(np.ones(n, np.float32), np.arange(m, dtype=np.int64))
