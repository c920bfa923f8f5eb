"""Rows of numbers from text, as people, spreadsheets and other programs write them.

`lines` decodes, and `fields` splits a line. `table` finds the numbers in the first lines, and
`readings` refuses a table that can be read in another way too. `rows` reads it, and `blocks` is the
fast way through its ordinary lines. `nested` reads JSON.
"""

from .fields import kind_of_field
from .lines import Text, is_text, unpacked
from .nested import vector_of
from .rows import Rows

__all__ = ["Rows", "Text", "is_text", "kind_of_field", "unpacked", "vector_of"]
