"""Text files. Their shape is known only after the last line, so they are parsed as they open."""

import io
from collections.abc import Iterator
from itertools import chain, takewhile
from typing import Any

from numpy.typing import NDArray

from ..spool import spooled
from ..text import Rows, lines_of
from ..tiles import EmptyMatrixError, Source
from .common import PIECE, Request, array_source
from .market import BANNER, open_market


def open_text(request: Request, stream: io.BufferedReader) -> Source:
    request.require_no_key()
    name, lines = request.name, lines_of(stream, request.name)
    first = next((line for line in lines if line.text.strip()), None)
    if first and first.text.lstrip().lower().startswith(BANNER):
        request.require_no_labels()
        return open_market(first, lines, name)
    lines = chain([first] if first else [], lines)
    table = Rows(lines, name, request.header_lines, request.label_columns)
    rows = iter(table)
    row = next(rows, None)
    if row is None:
        raise EmptyMatrixError(f"{name} holds no numbers")
    source = array_source(_gathered(chain([row], rows), name).reshape(-1, len(row)), name)
    source.skipped = table.skipped
    return source


def _gathered(rows: Iterator[NDArray[Any]], name: str) -> NDArray[Any]:
    """Real, unless any row is complex."""
    turn: list[NDArray[Any]] = []

    def is_real(row: NDArray[Any]) -> bool:
        if row.dtype.kind == "c":
            turn.append(row)
        return not turn

    reals = spooled(takewhile(is_real, rows), name)
    if not turn:
        return reals
    earlier = (reals[at : at + PIECE // 16] for at in range(0, len(reals), PIECE // 16))
    return spooled((part.astype(complex) for part in chain(earlier, turn, rows)), name)
