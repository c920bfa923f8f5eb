"""The fields of one line, and the numbers in them."""

import csv
import re
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..doubts import LOOKAHEAD
from .lines import LineError, Text

_MEND = "write numbers with a decimal point and no grouping"
_PLAIN = re.compile(r"[+-]?[0-9]{1,30}(\.[0-9]*)?")
_MISSING = re.compile(r"(?i)[+-]?(|n/?a|nan|inf|infinity|null|none|true|false|#n/a|#\S*[!?#])")
_DECORATED = re.compile(r"\W*\d[\d.,'\s]*([dDeE][+-]?\d+)?[^\w.,'\s]*")  # 5%, $1.50, 1.0D+00
_NAME = re.compile(r"[\W_]*[^\W\d_]|.*[^\W\d_]{3}")  # a letter before any digit, or three
_COMPLEX = re.compile(r"\(?[\d.eE +-]*[\d.][ij]\)?")
_GROUPED = re.compile(r"\s*\(?[+-]?[1-9]\d{0,2}([ ,]\d{3})+(\.\d+)?\)?\s*")  # in thousands
_TOKEN = re.compile(r'"([^"]*(?:""[^"]*)*)"(?![^ \t])|([^ \t]+)')
_LIST = r'\[+[^\[\]"]*\]+'
_IN_BRACKETS = re.compile(r"(?:[\w.]+\()?\[+([^\[\]]*)\]+(?:(?:,[^\[\]]*)?\))?")  # also array([…])


def quote(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:40] + "...")


def csv_record(lines: Iterable[str], separator: str, strict: bool = True) -> tuple[list[str], int]:
    """The first record and its number of lines. Empty if its quotes are not those of CSV."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    limit = csv.field_size_limit(1 << 30)  # a vector in one cell can pass the usual limit
    try:
        return next(reader), reader.line_num
    except csv.Error:
        return [], 0
    finally:
        csv.field_size_limit(limit)


def require_width(width: int, most: int, line: int) -> None:
    if width > most:
        advice = "write each row of the matrix on a line of its own"
        raise LineError(line, f"more than {most} numbers, which is the limit of columns; {advice}")


def split(line: str, separator: str) -> list[str]:
    """A blank stands for any run of blanks. A list in brackets is one field."""
    if "]" in line:
        edge, last = (" \t", f"|{_LIST}$") if separator == " " else (separator, "")
        lists = rf'"[^"]*"|((?<![^{edge}]) *{_LIST}(?![^{edge}]){last})'
        line = re.sub(lists, lambda it: f' "{it[1]}"' if it[1] else it[0], line.rstrip(" \t,"))
    if separator == " ":
        plain = line.isascii() and '"' not in line
        return line.split() if plain else [inside or bare for inside, bare in _TOKEN.findall(line)]
    fields = (
        csv_record([line], separator, False)[0] if '"' in line and not line.count('"') % 2 else []
    )
    fields = fields or line.split(separator)
    while fields and not fields[-1].strip():
        fields.pop()
    return fields


def number(field: str) -> float | complex | None:
    """None unless `field` is written in digits. A comma between two of them marks decimals."""
    if "_" in field or field.endswith(",") or _MISSING.fullmatch(field):
        return None
    with suppress(ValueError):
        if not _COMPLEX.fullmatch(field := field.replace(",", ".")):
            return float(field)
        return complex(re.sub(r" ?\+?([+-]) ?", r"\1", field).replace("i", "j"))
    return None


def entries_of(field: str) -> list[str]:
    """The entries of a vector that is written in one field."""
    match = _IN_BRACKETS.fullmatch(field := field.strip())
    inside = match[1] if match else field[1:-1] if field[:1] + field[-1:] in ("()", "{}") else field
    inside = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", inside).replace('"', "").strip(", \n")
    return inside.split(next((mark for mark in ";|," if mark in inside), None))


def kind_of_field(field: str, separator: str = ",") -> str:
    """One letter, so that a line's fields can be described by a short string.

    w: a whole number, d: any other number, v: a vector, e: empty, m: a missing or misspelt number,
    n: a name, t: other text.
    """
    if plain := _PLAIN.fullmatch(field := field.strip()):
        return "d" if plain[1] else "w"
    if number(field) is not None:  # between blanks, a comma is no decimal mark
        return "m" if separator == " " and "," in field else "d"
    entries = entries_of(field)
    entries = [entry.strip() for entry in entries[:LOOKAHEAD] + entries[LOOKAHEAD:][-2:]]
    numbers = [entry for entry in entries if number(entry) is not None]
    if _IN_BRACKETS.fullmatch(field) and any(entries) and 2 * len(numbers) >= len(entries):
        return "v"
    several = len(numbers) > 2 or "".join(numbers).count(".") > 1 or field.endswith(",)")
    if several and numbers == entries and (separator != " " or " " in field):
        return "m" if _GROUPED.fullmatch(field) else "v"
    if _MISSING.fullmatch(field) or _DECORATED.fullmatch(field):
        return "m" if field else "e"
    return "n" if _NAME.match(field) else "t"


class Row:
    """A line's cells, and a letter for each as `kind_of_field` gives it."""

    def __init__(self, number: int, text: str, separator: str) -> None:
        self.number, self.text, self.separator = number, text, separator

    @cached_property
    def cells(self) -> list[str]:
        return split(self.text, self.separator)

    @cached_property
    def kinds(self) -> str:
        """Of a long run, only the ends are looked at. A bad cell between fails as it is read."""
        cells, kind = self.cells, lambda cell: kind_of_field(cell, self.separator)
        if len(cells) > 128:
            left, right = "".join(map(kind, cells[:64])), "".join(map(kind, cells[-64:]))
            if re.fullmatch("[wd]+|n+|m+", inner := left[32:] + right[:32]):
                return left + min(inner) * (len(cells) - 128) + right
        return "".join(map(kind, cells))

    @cached_property
    def width(self) -> int:
        """The most numbers that stand together, side by side or in one cell."""
        vectors = (entries_of(self.cells[found.start()]) for found in re.finditer("v", self.kinds))
        return max(map(len, [*re.findall("[wd][wde]*", self.kinds), *vectors]), default=0)

    def whole_numbers(self, start: int = 0) -> list[int]:
        """Empty unless all cells from `start` on are written as integers."""
        with suppress(ValueError):
            return [] if self.kinds[start:].strip("w") else list(map(int, self.cells[start:]))
        return []


