"""The ``kerdock`` command.

`options` parses it, `commands` runs it, and `streams` has what it reads and writes.
"""

from .commands import main

__all__ = ["main"]
