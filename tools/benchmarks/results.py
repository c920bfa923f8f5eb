"""What a group of benchmarks is given, and the kinds of result that it yields."""

import operator
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from .data import Data

T = TypeVar("T")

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
    """One measurement, with its target if it has one."""

    case: str
    measure: str
    value: float
    unit: str
    relation: str = ""
    bound: float = 0
    detail: str = ""

    HEADER = ("case", "measure", "result", "target", "met", "detail")

    def cells(self) -> tuple[str, ...]:
        target = met = ""
        if self.relation:
            target = f"{self.relation} {show(self.bound, self.unit)}"
            met = "yes" if RELATIONS[self.relation](self.value, self.bound) else "**no**"
        return self.case, self.measure, show(self.value, self.unit), target, met, self.detail


def tally(case: str, value: int, count: int, share: float = 1, what: str = "exact") -> Figure:
    """`value` of `count` answers were `what`, where `share` of them must be."""
    return Figure(case, f"{what} answers of {count}", value, "", "≥", round(share * count))


def ratio(case: str, measure: str, a: float, b: float, relation: str, bound: float) -> Figure:
    """The ratio of two times."""
    return Figure(case, measure, a / b, "×", relation, bound, f"{show(a, 's')} / {show(b, 's')}")


@dataclass
class Standing:
    """One contender's line in the comparison with peers."""

    case: str
    contender: str
    seconds: float
    exact: int | None = None
    build_seconds: float | None = None
    extra_bytes: int | None = None

    HEADER = ("case", "contender", "query", "exact answers", "build", "size beyond A")

    def cells(self) -> tuple[str, ...]:
        numbers = (self.seconds, self.exact, self.build_seconds, self.extra_bytes)
        pairs = zip(numbers, ("s", "", "s", "B"), strict=True)
        return self.case, self.contender, *("" if v is None else show(v, u) for v, u in pairs)


@dataclass
class Point:
    """One point of the plot; `axis` is the variable that its panel sweeps."""

    axis: str
    matrix: str
    position: int
    speed_up: float

    def cells(self) -> tuple[str, ...]:
        return self.matrix, f"{self.axis} = {self.position}", show(self.speed_up, "×")


Result = Figure | Standing | Point
