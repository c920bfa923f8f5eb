"""Rows of numbers from text, as people, spreadsheets and other programs write them.

`lines` decodes, `fields` splits a line and reads its numbers, `labels` decides what is not data,
and `rows` puts them together. Whatever could be read in two ways is refused, with its line.
"""

from .labels import LOOKAHEAD, OPTIONS, column_doubt
from .lines import Line, is_text, lines_of, unpacked
from .rows import Rows

__all__ = [
    "LOOKAHEAD",
    "OPTIONS",
    "Line",
    "Rows",
    "column_doubt",
    "is_text",
    "lines_of",
    "unpacked",
]
