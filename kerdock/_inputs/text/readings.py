"""If a table of text has several readings, it is refused with the option for each.

`Table` gives one reading. There is another wherever a number that it reads may be a label, or a
cell that it leaves out may hold numbers.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import doubts
from ..request import OPTIONS, keys_of
from .fields import Row, quote
from .lines import LineError
from .table import Table


def require_one(table: Table, read: list[tuple[Row, NDArray[Any]]]) -> None:
    """Given the first rows that were `read`, or none to ask only about the other cells."""
    if cause := next(filter(None, _causes(table, read)), None):
        raise LineError(table.body[0].number, cause + OPTIONS)


def _causes(table: Table, read: list[tuple[Row, NDArray[Any]]]) -> Iterator[str | None]:
    unasked = table.request.label_columns is None and table.request.key is None
    if unasked and not read:
        if table.vector or table.width < table.length:
            yield _other_columns(table)
        if not table.vector:
            yield from _labels_and_names(table)
    if table.vector or not read:
        return
    first, count, names = read[0][0], table.span.start, table.names
    labels, values = [table.labels(row) for row, _ in read], np.vstack([each for _, each in read])
    kinds = "".join(row.kinds[len(table.labels(row)) :][: table.width] for row, _ in read)
    whole = np.frombuffer(kinds.encode(), "u1").reshape(values.shape) == ord("w")
    whole[whole] = values[whole].real % 1 == 0  # the middle of a long row has not been looked at
    if unasked:
        yield doubts.about_columns(values, np.asarray(whole.all(axis=0)), names[count:], count)
    words = ["".join(each).strip(" ") for each in labels if each]
    unlike = words[:1] == [""] or doubts.may_be_header(values, whole, words, bool(names))
    if unlike and table.request.header_lines is None:
        cause = f"{quote(first.text)} is unlike the lines below, so it may hold column labels"
        yield doubts.either(cause, "header_lines", first.number)


def _other_columns(table: Table) -> str | None:
    """The matrix may be another column of vectors, or another run of decimals."""
    span, model, keys = table.span, table.model, keys_of(table.names, table.length)
    cell, options = model.cells[span.start], []
    least = 1 if "[" not in cell else max(2, table.width) if "." in cell else 2  # of decimals
    for run in table.choices:
        kinds, names = model.kinds[run.start : run.stop], keys[run.start : run.stop]
        cited = "." not in cell and table.width < 3 and run.start >= span.stop  # as in "see [1, 2]"
        if run.stop == span.stop or kinds == "v" or kinds.count("d") >= least or cited:
            options.append(f'key="{names[0]}:{names[-1]}"' if names[1:] else f'key="{names[0]}"')
    if table.vector and not table.names and (joined := Row(0, model.text, " ")).width > table.width:
        options.append(f"label_columns={len(joined.kinds.rstrip('wd'))}")
    if len(options) < 2 and (table.vector or span.stop == table.length):
        return None
    at = span.start if table.vector else span.stop if span.stop < table.length else span.start - 1
    cause = f"column {at + 1} is {quote(''.join(table.body[0].cells[at : at + 1]))}"
    return f"{cause}, and the matrix may be other columns; pass {' or '.join(options)}"


def _labels_and_names(table: Table) -> Iterator[str]:
    count, first = table.span.start, table.body[0]
    few = table.width == 1 or not table.has_decimals()
    rows = [row.cells for row in table.body if len(row.cells) == table.length]
    for at in (at for at in range(count) if doubts.may_hide_vectors([r[at] for r in rows], few)):
        yield (
            f"column {at + 1} may hold vectors in a form that is not read: {quote(rows[0][at])}; "
            f"write them in brackets, or pass label_columns={count} to read the numbers beside them"
        )
    if count and not table.names and table.has_stuck(count - 1):
        cause = f"the number that ends {quote(table.labels(first)[-1])} may belong to the label"
        yield doubts.either(cause, "label_columns", count)
    if not table.header or table.size:
        return
    # A header that does not name each column may be a title, or may show a column of labels.
    header, whole = table.header[-1], not table.has_decimals(1)
    missing, indent = table.length - len(header.cells), re.split("[^ ]", header.text)[0]
    no_title = table.separator != " " and len(header.cells) > 1 and " " not in header.text.strip()
    if no_title and missing < 0:
        cause = f"{table.length} fields, but the header names {len(header.cells)} columns"
        yield f"{cause}; if no column is missing, pass label_columns={count}"
    if count or missing > 1:
        return
    if missing == 1 and header.text.rstrip(' "')[-1:] == table.separator != first.text[-1]:
        yield "the last column has no heading; name it, or if it is data, pass label_columns=0"
    index = no_title or header.whole_numbers() or (whole and table.has_decimals())
    if (missing == 1 and index) or (whole and " " in first.text[: len(indent)].lstrip()):
        yield doubts.either_column("has no heading", 0)


def is_row(table: Table, row: Row) -> bool:
    """Whether a line that starts with "#" is a row, and no comment. Only a label can start so."""
    count, short = table.span.start, 2 * len(row.cells) < len(table.span)
    if table.request.comments or not count or short:
        return False
    words = any(each.kinds[:1] == "n" for each in table.body)
    heading = row.number < table.body[0].number and doubts.counts(row.whole_numbers(count))
    damaged = len(table.numbers(row)) <= table.width <= 2 * row.kinds.count("d")
    if not (table.fits(row) or damaged) or (heading and not words):
        return False
    # In a vocabulary of word vectors, "#" and "#tag" are words like any other.
    spaced = row.separator == " " or (table.vector and not re.search("[,;[]", row.text))
    if words and spaced and len(row.text.split()) == table.width + 1 and not heading:
        return True
    raise either_comment(row)


def either_comment(line: Row) -> LineError:
    options = "comments=False if lines that start with # are rows, or comments=True if they are not"
    cause = f"{quote(line.text)} may be a row or a comment"
    return LineError(line.number, f"{cause}; pass {options}{OPTIONS}")


def advice(table: Table, row: Row) -> str:
    """The options that may mend a bad line, but none that would drop damaged decimals."""
    count, kinds, options = table.span.start, row.kinds[table.span.start :], ""
    at_top = row is table.body[0] and table.request.header_lines is None
    corner = row.kinds[:1] == "e" or (row.text[:1] == " " and len(row.cells) < table.length)
    if at_top and (corner or not (re.search("[dm]", kinds) or table.fits(row))):
        options += f"; if the line is a header, pass header_lines={row.number}"
    labelled = len(kinds) == table.width and re.fullmatch("[ntmv].*[wd]", kinds)
    if labelled and not table.has_decimals(count + 1):
        options += f"; if that column labels the rows, pass label_columns={count + 1}"
    return options and options + OPTIONS
