"""The rows of a text, a block at a time."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..doubts import LOOKAHEAD, counts
from ..request import OPTIONS, Request, listing
from . import nested, readings
from .blocks import TOTAL, plain_rows
from .fields import SEPARATORS, Numbers, Row, next_record, quote, require_width
from .form import Form, form_of
from .lines import Line, LineError, Text, note
from .table import Table

_HEAD_LINES, _HEAD_CHARACTERS = 1000, 1 << 24  # from which the form of a row is taken, at most
_BLANK = re.compile(r'[\s,;"]*|\s*\]\s*')
# A spreadsheet's error values start with "#" too, and stand where a number should.
_COMMENT = re.compile(r"\s*#(?!N/A|NAME\?|[A-Z/0]+!|##+[,;\t]).*")


class Rows:
    """Yields blocks of rows, as float64 or complex128. All rows have one length.

    Given the `width` to expect, it never waits for a line beyond a row. A doubt that
    only later lines raise then comes after the first rows.
    """

    def __init__(self, text: Text, request: Request, width: int | None = None) -> None:
        self._text, self._request, self._width = text, request, width
        self._numbers, self._count, self._sums = Numbers(), 0, np.zeros(())
        self._variables = 0  # that Octave's comments have announced
        #: What was left out, in words. Comments among the rows are noted as they are met.
        self.skipped: list[str] = []

    def __iter__(self) -> Iterator[NDArray[Any]]:
        request = self._request
        try:
            head, form = self._head()
            lines = list(filter(self._is_filled, head))
            if form:
                yield from self._rows(Table(request, lines, form), head)
            elif nested.starts(self._text):
                if any(line.text.strip() for line in head):
                    self.skipped.append(f"the header above line {self._text.number}")
                yield from nested.rows(self._text, request, self.skipped)
            elif lines and lines[-1].text.strip("[] ") and len(head) > (request.header_lines or 0):
                raise ValueError(
                    f"{request.name} holds no line of numbers; most fields of each line are "
                    f"text or missing, as in {quote(lines[-1].text)}"
                )
        except LineError as error:
            raise ValueError(f"{request.name}, {error}") from None

    def _is_comment(self, line: Line) -> bool:
        return self._request.comments is not False and bool(_COMMENT.fullmatch(line.text))

    def _is_filled(self, line: Line) -> bool:
        return not (_BLANK.fullmatch(line.text) or self._is_comment(line))

    def _head(self) -> tuple[list[Line], Form | None]:
        """The first lines, and the form that most of them have. It stops where JSON starts.

        No line is dropped for having another form: unless it is a header, the text is refused.
        """
        request, text = self._request, self._text
        head: list[Line] = []
        forms: Counter[Form] = Counter()
        count = size = 0
        while count < _HEAD_LINES and size < _HEAD_CHARACTERS:
            stated = text.number <= (request.header_lines or 0)
            rows_came = any(form.vector or not form.labels for form in forms)
            if not (stated or rows_came) and nested.starts(text):
                return head, None
            if (line := next_record(text, SEPARATORS, request.max_columns)) is None:
                break
            head.append(line)
            if stated or not self._is_filled(line):
                continue
            count, size = count + 1, size + len(line.text)
            if (form := form_of(line, request.label_columns)).width:
                forms[form] += 1
                if count == 1 and request.key is None:  # no header can leave out any of its columns
                    require_width(form.width, request.max_columns, line.number)
                if forms[form] > LOOKAHEAD or (self._width and self._ends_the_wait(line, form)):
                    return head, form
        if forms.total() < 2 and request.comments is None:
            self._require_no_rows_in_comments(head)
        return head, max(forms, key=lambda form: (forms[form], form.width), default=None)

    def _require_no_rows_in_comments(self, head: list[Line]) -> None:
        """All rows may start with "#", perhaps below a header that passes for the only row."""
        decimals = [line for line in head if re.search(r"\d\.\d", line.text)]
        if decimals and all(map(self._is_comment, decimals)):
            last = decimals[-1]
            at_end = not any(map(self._is_filled, head[head.index(last) :]))
            if at_end and form_of(last, self._request.label_columns).width:
                raise readings.either_comment(decimals[0])

    def _ends_the_wait(self, line: Line, form: Form) -> bool:
        """Whether the line is surely the first row of a stream, be it of the wrong length."""
        row = Row(line, form.separator)
        numbers = row.whole_numbers(form.labels) if self._request.header_lines is None else []
        if form.labels:
            return form.fits(row) and form.width == self._width and not counts(numbers[:2])
        return form.fits(row) and (form.width == self._width or numbers[1:] != [self._width])

    def _rows(self, table: Table, head: list[Line]) -> Iterator[NDArray[Any]]:
        request, text, form, body = self._request, self._text, table.form, table.body
        require_width(form.width, request.max_columns, body[0].number)
        readings.require_one(table)
        top = request.header_lines or (table.header[-1].number if table.header else 0)
        if top:
            self.skipped.append(f"the header above line {body[0].number}")
        if request.key is None and (labels := " ".join(form.parts(body[0])[0])):
            self.skipped.append(f"the label before each row, first {quote(labels)}")
        if request.key is None and form.after:
            self.skipped.append(listing("column", table.names[-form.after :] or [str(form.length)]))
        records = iter(lambda: next_record(text, [form.separator], request.max_columns), None)
        for line in chain(head, islice(records, LOOKAHEAD if self._width else 0)):
            # Above a line of names, whatever starts with "#" is a comment.
            free = not table.names and request.header_lines is None and self._is_comment(line)
            for row in self._row(line, table) if line.number > top or free else ():
                if line.number > body[-1].number:
                    body.append(Row(line, form.separator))
                yield row
        if self._width:  # these rows were not waited for
            readings.require_one(table)
        while block := text.block():
            # NumPy reads up to the next comment.
            if "#" in block and (comment := re.search(r"\n[^\S\n]*#", "\n" + block)):
                block = block[: comment.start()]
            stop = text.number + max(1, block.count("\n"))
            if (plain := plain_rows(block, form, self._numbers.mark, self._sums.dtype)) is not None:
                text.at, text.number = text.at + len(block), stop
                yield self._counted(plain)
            while text.number < stop:
                yield from self._row(next(records), table)
        if table.size and request.header_lines is None and table.size[0] != self._count:
            raise ValueError(
                f"{request.name} is damaged or truncated: its header gives {table.size[0]} rows, "
                f"and it has {self._count}; if that is meant, pass header_lines={top} and "
                f"label_columns={form.labels}{OPTIONS}"
            )

    def _row(self, line: Line, table: Table) -> Iterator[NDArray[Any]]:
        """The row in a line, unless it is blank or a comment."""
        row = Row(line, table.form.separator)
        if _BLANK.fullmatch(line.text) and not (line.text == '""' and table.form.length == 1):
            if line.text.strip(" \t]"):
                note(self.skipped, "lines of empty cells", line)
        elif self._is_comment(line) and not readings.is_row(table, row):
            note(self.skipped, "comments", line)
            self._variables += line.text.startswith("# type: ")
            if self._variables > 1:
                raise LineError(line.number, "of Octave's text format, only a lone matrix is read")
        else:
            try:
                yield self._counted(self._parse(row, table.form)[None])
            except ValueError as error:
                raise LineError(line.number, f"{error}{readings.advice(table, row)}") from None

    @np.errstate(all="ignore")
    def _counted(self, rows: NDArray[Any]) -> NDArray[Any]:
        self._count, self._sums = self._count + len(rows), self._sums + rows.sum(axis=0)
        return rows

    @np.errstate(all="ignore")
    def _parse(self, row: Row, form: Form) -> NDArray[Any]:
        labels, fields = form.parts(row)
        if not fields:
            raise ValueError(f"{quote(row.text)} is not a whole row{' in brackets' * form.vector}")
        if form.separator == " " and not form.vector and "," in "".join(fields):
            raise ValueError("a comma among blanks may mark decimals or separate numbers")
        numbers = self._numbers(fields, 1 if form.vector else len(labels) + 1)
        if len(numbers) != form.width:
            others = "the lines before" if self._count else "other lines"
            raise ValueError(f"{len(numbers)} numbers, but {others} have {form.width}")
        first, _, rest = row.text.partition("\n")
        if rest and form.fits(Row(Line(0, first), form.separator)):
            raise ValueError("a whole row stands within quotes; double a quote that is a label")
        total = self._request.label_columns is None and self._count > 1 and re.match(TOTAL, first)
        if total and np.allclose(numbers, self._sums, 0, abs(numbers).max() / 100):
            raise ValueError(
                "this row seems to be the total of those above; remove it, or if it is data, "
                f"pass label_columns={form.labels}{OPTIONS}"
            )
        return numbers
