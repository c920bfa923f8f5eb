"""Finds each peer's fastest eligible settings, on the very queries that it will be timed on.

That is slow, so indexes and findings are kept in the cache folder. All times here are processor
time on one thread, which other work on the machine hardly moves.
"""

import hashlib
import json
import math
import re
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .exactness import Reference
from .problems import Problem
from .timing import one_thread

if TYPE_CHECKING:
    from .indexes import Index

Setting = dict[str, int]

STEP = 1.07  # from one rung of a ladder to the next, so that ten rungs double the effort
CURVE = (-30, -20, -10, -5, 0, 10)  # the rungs that are plotted, counted from the chosen one


def needed(count: int) -> int:
    """The exact answers that make a setting eligible."""
    return round(0.999 * count)


def rungs(first: int, last: int) -> list[int]:
    values = [first]
    while values[-1] < last:
        values.append(min(math.ceil(STEP * values[-1]), last))
    return values


def climb(is_exact: Callable[[int, int], bool], count: int, top: int) -> int | None:
    """The first rung up to `top` at which `is_exact(rung, query)` holds often enough, if any.

    A higher rung seldom loses an answer, so one pass that retries only the misses is enough.
    """
    rung, missed = 0, []
    for query in range(count):
        if not is_exact(rung, query):
            missed.append(query)
        while len(missed) > count - needed(count):
            if rung == top:
                return None
            rung += 1
            missed = [each for each in missed if not is_exact(rung, each)]
    return rung


def processor_seconds(work: Callable[[], Any]) -> tuple[float, Any]:
    """The time that `work` takes on one thread, and its result."""
    with one_thread():
        start = time.process_time()
        result = work()
        return time.process_time() - start, result


@dataclass(unsafe_hash=True)
class Trial:
    """All the queries at one rung of a ladder: the exact answers, and the time for each."""

    tuner: "Tuner"
    ladder: list[Setting] = field(hash=False)
    rung: int
    exact: int
    seconds: float

    @property
    def setting(self) -> Setting:
        return self.ladder[self.rung]

    @property
    def label(self) -> str:
        values = (f"{name} {value}" for name, value in self.setting.items())
        return ", ".join([f"`{self.tuner.index.name}`", *values])

    def curve(self) -> list["Trial"]:
        """Single queries at some rungs around this one."""
        places = {min(max(self.rung + step, 0), len(self.ladder) - 1) for step in CURVE}
        return [self.tuner.trial(self.ladder, rung, batch=False) for rung in sorted(places)]


class Tuner:
    """Builds an index and tries its settings, but does nothing that the cache remembers."""

    def __init__(self, index: "Index", reference: Reference, cache: Path) -> None:
        self.index, self._reference, self._loaded = index, reference, False
        self._queries = index.problem.queries[: index.problem.count]
        folder = cache / "peers" / _fingerprint(index.problem)
        folder.mkdir(parents=True, exist_ok=True)
        stem = re.sub(r"\W+", "-", f"{index.library} {index.version} {index.name}")
        self._file, self._notes_file = folder / f"{stem}.index", folder / f"{stem}.json"
        known = self._file.exists() and self._notes_file.exists()
        self._notes = json.loads(self._notes_file.read_text()) if known else {}
        self.build_seconds = self._remembered("build_seconds", self._build)
        self.extra_bytes = self._file.stat().st_size - index.holds_rows * index.problem.A.nbytes

    def use(self, setting: Setting) -> None:
        """Make the index ready to search at this setting."""
        if not self._loaded:
            self.index.load(self._file)
            self._loaded = True
        self.index.use(setting)

    def trials(self, batch: bool) -> list[Trial]:
        """The lowest eligible rung of each ladder, or else the most thorough setting of all."""
        ladders, enough, trials = self.index.ladders(), needed(len(self._queries)), []
        for ladder in ladders:
            start = self._remembered(f"climb {ladder}", self._climb, ladder)
            # The climb is a guess until all queries are tried. A batch may round differently, too.
            above = () if start is None else range(start, len(ladder))
            tried = (self.trial(ladder, rung, batch) for rung in above)
            if found := next((trial for trial in tried if trial.exact >= enough), None):
                trials.append(found)
        return trials or [self.trial(ladders[-1], len(ladders[-1]) - 1, batch=False)]

    def trial(self, ladder: list[Setting], rung: int, batch: bool) -> Trial:
        key = f"{'batch' if batch else 'single'} {ladder[rung]}"
        return Trial(self, ladder, rung, *self._remembered(key, self._try, ladder[rung], batch))

    def _remembered(self, key: str, find: Callable[..., Any], *args: Any) -> Any:
        if key not in self._notes:
            self._notes[key] = find(*args)
            self._notes_file.write_text(json.dumps(self._notes))
        return self._notes[key]

    def _build(self) -> float:
        print(f"building and tuning {self._file}", flush=True)
        _ = self.index.rows  # centring them is no part of the build
        return processor_seconds(lambda: self.index.build(self._file))[0]

    def _climb(self, ladder: list[Setting]) -> int | None:
        def is_exact(rung: int, i: int) -> bool:
            self.use(ladder[rung])
            return self._reference.has_rows(i, self.index.search(self._queries[i : i + 1])[0])

        with one_thread():
            return climb(is_exact, len(self._queries), len(ladder) - 1)

    def _try(self, setting: Setting, batch: bool) -> tuple[int, float]:
        self.use(setting)
        parts = [self._queries] if batch else self._queries[:, None]
        seconds, found = processor_seconds(lambda: [self.index.search(part) for part in parts])
        exact = self._reference.count_rows(rows for part in found for rows in part)
        return exact, seconds / len(self._queries)


def _fingerprint(problem: Problem) -> str:
    digest = hashlib.sha256(repr((problem.A.shape, problem.k)).encode())
    digest.update(problem.A[::61].tobytes() + problem.queries[: problem.count].tobytes())
    return re.sub(r"\W+", "-", f"{problem.name} {digest.hexdigest()[:8]}")
