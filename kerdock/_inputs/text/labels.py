"""What in a table is not data. One rule serves every separator.

The first lines vote on the form of a row: its separator, the words before it, and its width. Lines
above the first such row are a header, if they cannot be a damaged row. A row or column of whole
numbers that may number the others is left to the user, unless the header settles it.
"""

import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import fields as cells
from .lines import Line

#: So many rows settle their form. So many numbers hardly ever count or rise by chance.
LOOKAHEAD = 8
OPTIONS = " (options of kerdock.read)"

_ID = re.compile(r"(?i:(.*[\W_])?(id|idx|index)|row|unnamed: \d+)|.*[a-z](Id|ID)")
_TOTAL = re.compile(r'(?i)[ "]*(grand total|totals?|sum|all)\b')


class Form(NamedTuple):
    separator: str
    labels: int  # fields before the numbers
    width: int


@dataclass(frozen=True)
class Table:
    form: Form
    first_line: int  # the number of the first row's line
    header_lines: int = 0  # without blank lines and comments
    height: int | None = None  # if the header states it, as word2vec does


class LineError(ValueError):
    def __init__(self, line: Line, message: str) -> None:
        super().__init__(f"line {line.number}: {message}")


def form_of(text: str, labels: int | None) -> Form:
    """The reading that ends the line with the most numbers. Its width may be 0."""
    readings = [_reading(text, each, labels) for each in cells.SEPARATORS if each in text + " "]
    best = max(readings, key=lambda reading: reading[:2])[2]
    return Form(",", 0, 1) if best[1:] == (0, 1) and best.separator != "[" else best


def _reading(text: str, separator: str, labels: int | None) -> tuple[int, bool, Form]:
    """The width, whether the line is a sound row, and its form."""
    fields = cells.split(text, separator)
    labels = 0 if separator == "[" else labels
    width = cells.trailing_numbers(fields[labels:], separator)
    words = fields[: len(fields) - width]
    if labels is None:
        labelled = words and (cells.is_word(words[-1]) or len(words[-1]) == 1)
        sound = labelled and width and not any(map(cells.is_decimal, words))
        labels = len(words) if sound else sum(map(cells.is_word, words[:1]))
    if labels < len(words):  # if most are numbers it is a row, whose bad entry is reported later
        numbers = sum(cells.number(field) is not None for field in fields[labels:])
        width = len(fields) - labels if 2 * numbers >= len(fields) - labels else 0
    return width, labels == len(words), Form(separator, labels, width)


def data_fields(text: str, form: Form) -> tuple[list[str], list[str]]:
    """A row's labels and the rest. Between blanks, a label may have more or fewer words."""
    fields, count = cells.split(text, form.separator), form.labels
    if form.separator == " " and count and len(fields) > form.width:
        last = len(fields) - form.width
        if last != count and cells.number(fields[last - 1]) is None:
            count = last
    return fields[:count], fields[count:]


def fits(text: str, form: Form) -> bool:
    fields = data_fields(text, form)[1]
    return len(fields) == form.width == cells.trailing_numbers(fields, form.separator)


def elect(votes: Counter[Form]) -> Form:
    return max(votes, key=lambda form: (votes[form], form.width))


def _counts(numbers: list[int]) -> bool:
    steady = all(after - before == 1 for before, after in pairwise(numbers))
    return steady and len(numbers) >= (2 if numbers[:1] in ([0], [1]) else 3)


def _may_number(numbers: list[int], decimals: bool) -> bool:
    """Whether a row or column of whole numbers may number the others."""
    long = len(numbers) >= LOOKAHEAD
    if not decimals:
        return long and _counts(numbers)
    return _counts(numbers) or (long and all(a < b for a, b in pairwise(numbers)))


def column_doubt(numbers: list[int], heading: str, decimals: bool, before: int) -> str | None:
    """Why a first column of whole numbers cannot be taken for data unasked, if it cannot."""
    if numbers and _ID.fullmatch(heading):
        return _either_column(f"is headed {cells.quote(heading)}", before)
    if _may_number(numbers, decimals):
        return _either_column(f"runs {numbers[0]}, {numbers[1]}, ...", before)
    return None


def _either_column(cause: str, before: int) -> str:
    return (
        f"column {before + 1} {cause}, and may label the rows; pass label_columns={before + 1} "
        f"if it does, or label_columns={before} if it is data{OPTIONS}"
    )


def _either_line(line: Line, cause: str) -> LineError:
    return LineError(
        line,
        f"{cause}, so it may hold column labels; pass header_lines={line.number} if it does, "
        f"or header_lines={line.number - 1} if it is data{OPTIONS}",
    )


def _has_decimals(rows: list[list[str]]) -> bool:
    return any(cells.is_decimal(field) for row in rows for field in row)


def settle(head: list[Line], form: Form, header_lines: int | None, labels: int | None) -> Table:
    """Tell the header and the labels from the first lines, none of which is blank or a comment."""
    if header_lines is None:
        start = _first_row(head, form)
    else:
        start = sum(line.number <= header_lines for line in head)
    header, body = head[:start], head[start:]
    table = Table(form, body[0].number, start)
    if header_lines is None and header and (height := _stated_height(header[-1], form)):
        table = replace(table, height=height)
    if labels is None and form.separator != "[":
        table = replace(table, form=_with_labels(header, body, form))
    if header_lines is None:
        require_data(body, table.form)
    return table


