"""Lets NumPy read many lines at once, where none of them needs a closer look."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .fields import csv_record
from .table import Table

TOTAL = r'(?i:[ "]*(grand total|totals?|sum|all)(?![\w-]))'  # may label a spreadsheet's sum


def plain_rows(block: str, table: Table, mark: str, dtype: np.dtype[Any]) -> NDArray[Any] | None:
    """The rows in whole lines, or None if they must be read one by one. `mark` marks decimals."""
    separator = table.separator.strip(" ") or None
    before, after = table.span.start, table.length - table.span.stop
    if table.header and table.header[-1].width and f"\n{table.header[-1].text}\n" in "\n" + block:
        return None
    if mark == ",":
        block = block.replace(".", "!").replace(",", ".")
    if separator and block.endswith(separator + "\n"):
        block = block.replace(separator + "\n", "\n")
    lines = list(filter(None, block.split("\n")))
    if table.vector:
        lines = list(_records(lines))
        lines, before, after = [_vector_in(line, table) for line in lines], 0, 0
        block = "".join(lines)
        separator = "," if "," in block else None
    quotes = '"' if separator and '"' in block else None
    if not block.strip() or (quotes and lines[-1].count('"') % 2):
        return None
    record = [("labels", "O", (before,)), ("rows", dtype, (table.width,)), ("", "O", (after,))]
    try:
        found = np.loadtxt(lines, record, None, separator, ndmin=1, quotechar=quotes)
    except ValueError:
        return None
    rows = np.ascontiguousarray(found["rows"])
    labels = "\n" + "\n".join(found["labels"].ravel().tolist())
    sound = (
        len(rows) == len(lines)
        and np.isfinite(rows).all()
        and not re.search(rf"\n{TOTAL}", labels)
        and (separator or before == 1 or not re.search(r"\n[+-]?\d*\.\d", labels))
        and (mark or block.count(".") == labels.count("."))
    )
    return rows if sound else None


def whole_records(block: str) -> str:
    """Without the last lines, if they end within quotes."""
    end, quotes = len(block), block.count('"')
    while quotes % 2:
        start = block.rfind("\n", 0, end - 1) + 1
        end, quotes = start, quotes - block.count('"', start, end)
    return block[:end]


def _records(lines: list[str]) -> Iterator[str]:
    """A line that ends within quotes is joined with the next."""
    rest = iter(lines)
    for line in rest:
        while line.count('"') % 2 and (more := next(rest, None)):
            line += "\n" + more
        yield line


def _vector_in(line: str, table: Table) -> str:
    """Empty unless the line is a whole record with one vector, which is a field of its own."""
    if "[" not in table.model.cells[table.span.start]:
        cells = line.split(table.separator)
        return cells[table.span.start] if len(cells) == table.length and '"' not in line else ""
    before, _, rest = line.partition("[")
    inside, closed, after = rest.partition("]")
    alone = closed and before[-1:] in '",;\t ' and after[:1] in '",;\t ' and "[" not in after
    others = before + after
    whole = "\n" not in others or len(csv_record([others], table.separator)[0]) == table.length
    return inside if alone and whole and others.count('"') % 2 == 0 else ""
