"""The rows of a text, a block at a time."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..doubts import LOOKAHEAD, counts, require_no_scale
from ..request import OPTIONS, Request
from . import nested, readings
from .blocks import TOTAL, plain_rows, whole_records
from .fields import Numbers, Row, next_row, quote, require_width
from .lines import LineError, Text, note
from .table import SEPARATORS, Table, splits

_HEAD_LINES, _HEAD_CHARACTERS = 1000, 1 << 24  # in which the first rows are looked for
_BLANK = re.compile(r'[\s,;"]*|\s*\]\s*')
# A spreadsheet's error values start with "#" too, and stand where a number should.
_COMMENT = re.compile(r"\n[^\S\n]*#(?!N/A|NAME\?|[A-Z/0]+!|##+[,;\t]).*")


class Rows:
    """Yields blocks of rows, as float64 or complex128. All rows have one length.

    Given the `width` to expect, it never waits for a line beyond a row. A doubt that
    only later lines raise then comes after the first rows.
    """

    def __init__(self, text: Text, request: Request, width: int | None = None) -> None:
        self._text, self._request, self._width = text, request, width
        self._numbers, self._count, self._sums = Numbers(), 0, np.zeros(())
        self._is_json = False
        #: What was left out, in words. Comments among the rows are noted as they are met.
        self.skipped: list[str] = []

    def __iter__(self) -> Iterator[NDArray[Any]]:
        request, text = self._request, self._text
        try:
            head = self._head()
            filled = list(filter(self._is_filled, head))
            below = [row for row in filled if row.number > (request.header_lines or 0)]
            if self._is_json:
                if any(row.text.strip() for row in head):
                    self.skipped.append(f"the header above line {text.number}")
                yield from nested.rows(text, request, self.skipped)
            elif any(row.width for row in below):
                yield from self._rows(Table(request, filled), head)
            elif below and (last := below[-1].text).strip("[] "):
                raise ValueError(f"{request.name} holds no line of numbers, only {quote(last)}")
        except LineError as error:
            raise ValueError(f"{request.name}, {error}") from None

    def _is_comment(self, row: Row) -> bool:
        return self._request.comments is not False and bool(_COMMENT.fullmatch("\n" + row.text))

    def _is_filled(self, row: Row) -> bool:
        return not (_BLANK.fullmatch(row.text) or self._is_comment(row))

    def _head(self) -> list[Row]:
        """The first lines, up to any JSON, split at the separator that finds the most numbers."""
        request, text, count, size, begun = self._request, self._text, 0, 0, False
        head: list[tuple[Row, dict[str, Row]]] = []
        found, shapes = Counter[str](), Counter[tuple[int, int]]()
        while count < _HEAD_LINES and size < _HEAD_CHARACTERS:
            stated = text.number <= (request.header_lines or 0)
            self._is_json = not (stated or begun) and nested.starts(text)
            if self._is_json or not (line := next_row(text, SEPARATORS, request.max_columns)):
                break
            ways = splits(line, request) if self._is_filled(line) and not stated else {}
            head.append((line, ways))
            if not ways:
                continue
            for separator, row in ways.items():  # a tie goes to a list, but not to a bare vector
                tie = 0 if "v" not in row.kinds else 1 if "]" in row.text else -1
                found[separator] += 2 * row.width + tie
            row = max(ways.values(), key=lambda row: row.width)
            count, size = count + 1, size + len(line.text)
            titled = row.width < min(2, len(row.cells)) or "[[" in line.text  # as JSON may be
            begun = begun or not titled
            shapes[shape := (row.width, len(row.cells))] += row.width > 0
            if request.key is None:
                require_width(row.width - 1, request.max_columns, row.number)  # one may be an index
            if shapes[shape] > LOOKAHEAD or self._ends_the_wait(row):
                break
        best = max(SEPARATORS, key=found.__getitem__)
        rows = [ways.get(best) or Row(line.number, line.text, best) for line, ways in head]
        if shapes.total() < 2 and request.comments is None and not self._is_json:
            # All rows may start with "#", perhaps below a header that passes for the only row.
            decimals = [row for row in rows if re.search(r"\d\.\d", row.text)]
            if decimals and not any(map(self._is_filled, rows[rows.index(decimals[0]) :])):
                raise readings.either_comment(decimals[0])
        return rows

    def _ends_the_wait(self, row: Row) -> bool:
        """Whether the line is surely the first row of a stream, be it of the wrong length."""
        if not (self._width and row.width) or row.kinds[0] == "e":
            return False
        numbers = row.whole_numbers(-row.width) if self._request.header_lines is None else []
        if len(row.cells) in (1, row.width):
            return row.width == self._width or numbers[1:] != [self._width]
        return row.width == self._width and not counts(numbers[:2])

    def _rows(self, table: Table, head: list[Row]) -> Iterator[NDArray[Any]]:
        request, text = self._request, self._text
        require_width(table.width, request.max_columns, table.body[0].number)
        readings.require_one(table, [])
        if table.vector and table.names and "." not in table.model.cells[table.span.start]:
            require_no_scale(table.names[table.span.start], table.names, request.name)
        self.skipped += table.left_out()
        top = request.header_lines or (table.header[-1].number if table.header else 0)
        # Above a line of names, whatever starts with "#" is a comment.
        free = request.header_lines is None and not table.names
        head = [row for row in head if row.number > top or (free and self._is_comment(row))]
        read = [(row, values) for row in head for values in self._read(row, table)]
        readings.require_one(table, read)
        yield from (values for _, values in read)
        rest = iter(lambda: next_row(text, table.separator, request.max_columns), None)
        if self._width:  # these rows were not waited for
            for row in islice(rest, LOOKAHEAD):
                for values in self._read(row, table):
                    read.append((row, values))
                    yield values
            readings.require_one(table, read)
        while block := text.block():
            if table.vector:
                whole = whole_records(block)
                if not whole and not self._width and text.more():
                    whole = whole_records(block := text.block())
                block = whole or block
            lines = self._without_comments(block, table)
            if (
                plain := plain_rows(lines, table, self._numbers.mark, self._sums.dtype)
            ) is not None:
                text.take(len(block))
                yield self._counted(plain)
                continue
            stop = text.number + block.count("\n")
            while text.number < stop:
                yield from self._read(next(rest), table)
        if table.size and request.header_lines is None and table.size[0] != self._count:
            raise ValueError(
                f"{request.name} is damaged or truncated: its header gives {table.size[0]} rows, "
                f"and it has {self._count}; if that is meant, pass header_lines={top} and "
                f"label_columns={table.span.start}{OPTIONS}"
            )

    def _read(self, row: Row, table: Table) -> Iterator[NDArray[Any]]:
        """A block of one row, unless the line is blank or a comment."""
        if _BLANK.fullmatch(row.text) and not (row.text == '""' and table.length == 1):
            if row.text.strip(" \t]"):
                note(self.skipped, "lines of empty cells", row.number)
        elif self._is_comment(row) and not readings.is_row(table, row):
            note(self.skipped, "comments", row.number)
            if self._count and row.text.startswith("# type: "):
                raise LineError(row.number, "of Octave's text format, only a lone matrix is read")
        else:
            try:
                yield self._counted(self._parse(row, table)[None])
            except ValueError as error:
                raise LineError(row.number, f"{error}{readings.advice(table, row)}") from None

    @np.errstate(all="ignore")
    def _counted(self, rows: NDArray[Any]) -> NDArray[Any]:
        self._count, self._sums = self._count + len(rows), self._sums + np.einsum("ij->j", rows)
        return rows

    @np.errstate(all="ignore")
    def _parse(self, row: Row, table: Table) -> NDArray[Any]:
        if not (fields := table.numbers(row)):
            raise ValueError(f"{quote(row.text)} is not a whole row{' in brackets' * table.vector}")
        blanks = table.separator == " " and not table.vector
        if blanks and "," in row.text and "," in "".join(fields):
            raise ValueError("a comma among blanks may mark decimals or separate numbers")
        numbers = self._numbers(fields, 1 if table.vector else len(table.labels(row)) + 1)
        if len(numbers) != table.width:
            others = "the lines before have" if self._count else f"line {table.model.number} has"
            raise ValueError(f"{len(numbers)} numbers, but {others} {table.width}")
        if table.header and row.text == table.header[-1].text and table.width > 2:
            raise ValueError("the header comes again, as if two tables were joined; remove it")
        first, _, rest = row.text.partition("\n")
        if rest and table.span.stop == table.length and table.fits(Row(0, first, table.separator)):
            raise ValueError("a whole row stands within quotes; double a quote that is a label")
        total = self._request.label_columns is None and self._count > 1 and re.match(TOTAL, first)
        if total and np.allclose(numbers, self._sums, 0, abs(numbers).max() / 100):
            raise ValueError(
                "this row seems to be the total of those above; remove it, or if it is data, "
                f"pass label_columns={table.span.start}{OPTIONS}"
            )
        return numbers

    def _without_comments(self, block: str, table: Table) -> str:
        """Empty if a line that starts with "#" needs a closer look."""

        def kept(line: re.Match[str]) -> str:
            row = Row(self._text.number, line[0][1:], table.separator)
            return line[0] if readings.is_row(table, row) else ""

        if "#" not in block or self._request.comments is False:
            return block
        with suppress(LineError):
            first = next((line for line in _COMMENT.finditer("\n" + block) if not kept(line)), None)
            if first is None:
                return block
            if "# type: " not in block and '"' not in block:  # it may be a part of a cell
                number = self._text.number + block.count("\n", 0, first.start())
                note(self.skipped, "comments", number)
                return _COMMENT.sub(kept if table.span.start else "", "\n" + block)
        return ""