def next_row(text: Text, separators: str, max_columns: int) -> Row | None:
    """The next line, and any that a quoted cell runs on into."""
    if (line := next(text.ahead(), None)) is None:
        return None
    if len(line) > 2 * max_columns:  # a few of its fields may be labels
        count = max(len(line.split(None, max_columns + LOOKAHEAD)), *map(line.count, ";\t,|"))
        require_width(count - LOOKAHEAD, max_columns, text.number)
    for separator in separators if '"' in line and line.count('"') % 2 else ():
        # A quote before a whole row of numbers is a word of a vocabulary, and starts no cell.
        whole_row = re.search(rf"(?:[{separator}][-+.\deE]+){{{LOOKAHEAD}}}$", line[-512:])
        opens = '"[' in line or not (whole_row or separator == " ")
        if opens and (count := csv_record(text.ahead(), separator)[1]) > 1:
            line = "".join(islice(text.ahead(), count))
            break
    return Row(text.number, text.take(len(line))[:-1], separators[0])


class Numbers:
    """Reads the fields of one file, which has one decimal `mark`."""

    mark = ""

    def __call__(self, fields: list[str], first_column: int = 1) -> NDArray[Any]:
        joined, row = "".join(fields), None
        commas = [field for field in fields if "," in field] if "," in joined else []
        if commas and not self.mark and all(map(_GROUPED.fullmatch, commas)):
            found = quote(commas[0].strip())
            raise ValueError(f"the comma in {found} may mark decimals or thousands; {_MEND}")
        with suppress(ValueError):
            row = np.array(fields, float)
        if row is None or "_" in joined or not np.isfinite(row).all():
            row = np.array([_finite(each, at) for at, each in enumerate(fields, first_column)])
        self.mark = "".join(mark for mark in ".," if mark in joined or mark == self.mark)
        if len(self.mark) > 1:
            raise ValueError(f"both points and commas occur within numbers; {_MEND}")
        return row


def _finite(field: str, column: int) -> float | complex:
    if (field := field.strip()) == "...":
        raise ValueError("'...' stands for numbers that were left out when it was printed")
    if (value := number(field)) is None or not np.isfinite(value):
        found = quote(field) if field else "empty"
        raise ValueError(f"column {column} is {found}, not a finite number")
    return value
