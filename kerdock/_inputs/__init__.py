"""Any matrix as a stream of tiles, in bounded memory.

`tiles` reads containers. `files` tells a file's format, for which `formats` has a reader, and
`text` parses tables. `sources` picks among them, and `reading` is the public way to a file.
"""

from .files import FORMATS, open_matrix
from .reading import FileMatrix, read
from .sources import as_source
from .spool import write_all
from .text import OPTIONS, Rows, lines_of, unpacked
from .tiles import EmptyMatrixError, Source

__all__ = [
    "FORMATS",
    "OPTIONS",
    "EmptyMatrixError",
    "FileMatrix",
    "Rows",
    "Source",
    "as_source",
    "lines_of",
    "open_matrix",
    "read",
    "unpacked",
    "write_all",
]
