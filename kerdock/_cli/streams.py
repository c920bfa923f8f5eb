"""What the command line reads and writes: queries and per-row values in, CSV out."""

import io
import os
import re
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TextIO, cast

import numpy as np
from numpy.typing import NDArray

from .. import Hits
from .._inputs import OPTIONS, EmptyMatrixError, Rows, Source, lines_of, open_matrix, unpacked
from .._numbers import as_numbers

_MEMORY = 64 << 20


class File(NamedTuple):
    """A path, and the options that say how to read it."""

    path: str
    option: str  # the one that names it, if any
    transpose: bool
    key: str | None
    header_lines: int | None
    label_columns: int | None

    def open(self, vector: bool = True) -> Source:
        with self.own_words():
            source = open_matrix(
                self.path,
                self.key,
                self.transpose,
                vector=vector,
                header_lines=self.header_lines,
                label_columns=self.label_columns,
            )
        _report(source.name, source.skipped)
        return source

    @contextmanager
    def own_words(self) -> Iterator[None]:
        """Has the reader's advice name this file's options."""
        try:
            yield
        except ValueError as error:
            if OPTIONS not in str(error):
                raise
            prefix = f"--{self.option}-" if self.option else "--"
            message = re.sub(r"(header|label)_(lines|columns)=", rf"{prefix}\1-\2 ", str(error))
            raise ValueError(message.replace(OPTIONS, "")) from None


def _report(name: str, skipped: Sequence[str]) -> None:
    if skipped:
        print(f"kerdock: {name}: skipped {', and '.join(skipped)}", file=sys.stderr)


def _rows(source: Source) -> Iterator[NDArray[Any]]:
    return (as_numbers(rows, source.name) for rows in source.arrays(_MEMORY))


def read_per_row(file: File) -> NDArray[Any]:
    """A bias or thresholds: a 1-D array, or one row or one column of numbers."""
    source = file.open()
    if min(source.shape) > 1:
        raise ValueError(
            f"{file.path} must hold one number per row of A, but has shape {source.shape}"
        )
    return np.concatenate(list(_rows(source))).ravel()


def _whole_numbers(file: File) -> Iterator[NDArray[Any]]:
    """Blocks of its rows; none if it is empty."""
    try:
        source = file.open()
    except EmptyMatrixError:
        return
    for rows in _rows(source):
        whole = (rows == np.rint(rows.real)) & (abs(rows) < 2.0**53)
        if not whole.all():
            raise ValueError(f"{file.path} has {rows[~whole][0]}, which is no index of a row")
        rows = rows.real.astype(np.int64)
        yield rows.astype(bool) if ((rows == 0) | (rows == 1)).all() else rows  # masks are large


def _as_indices(values: NDArray[Any], file: File) -> NDArray[np.int64]:
    if min(values.shape) > 1:
        raise ValueError(f"{file.path} must list rows in one line or column, not {values.shape}")
    return values.ravel().astype(np.int64)


def read_indices(file: File) -> NDArray[np.int64]:
    return _as_indices(np.concatenate(list(_whole_numbers(file)) or [np.empty((0, 1))]), file)


def read_where(file: File, m: int) -> NDArray[Any]:
    """A mask if it has m zeros and ones, one for each query if it has rows of them, or indices."""
    values = np.concatenate(list(_whole_numbers(file)) or [np.empty((0, 1))])
    if values.dtype == bool and values.shape in ((1, m), (m, 1)):
        return values.ravel()
    if values.dtype == bool and values.shape[1] == m:
        return values
    if values.dtype == bool and values.size > 2:
        raise ValueError(f"a mask needs {m} entries in a row; {file.path} has shape {values.shape}")
    return _as_indices(values, file)


class Queries:
    """Those of a file, whose shape is checked at once, or of standard input, line by line."""

    def __init__(self, file: File, n: int) -> None:
        self._name, self._n = file.path, n
        self.complex = False  # known to be, before any is read
        self._blocks = self._from_input(file) if file.path == "-" else self._from_file(file)

    def _from_input(self, file: File) -> Iterator[NDArray[Any]]:
        if file.key is not None or file.transpose:
            raise ValueError("standard input is read line by line; leave out --key and --transpose")
        self._name = name = "standard input"

        def blocks() -> Iterator[NDArray[Any]]:
            lines = lines_of(unpacked(cast(io.BufferedReader, sys.stdin.buffer), name), name)
            rows = Rows(lines, name, file.header_lines, file.label_columns, self._n)
            with file.own_words():
                for count, row in enumerate(rows):
                    _report(name, () if count else rows.skipped)
                    yield row[None]

        return blocks()

    def _from_file(self, file: File) -> Iterator[NDArray[Any]]:
        try:
            source = file.open()
        except EmptyMatrixError as error:
            if error.shape[0]:
                raise
            return iter(())
        self.complex, n = source.dtype.kind == "c", self._n
        if source.shape == (n, 1) and n > 1:  # one query, written as a column
            return iter([np.concatenate(list(_rows(source))).T])
        if source.shape[1] != n:
            hint = "; if its columns are the queries, switch --transpose" * (source.shape[0] == n)
            raise ValueError(
                f"the queries in {file.path} have length {source.shape[1]}, "
                f"but A has {n} columns{hint}"
            )
        return _rows(source)

    def blocks(self, height: int) -> Iterator[NDArray[Any]]:
        """Of at most `height` rows."""
        first, name, n = 0, self._name, self._n
        for block in self._blocks:
            if block.shape[1] != n:
                hint = "; if it starts with a label, pass --label-columns 1"
                raise ValueError(
                    f"query {first} of {name} has length {block.shape[1]}, but A has {n} columns"
                    + hint * (block.shape[1] == n + 1)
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


def write_header(stream: TextIO, both_parts: bool) -> None:
    print("query,index,real,imag" if both_parts else "query,index,value", file=stream, flush=True)


def write_hits(stream: TextIO, query: int, hits: Hits, both_parts: bool) -> None:
    """One CSV line per hit, each number in the fewest digits that give it back exactly."""
    indices, values = hits
    if both_parts:
        triples = zip(indices, values.real, values.imag, strict=True)
        stream.writelines(f"{query},{index},{real!s},{imag!s}\n" for index, real, imag in triples)
    else:
        pairs = zip(indices, values, strict=True)
        stream.writelines(f"{query},{index},{value!s}\n" for index, value in pairs)
