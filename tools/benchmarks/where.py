"""What `where=` costs: with many rows allowed, and with few. One thread."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from . import problems
from .exactness import Reference
from .problems import WARM_UP, Problem
from .results import Figure, Setup, ratio, tally
from .timing import Contender, one_thread, race

SHARES = {"half": 0.5, "a tenth": 0.1}
FEW = (10, 100, 1000)


def where(setup: Setup) -> Iterator[Figure]:
    data, count = setup.data, setup.count
    yield from _compare(setup, problems.wordnet(data, count))
    yield from _compare(setup, problems.output_layer(data, count))
    yield from _compare(setup, problems.paper(data, setup.size(4096, quick=1024), count))


def _compare(setup: Setup, problem: Problem) -> Iterator[Figure]:
    """Each query has rows of its own, and is raced once for each way of allowing them."""
    A, X, rng = problem.A, problem.queries, np.random.default_rng(3)
    exact = 0
    with setup.scratch() as folder, problem.build(folder / "store") as sketch:
        problems.touch(sketch)

        def against(baseline: Contender, allowed: list[np.ndarray]) -> tuple[float, float]:
            nonlocal exact
            narrowed = replace(problem, where=allowed)
            ours = Contender(narrowed.asker(sketch, workers=1))
            race([ours, baseline], problem.count, WARM_UP, pause=0)
            exact += Reference(narrowed).count_exact(ours.answers(problem.count))
            return ours.seconds, baseline.seconds

        for name, share in SHARES.items():
            masks = [rng.random(len(A), np.float32) < share for _ in X]
            times = against(Contender(problem.asker(sketch, workers=1)), masks)
            measure = f"a mask with {name} of the rows: time ÷ that without a mask"
            yield ratio(problem.name, measure, *times, "≤", 1.3)
        for size in FEW:
            rows = [np.sort(rng.choice(len(A), size, replace=False)) for _ in X]
            numpy = Contender(lambda i, rows=rows: A[rows[i]] @ X[i], setting=one_thread)
            measure = f"{size} indices: time ÷ that of `A[rows] @ x`"
            yield ratio(problem.name, measure, *against(numpy, rows), "≤", 2, "NumPy")
    yield tally(problem.name, exact, problem.count * (len(SHARES) + len(FEW)))
