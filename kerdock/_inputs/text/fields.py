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
from .lines import Line, LineError, Text

#: In the order of preference. " " stands for any run of blanks.
SEPARATORS = (";", "\t", ",", " ")

_MEND = "write numbers with a decimal point and no grouping"
_WHOLE = re.compile(r"[+-]?[0-9]{1,30}")
_MISSING = re.compile(r"(?i)[+-]?(|n/?a|nan|inf|infinity|null|none|true|false|#n/a|#\S*[!?#])")
_DECORATED = re.compile(r"\W*\d[\d.,'\s]*([dDeE][+-]?\d+)?[^\w.,'\s]*")  # 5%, $1.50, 1.0D+00
_NAME = re.compile(r"[\W_]*[^\W\d_]|.*[^\W\d_]{3}")  # a letter before any digit, or three
_COMPLEX = re.compile(r"\(?[\d.eE+-]*[\d.][ij]\)?")
_GROUPED = re.compile(r"\(?[+-]?[1-9]\d{0,2}([ ,]\d{3})+(\.\d+)?\)?")  # in thousands
_TOKEN = re.compile(r'"([^"]*)"(?![^ \t])|([^ \t]+)')
_BRACKETS = re.compile(r'"[^"]*"|(\[+[^\[\]"]*\]+)')
_IN_BRACKETS = re.compile(r"(?:[\w.]+\()?\[+([^\[\]]*)\]+(?:(?:,[^\[\]]*)?\))?")  # also array([…])
_ONES = str.maketrans("023456789", "1" * 9)
_NUMPY_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)")


def quote(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:40] + "...")


def _csv(lines: Iterable[str], separator: str, strict: bool = True) -> tuple[list[str], int]:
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
        raise LineError(
            line,
            f"more than {most} numbers, which is the limit of columns; "
            "write each row of the matrix on a line of its own",
        )


def next_record(text: Text, separators: Iterable[str], max_columns: int) -> Line | None:
    """The next line, and any that a quoted cell runs on into."""
    first = next(text.ahead(), None)
    if first is None:
        return None
    if len(first) > 2 * max_columns:  # a few of its fields may be labels
        count = max(len(first.split(None, max_columns + LOOKAHEAD)), *map(first.count, ";\t,"))
        require_width(count - LOOKAHEAD, max_columns, text.number)
    for separator in separators if first.count('"') % 2 else ():
        last = first.rsplit(separator, LOOKAHEAD)[1:]
        # A whole row of numbers is no start of a cell: its quote is a word of a vocabulary.
        whole_row = len(last) == LOOKAHEAD and None not in map(number, last) and "[" not in first
        if separator != " " and not whole_row and (count := _csv(text.ahead(), separator)[1]) > 1:
            return text.take("".join(islice(text.ahead(), count)))
    return text.take(first)


def _in_quotes(match: re.Match[str], separator: str) -> str:
    """Make one field of a list in brackets, if it stands between separators or ends the line."""
    before, after = match.string[: match.start()], match.string[match.end() :]
    starts = not before.strip() or before.rstrip(" " * (separator != " ")).endswith(separator)
    if not match[1] or (after and not (starts and after[0] == separator)):
        return match[0]
    return f'{"" if starts else separator}"{match[1]}"'


def split(line: str, separator: str) -> list[str]:
    """A list in brackets is one field. Separators that end the line are ignored."""
    if "]" in line:
        line = _BRACKETS.sub(lambda match: _in_quotes(match, separator), line.rstrip(" \t,"))
    if separator == " ":
        if line.isascii() and '"' not in line:
            return line.split()
        return [inside or bare for inside, bare in _TOKEN.findall(line)]
    fields = _csv([line], separator, False)[0] if '"' in line and not line.count('"') % 2 else []
    fields = list(map(str.strip, fields or line.split(separator)))
    while fields and not fields[-1]:
        fields.pop()
    return fields


def number(field: str) -> float | complex | None:
    """None unless `field` is written in digits. A comma between two of them marks decimals."""
    if "_" in field or field.endswith(",") or _MISSING.fullmatch(field.strip()):
        return None
    field = field.replace(",", ".")
    with suppress(ValueError):
        return float(field)
    field = re.sub(r" (?=[+-])|(?<=[+-]) ", "", field).replace("+-", "-")
    if _COMPLEX.fullmatch(field):
        with suppress(ValueError):
            return complex(field.replace("i", "j"))
    return None


def entries_of(field: str) -> list[str]:
    """The entries of a vector that is written in one field."""
    match = _IN_BRACKETS.fullmatch(field)
    inside = match[1] if match else field[1:-1] if field[:1] + field[-1:] in ("()", "{}") else field
    if "np." in inside:
        inside = _NUMPY_SCALAR.sub(r"\1", inside)
    inside = inside.replace('"', "").strip(", \n")
    return inside.split(next((mark for mark in ";|," if mark in inside), None))


def kind_of_field(field: str, separator: str = ",") -> str:
    """One letter, so that a line's fields can be described by a short string.

    w: a whole number, d: any other number, v: a vector, e: empty, m: a missing or misspelt number,
    n: a name, t: other text.
    """
    if number(field) is not None:  # between blanks, a comma is no decimal mark
        return "w" if _WHOLE.fullmatch(field) else "m" if separator == " " and "," in field else "d"
    entries = [entry.strip() for entry in entries_of(field)[:LOOKAHEAD]]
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

    def __init__(self, line: Line, separator: str) -> None:
        self.number, self.text = line
        self.cells, self._separator = split(line.text, separator), separator

    @cached_property
    def kinds(self) -> str:
        # Which digits a field has makes no difference to its kind, so few need a look.
        patterns = split(self.text.translate(_ONES), self._separator)
        kinds = {pattern: kind_of_field(pattern, self._separator) for pattern in set(patterns)}
        return "".join(map(kinds.__getitem__, patterns))

    @property
    def labels(self) -> int:
        """How many cells stand before its numbers, or before those of a damaged row."""
        words = re.fullmatch("([^d]*[ntv])[wd]+", self.kinds) or re.match("([nt]?)", self.kinds)
        return words.end(1) if words else 0

    def whole_numbers(self, start: int = 0) -> list[int]:
        """Empty unless all cells from `start` on are written as integers."""
        return [] if self.kinds[start:].strip("w") else list(map(int, self.cells[start:]))


class Numbers:
    """Reads the fields of one file, which has one decimal mark."""

    def __init__(self) -> None:
        self.mark = ""

    def __call__(self, fields: list[str], first_column: int = 1) -> NDArray[Any]:
        joined = "".join(fields)
        if "," in joined and not self.mark:
            with_comma = [field.strip() for field in fields if "," in field]
            if all(map(_GROUPED.fullmatch, with_comma)):
                raise ValueError(
                    f"the comma in {quote(with_comma[0])} may mark decimals or thousands; {_MEND}"
                )
        row = None
        with suppress(ValueError):
            row = np.fromiter(map(float, fields), float, len(fields))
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
