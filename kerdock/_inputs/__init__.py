"""Any matrix as a stream of tiles, in bounded memory.

`tiles` reads containers, `files` and `text` read files, and `sources` picks the right one.
"""

from .files import EmptyMatrixError, open_matrix
from .sources import as_source
from .text import read_rows
from .tiles import Source

__all__ = ["EmptyMatrixError", "Source", "as_source", "open_matrix", "read_rows"]
