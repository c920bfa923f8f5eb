"""Tells when numbers in a table may be labels, so that the table has two readings.

Nothing here decides what is data. A doubt only ever leads to a refusal that names the option for
each reading. Text and the tables of Arrow share these tests, which look at the first rows.
"""

import re
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

#: So many rows are looked at. So many numbers hardly ever count or rise by chance.
LOOKAHEAD = 8

#: The names of what turns quantised integers into their values.
SCALE = r"(quant[a-z]*_?)?(scal(es?|ing)(_?(factor|slope))?|zero_?points?|absmax)"

_ID = re.compile(r"(?i:(.*[\W_])?(id|idx|index)|row|name|unnamed: \d+)|.*[a-z](Id|ID)")
_NUMBERS_IN_TEXT = re.compile(
    r"(\d\.\d[\de+-]*[^\w.]{1,12}){3}|\[\s*(-?\d+[,\s]+){4}|(-?\d+[, ]+){7}"
)
_BASE64 = re.compile(r"(?=.*[G-Z])(?=.*[g-z])([A-Za-z0-9+/]{4}){5,}[A-Za-z0-9+/=]{4}")


def counts(numbers: Sequence[Any] | NDArray[Any]) -> bool:
    enough = 2 if len(numbers) and numbers[0] in (0, 1) else 3
    return len(numbers) >= enough and bool((np.diff(numbers) == 1).all())


def _may_number(numbers: NDArray[Any], beside_decimals: bool) -> bool:
    """Whether a row or column of whole numbers runs as positions, years or sorted ids do."""
    long = len(numbers) >= LOOKAHEAD
    if not beside_decimals:
        return long and counts(numbers)
    return counts(numbers) or (long and bool((np.diff(numbers) > 0).all()))


def _is_ordered(numbers: NDArray[Any]) -> bool:
    return bool((numbers[1:] > numbers[:-1]).all() or (numbers[1:] < numbers[:-1]).all())


def _places(numbers: NDArray[Any]) -> int:
    """The most decimal places among the first few."""
    return max(len(np.format_float_positional(x).partition(".")[2]) for x in numbers[:32])


@np.errstate(all="ignore")
def may_be_header(
    rows: NDArray[Any], whole: NDArray[np.bool_], labels: list[str], named: bool
) -> bool:
    """Whether the first of `rows` stands out from the others, as the names of columns would.

    `whole` marks the entries that are written as integers. `labels` has one for each row, or none.
    If the columns are `named` already, only strong signs count.
    """
    first, below, n = rows[0].real, rows[1:].real, rows.shape[1]
    if not len(below) or rows[0].imag.any() or len(np.unique(first)) < n:
        return False
    if whole.all() and counts(np.append(first, below[0])) and not _is_odd(labels):
        return False  # as in np.arange(12).reshape(3, 4)
    integers, plenty = whole[0].all(), n > 1 and below.size >= LOOKAHEAD
    ordered, others = _is_ordered(first), list(map(_is_ordered, below))
    above, largest = first.min() > below.max(), abs(below).max()
    strong = (
        (integers and _may_number(first, not whole.all()))
        or (ordered and n >= LOOKAHEAD and not any(others))
        or (ordered and n > 2 and plenty and above and not all(others))
        or (plenty and first.min() > 3 * largest > 0)
        or (plenty and integers and np.median(first) > 10 * largest > 0)
    )
    if strong or named:
        return bool(strong)
    positions = integers and bool((first == np.arange(n)).all())
    unlike, decimals = integers and not whole.all(), (~whole[1:]).sum()
    return bool(
        (positions and (n > 2 or (unlike and labels)))
        or (unlike and (n > 1 or labels or positions) and decimals > max(3, below.size / 2))
        or ((labels or unlike or (ordered and n > 1)) and first.min() > 30 * largest > 0)
        or (plenty and max(2, 2 * _places(first)) < min(map(_places, below)))
        or (_is_odd(labels) and (positions or unlike or (above and (integers or ordered))))
    )


def _is_odd(labels: list[str]) -> bool:
    """Whether the first label is named like a column of ids, or alone breaks their pattern."""
    patterns = [re.sub(r"\d+", "0", label) for label in labels]
    alone = len(labels) > 3 and len(set(patterns[1:])) == 1 and patterns[0] != patterns[1]
    return alone or any(map(_ID.fullmatch, labels[:1]))


def either(cause: str, option: str, count: int) -> str:
    return f"{cause}; pass {option}={count} if it does, or {option}={count - 1} if it is data"


