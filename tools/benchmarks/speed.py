"""Speed against NumPy, both sides free to use all cores."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

import kerdock

from . import problems
from .exactness import Reference
from .problems import WARM_UP, Problem
from .results import Figure, Setup, ratio, tally
from .timing import Contender, race


@dataclass
class Duel:
    ours: float
    numpy: float
    exact: int
    certified: int


def duel(
    setup: Setup, problem: Problem, estimator: Any = None, blocks: int = 10, **options: Any
) -> Duel:
    """Race an on-disk store, built with `options`, against the dense product."""
    with setup.scratch() as folder, problem.build(folder / "store", **options) as sketch:
        ours, numpy = Contender(problem.asker(sketch, estimator)), Contender(problem.dense)
        problems.touch(sketch)
        race([ours, numpy], problem.count, WARM_UP, blocks)
        answers = ours.answers(problem.count)
    certified = sum(hits.stats.certified for hits in answers)
    return Duel(ours.seconds, numpy.seconds, Reference(problem).count_exact(answers), certified)


def speed(setup: Setup) -> Iterator[Figure]:
    data, count = setup.data, setup.count
    n, large_n, m = setup.size((4096, 16384, 131072), quick=(1024, 2048, 4096))

    def case(
        problem: Problem, share: float, gain: float, certify: bool = False, **options: Any
    ) -> Iterator[Figure]:
        result = duel(setup, problem, **options)
        yield tally(problem.name, result.exact, count, share)
        if certify:
            yield tally(problem.name, result.certified, count, what="certified")
        yield ratio(problem.name, "speed-up", result.numpy, result.ours, "≥", gain)

    problem = problems.paper(data, n, count)
    problem.name += ", `MedianOfMeans(20, 375, 2)`"
    yield from case(problem, 0.995, 4, estimator=kerdock.MedianOfMeans(20, 375, 2))
    yield from case(problems.paper(data, n, count), 1, 20)
    yield from case(problems.paper(data, large_n, count), 1, 100)
    yield from case(problems.mixture(data, n, count), 1, 10, certify=True)
    yield from case(problems.embeddings(data, count), 1, 20)
    yield from case(problems.output_layer(data, count), 0.999, 12)
    yield from case(problems.encoder(data, m, count), 0.999, 10)

    problem = problems.not_sparse(data, n, count)
    result = duel(setup, problem)
    yield tally(problem.name, result.exact, count)
    yield ratio(problem.name, "time over NumPy's", result.ours, result.numpy, "≤", 1.25)

    yield from _batch(setup, n)
    yield _build(problems.paper(data, n, count))


def _batch(setup: Setup, n: int, rounds: int = 5) -> Iterator[Figure]:
    size = setup.count
    problem = problems.paper(setup.data, n, (rounds + 1) * size)
    batches = problem.queries[: problem.count].reshape(rounds + 1, size, n)

    def dense(i: int) -> tuple[np.ndarray, np.ndarray]:
        Y = batches[i] @ problem.A.T
        hits = np.flatnonzero(np.abs(Y) >= problem.eps)
        return hits, Y.ravel()[hits]

    with setup.scratch() as folder, problem.build(folder / "store") as sketch:
        ours, numpy = Contender(lambda i: sketch.apply(batches[i], problem.eps)), Contender(dense)
        race([ours, numpy], rounds, warm_up=1, blocks=rounds)
        answers = [batch[i] for batch in ours.answers(rounds + 1) for i in range(size)]
    name = f"{problem.name}, batches of {size}"
    yield tally(name, Reference(problem).count_exact(answers), problem.count)
    yield ratio(name, "speed-up", numpy.seconds, ours.seconds, "≥", 4)


def _build(problem: Problem) -> Figure:
    ours, numpy = Contender(lambda _: problem.build().close()), Contender(problem.dense)
    race([ours, numpy], count=50, warm_up=1, blocks=5)
    measure = "build in memory, in dense products"
    return ratio(problem.name, measure, ours.seconds, numpy.seconds, "<", 100)
