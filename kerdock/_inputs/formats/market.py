"""Matrix Market files. ``scipy.io.mmread`` would hold the whole matrix in memory."""

import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..text import Text
from ..tiles import Source
from .sparse import RUN, Entries, EntrySource

_FIELDS = {"real": "f8", "double": "f8", "integer": "i8", "complex": "c16", "pattern": "i4"}
_MIRRORS: dict[str, Any] = {
    "general": None,
    "symmetric": np.positive,
    "skew-symmetric": np.negative,
    "hermitian": np.conjugate,
}


def open_market(text: Text, name: str) -> Source:
    """`text` starts at the banner, whose spelling may be loose."""
    lines = (text.take(len(line))[:-1] for line in iter(lambda: next(text.ahead(), ""), ""))
    banner = next(line for line in lines if line.strip())
    words = re.findall(r"\w[\w-]*", banner.lower().partition("market")[2])
    what, layout, field, symmetry, *_ = words + [""] * 4
    field = field.removeprefix("unsigned-")
    listed = layout == "coordinate"
    known = listed or (layout == "array" and field != "pattern")
    if what != "matrix" or not known or field not in _FIELDS or symmetry not in _MIRRORS:
        raise ValueError(f"{name} is a kind of Matrix Market file that is not read: {banner}")
    size = next((line for line in lines if line.strip()[:1] not in ("", "%")), "").split()
    if len(size) != 2 + listed or not all(n.isdecimal() and len(n) < 19 for n in size):
        raise ValueError(f"{name} is a damaged or truncated Matrix Market file: it gives no size")
    m, n = int(size[0]), int(size[1])
    mirror, skew = _MIRRORS[symmetry], symmetry == "skew-symmetric"
    if mirror and m != n:
        raise ValueError(f"{name} is damaged: a {symmetry} matrix cannot be {m}×{n}")
    count = int(size[2]) if listed else m * (m + 1 - 2 * skew) // 2 if mirror else m * n
    dtype = np.dtype(_FIELDS[field])

    def entries() -> Iterator[Entries]:
        place = 0, int(skew)  # the column and row of an array's next entry
        for table in _tables(text, count, listed, field, name):
            values = np.ones(len(table), dtype) if field == "pattern" else table["value"]
            if field == "complex":
                values = np.ascontiguousarray(values).view(dtype)[:, 0]
            if listed:
                rows, columns = table["place"].T - 1
            else:
                rows, columns, place = _places(place, len(table), m, bool(mirror), skew)
            yield rows, columns, values
            if mirror:
                off = rows != columns
                yield columns[off], rows[off], mirror(values[off])

    return EntrySource((m, n), dtype, name, entries())


def _tables(text: Text, count: int, listed: bool, field: str, name: str) -> Iterator[NDArray[Any]]:
    record: list[Any] = [("place", "i8", 2)] if listed else []
    if field != "pattern":
        record.append(("value", "f8", 2) if field == "complex" else ("value", _FIELDS[field]))
    found = 0
    while block := text.block(8 * RUN):
        first, lines = text.number, text.take(len(block)).split("\n")
        if "%" in block or block.isspace():
            lines = [line for line in lines if line.strip()[:1] not in ("", "%")]
        if not lines:
            continue
        try:
            # Older NumPy only warns as it cuts a decimal down to an integer.
            with warnings.catch_warnings(action="error"):
                table = np.loadtxt(lines, record, comments=None, ndmin=1)
        except (ValueError, Warning) as error:
            raise ValueError(
                f"{name} is damaged within lines {first} to {text.number - 1}: {error}"
            ) from None
        found += len(table)
        if found <= count:
            yield table
    if found != count:
        raise ValueError(
            f"{name} is damaged or truncated: its header gives {count} entries, and it has {found}"
        )


def _places(
    place: tuple[int, int], count: int, m: int, triangular: bool, skew: bool
) -> tuple[NDArray[Any], NDArray[Any], tuple[int, int]]:
    """An array runs down each column; if it is symmetric, only from the diagonal."""
    column, row = place
    rows, columns = np.empty((2, count), np.int64)
    done = 0
    while done < count:
        step = min(count - done, m - row)
        rows[done : done + step], columns[done : done + step] = np.arange(row, row + step), column
        done, row = done + step, row + step
        if row == m:
            column += 1
            row = column + skew if triangular else 0
    return rows, columns, (column, row)
