"""Pairs and duplicates: a batch by threshold, in which each row asks about the rows after it."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._machine import default_floats, progress_bar, system
from .._numbers import as_numbers
from .._search import Engine, QueryError
from .._store import Contents, rows_of
from .batches import LARGE_BATCH, group_size
from .estimators import settings_of
from .queries import Queries
from .questions import Question, error_for, require_answerable
from .where import PerQuery

Indices = NDArray[np.int64]

BLOCK_HITS = 2**22  # the most that a block of rows holds at once, unless one row has more
FIRST_BLOCK = 32  # rows that ask for their duplicates at once; they may all be one row's
FEWEST_SAMPLED = 256  # rows, whose pairs predict the size of the answer
SAMPLED_SHARE = 1 / 1024
SAMPLING_ROUNDS = 8


class Pairs(NamedTuple):
    """Sorted by i, and then by j."""

    i: Indices
    j: Indices
    values: NDArray[Any]


class PairSearch:
    """One question about the pairs among a sketch's rows.

    Attributes
    ----------
    rows : those that take part, which `where` allows and which have not been removed
    value_type : that of the pairs' values
    """

    def __init__(
        self, engine: Engine | None, contents: Contents, question: Question, threads: int
    ) -> None:
        """A sketch with no rows has no engine."""
        self.value_type = contents.value_type(np.dtype(np.float32))
        _require_symmetry(contents, question)
        require_answerable(question, contents.design.geometry, self.value_type)
        self._engine, self._contents, self._threads = engine, contents, threads
        self._question, m = question, contents.shape[0]
        self._allowed = np.zeros(m, bool)
        self._allowed[question.where if isinstance(question.where, np.ndarray) else ...] = True
        self._allowed &= contents.holds(np.arange(m))
        self.rows: Indices = np.flatnonzero(self._allowed)
        self._block_size = threads * group_size(engine, question.estimator, True) if engine else 1
        self._most_hits = BLOCK_HITS // self._block_size

    def pairs(self, rows: Indices, progress: bool | None = False) -> Iterator[Pairs]:
        """The pairs whose first row is one of these, in pieces of bounded size."""
        with self.running(progress) as report:
            for first in range(0, len(rows), self._block_size):
                block = rows[first : first + self._block_size]
                (found, counts), start = self._ask(block), 0
                ends = np.cumsum(counts)
                for at in np.flatnonzero(counts > self._most_hits):
                    yield Pairs(*(each[start : ends[at] - counts[at]] for each in found))
                    yield self._ask(block[at : at + 1])[0]
                    start = ends[at]
                yield Pairs(*(each[start:] for each in found))
                report(first + len(block))

    def duplicates(self, progress: bool | None) -> Iterator[Indices]:
        """The result of `Sketch.duplicates`, in consecutive pieces. This uses the search up.

        A row that no earlier one has claimed is kept, and claims the later rows that are close to
        it. A claimed row neither asks nor is asked about, which is why equal rows cost so little.
        """
        unclaimed, done, size = self._allowed, 0, FIRST_BLOCK
        kept = np.where(unclaimed, np.arange(len(unclaimed)), -1)
        with self.running(progress) as report:
            while len(block := _next_true(unclaimed, done, min(size, self._block_size))):
                found, counts = self._ask(block)
                ends = np.cumsum(counts)
                for at in np.flatnonzero(counts):
                    if not unclaimed[row := block[at]]:
                        continue
                    later = found.j[ends[at] - counts[at] : ends[at]]
                    if len(later) > self._most_hits:
                        later = self._ask(block[at : at + 1])[0].j
                    later = later[unclaimed[later]]
                    kept[later], unclaimed[later] = row, False
                yield kept[done : block[-1] + 1]
                done, size = int(block[-1]) + 1, 2 * len(block)
                report(int(np.searchsorted(self.rows, done)))
        yield kept[done:]

    def collected(self, pieces: Iterable[Pairs]) -> Pairs:
        """All the pairs at once. `pieces` is not started if a sample says that they will not fit.

        Joining the pieces copies them, so they may take half of the memory.
        """
        pair_bytes, rows = 16 + self.value_type.itemsize, len(self.rows)
        most = system.memory_size() // (2 * pair_bytes)
        if _pairs_among(rows) > most and (expected := self._expected_count(most)) > most:
            raise _too_many(f"about {float(f'{expected:.2g}'):,.0f}", expected * pair_bytes)
        found, count = [Pairs(self.rows[:0], self.rows[:0], np.empty(0, self.value_type))], 0
        for piece in pieces:
            found.append(piece)
            if (count := count + len(piece.i)) > most:
                found.clear()  # a traceback would keep them
                raise _too_many(f"at least {count:,}", count * pair_bytes)
        return Pairs(*map(np.concatenate, zip(*found, strict=True)))

    @contextmanager
    def running(self, progress: bool | None) -> Iterator[Callable[[int], Any]]:
        """Yield a function to report how many of `rows` are done, for a bar that counts pairs."""
        rows, total = len(self.rows), _pairs_among(len(self.rows))
        try:
            with progress_bar(progress, total) as bar:
                yield lambda done: bar.update(total - _pairs_among(rows - done) - bar.n)
        finally:
            if self._engine:
                self._engine.end_batch()

    def _expected_count(self, most: int) -> float:
        """From one random row in each of many equal runs. It stops early if it is far too large."""
        size = min(len(self.rows), max(FEWEST_SAMPLED, int(SAMPLED_SHARE * len(self.rows))))
        starts = np.arange(size + 1) * len(self.rows) // size
        sample = self.rows[np.random.default_rng(0).integers(starts[:-1], starts[1:])]
        count = sampled = 0
        for turn in np.roll(range(SAMPLING_ROUNDS), SAMPLING_ROUNDS // 2):
            count += sum(len(piece.i) for piece in self.pairs(sample[turn::SAMPLING_ROUNDS]))
            sampled += len(sample[turn::SAMPLING_ROUNDS])
            if count * len(self.rows) > 10 * most * sampled:
                break
        return count * len(self.rows) / sampled

    @default_floats()
    def _ask(self, rows: Indices) -> tuple[Pairs, Indices]:
        """The pairs that these rows come first in, and how many each has.

        Among several rows, one that has more than `_most_hits` may lack some of its pairs. A row
        asks with its conjugate, and so is given the conjugates of AA*.
        """
        engine, contents, question = self._engine, self._contents, self._question
        assert engine
        rows = np.ascontiguousarray(rows, np.int64)
        block = as_numbers(rows_of(contents, rows), "A").conj()
        settings = [settings_of(question.estimator) for _ in range(len(rows))]
        asked = (question.eps, None, question.by_value, settings, self._threads)
        wheres = [self._allowed] * len(rows)
        large, most_hits = len(self.rows) >= LARGE_BATCH, self._most_hits if len(rows) > 1 else 0
        try:
            counts, j, values = engine.queries(block, *asked, wheres, large, most_hits, rows)
        except QueryError as error:
            queries = Queries(block, block.shape[1])
            raise error_for(str(error), contents, queries, queries.take(0), question) from None
        return Pairs(np.repeat(rows, counts), j, values.conj()), np.array(counts)


def _pairs_among(rows: int) -> int:
    return rows * (rows - 1) // 2


def _require_symmetry(contents: Contents, question: Question) -> None:
    """A pair must have the same value and the same threshold, whichever of its rows asks."""
    if isinstance(question.eps, np.ndarray):
        raise ValueError(
            f"eps must be one number for all pairs, not an array of shape {question.eps.shape}"
        )
    if isinstance(question.where, PerQuery):
        raise ValueError(
            "where must be one mask, list of rows or slice for all pairs, "
            f"not {len(question.where)} of them"
        )
    if contents.biased:
        raise ValueError(
            "this sketch has a bias, so a pair of rows would have two values, one for each order; "
            "build it without the bias to find pairs or duplicates"
        )


def _next_true(mask: NDArray[np.bool_], start: int, count: int) -> Indices:
    """The first `count` places from `start` on, found without a pass over all the others."""
    width = count
    while len(found := np.flatnonzero(mask[start : start + width])) < count and width < len(mask):
        width *= 4
    return start + found[:count]


def _too_many(count: str, size: float) -> MemoryError:
    return MemoryError(
        f"{count} pairs reach this eps. They would take {size / 2**30:,.1f} GiB, which is more "
        f"than half of the memory ({system.memory_size() / 2**30:,.1f} GiB). Choose a stricter "
        "eps, get one index for each row from duplicates(eps), or write the pairs to a file with "
        "the command `kerdock pairs`"
    )
