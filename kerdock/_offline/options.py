"""The options of a build, checked, and what follows from them before any row is read."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._inputs import as_source
from .._machine import system
from .._numbers import checks, floats_of, streams
from .._store import MAX_COLUMNS, MAX_ROWS, TABLE_BITS, Design, Geometry, kerdock_dimension
from .lowrank import find_directions, sample_size

DEFAULT_MEMORY = 512 * 2**20


@dataclass(frozen=True, eq=False)
class Options:
    geometry: Geometry  # of rank 0 if `rank` is yet to be chosen
    rank: int | None
    queries: NDArray[Any] | None  # a sample of those given
    seed: int
    memory: int
    query_count: int = 0
    default_bases: bool = False

    def design_for(
        self, rows: NDArray[Any], kind: str, m: int, orthonormal: bool = False
    ) -> Design:
        """The design for a matrix of m rows, of which `rows` are all or a sample."""
        low_rank = find_directions(
            rows, kind, m, self.queries, self.geometry, self.rank, self.seed, self.memory
        )
        geometry = replace(self.geometry, rank=len(low_rank.get("directions", ())))
        if orthonormal and geometry.rotated and self.default_bases:
            geometry = replace(geometry, basis_count=1)  # the bit table does most of the work
        return Design.draw(geometry, low_rank, self.query_count, self.seed)


def default_memory() -> int:
    """Less in a small container, which would kill the build."""
    return min(DEFAULT_MEMORY, system.memory_size() // 4)


def require_limits(m: int, n: int) -> None:
    if m > MAX_ROWS or n > MAX_COLUMNS:
        raise ValueError(
            f"A is {m} x {n}; the limits are {MAX_ROWS} rows and {MAX_COLUMNS} columns"
        )


def _table_dtype(dtype: Any) -> str:
    try:
        name = dtype if isinstance(dtype, str) and dtype in TABLE_BITS else np.dtype(dtype).name
    except TypeError:
        name = None
    if name not in TABLE_BITS:
        raise ValueError(f"dtype must be one of {', '.join(TABLE_BITS)}, not {dtype!r}")
    return str(name)


def default_bases(m: int, n: int) -> int:
    """Four bases save about a tenth of the table rows that a tall A reads with two.

    That is not worth doubling a table that may no longer fit in memory.
    """
    d = Geometry(n, 1, "int4", True, 0).d
    budget = 4 * m * n // (2 if n == d else 1)  # half of a float32 A, or all of it if padded
    fitting = budget // (d * ((m + 1) // 2))
    return max(1, min(4 if 8 * d <= m <= 2**30 // d else 2, fitting, kerdock_dimension(n) // 2))


def _sampled_queries(queries: Any, n: int, seed: int, memory: int) -> tuple[NDArray[Any], int]:
    """As many queries as the choice of directions can use, and the number of them all."""
    shape: Any = getattr(queries, "shape", ())
    if not isinstance(queries, str | os.PathLike) and (len(shape) != 2 or shape[0] == 0):
        queries = np.atleast_2d(checks.checked_queries(queries, n, "queries"))
        if not len(queries):
            return queries, 0
    source = as_source(queries, "queries")
    checks.require_query_shape(source.shape, n, "queries")
    total, rng = source.shape[0], streams.generator(seed, "queries")
    picks = np.sort(rng.choice(total, min(total, sample_size(n, memory)), replace=False))
    sample = np.empty((len(picks), n))
    for row, column, tile in source.tiles(memory // 4):  # a tile may grow eightfold as float64
        values = floats_of(tile, source.kind, np.float64)
        checks.require_finite(values, "queries", row, column)
        among = slice(*np.searchsorted(picks, [row, row + len(tile)]))
        sample[among, column : column + tile.shape[1]] = values[picks[among] - row]
    return sample, total


def checked_options(
    shape: tuple[int, int],
    *,
    bases: Any = None,
    dtype: Any = None,
    rotate: Any = True,
    rank: Any = None,
    queries: Any = None,
    seed: Any = 0,
    memory: Any = None,
) -> Options:
    m, n = shape
    require_limits(m, n)
    whole, available = isinstance(bases, str), kerdock_dimension(n) // 2
    if whole and bases != "all":
        raise ValueError(f'bases must be None, an integer or "all", not {bases!r}')
    if whole or bases is None:
        count = available + 1 if whole else default_bases(m, n)
    elif (count := checks.whole(bases, "bases", 1)) > available:
        raise ValueError(f'n = {n} has {available} Kerdock bases, not {count}; use bases="all"')
    rotate = checks.flag(rotate, "rotate")
    if rank is not None:
        rank = checks.whole(rank, "rank", 0, n)
    elif whole or not rotate:
        rank = 0
    name = ("float32" if whole else "int4") if dtype is None else _table_dtype(dtype)
    seed = checks.whole(seed, "seed", 0)
    memory = default_memory() if memory is None else checks.whole(memory, "memory", 1)
    sample, total = (None, 0) if queries is None else _sampled_queries(queries, n, seed, memory)
    geometry = Geometry(n, count, name, rotate, rank or 0)
    return Options(geometry, rank, sample, seed, memory, total, bases is None)
