"""Text files. Their shape is known only after the last line, so they are parsed as they open."""

import io
import re
from collections.abc import Iterator
from itertools import chain, takewhile
from typing import Any

from numpy.typing import NDArray

from ..request import Request, not_read
from ..spool import spooled
from ..text import Rows, Text
from ..tiles import EmptyMatrixError, Source
from .common import PIECE, array_source
from .market import open_market

_MARKET = re.compile(r"(?im)^\s*%+\s*matrix[ _-]?market|^[ #]*matrix[ _-]?market\W+matrix")
#: Formats whose numbers would pass for a table, by a line that stands above them.
_ANNOUNCED = {
    r"# type: (?!(complex |bool )?(matrix|scalar)$)(sparse|.*matrix)|# ndims: ": (
        "in Octave's text format with more than a lone full matrix"
    ),
    r"(?i:@relation\s+\S+\s*$)": "in Weka's ARFF format",
    r"(?i:nodata_value\s+\S+\s*$)": "an ESRI grid",
    r"format ascii 1\.0|# vtk DataFile|# \.PCD v|\$MeshFormat|\AC?OFF\n\d+ ": "a mesh",
    r"(?i:\*vertices\s+\d+\s*$)|p (edge|sp) \d+ \d+$": "a graph of Pajek or DIMACS",
    r"\AP[123]\n(#.*\n)*\d+ \d+$": "a Netpbm image",
    r"\A\s*(?i:<\?xml |<!doctype )": "XML or HTML",
}
_ANNOUNCEMENTS = {re.compile(f"(?m)^(?:{line})"): what for line, what in _ANNOUNCED.items()}


def open_text(request: Request, stream: io.BufferedReader) -> Source:
    name, text = request.name, Text(stream, request.name)
    while len(text.buffer) < 1024 and text.more():
        pass
    if banner := _MARKET.search(text.buffer, 0, 4096):
        request.require_no_key()
        request.require_no_labels()
        text.take(banner.start())
        return open_market(text, name)
    if name.lower().removesuffix(".gz").endswith(".mtx") and request.header_lines is None:
        raise ValueError(
            f"{name} is named as a Matrix Market file, but lacks its first line, %%MatrixMarket; "
            "restore that line, or rename the file if it is a plain table"
        )
    for pattern, what in _ANNOUNCEMENTS.items() if request.header_lines is None else ():
        if pattern.search(text.buffer, 0, 4096):
            raise not_read(name, what)
    table = Rows(text, request)
    blocks = iter(table)
    first = next(blocks, None)
    if first is None:
        raise EmptyMatrixError(f"{name} holds no numbers")
    entries = _gathered(chain([first], blocks), name)
    source = array_source(entries.reshape(-1, first.shape[1]), name)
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
