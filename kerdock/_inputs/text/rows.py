"""The rows of a table, one at a time."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import fields as cells
from . import labels
from .labels import LOOKAHEAD, OPTIONS, Form, LineError, Table
from .lines import Line

_HEAD_LINES, _HEAD_CHARACTERS = 1000, 1 << 24  # of which a form is elected, at most
# Octave's text format puts what it knows in comments.
_OCTAVE = re.compile(r"# type: (?!(complex |bool )?(matrix|scalar)$)(sparse|.*matrix)|# ndims: ")


class Rows:
    """Yields the numbers of each row, as float64 or complex128. All rows have one length.

    Given the `width` to expect, it never waits for a line beyond a row. A doubt that
    only later lines raise then comes after the first rows.
    """

    def __init__(
        self,
        lines: Iterator[Line],
        name: str,
        header_lines: int | None = None,
        label_columns: int | None = None,
        width: int | None = None,
    ) -> None:
        self._lines, self._name, self._width = self._filled(lines), name, width
        self._header_lines, self._label_columns = header_lines, label_columns
        self._numbers = cells.Numbers()
        self._body: list[Line] = []  # the first rows
        #: What was left out, in words. It is known by the first row.
        self.skipped: list[str] = []

    def __iter__(self) -> Iterator[NDArray[Any]]:
        try:
            yield from self._rows()
        except LineError as error:
            raise ValueError(f"{self._name}, {error}") from None

    def _filled(self, lines: Iterator[Line]) -> Iterator[Line]:
        variables = 0
        for line in lines:
            variables += line.text.startswith("# type: ")
            if variables > 1 or _OCTAVE.match(line.text):
                raise LineError(line, "of Octave's text format, only a lone full matrix is read")
            if line.text.lstrip().startswith("[["):  # JSON may have all its rows on one line
                rows = re.finditer(r"[^\]]+\]*", line.text)
                yield from (Line(line.number, row[0]) for row in rows if not cells.is_blank(row[0]))
            elif not cells.is_blank(line.text):
                yield line

    def _head(self) -> tuple[list[Line], Counter[Form]]:
        head: list[Line] = []
        votes: Counter[Form] = Counter()
        count = size = 0
        for line in self._lines:
            if len(head) < 2 * _HEAD_LINES or not cells.is_comment(line.text):
                head.append(line)
            if line.number <= (self._header_lines or 0) or cells.is_comment(line.text):
                continue
            form = labels.form_of(line.text, self._label_columns)
            votes[form] += form.width > 0
            count, size = count + 1, size + len(line.text)
            if self._width and self._ends_the_wait(line, form):
                return head, Counter([form])
            if votes[form] > LOOKAHEAD or count >= _HEAD_LINES or size > _HEAD_CHARACTERS:
                break
        return head, +votes

    def _ends_the_wait(self, line: Line, form: Form) -> bool:
        """Whether the line is surely the first row, be it of the wrong length."""
        fields = labels.data_fields(line.text, form)[1]
        numbers, asked = cells.whole_numbers(fields), self._header_lines is None
        if not form.width or not labels.fits(line.text, form):
            return False
        if form.labels:
            return form.width == self._width and not (asked and numbers[:2] in ([0, 1], [1, 2]))
        return form.width == self._width or not (asked and numbers[1:] == [self._width])

    def _rows(self) -> Iterator[NDArray[Any]]:
        head, votes = self._head()
        plain = [line for line in head if not cells.is_comment(line.text)]
        if not votes:
            return self._refuse(plain)
        table = labels.settle(plain, labels.elect(votes), self._header_lines, self._label_columns)
        self._body = body = plain[table.header_lines :]
        self._describe(table, body[0])
        form, count, sums = table.form, 0, np.zeros(())
        for line in self._data(chain(head, self._lines), table):
            row = self._parse(line, form, count)
            if len(body) < LOOKAHEAD and line.number > body[-1].number:
                body.append(line)
                self._check_again(form, len(body) == LOOKAHEAD)
            if form.labels and self._label_columns is None:
                sums = labels.add_unless_total(sums, row, line, count)
            count += 1
            yield row
        self._check_again(form, True)
        if table.height not in (None, count):
            raise ValueError(
                f"{self._name} is damaged or truncated: its header gives {table.height} rows, and "
                f"it has {count}; if that is meant, pass header_lines={table.first_line - 1} and "
                f"label_columns={form.labels}{OPTIONS}"
            )

    def _data(self, lines: Iterator[Line], table: Table) -> Iterator[Line]:
        """Without the header and comments. Where words label the rows, "#" is one more."""
        form, body = table.form, self._body
        words = any(map(cells.is_word, labels.data_fields(body[0].text, form)[0]))
        for line in lines:
            if not cells.is_comment(line.text):
                if line.number >= table.first_line:
                    yield line
            elif words and line.number > (self._header_lines or 0) and labels.fits(line.text, form):
                if line.number < table.first_line and self._header_lines is None:
                    labels.require_data([line, *body], form)
                yield line

    def _check_again(self, form: Form, column: bool) -> None:
        """For rows that were not waited for. A column of a few counts by chance too often."""
        if self._header_lines is None:
            labels.require_data(self._body, form)
        if column and self._label_columns is None and form.separator != "[":
            labels.require_data_column(self._body, form)

    def _refuse(self, lines: list[Line]) -> None:
        lines = [line for line in lines if line.number > (self._header_lines or 0)]
        for line in lines:
            for separator in cells.SEPARATORS:
                fields = cells.split(line.text, separator)[self._label_columns :]
                if any(cells.number(field) is not None for field in fields[:2]):
                    self._parse(line, Form(separator, self._label_columns or 0, len(fields)), 0)
        if lines:
            raise ValueError(
                f"{self._name} holds no line of numbers, only text: {cells.quote(lines[-1].text)}"
            )

    def _parse(self, line: Line, form: Form, count: int) -> NDArray[Any]:
        before, fields = labels.data_fields(line.text, form)
        try:
            if not fields:
                brackets = " in brackets" * (form.separator == "[")
                raise ValueError(f"{cells.quote(line.text)} is not a whole row{brackets}")
            if form.separator == " " and any("," in field for field in fields):
                raise ValueError("a comma among blanks may mark decimals or separate numbers")
            row = self._numbers(fields, len(before) + 1)
            if len(row) != form.width:
                others = "the lines before" if count else "other lines"
                raise ValueError(f"{len(row)} numbers, but {others} have {form.width}")
        except ValueError as error:
            raise LineError(line, f"{error}{self._advice(line, form, count)}") from None
        return row

    def _advice(self, line: Line, form: Form, count: int) -> str:
        """None that would drop a damaged row or column of decimals."""
        before, fields = labels.data_fields(line.text, form)
        advice, unsettled = [], not count and self._header_lines is None
        if unsettled and any(map(cells.is_word, fields)) and not any(map(cells.is_decimal, fields)):
            advice.append(f"if the line is a header, pass header_lines={line.number}")
        if len(fields) == form.width > 1 and cells.is_word(fields[0]):
            column = (labels.data_fields(row.text, form)[1][:1] for row in self._body)
            if not any(map(cells.is_decimal, chain(*column))) and not cells.is_word(fields[-1]):
                advice.append(
                    f"if that column labels the rows, pass label_columns={len(before) + 1}"
                )
        return "".join(f"; {part}" for part in advice) + OPTIONS * bool(advice)

    def _describe(self, table: Table, first: Line) -> None:
        if table.header_lines:
            self.skipped.append(f"the header above line {table.first_line}")
        found = labels.data_fields(first.text, table.form)[0]
        if table.form.separator == "[":
            found = cells.split(first.text.rpartition("[")[0].strip(' [",'), ",")
        if found:
            self.skipped.append(f"the label before each row, first {cells.quote(' '.join(found))}")
