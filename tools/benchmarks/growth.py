"""A store that grows from nothing with `compact="auto"`, against a fresh build of its rows."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

import kerdock

from . import problems
from .exactness import Reference
from .problems import WARM_UP, Problem
from .results import Figure, Setup, ratio, tally
from .timing import Contender, race, timed


def growth(setup: Setup) -> Iterator[Figure]:
    appends = setup.size(400, quick=20)
    cases = [replace(problems.wordnet(setup.data, setup.count), samples=None)] * (not setup.quick)
    for rows in 1, 100:
        A = setup.data.encoder(appends * rows, 512)
        queries = problems.spikes(A, setup.count, sparsity=5)
        cases.append(Problem(f"{len(A)}×512", A, queries, eps=0.3))
    for problem in cases:
        with setup.scratch() as folder:
            yield from _grow(problem, appends, folder)


def _grow(problem: Problem, appends: int, folder: Path) -> Iterator[Figure]:
    name, store, seconds = problem.name, folder / "store", []
    kerdock.build(problem.A[:0], store).close()
    for rows in np.array_split(problem.A, appends):
        elapsed, grown = timed(kerdock.append, store, rows, compact="auto")
        seconds.append(elapsed)
    yield Figure(name, f"the mean of {appends} appends", float(np.mean(seconds)), "s")
    yield Figure(name, "the slowest append", max(seconds), "s")
    yield Figure(name, "shards at the end", grown._describe()["shards"], "")

    sketches = grown, problem.build(folder / "fresh")
    ours, fresh = contenders = [Contender(problem.asker(sketch)) for sketch in sketches]
    for sketch in sketches:
        problems.touch(sketch)
    race(contenders, problem.count, WARM_UP)
    yield ratio(name, "query time ÷ a fresh build's", ours.seconds, fresh.seconds, "≤", 1.5)
    yield tally(name, Reference(problem).count_exact(ours.answers(problem.count)), problem.count)