def _stated_height(line: Line, form: Form) -> int | None:
    """word2vec's first line gives the size. Its labels may be numbers, like those of a graph."""
    size = cells.whole_numbers(line.text.split())
    if len(size) != 2 or (form.width == 2 and not form.labels):
        return None
    return size[0] if size[1] in (form.width, form.width + form.labels - 1) else None


def _first_row(head: list[Line], form: Form) -> int:
    """Where in `head` the data begin, be it with a damaged row."""
    for index, line in enumerate(head[:-1]):
        if not _stated_height(line, form) and not _is_header(line, head[index + 1 :], form):
            return index
    return len(head) - 1


def _is_header(line: Line, below: list[Line], form: Form) -> bool:
    separator = form.separator
    if separator == "[":
        return "[" not in line.text and "]" not in line.text
    fields, length = cells.split(line.text, separator), form.labels + form.width
    named = [field for field in fields if field]
    numbers = cells.whole_numbers(named)
    if numbers and not fields[0] and len(fields) == length:  # an empty corner, or a missing entry
        rows = [cells.split(other.text, separator) for other in below]
        numbered = _has_decimals(rows) and not _has_decimals([row[:1] for row in rows])
        if numbered or _counts(numbers) or numbers == [0]:
            return True
    headed = len(fields) == length and cells.is_name(fields[0])
    if headed and _counts(cells.whole_numbers(fields[1:])):
        return not any(map(cells.is_word, cells.split(below[0].text, separator)[:1]))
    if fits(line.text, form):
        return False
    if len(fields) == length - 1 and _counts(numbers) and numbers[0] < 2:
        return True
    if not any(map(cells.is_name, named)):  # a rule, such as ======
        return len(named) < max(2, length) and not re.search(r"\w", line.text)
    # A row stays one though some of its entries are bad or gone.
    rest = fields[form.labels :]
    if form.labels and rest and all(map(cells.is_decimal, rest)):
        return False
    return 2 * sum(not cells.is_word(field) for field in named) < form.width


def _with_labels(header: list[Line], body: list[Line], form: Form) -> Form:
    """`form`, with the columns of numbers that the header shows to be labels."""
    length, separator = form.labels + form.width, form.separator
    rows = [data_fields(line.text, form)[1] for line in body if fits(line.text, form)]
    headings = [cells.split(line.text, separator) for line in header]
    names = headings[-1] if headings else []
    compact = separator != " " and len(names) > 1 and " " not in header[-1].text.strip()
    labels = form.labels
    for fields in headings:
        corner = fields.count("") if len(fields) == length else 0
        # A spreadsheet's heading over some of the columns also starts with empty cells.
        under = [cells.split(line.text, separator)[:corner] for line in body]
        if not any(fields[:corner]) and (corner == 1 or not _has_decimals(under)):
            labels = max(labels, corner)
    if header and _stated_height(header[-1], form):
        labels = max(labels, length - int(header[-1].text.split()[1]))
        names = []
    elif not labels and names and len(names) == length - 1:
        column = cells.whole_numbers([row[0] for row in rows])
        if header[-1].text.rstrip(' "').endswith(separator) and not body[0].text.endswith(
            separator
        ):
            raise LineError(body[0], "the last column has no heading; remove it, or name it")
        if _counts(column) or (column in ([0], [1]) and body[0].text.startswith('"')):
            labels, names = 1, ["", *names]
        elif compact or (column and _has_decimals(rows)):
            raise LineError(body[0], _either_column("has no heading", 0))
    elif compact and len(names) > length:
        raise LineError(
            body[0],
            f"{length} fields, but the header names {len(names)} columns; "
            f"if no column is missing, pass label_columns={labels}{OPTIONS}",
        )
    if labels != form.labels:
        form = Form(separator, labels, length - labels)
    require_data_column(body, form, names[labels] if len(names) == length else "")
    return form


def require_data_column(body: list[Line], form: Form, heading: str = "") -> None:
    """Refuse a first column that may be labels."""
    rows = [data_fields(line.text, form)[1] for line in body if fits(line.text, form)]
    column = cells.whole_numbers([row[0] for row in rows]) if form.width > 1 else []
    if doubt := column_doubt(column, heading, _has_decimals(rows), form.labels):
        raise LineError(body[0], doubt)


def require_data(body: list[Line], form: Form) -> None:
    """Refuse a first row that may be a header."""
    labels, fields = data_fields(body[0].text, form)
    if labels and not any(labels):
        raise _either_line(body[0], "its first cell is empty")
    numbers = cells.whole_numbers(fields)
    below = [data_fields(line.text, form)[1] for line in body[1:]]
    if not below or form.separator == "[" or not _may_number(numbers, _has_decimals(below)):
        return
    if not _counts(numbers + cells.whole_numbers(below[0])) or _has_decimals(below):
        raise _either_line(body[0], f"it runs {numbers[0]}, {numbers[1]}, ...")


def add_unless_total(sums: NDArray[Any], row: NDArray[Any], line: Line, count: int) -> NDArray[Any]:
    """Refuse a spreadsheet's row of totals, given the `sums` of the `count` rows above it."""
    with np.errstate(all="ignore"):
        if (
            count > 1
            and _TOTAL.match(line.text)
            and np.allclose(row, sums, 0, abs(row).max() / 100)
        ):
            raise LineError(
                line,
                "this row seems to be the total of those above; remove it, or if it is data, "
                f"pass label_columns to say how many columns label the rows{OPTIONS}",
            )
        return np.asarray(sums + row)
