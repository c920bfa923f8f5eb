"""Batches on all cores against `X @ A.T` and its threshold, from sparse to not sparse at all."""

from collections.abc import Iterator

import numpy as np

import kerdock

from . import problems
from .data import random_unit_rows, unit_rows
from .exactness import Reference
from .problems import WARM_UP, Problem
from .results import Duel, Setup
from .timing import Contender, race

ROUNDS = 3
TARGET = 1 / 1.5


def batches(setup: Setup) -> Iterator[Duel]:
    n, count = setup.size(4096, quick=1024), ROUNDS * setup.count
    matrices = {
        f"orthogonal, {n}×{n}": setup.data.orthogonal(n),
        f"unit rows, {4 * n}×{n // 4}": random_unit_rows(4 * n, n // 4),
    }
    for matrix, A in matrices.items():
        with setup.scratch() as folder, kerdock.build(A, folder / "store") as sketch:
            problems.touch(sketch)
            for sparsity in (A.shape[1] // share for share in (256, 64, 16, 4)):
                name, queries = f"batch, {matrix}, s = {sparsity}", _sums(A, sparsity, count)
                problem = Problem(name, A, queries, problems.eps_for(sparsity))
                yield _duel(problem, sketch, setup.count)
            problem = problems.not_sparse(f"batch, {matrix}", A, count)
            yield _duel(problem, sketch, setup.count)


def _sums(A: np.ndarray, sparsity: int, count: int) -> np.ndarray:
    """As `problems.spikes`, by a matrix product, which is faster for so many long sums."""
    rng, weights = np.random.default_rng(2), np.zeros((count + WARM_UP, len(A)), np.float32)
    for row in weights:
        row[rng.choice(len(A), sparsity, replace=False)] = rng.choice([-1, 1], sparsity)
    return unit_rows(weights @ A)


def _duel(problem: Problem, sketch: kerdock.Sketch, size: int) -> Duel:
    """The first batch is the one checked."""
    X, room = problem.batches(size), np.ones((2, size, len(problem.A)), np.float32)

    def dense(i: int) -> tuple[np.ndarray, np.ndarray]:
        Y = np.matmul(X[i], problem.A.T, out=room[0])  # new memory would slow it
        hits = np.flatnonzero(np.abs(Y, out=room[1]) >= problem.eps)
        return hits, Y.ravel()[hits]

    ours, numpy = Contender(problem.asker(sketch, batch_size=size)), Contender(dense)
    race([ours, numpy], ROUNDS, warm_up=0, blocks=ROUNDS)
    exact = Reference(problem.first(size)).count_exact(ours.answers(1)[0])
    return Duel(problem.name, ours.seconds, numpy.seconds, exact, size, TARGET)
