"""The fields of one line, and the numbers in them."""

import csv
import re
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

#: In the order of preference. "[" stands for a row in brackets, and " " for any run of blanks.
SEPARATORS = ("[", ";", "\t", ",", " ")

_BLANK = re.compile(r'[\s,;"]*|\s*[\[\]]\s*')
# A spreadsheet's error values start with "#" too, and stand where a number should.
_COMMENT = re.compile(r"\s*#(?!N/A|NAME\?|[A-Z/0]+!|##+[,;\t])")
_MISSING = re.compile(r"(?i)[+-]?(|n/?a|nan|inf|infinity|null|none|true|false|#n/a|#\S*[!?#])")
_DECORATED = re.compile(r"\W*\d[\d.,'\s]*([dDeE][+-]?\d+)?[^\w.,'\s]*")  # 5%, $1.50, 1.0D+00
_NAME = re.compile(r"[\W_]*[^\W\d_]|.*[^\W\d_]{3}")  # a letter before any digit, or three
_TOKEN = re.compile(r'"([^"]*)"(?![^ \t])|([^ \t]+)')
_COMPLEX = re.compile(r"\(?[\d.eE+-]*[\d.][ij]\)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_WHOLE = re.compile(r"[+-]?[0-9]{1,30}")


def quote(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:40] + "...")


def is_blank(line: str) -> bool:
    return bool(_BLANK.fullmatch(line))


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def split(line: str, separator: str) -> list[str]:
    """Separators that end the line are ignored. Of a row in brackets, only what they hold."""
    if separator == "[":
        before, _, inside = line.rstrip('" \t,').rpartition("[")
        if not inside.endswith("]") or before.rstrip(", ").endswith("]"):
            return []
        inside = inside.rstrip("]")
        return split(inside, "," if "," in inside else " ")
    if separator == " ":
        if line.isascii() and '"' not in line:
            return line.split()
        return [quoted or bare for quoted, bare in _TOKEN.findall(line)]
    fields = line.split(separator)
    if '"' in line and line.count('"') % 2 == 0:
        with suppress(csv.Error):
            fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def number(field: str) -> float | complex | None:
    """None unless `field` is written in digits. A comma between two of them marks decimals."""
    if "_" in field or field.endswith(",") or _MISSING.fullmatch(field):
        return None
    field = field.replace(",", ".")
    with suppress(ValueError):
        return float(field)
    field = re.sub(r" (?=[+-])|(?<=[+-]) ", "", field).replace("+-", "-")
    if _COMPLEX.fullmatch(field):
        with suppress(ValueError):
            return complex(field.replace("i", "j"))
    return None


def trailing_numbers(fields: list[str], separator: str) -> int:
    """How many fields at the end of a line are numbers."""
    for count, field in enumerate(reversed(fields)):
        if number(field) is None or (separator == " " and "," in field):
            return count
    return len(fields)


def is_word(field: str) -> bool:
    """Whether `field` is neither a number, nor a misspelt or missing one."""
    return number(field) is None and not (_MISSING.fullmatch(field) or _DECORATED.fullmatch(field))


def is_name(field: str) -> bool:
    return bool(_NAME.match(field)) and is_word(field)


def whole_numbers(fields: list[str]) -> list[int]:
    """Empty unless all are written as integers."""
    return list(map(int, fields)) if all(map(_WHOLE.fullmatch, fields)) else []


def is_decimal(field: str) -> bool:
    return not _WHOLE.fullmatch(field) and number(field) is not None


class Numbers:
    """Reads the fields of one file, which has one decimal mark."""

    def __init__(self) -> None:
        self._mark = ""

    def __call__(self, fields: list[str], first_column: int) -> NDArray[Any]:
        joined = "".join(fields)
        row = None
        if "_" not in joined:
            with suppress(ValueError):
                row = np.array(list(map(float, fields)))
        if row is None or not np.isfinite(row).all():
            row = self._one_by_one(fields, first_column)
        marks = {mark for mark in ".," if mark in joined} | set(self._mark)
        if len(marks) > 1:
            raise ValueError(
                "both points and commas occur within numbers; "
                "write them with a decimal point and no grouping"
            )
        self._mark = "".join(marks)
        return row

    def _one_by_one(self, fields: list[str], first_column: int) -> NDArray[Any]:
        with_comma = [field for field in fields if "," in field]
        if with_comma and not self._mark and all(map(_THOUSANDS.fullmatch, with_comma)):
            raise ValueError(
                f"the comma in {quote(with_comma[0])} may mark decimals or thousands; "
                "write numbers with a decimal point and no grouping"
            )
        values = list(map(number, fields))
        for column, (field, value) in enumerate(zip(fields, values, strict=True), first_column):
            if value is None or not np.isfinite(value):
                found = quote(field) if field else "empty"
                raise ValueError(f"column {column} is {found}, not a finite number")
        return np.array(values)
