"""The options of a build, checked, and what follows from them before any row is read."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._inputs import as_source
from .._machine import default_floats, system
from .._numbers import checks, floats_of, streams
from .._store import (
    MAX_COLUMNS,
    MAX_ROWS,
    METRICS,
    MIN_DIMENSION,
    TABLE_BITS,
    Design,
    Geometry,
    kerdock_dimension,
)
from .lowrank import sample_size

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
    rotate: bool | str = True  # as it was asked for
    learnt: Design | None = None  # fitted to sample queries that are no longer at hand

    def geometry_for(self, rank: int, m: int, orthonormal: bool) -> Geometry:
        """The geometry of m rows, once their rank has been chosen."""
        geometry = replace(self.geometry, rank=rank)
        if self.default_bases:
            geometry = with_default_bases(geometry, m)
        if orthonormal and geometry.rotated and self.default_bases:
            geometry = replace(geometry, basis_count=1)  # the bit table does most of the work
        return geometry


def default_memory() -> int:
    """Less in a small container, which would kill the build."""
    return min(DEFAULT_MEMORY, system.memory_size() // 4)


def require_limits(m: int, n: int, pairs: bool = False) -> None:
    most = MAX_COLUMNS // (1 + pairs)
    if m > MAX_ROWS or n > most:
        raise ValueError(f"A is {m} x {n}; the limits are {MAX_ROWS} rows and {most} columns")


def _table_dtype(dtype: Any) -> str:
    try:
        name = dtype if isinstance(dtype, str) and dtype in TABLE_BITS else np.dtype(dtype).name
    except TypeError:
        name = None
    if name not in TABLE_BITS:
        raise ValueError(f"dtype must be one of {', '.join(TABLE_BITS)}, not {dtype!r}")
    return str(name)


def uniform_bytes(n: int) -> int:
    """The working memory that it takes to draw a uniform rotation, in float64."""
    return 32 * n * n


def _uniform_is_cheap(m: int, n: int) -> bool:
    """Does a uniform rotation add under 5% to a query, and under half to the build?

    It costs n^2 operations for each query and for each row. Rows too narrow for the proof need it
    to be searched at all, which pays from 16 columns on.
    """
    return 16 <= n <= 192 and m >= 2 * max(n, MIN_DIMENSION) ** 2


def with_default_bases(geometry: Geometry, m: int) -> Geometry:
    """As many bases as keep all but the rows within 0.6 of a float32 A, if the table has 4 bits.

    Four save about a tenth of the table rows that a tall A reads with two. That is not worth
    doubling a table that may no longer fit in memory.
    """
    narrow = replace(geometry, dtype="int4", basis_count=1)
    n, d = narrow.n, narrow.d
    fitting = int(0.6 * 4 * n - narrow.screen_bytes - narrow.rank - 16) // (d // 2)
    count = min(4 if 8 * d <= m <= 2**30 // d else 2, fitting, kerdock_dimension(n) // 2)
    return replace(geometry, basis_count=max(1, count))


def _sampled_queries(
    queries: Any, geometry: Geometry, seed: int, memory: int
) -> tuple[NDArray[Any], int]:
    """A sample of the queries, in the form that multiplies the rows, and their total number."""
    n = geometry.columns
    shape: Any = getattr(queries, "shape", ())
    if not isinstance(queries, str | os.PathLike) and (len(shape) != 2 or shape[0] == 0):
        queries = np.atleast_2d(checks.checked_queries(queries, n, "queries"))
        if not len(queries):
            return np.empty((0, geometry.n)), 0
    source = as_source(queries, "queries", vector=True)
    checks.require_query_shape(source.shape, n, "queries")
    total, rng = source.shape[0], streams.generator(seed, "queries")
    pairs = geometry.complex or source.kind.startswith("complex")
    if pairs:
        geometry.require_real("the sample queries")
    picks = np.sort(
        rng.choice(total, min(total, sample_size(2 * n if pairs else n, memory)), replace=False)
    )
    sample = np.empty((len(picks), n), complex if pairs else float)
    for row, column, tile in source.tiles(memory // 4):  # a tile may grow eightfold as float64
        values = tile if tile.dtype.kind == "c" else floats_of(tile, source.kind, np.float64)
        checks.require_finite(values, "queries", row, column)
        among = slice(*np.searchsorted(picks, [row, row + len(tile)]))
        sample[among, column : column + tile.shape[1]] = values[picks[among] - row]
    if pairs:  # each query is then two real vectors, one for each part of the answer
        sample = np.stack([sample.conj(), 1j * sample.conj()], axis=1)
        sample = (sample.view(float) if geometry.complex else sample.real).reshape(-1, geometry.n)
    return sample, total


@default_floats()
def checked_options(
    shape: tuple[int, int],
    kind: str,
    *,
    metric: Any = "dot",
    bases: Any = None,
    dtype: Any = None,
    rotate: Any = True,
    rank: Any = None,
    queries: Any = None,
    seed: Any = 0,
    memory: Any = None,
) -> Options:
    pairs = kind.startswith("complex")
    require_limits(*shape, pairs)
    m, n = shape[0], shape[1] * (1 + pairs)
    if not isinstance(metric, str) or metric not in METRICS:
        raise ValueError(f'metric must be "dot", "cosine" or "euclidean", not {metric!r}')
    whole, available = isinstance(bases, str), kerdock_dimension(n) // 2
    if whole and bases != "all":
        raise ValueError(f'bases must be None, an integer or "all", not {bases!r}')
    if whole or bases is None:
        count = available + 1 if whole else 1
    elif (count := checks.whole(bases, "bases", 1)) > available:
        raise ValueError(f'n = {n} has {available} Kerdock bases, not {count}; use bases="all"')
    if not isinstance(rotate, str):
        rotate = checks.flag(rotate, "rotate")
    elif rotate not in ("fast", "uniform"):
        raise ValueError(f'rotate must be True, False, "fast" or "uniform", not {rotate!r}')
    if rank is not None:
        rank = checks.whole(rank, "rank", 0, n)
    elif whole or not rotate:
        rank = 0
    name = ("float32" if whole else "int4") if dtype is None else _table_dtype(dtype)
    seed = checks.whole(seed, "seed", 0)
    memory = default_memory() if memory is None else checks.byte_count(memory, "memory")
    if rotate == "uniform" and uniform_bytes(n) > max(memory, default_memory()):
        raise ValueError(
            f"drawing a uniform rotation of {n} real columns takes {uniform_bytes(n)} bytes, "
            'which is more than `memory` allows; raise that, or use rotate="fast"'
        )
    # Narrow rows are padded for the rotation, which must not change a table that the user shapes.
    cheap = _uniform_is_cheap(m, n) and (n >= MIN_DIMENSION or (bases is None and name == "int4"))
    uniform = rotate == "uniform" or (rotate is True and cheap)
    geometry = Geometry(n, count, name, bool(rotate), rank or 0, pairs, uniform=uniform)
    geometry = replace(geometry, rounds=geometry.ample_rounds, metric=metric)
    if pairs:
        geometry.require_real("the rows")
    if bases is None:
        geometry = with_default_bases(geometry, m)
    sample, total = (None, 0)
    if queries is not None:
        sample, total = _sampled_queries(queries, geometry, seed, memory)
    return Options(geometry, rank, sample, seed, memory, total, bases is None, rotate)
