"""The ``kerdock`` command. `commands` has its options, and `streams` what it reads and writes."""

from .commands import main

__all__ = ["main"]
