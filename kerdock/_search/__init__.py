"""The compiled query: one call, without the GIL and without allocating.

`engine` hands it a sketch's arrays, and `query` runs it from start to end.
"""

from .design import DesignView
from .engine import Engine, QueryError

__all__ = ["DesignView", "Engine", "QueryError"]
