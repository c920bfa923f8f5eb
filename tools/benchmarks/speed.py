"""Speed against NumPy, one query at a time, both sides free to use all cores."""

from collections.abc import Iterator
from typing import Any

import kerdock

from . import problems
from .data import random_unit_rows
from .exactness import Reference
from .problems import WARM_UP, Problem
from .results import Duel, Figure, Setup, ratio
from .timing import Contender, race


def duel(
    setup: Setup, problem: Problem, target: float = 0, estimator: Any = None, blocks: int = 8
) -> Duel:
    """Race an on-disk store against the dense product."""
    with setup.scratch() as folder, problem.build(folder / "store") as sketch:
        ours, numpy = Contender(problem.asker(sketch, estimator)), Contender(problem.dense)
        problems.touch(sketch)
        race([ours, numpy], problem.count, WARM_UP, blocks)
        answers = ours.answers(problem.count)
    exact = Reference(problem).count_exact(answers)
    certified = sum(hits.stats.certified for hits in answers)
    return Duel(problem.name, ours.seconds, numpy.seconds, exact, problem.count, target, certified)


def speed(setup: Setup) -> Iterator[Duel | Figure]:
    data, count = setup.data, setup.count
    n, large_n, m = setup.size((4096, 16384, 131072), quick=(1024, 2048, 4096))

    yield duel(setup, problems.paper(data, n, count), target=20)
    yield duel(setup, problems.paper(data, large_n, count), target=100)
    problem = problems.paper(data, n, count)
    problem.name += ", `MedianOfMeans(20, 375, 2)`"
    yield duel(setup, problem, target=4, estimator=kerdock.MedianOfMeans(20, 375, 2))
    yield duel(setup, problems.mixture(data, n, count), target=10)
    yield duel(setup, problems.embeddings(data, count), target=20)
    yield duel(setup, problems.output_layer(data, count), target=12)
    yield duel(setup, problems.encoder(data, m, count), target=10)
    for name, A in (
        ("orthogonal", data.orthogonal(n)),
        ("unit rows", random_unit_rows(4 * n, n // 4)),
    ):
        problem = problems.not_sparse("{}, {}×{}".format(name, *A.shape), A, count)
        yield duel(setup, problem, target=1 / 1.2)
    yield _build(problems.paper(data, n, count))


def _build(problem: Problem) -> Figure:
    ours, numpy = Contender(lambda _: problem.build().close()), Contender(problem.dense)
    race([ours, numpy], count=50, warm_up=1, blocks=5)
    measure = "build in memory, in dense products"
    return ratio(problem.name, measure, ours.seconds, numpy.seconds, "<", 100)
