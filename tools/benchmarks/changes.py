"""What one-row appends cost, and queries before and after a compaction."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import kerdock
from kerdock._inputs import as_source
from kerdock._offline import Resources, ShardWriter
from kerdock._store import Transaction

from . import problems
from .exactness import Reference
from .problems import WARM_UP, Problem
from .results import Figure, Setup, ratio, tally
from .timing import Contender, race, timed

N, SMALL, REPEATS = 512, 1024, 9


def changes(setup: Setup) -> Iterator[Figure]:
    m, appends = setup.size(131072, quick=8192), setup.size(1000, quick=40)
    A = setup.data.encoder(m + appends, N)
    with setup.scratch() as folder:
        store, name = folder / "store", f"{m}×{N}"
        kerdock.build(A[:m], store).close()
        yield from _first_append(name, A[:m], folder)
        _append_each(store, A[m:-REPEATS])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*so many shards")
            seconds = [timed(kerdock.append, store, row)[0] for row in A[-REPEATS:]]
        last = float(np.median(seconds))
        yield Figure(name, f"the {appends}th append of one row", last, "s")
        opening = float(np.median([timed(kerdock.open, store)[0] for _ in range(REPEATS)]))
        yield Figure(name, "`open`, after those appends", opening, "s")

        live = np.random.default_rng(4).random(len(A)) >= 0.1
        seconds, changed = timed(kerdock.remove, store, np.flatnonzero(~live))
        yield Figure(name, "then `remove`, for a tenth of the rows", seconds, "s")
        seconds, compacted = timed(kerdock.compact, store)
        rows = A[live]
        problem = Problem(name, rows, problems.spikes(rows, setup.count, sparsity=5), eps=0.3)
        building, fresh = timed(problem.build, folder / "fresh")
        yield ratio(name, "then `compact`: time ÷ a fresh build's", seconds, building, "", 0)
        yield from _queries(problem, np.flatnonzero(live), changed, compacted, fresh)


def _append_each(store: Path, rows: np.ndarray) -> None:
    """The store that one append for each row would leave, without opening it each time."""
    with Transaction(store, "change") as transaction:
        old, manifest = transaction.open()
        shards, resources = list(manifest["shards"]), Resources(1, 2**24, False)
        for row in rows:
            with ShardWriter(
                as_source(row[None]), resources, store, transaction.new_tag()
            ) as writer:
                writer.place_rows(old.design.geometry)
                writer.sketch(old.design, None)
                shards.append(writer.seal(store))
        transaction.commit(manifest["design"], shards)


def _first_append(name: str, A: np.ndarray, folder: Path) -> Iterator[Figure]:
    """To a small store and to a large one in turn. Each is the median of the first few."""
    stores = [folder / "small", folder / "large"]
    for rows, store in zip((A[:SMALL], A), stores, strict=True):
        kerdock.build(rows, store).close()
    rounds = [[timed(kerdock.append, store, row)[0] for store in stores] for row in A[:REPEATS]]
    small, large = map(float, np.median(rounds, axis=0))
    yield Figure(name, "the 1st append of one row", large, "s")
    yield ratio(name, f"that time ÷ the time in a store of {SMALL} rows", large, small, "≤", 1.2)


def _queries(problem: Problem, indices: np.ndarray, *sketches: kerdock.Sketch) -> Iterator[Figure]:
    """`problem` has only the rows that are left, and `indices` are theirs in the changed store."""
    changed, compacted, fresh = contenders = [Contender(problem.asker(s)) for s in sketches]
    for sketch in sketches:
        problems.touch(sketch)
    race(contenders, problem.count, WARM_UP)
    name, reference, exact = problem.name, Reference(problem), 0
    yield ratio(
        name, "query time before that ÷ a fresh build's", changed.seconds, fresh.seconds, "", 0
    )
    measure = "query time after it ÷ a fresh build's"
    yield ratio(name, measure, compacted.seconds, fresh.seconds, "≤", 1.1)
    places = np.full(sketches[0].shape[0], -1)
    places[indices] = np.arange(len(indices))
    for contender in (changed, compacted):
        answers = contender.answers(problem.count)
        exact += reference.count_exact((places[rows], values) for rows, values in answers)
    yield tally(name, exact, 2 * problem.count)