def either_column(cause: str, before: int) -> str:
    cause = f"column {before + 1} {cause}, and may label the rows"
    return either(cause, "label_columns", before + 1)


@np.errstate(all="ignore")
def about_columns(
    rows: NDArray[Any], whole: NDArray[np.bool_], names: list[str], before: int
) -> str | None:
    """Why not all columns of numbers can be taken for data unasked, if they cannot.

    `whole` marks the columns of integers, and `names` is empty if they have none. `before` columns
    of labels stand to their left. With names, `rows` need only have the first column.
    """
    m, n, first = len(rows), len(whole), rows[:, 0].real
    if n < 2:
        return None
    if whole[0] and names and _ID.fullmatch(names[0]):
        return either_column(f"is headed {names[0]!r}", before)
    if _may_number(first, not whole.all()) if whole[0] else _counts_in_decimals(rows):
        return either_column(f"runs {first[0]:.0f}, {first[1]:.0f}, ...", before)
    if whole[0] and not names and m > 3 and len(set(first.tolist())) == m:
        if first[0] == 0 and counts(first):
            return either_column("runs 0, 1, ...", before)
        if np.median(first) > 10 * abs(rows[:, 1:]).max():
            return either_column("has far larger numbers than the others", before)
    if names:
        vector = np.array(_numbered(names), int)
        side = np.delete(whole, vector)
        positions = all(names[at].isdecimal() for at in vector)
        unlike = positions or (len(vector) > 2 and not whole[vector].all())
        likely = len(vector) >= LOOKAHEAD or (side.all() and unlike)
    else:
        vector = np.flatnonzero(~whole | (rows == rows[0]).all(axis=0))
        ids = whole[0] and len(set(first.tolist())) == m > 1 and m * len(vector) > 3
        likely = len(vector) >= LOOKAHEAD or (ids and len(vector) == n - 1 > 1)
        likely = likely and m > 1 and not whole[vector].any()
    if not likely or not 0 < len(vector) < n or vector[-1] - vector[0] >= len(vector):
        return None
    names = names or [str(before + 1 + at) for at in range(n)]
    option = f'key="{names[vector[0]]}:{names[vector[-1]]}"'
    if vector[-1] == n - 1:
        option = f"label_columns={before + vector[0]}"
    return (
        f"column {before + (1 if vector[0] else len(vector) + 1)} stands beside {len(vector)} "
        f"columns that look like vectors, and may label the rows; pass {option} to read only the "
        f"vectors, or label_columns={before} if it is data"
    )


def _counts_in_decimals(rows: NDArray[Any]) -> bool:
    """As np.savetxt writes a column of positions."""
    first, rest = rows[:, 0], rows[:, 1:]
    return len(rows) > 3 and first[0] in (0, 1) and counts(first) and (rest.real % 1).any()


def _numbered(names: list[str]) -> list[int]:
    """The columns in runs of names such as x1, x2, x3."""
    found: list[int] = []
    stems = [re.sub(r"\d+$", "0", name) for name in names]
    for stem, group in groupby(range(len(names)), stems.__getitem__):
        if len(run := list(group)) > 1 and stem.endswith("0"):
            found += run
    return found


def may_hide_vectors(cells: Sequence[str | bytes], beside_few: bool) -> bool:
    """Whether a column of text or bytes may hold vectors in a form that is not read.

    Ids and hashes look just like packed numbers, so those count only `beside_few` numbers.
    """
    if all(isinstance(cell, str) and _NUMBERS_IN_TEXT.search(cell) for cell in cells):
        return bool(cells)
    packed = all(
        _BASE64.fullmatch(cell) if isinstance(cell, str) else len(cell) >= 8 for cell in cells
    )
    return beside_few and packed and len(set(map(len, cells))) == 1


def require_no_scale(key: str, beside: Iterable[str], name: str, own: Iterable[str] = ()) -> None:
    """Refuse integers that have a scale of their `own`, or a "scale" or "w_scale" `beside` them."""
    leaf = re.split("[/.]", key)[-1]
    stem = re.escape(re.sub("_(q|quantized|u?int8|codes)$", "", leaf))
    pattern = re.compile(f"(?i)({stem}[._-]?)?{SCALE}|{SCALE}[._-]{stem}|{stem}[._-]offset")
    scales = [*own, *filter(pattern.fullmatch, beside)]
    if scales and not pattern.fullmatch(leaf):
        raise ValueError(
            f"{key!r} in {name} seems to be quantised, since {scales[0]!r} goes with it; apply "
            "that and save the result, or if the integers are the values, load them with the "
            "format's own library and pass the array"
        )
