"""Reads stored rows back, from whichever shards have them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._numbers import KINDS, floats_of
from . import origins
from .contents import Contents, Shard


def common_kind(shards: Sequence[Shard]) -> str:
    """The type that holds the rows of them all, as with `np.vstack`."""
    kinds = {shard.kind for shard in shards}
    if len(kinds) <= 1:
        return next(iter(kinds), "float32")
    return np.result_type(*("float32" if kind == "bfloat16" else kind for kind in kinds)).name


def rows_at(shard: Shard, positions: NDArray[np.int64], kind: str) -> NDArray[Any]:
    """These of its stored rows, ready to be put in an array of that kind."""
    in_own_file = len(shard.rows) > shard.m  # which has a row for every index
    rows = shard.rows[shard.arrays["ids"][positions] if in_own_file else positions]
    return floats_of(rows, shard.kind, np.float32) if shard.kind == "bfloat16" != kind else rows


def rows_of(contents: Contents, indices: NDArray[np.int64]) -> NDArray[Any]:
    """The rows with these indices, which are in range. NumPy has no bfloat16, so that widens."""
    if (indices[1:] < indices[:-1]).any():
        wanted, places = np.unique(indices, return_inverse=True)
        return rows_of(contents, wanted)[places]
    origins.require_unchanged(contents.origin)
    if not (held := contents.holds(indices)).all():
        raise ValueError(f"row {indices[held.argmin()]} has been removed from the store")
    kind = common_kind(contents.shards).replace("bfloat16", "float32")
    rows, first = np.empty((len(indices), contents.shape[1]), KINDS[kind]), 0
    for shard in contents.shards:
        among = slice(*np.searchsorted(indices, [first, first + shard.span]))
        ids = indices[among] - first
        positions = np.searchsorted(shard.arrays["ids"], ids) if shard.dropped else ids
        rows[among] = rows_at(shard, positions, kind)
        first += shard.span
    return rows
