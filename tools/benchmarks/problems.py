"""The questions that the benchmarks ask, each a matrix with its queries."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

import kerdock

from . import corpora
from .data import SMOLLM2, Data, unit_rows

WARM_UP = 200  # queries beyond a problem's `count`, which are neither timed nor checked
SAMPLES = 1000  # queries that a build on real data learns from, which are never asked

Answer = tuple[np.ndarray, np.ndarray] | kerdock.Hits  # both unpack as indices, values


@dataclass
class Problem:
    """Find the entries of Ax + bias that reach `eps`, or the `k` largest.

    `where` has the allowed rows for each query. `euclidean` tells peers that the bias makes the
    largest entries the nearest rows.
    """

    name: str
    A: np.ndarray
    queries: np.ndarray
    eps: float | np.ndarray | None = None
    k: int | None = None
    by: str = "magnitude"
    bias: np.ndarray | None = None
    samples: np.ndarray | None = None
    where: list[np.ndarray] | None = None
    euclidean: bool = False

    @property
    def count(self) -> int:
        return len(self.queries) - WARM_UP

    @cached_property
    def centred(self) -> np.ndarray:
        return self.A - self.A.mean(axis=0)

    def first(self, count: int) -> "Problem":
        """The same problem with fewer queries."""
        return replace(self, queries=self.queries[: count + WARM_UP])

    def batches(self, size: int) -> np.ndarray:
        return self.queries[: self.count].reshape(-1, size, self.A.shape[1])

    def build(self, path: Path | None = None, **options: Any) -> kerdock.Sketch:
        return kerdock.build(self.A, path, bias=self.bias, queries=self.samples, **options)

    def asker(
        self,
        sketch: kerdock.Sketch,
        estimator: Any = None,
        workers: int | None = None,
        batch_size: int | None = None,
    ) -> Callable[[int], Any]:
        """A function that answers query i, or batch i, with the sketch."""
        method, goal = (sketch.topk, self.k) if self.k else (sketch.apply, self.eps)
        queries = list(self.batches(batch_size) if batch_size else self.queries)
        by, where = self.by, self.where
        if where is not None:
            return lambda i: method(
                queries[i], goal, by=by, estimator=estimator, workers=workers, where=where[i]
            )
        return lambda i: method(queries[i], goal, by=by, estimator=estimator, workers=workers)

    def dense(self, i: int) -> Answer:
        """Answer query i with NumPy."""
        return self._select(self.A @ self.queries[i])

    def dense_batch(self, which: np.ndarray, room: np.ndarray) -> list[Answer]:
        """The products go into `room`, since new memory can take longer than they do."""
        return [self._select(y) for y in np.matmul(self.queries[which], self.A.T, out=room)]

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


def eps_for(sparsity: int) -> float:
    """The paper's eps = 0.2 for 20 spikes, kept in proportion to their size."""
    return 0.2 * (20 / sparsity) ** 0.5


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


def not_sparse(name: str, A: np.ndarray, count: int) -> Problem:
    """If A has unit rows, a third of the entries are hits."""
    queries = np.random.default_rng(2).standard_normal((count + WARM_UP, A.shape[1]), np.float32)
    return Problem(f"{name}, not sparse", A, queries, eps=1.0)


def embeddings(data: Data, count: int) -> Problem:
    weights = data.weights()
    A = unit_rows(weights - weights.mean(axis=0))
    rows = np.random.default_rng(2).choice(len(A), count + WARM_UP, replace=False)
    return Problem(f"{data.model_name} token embeddings", A, A[rows], eps=0.6)


def output_layer(data: Data, count: int) -> Problem:
    queries, samples = data.queries()[: count + WARM_UP], data.samples()[:SAMPLES]
    return Problem(data.model_name, data.weights(), queries, k=10, by="value", samples=samples)


def wordnet(data: Data, count: int) -> Problem:
    samples, queries = np.split(data.examples()[: SAMPLES + count + WARM_UP], [SAMPLES])
    return Problem("WordNet", data.definitions(), queries, k=10, by="value", samples=samples)


def tokens(data: Data, count: int) -> Problem:
    samples, queries = np.split(data.example_tokens()[: SAMPLES + count + WARM_UP], [SAMPLES])
    return Problem("tokens", data.tokens(), queries, k=10, by="value", samples=samples)


def _nearest(name: str, A: np.ndarray, others: np.ndarray, count: int) -> Problem:
    """The nearest rows a to x are those with the largest a·x − ‖a‖²/2."""
    mean = A.mean(axis=0, dtype=np.float64).astype(np.float32)
    A -= mean
    samples, queries = np.split(others[: SAMPLES + count + WARM_UP] - mean, [SAMPLES])
    bias = (np.einsum("ij,ij->i", A, A, dtype=np.float64) / -2).astype(np.float32)
    return Problem(name, A, queries, k=10, by="value", bias=bias, samples=samples, euclidean=True)


def fashion_mnist(count: int) -> Problem:
    return _nearest("Fashion-MNIST", *map(corpora.fashion_images, ("train", "t10k")), count)


def sift(data: Data, count: int) -> Problem:
    return _nearest("SIFT", data.sift(), data.sift(held_out=True), count)


def real(data: Data, count: int, quick: bool = False) -> Iterator[Problem]:
    """All six real matrices, one at a time."""
    for make in (
        lambda: wordnet(data, count),
        lambda: output_layer(data, count),
        lambda: output_layer(Data(data.cache, SMOLLM2), count),
        lambda: fashion_mnist(count),
        lambda: sift(data, count),
        lambda: tokens(data, count),
    ):
        yield shrunk(make()) if quick else make()


def shrunk(problem: Problem) -> Problem:
    bias = None if problem.bias is None else problem.bias[:2048]
    return replace(problem, A=problem.A[:2048], bias=bias)


def converted(problem: Problem, kind: str) -> Problem:
    """With rows of another type. Integers clip the largest thousandth of the entries."""
    A = problem.A
    if kind in ("bool", "signs"):
        signs = [np.where(each > 0, 1, -1) for each in (A, problem.queries, problem.samples)]
        rows = signs[0] > 0 if kind == "bool" else signs[0].astype(np.int8)
        return replace(problem, A=rows, queries=np.float32(signs[1]), samples=signs[2])
    if kind == "bfloat16":
        from ml_dtypes import bfloat16

        return replace(problem, A=A.astype(bfloat16))
    if kind.startswith("float"):
        return replace(problem, A=A.astype(kind, copy=False))
    scale, rows = 127 / np.quantile(abs(A[::101]), 0.999), np.empty(A.shape, kind)
    for start in range(0, len(A), 2**14):
        codes = np.clip(np.rint(A[start : start + 2**14] * scale), -127, 127)
        rows[start : start + 2**14] = codes + 128 * (kind == "uint8")
    return replace(problem, A=rows, bias=None if problem.bias is None else problem.bias * scale)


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


def touch(sketch: kerdock.Sketch, estimator: Any = None) -> None:
    """Map every page of the stored rows, as a long-running server has: queries alone would not."""
    m, n = sketch.shape
    sketch.topk(np.ones(n, np.float32), m, estimator=estimator)
