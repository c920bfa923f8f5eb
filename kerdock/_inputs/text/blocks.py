"""Lets NumPy read many lines at once, where none of them needs a closer look."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .form import Form

#: The label of a row that may be a spreadsheet's sum.
TOTAL = r'(?i:[ "]*(grand total|totals?|sum|all)(?![\w-]))'


def plain_rows(block: str, form: Form, mark: str, dtype: np.dtype[Any]) -> NDArray[Any] | None:
    """The rows in whole lines, or None if they must be read one by one. `mark` marks decimals."""
    separator, before, after = form.separator.strip(" ") or None, form.labels, form.after
    if mark == ",":
        block = block.replace(".", "!").replace(",", ".")
    if separator and block.endswith(separator + "\n"):
        block = block.replace(separator + "\n", "\n")
    lines = list(filter(None, block.split("\n")))
    if form.vector:
        lines, before, after = list(map(_in_brackets, lines)), 0, 0
        block = "".join(lines)
        separator = "," if "," in block else None
    quotes = '"' if separator and '"' in block else None
    if not block.strip() or (quotes and lines[-1].count('"') % 2):
        return None
    record = [("labels", "O", (before,)), ("numbers", dtype, (form.width,)), ("", "O", (after,))]
    try:
        table = np.loadtxt(lines, record, None, separator, ndmin=1, quotechar=quotes)
    except ValueError:
        return None
    numbers = np.ascontiguousarray(table["numbers"])
    labels = "\n" + "\n".join(table["labels"].ravel().tolist())
    sound = (
        len(table) == len(lines)
        and np.isfinite(numbers).all()
        and not re.search(rf"\n{TOTAL}", labels)
        and (separator or before == 1 or not re.search(r"\n[+-]?\d*\.\d", labels))
        and (mark or block.count(".") == labels.count("."))
    )
    return numbers if sound else None


def _in_brackets(line: str) -> str:
    """Empty unless the line is a whole record with one list, which is a field of its own."""
    before, _, rest = line.partition("[")
    inside, closed, after = rest.partition("]")
    alone = closed and before[-1:] in '",;\t ' and after[:1] in '",;\t ' and "[" not in after
    return inside if alone and (before + after).count('"') % 2 == 0 else ""
