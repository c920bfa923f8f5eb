"""The rule for a table of text: if it has several readings, it is refused with the option for each.

`Table` gives one reading, which leaves out only what cannot be data. There is another wherever a
number that it reads may be a label, or a field that it leaves out may hold numbers.
"""

import re
from collections.abc import Iterator

import numpy as np

from .. import doubts
from ..doubts import either_column
from ..request import OPTIONS, keys_of
from .fields import Numbers, Row, quote
from .form import form_of
from .lines import Line, LineError
from .table import Table


def require_one(table: Table) -> None:
    if doubt := next(filter(None, _other_readings(table)), None):
        raise LineError(table.body[0].number, doubt + OPTIONS)


def _other_readings(table: Table) -> Iterator[str | None]:
    """For each, its cause and the options that choose."""
    request, form, number = table.request, table.form, table.body[0].number
    rows = list(filter(form.fits, table.body))
    unasked = request.label_columns is None and request.key is None
    if unasked and (regular := [row for row in rows if len(row.cells) == form.length]):
        yield from _vectors_elsewhere(table, regular)
    if form.vector:
        return
    if unasked and table.header and not table.size:
        yield _unnamed_column(table)
    parts, read = list(map(form.parts, rows)), Numbers()
    try:
        values = np.stack([read(cells) for _, cells in parts])
    except ValueError:
        return  # the bad row is reported as it is read
    whole = np.array([[cell.lstrip("+-").isdecimal() for cell in cells] for _, cells in parts])
    if unasked:
        names = table.names[form.labels :]
        yield doubts.about_columns(values, np.asarray(whole.all(axis=0)), names, form.labels)
    words = ["".join(labels) for labels, _ in parts if labels]
    if request.header_lines is not None or rows[0].number != number:
        return
    if words[:1] == [""] or doubts.may_be_header(values, whole, words, bool(table.names)):
        yield (
            f"{quote(rows[0].text)} is unlike the lines below, so it may hold column labels; "
            f"pass header_lines={number} if it does, or header_lines={number - 1} if it is data"
        )


def _unnamed_column(table: Table) -> str | None:
    """A header that does not name each column may be a title, or may show a column of labels."""
    form, header, first = table.form, table.header[-1], table.body[0]
    count, indent = len(header.cells), len(header.text) - len(header.text.lstrip(" "))
    no_title = form.separator != " " and count > 1 and " " not in header.text.strip()
    if no_title and count > form.length:
        return (
            f"{form.length} fields, but the header names {count} columns; "
            f"if no column is missing, pass label_columns={form.labels}"
        )
    if form.labels or count < form.length - 1:
        return None
    whole, short = not table.has_decimals(1), count == form.length - 1
    if short and header.text.rstrip(' "')[-1:] == form.separator != first.text[-1]:
        return "the last column has no heading; name it, or if it is data, pass label_columns=0"
    index = short and (no_title or header.whole_numbers() or (whole and table.has_decimals()))
    blank_above = whole and " " in first.text[:indent].lstrip()  # as pandas prints its index
    return either_column("has no heading", 0) if index or blank_above else None


def _vectors_elsewhere(table: Table, rows: list[Row]) -> Iterator[str]:
    """The fields that are left out may hold the vectors, or a part of them."""
    form, names, first, count = table.form, table.names, rows[0], table.form.labels
    keys, few = keys_of(names, form.length), form.width == 1 or not table.has_decimals()
    vectors = [at for at in range(form.length) if all(row.kinds[at] == "v" for row in rows)]
    options = [f'key="{keys[at]}"' for at in ((vectors or [count]) if form.vector else vectors)]
    decimals = [keys[at] for at, kind in enumerate(first.kinds) if kind == "d"]
    if not form.vector:
        if few and not re.match(r" *\[1,?\] ", first.text):  # as R numbers the rows that it prints
            options.append(f'key="{keys[count]}:{keys[-1]}"')
    elif len(decimals) >= (max(2, form.width) if "[" in first.text else 1):
        options.append(f'key="{decimals[0]}:{decimals[-1]}"')
    elif not names:  # blanks and tabs may both separate numbers
        joined = form_of(Line(0, first.text), Row(Line(0, first.text), " ").labels)
        if joined.width > form.width:
            options.append(f"label_columns={joined.labels}")
    if len(options) > 1:
        yield f"vectors stand beside other columns that may be data; pass {' or '.join(options)}"
    if form.vector:
        return
    for at in range(count):
        if doubts.may_hide_vectors([row.cells[at] for row in rows], few):
            yield (
                f"column {at + 1} may hold vectors in a form that is not read: "
                f"{quote(first.cells[at])}; write them as lists in brackets, or if the numbers "
                f"beside them are the data, pass label_columns={count}"
            )
    if count and not names and table.has_stuck(count - 1):
        yield (
            f"the label {quote(first.cells[count - 1])} ends in a number; pass label_columns="
            f"{count} if that is part of the label, or label_columns={count - 1} if it is data"
        )


def is_row(table: Table, row: Row) -> bool:
    """Whether a line that starts with "#" is a row, and no comment. Only a label can start so."""
    form, words = table.form, any(other.kinds[:1] == "n" for other in table.body)
    if table.request.comments or not form.labels:
        return False
    labels, fields = form.parts(row)
    heading = row.number < table.body[0].number and doubts.counts(row.whole_numbers(form.labels))
    damaged = len(fields) <= form.width <= 2 * row.kinds.count("d")  # it must not vanish either
    if not (form.fits(row) or damaged) or (heading and not words):
        return False
    # In a vocabulary of word vectors, "#" and "#tag" are words like any other.
    if words and form.separator == " " and len(labels) == 1 and not (heading or form.vector):
        return True
    raise either_comment(Line(row.number, row.text))


def either_comment(line: Line) -> LineError:
    return LineError(
        line.number,
        f"{quote(line.text)} may be a row or a comment; pass comments=False if lines that start "
        f"with # are rows, or comments=True if they are comments{OPTIONS}",
    )


def advice(table: Table, row: Row) -> str:
    """The options that may mend a bad line, but none that would drop damaged decimals."""
    form, body, options = table.form, table.body, ""
    kinds = row.kinds[form.labels :]
    at_top = row.number == body[0].number and table.request.header_lines is None
    if at_top and (row.kinds[:1] == "e" or not ("d" in kinds or "m" in kinds or form.fits(row))):
        options += f"; if the line is a header, pass header_lines={row.number}"
    if len(kinds) == form.width and not form.vector:
        if re.fullmatch("[ntm].*[^nt]", kinds) and not table.has_decimals(form.labels + 1):
            options += f"; if that column labels the rows, pass label_columns={form.labels + 1}"
        numbers = re.fullmatch("([wd]{2,})[nt]+", kinds)
        if numbers and all(other.kinds[-1:] in "nt" for other in body):
            keys = keys_of(table.names, len(row.cells))[form.labels :]
            options += f'; for the numbers alone, pass key="{keys[0]}:{keys[numbers.end(1) - 1]}"'
    return options and options + OPTIONS
