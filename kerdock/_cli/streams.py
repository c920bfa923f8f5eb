"""What the command line reads and writes: queries and per-row values in, CSV out."""

import io
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO, cast

import numpy as np
from numpy.typing import NDArray

from .._inputs import EmptyMatrixError, Source, open_matrix, read_rows
from .._numbers import BFLOAT16, as_floats

_MEMORY = 64 << 20


def _float_rows(source: Source) -> Iterator[NDArray[Any]]:
    for _, _, tile in source.tiles(_MEMORY):
        yield as_floats(tile.view(BFLOAT16) if source.kind == "bfloat16" else tile, source.name)


def read_per_row(path: str, key: str | None) -> NDArray[Any]:
    """A bias or thresholds: a 1-D array, or one row or one column of numbers."""
    source = open_matrix(path, key, vector=True)
    if min(source.shape) > 1:
        raise ValueError(f"{path} must hold one number per row of A, but has shape {source.shape}")
    return np.concatenate(list(_float_rows(source))).ravel()


def read_queries(
    path: str, key: str | None, transpose: bool, n: int, height: int
) -> Iterator[NDArray[Any]]:
    """The queries in a file, in blocks of at most `height` rows; from "-", one at a time.

    A file is opened and its shape checked at once, before the first block is asked for.
    """
    if path == "-":
        if key is not None or transpose:
            raise ValueError("standard input is read line by line; leave out --key and --transpose")
        rows = read_rows(cast(io.BufferedReader, sys.stdin.buffer), "standard input")
        return _checked((row[None] for row in rows), "standard input", n, 1)
    try:
        source = open_matrix(path, key, transpose, vector=True)
    except EmptyMatrixError:
        return iter(())
    if source.shape == (n, 1) and n > 1:  # one query, written as a column
        return _checked(iter([np.concatenate(list(_float_rows(source))).T]), path, n, 1)
    if source.shape[1] != n:
        hint = "; if its columns are the queries, switch --transpose" * (source.shape[0] == n)
        raise ValueError(
            f"the queries in {path} have length {source.shape[1]}, but A has {n} columns{hint}"
        )
    return _checked(_float_rows(source), path, n, height)


def _checked(
    blocks: Iterator[NDArray[Any]], name: str, n: int, height: int
) -> Iterator[NDArray[Any]]:
    first = 0
    for block in blocks:
        if block.shape[1] != n:
            raise ValueError(
                f"query {first} of {name} has length {block.shape[1]}, but A has {n} columns"
            )
        # The sketch would notice too, but could only name the row within its block.
        finite = np.isfinite(block)
        if not finite.all():
            row, column = divmod(int(finite.argmin()), n)
            raise ValueError(
                f"query {first + row} of {name} has {block[row, column]} at position {column}; "
                "every entry must be finite"
            )
        for start in range(0, len(block), height):
            yield block[start : start + height]
        first += len(block)


@contextmanager
def output(path: str | None) -> Iterator[TextIO]:
    """Standard output, or a file that takes the place of `path` only if all goes well."""
    if path is None or path == "-":
        yield sys.stdout
        return
    if path == "/dev/stdout" or (os.path.exists(path) and not os.path.isfile(path)):
        with open(path, "a") as stream:  # a device or a pipe must be written to, not replaced
            yield stream
        return
    target = Path(path).resolve()
    draft = target.with_name(f".kerdock-{os.urandom(6).hex()}.csv")
    try:
        draft.touch(exist_ok=False)
    except OSError as error:
        raise OSError(error.errno, error.strerror, path) from None
    try:
        with draft.open("w") as stream:
            if target.exists():
                shutil.copymode(target, draft)
            yield stream
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_hits(stream: TextIO, query: int, indices: NDArray[Any], values: NDArray[Any]) -> None:
    """One CSV line per hit, each value in the fewest digits that give it back exactly."""
    pairs = zip(indices, values, strict=True)
    stream.writelines(f"{query},{index},{value!s}\n" for index, value in pairs)
