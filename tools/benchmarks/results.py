"""What a group of benchmarks is given, and the kinds of result that it yields."""

import operator
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from .data import Data

T = TypeVar("T")

OURS = "kerdock"
MODES = {False: "one at a time", True: "in a batch"}
RELATIONS = {"≥": operator.ge, "≤": operator.le, "<": operator.lt}
SCALES = {
    "s": [(1, "s"), (1e-3, "ms"), (1e-6, "µs")],
    "B": [(2**40, "TiB"), (2**30, "GiB"), (2**20, "MiB"), (2**10, "KiB"), (1, "B")],
}


@dataclass
class Setup:
    data: Data
    quick: bool

    @property
    def count(self) -> int:
        """The usual number of queries."""
        return self.size(1000, quick=50)

    def size(self, full: T, quick: T) -> T:
        return quick if self.quick else full

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """A folder that is deleted afterwards. The system's own may be in memory, not on disk."""
        with tempfile.TemporaryDirectory(prefix="scratch-", dir=self.data.cache) as folder:
            yield Path(folder)


def show(value: float, unit: str = "") -> str:
    """About three digits, with seconds ("s") and bytes ("B") in a fitting multiple."""
    if unit in SCALES:
        scale, name = next((s for s in SCALES[unit] if abs(value) >= s[0]), SCALES[unit][-1])
        value, unit = value / scale, f" {name}"
    return f"{value:,.0f}{unit}" if abs(value) >= 100 else f"{value:.3g}{unit}"


@dataclass
class Figure:
    """One measurement. A target that it misses fails the run.

    A ratio to another tool's time names that `rival`. With "≥" it is a speed-up.
    """

    case: str
    measure: str
    value: float
    unit: str
    relation: str = ""
    bound: float = 0
    detail: str = ""
    rival: str = ""

    @property
    def missed(self) -> bool:
        return bool(self.relation) and not RELATIONS[self.relation](self.value, self.bound)

    def __str__(self) -> str:
        cells = [self.case, self.measure, show(self.value, self.unit), self.detail]
        if self.relation and self.bound:
            verdict = "MISSED" if self.missed else "met"
            cells.append(f"target {self.relation} {show(self.bound, self.unit)}: {verdict}")
        return " | ".join(filter(None, cells))


@dataclass
class Check(Figure):
    """A target for something that the page already shows in another form."""


def tally(case: str, value: int, count: int, share: float = 1, what: str = "exact") -> Figure:
    """`value` of `count` answers were `what`, where `share` of them must be."""
    return Figure(case, f"{what} answers of {count}", value, "", "≥", round(share * count))


def ratio(
    case: str, measure: str, a: float, b: float, relation: str, bound: float, rival: str = ""
) -> Figure:
    """The ratio of two times."""
    detail = f"{show(a, 's')} / {show(b, 's')}"
    return Figure(case, measure, a / b, "×", relation, bound, detail, rival)


@dataclass
class Duel:
    """kerdock's time and NumPy's for one case. `target` is the least speed-up aimed at."""

    case: str
    ours: float
    numpy: float
    exact: int
    count: int
    target: float = 0
    certified: int = 0

    @property
    def missed(self) -> bool:
        return self.numpy < self.target * self.ours

    def __str__(self) -> str:
        measure = f"{self.exact} exact of {self.count} | speed-up"
        relation = "≥" if self.target else ""
        return str(ratio(self.case, measure, self.numpy, self.ours, relation, self.target))


@dataclass
class Standing:
    """One library at its best setting. `seconds` is for each query, and None if none is eligible.

    `size` is what it stores beyond A, as a share of A.
    """

    case: str
    batch: bool
    library: str
    seconds: float | None
    setting: str = ""
    exact: int = 0
    count: int = 0
    build_seconds: float = 0
    size: float = 0

    def __str__(self) -> str:
        time = show(self.seconds, "s") if self.seconds else "not eligible"
        cells = [self.case, MODES[self.batch], self.library, time]
        if self.setting:
            cells += [self.setting, f"{self.exact} exact", f"size {self.size:.2f}"]
            cells += [f"build {show(self.build_seconds, 's')}"]
        return " | ".join(cells)


def best_rival(field: Iterable[Standing]) -> Standing:
    rivals = [each for each in field if each.library != OURS and each.seconds]
    return min(rivals, key=lambda each: each.seconds)


@dataclass
class Tradeoff:
    """One point of the plot of time against exact answers."""

    case: str
    library: str
    setting: str
    exact: int
    count: int
    seconds: float

    def __str__(self) -> str:
        return f"  {self.library} {self.setting}: {self.exact} exact, {show(self.seconds, 's')}"


@dataclass
class Point:
    """One point of the plot of speed-ups; `axis` is the variable that its panel sweeps."""

    axis: str
    matrix: str
    position: int
    speed_up: float

    def __str__(self) -> str:
        return f"{self.matrix} | {self.axis} = {self.position} | {show(self.speed_up, '×')}"


Result = Figure | Check | Duel | Standing | Tradeoff | Point


def of_kind(kind: type[T], results: Iterable[Result]) -> list[T]:
    return [result for result in results if type(result) is kind]


def medians(runs: Sequence[Sequence[Result]]) -> list[Result]:
    """Each result as it was in its median run, so that a ratio keeps the times that it came from.

    Of two middle runs, that is the one that was worse for kerdock. The standings of one race stay
    together.
    """

    def merit(result: Result, run: Sequence[Result]) -> float:
        if isinstance(result, Standing):
            race = (result.case, result.batch)
            field = [each for each in of_kind(Standing, run) if (each.case, each.batch) == race]
            (ours,) = (each for each in field if each.library == OURS)
            return best_rival(field).seconds / ours.seconds
        if isinstance(result, Figure):
            return result.value if result.relation == "≥" else -result.value
        if isinstance(result, Duel):
            return result.numpy / result.ours
        return result.speed_up if isinstance(result, Point) else -result.seconds

    return [
        sorted(zip(alike, runs, strict=True), key=lambda each: merit(*each))[(len(runs) - 1) // 2][
            0
        ]
        for alike in zip(*runs, strict=True)
    ]
