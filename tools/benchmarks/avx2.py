"""What a processor without AVX-512 gives up, on the problems of the comparison with peers."""

from collections.abc import Iterator
from contextlib import contextmanager

from kerdock._machine import loops

from . import problems
from .exactness import Reference
from .problems import WARM_UP, Problem
from .results import Figure, Setup, ratio, tally
from .timing import Contender, race


def avx2(setup: Setup) -> Iterator[Figure]:
    if loops.active() != "avx512":
        print("skipped: this comparison needs AVX-512", flush=True)
        return
    for n in setup.size((4096, 16384), quick=(512,)):
        yield from _compare(setup, problems.paper_top(setup.data, n, setup.count))
    yield from _compare(setup, problems.output_layer(setup.data, setup.count))


@contextmanager
def _forced() -> Iterator[None]:
    loops.use("avx2")
    try:
        yield
    finally:
        loops.use("avx512")


def _compare(setup: Setup, problem: Problem) -> Iterator[Figure]:
    with setup.scratch() as folder, problem.build(folder / "store") as sketch:
        ask = problem.asker(sketch, workers=1)
        narrow, wide = Contender(ask, setting=_forced), Contender(ask)
        problems.touch(sketch)
        race([narrow, wide], problem.count, WARM_UP)
        exact = Reference(problem).count_exact(narrow.answers(problem.count))
    yield tally(problem.name, exact, problem.count, 0.999)
    yield ratio(problem.name, "AVX2 time over AVX-512's", narrow.seconds, wide.seconds, "≤", 1.5)
