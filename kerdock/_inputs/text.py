"""Rows of numbers from text, as people, spreadsheets and other programs write them.

Each line is answered from what came before it, so that a stream can be served line by line.
Whatever could be read in two ways is refused, with its line.
"""

import codecs
import csv
import io
import math
import re
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

# A spreadsheet's error values start with "#" too, and stand where a number should.
_COMMENT = re.compile(r"#(?!N/A|NAME\?|[A-Z/0]+!|##+[,;\t])")
_NAME = re.compile(r"[\W_]*[^\W\d_]")  # a letter comes before any digit
_NOT_NAMES = {"na", "n/a", "nan", "inf", "infinity", "null", "none", "true", "false"}
_ROW_LABELS = {"", "id", "index", "unnamed: 0"}
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def read_rows(stream: io.BufferedReader, name: str) -> Iterator[NDArray[np.float64]]:
    """Yield each line of numbers in `stream` as soon as it is complete. All have one length."""
    # Only a header can hold letters outside ASCII, so its code page does not matter.
    text = io.TextIOWrapper(stream, _encoding(stream.peek(4), name), errors="replace")
    parser = _Parser()
    try:
        for number, line in enumerate(text, 1):
            try:
                row = parser.parse(line)
            except (ValueError, csv.Error) as error:
                raise ValueError(f"{name}, line {number}: {error}") from None
            if row is not None:
                yield row
    finally:
        if not stream.closed:
            text.detach()  # the stream is the caller's to close
    if parser.header and not parser.width:
        raise ValueError(f"{name} holds no line of numbers, only text: {_quote(parser.header)}")


def _encoding(head: bytes, name: str) -> str:
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        if head.startswith(codecs.encode("\ufeff", encoding)):
            return encoding
    if b"\0" not in head:
        return "utf-8"
    for encoding in ("utf-16-le", "utf-16-be"):
        start = head[:64].decode(encoding, "ignore")
        if start[:1].isascii() and "".join(start.split()).isprintable():
            return encoding
    raise ValueError(f"{name} is not a .npy, .npz, .safetensors or text file")


def _quote(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:40] + "...")


def _delimiter(line: str) -> str | None:
    """The separator of `line`, None for spaces. Beside a semicolon or tab, commas are decimal."""
    line = re.sub(r'"[^"]*"', '""', line)
    if ";" in line:
        return ";"
    if "\t" in line and not re.search(r",\s|\s,", line):
        return "\t"
    return "," if "," in line else None


def _split(line: str, delimiter: str | None) -> list[str]:
    if '"' in line:
        line = line if delimiter else line.strip()
        reader = csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True)
        fields = [field.strip() for field in next(reader)]
    else:
        fields = [field.strip() for field in line.split(delimiter)]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _is_name(field: str) -> bool:
    known = field.lower().lstrip("+-") in _NOT_NAMES or field.startswith("#")
    return bool(_NAME.match(field)) and not known


class _Parser:
    """What the lines so far have settled about the file."""

    def __init__(self) -> None:
        self.header = ""
        self.width = 0
        self._delimiter: str | None = None
        self._decimal_mark = ""
        self._may_be_labels = False

    def parse(self, line: str) -> NDArray[np.float64] | None:
        """The numbers on `line`; None for a blank line, a comment or a header."""
        line = line.replace("\ufeff", "").replace("\u2212", "-").rstrip("\n\x1a")
        if not re.search(r'[^\s,;"]', line) or _COMMENT.match(line.lstrip()):
            return None
        if not self.width:
            self._delimiter = _delimiter(line)
        fields = _split(line, self._delimiter)
        if not self.width:
            if all(_is_name(field) for field in fields if field):
                self.header = line
                return None
            self._check_header(len(fields))
        row = self._numbers(fields)
        if not self.width:
            self.width = len(row)
            self._may_be_labels = bool(self._delimiter and not self.header) and (
                self.width > 1 and fields == [str(column) for column in range(self.width)]
            )
        elif len(row) != self.width:
            raise ValueError(f"{len(row)} numbers, but the lines before have {self.width}")
        elif self._may_be_labels and self._decimal_mark:
            raise ValueError(
                "decimals follow a first line of 0, 1, ..., which may be the column labels that "
                "pandas writes; delete that line, or write its first number as 0.0 to keep it"
            )
        return row

    def _check_header(self, width: int) -> None:
        names = _split(self.header, self._delimiter) if self._delimiter else []
        if len(names) > 1 and names[0].lower() in _ROW_LABELS:
            raise ValueError(
                f"the first column, headed {names[0]!r}, seems to label the rows; "
                "remove it, or rename it if it is data"
            )
        if len(names) > 1 and len(names) != width:
            raise ValueError(f"{width} numbers, but the header names {len(names)} columns")

    def _numbers(self, fields: list[str]) -> NDArray[np.float64]:
        joined = "".join(fields)
        marks = {mark for mark in ".," if mark in joined} | set(self._decimal_mark)
        with_comma = [field for field in fields if "," in field] if "," in joined else []
        if with_comma and not self._decimal_mark and all(map(_THOUSANDS.fullmatch, with_comma)):
            raise ValueError(
                f"the comma in {_quote(with_comma[0])} may mark decimals or thousands; "
                "write numbers with a decimal point and no grouping"
            )
        numbers = []
        for column, field in enumerate(fields, 1):
            try:
                number = float(field.replace(",", "."))
            except ValueError:
                number = math.nan
            if not math.isfinite(number):
                found = _quote(field) if field else "empty"
                hint = "" if self.width else '; if the line is a header, start it with "# "'
                raise ValueError(f"column {column} is {found}, not a finite number{hint}")
            numbers.append(number)
        if len(marks) > 1:
            raise ValueError(
                "both points and commas occur within numbers; "
                "write them with a decimal point and no grouping"
            )
        self._decimal_mark = "".join(marks)
        return np.array(numbers)
