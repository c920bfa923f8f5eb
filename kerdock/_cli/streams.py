"""What the command line reads and writes: queries and per-row values in, CSV out."""

import io
import os
import re
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple, TextIO, cast

import numpy as np
from numpy.typing import NDArray

from .. import Hits
from .._inputs import OPTIONS, EmptyMatrixError, Request, Rows, Source, Text, open_matrix, unpacked
from .._numbers import KINDS, as_numbers

_MEMORY = 64 << 20
_WRITTEN_LINES = 2**14  # at a time
_CONVERTED_ENTRIES = 2**20  # at a time: a byte may become a float64


class File(NamedTuple):
    """A path, and the options that say how to read it."""

    path: str
    option: str  # the one that names it, if any
    transpose: bool
    key: str | None
    header_lines: int | None
    label_columns: int | None
    comments: bool | None

    def open(self, vector: bool = True) -> Source:
        with self.own_words():
            source = open_matrix(
                self.path,
                self.key,
                self.transpose,
                vector=vector,
                header_lines=self.header_lines,
                label_columns=self.label_columns,
                comments=self.comments,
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
            message = message.replace("comments=True", f"{prefix}comments yes")
            message = message.replace("comments=False", f"{prefix}comments no")
            message = message.replace('key="', f'{prefix}key "')
            raise ValueError(message.replace(OPTIONS, "")) from None


def _report(name: str, skipped: Sequence[str]) -> None:
    if skipped:
        print(f"kerdock: {name}: skipped {', and '.join(skipped)}", file=sys.stderr)


def _rows(source: Source) -> Iterator[NDArray[Any]]:
    height = max(1, _CONVERTED_ENTRIES // source.shape[1])
    for rows in source.arrays(_MEMORY):
        for start in range(0, len(rows), height):
            yield as_numbers(rows[start : start + height], source.name)


def read_matrix(file: File) -> Source | NDArray[Any]:
    """The A of a build, which may have no rows if the file says how long they would be."""
    try:
        return file.open(vector=False)
    except EmptyMatrixError as error:
        if not error.shape[1]:
            raise
        return np.empty(error.shape, KINDS[error.kind])


def read_per_row(file: File) -> NDArray[Any]:
    """A bias or thresholds: a 1-D array, or one row or one column of numbers."""
    source = file.open()
    if min(source.shape) > 1:
        raise ValueError(
            f"{file.path} must hold one number per row of A, but has shape {source.shape}"
        )
    return np.concatenate(list(_rows(source))).ravel()


def _open_unless_empty(file: File) -> Source | None:
    try:
        return file.open()
    except EmptyMatrixError:
        return None


def _whole_numbers(source: Source) -> Iterator[NDArray[np.int64]]:
    """Blocks of its rows."""
    for rows in _rows(source):
        whole = (rows == np.rint(rows.real)) & (abs(rows) < 2.0**53)
        if not whole.all():
            raise ValueError(f"{source.name} has {rows[~whole][0]}, which is no index of a row")
        yield rows.real.astype(np.int64)


def _as_indices(source: Source | None) -> NDArray[np.int64]:
    if source is None:
        return np.empty(0, np.int64)
    if min(source.shape) > 1:
        raise ValueError(f"{source.name} must list rows in one line or column, not {source.shape}")
    return np.concatenate(list(_whole_numbers(source))).ravel()


def read_indices(file: File) -> NDArray[np.int64]:
    return _as_indices(_open_unless_empty(file))


class Where:
    """The file of `--where`: one line or column for all queries, or else a row for each.

    Exactly m zeros and ones are a mask, and any other numbers are indices.
    """

    def __init__(self, file: File, m: int) -> None:
        source, self._name, self._m = _open_unless_empty(file), file.path, m
        self._shape, self._taken = source.shape if source else (0, 0), 0
        self._rows: Iterator[NDArray[np.int64]] | None = None
        if source and min(source.shape) > 1:
            blocks = _whole_numbers(source)
            self._refuse_misshapen_mask(first := next(blocks))
            self._rows = chain.from_iterable(chain([first], blocks))
        else:
            self._refuse_misshapen_mask(values := _as_indices(source))
            self._shared = self._as_where(values)

    @property
    def width(self) -> int:
        """The numbers that each query has of its own."""
        return 0 if self._rows is None else self._shape[1]

    def take(self, count: int) -> Any:
        """The `where` for the next so many queries."""
        if self._rows is None:
            return self._shared
        self._taken += count
        if self._taken > self._shape[0]:
            raise ValueError(f"{self._name} has rows for only {self._shape[0]} queries")
        return [self._as_where(row) for row in islice(self._rows, count)]

    def for_all(self) -> NDArray[Any]:
        """Where there are no queries that could each have their own."""
        if self._rows is not None:
            raise ValueError(
                f"{self._name} must list rows in one line or column, not {self._shape}"
            )
        return self._shared

    def require_all_taken(self) -> None:
        if self._rows is not None and next(self._rows, None) is not None:
            raise ValueError(f"{self._name} has {self._shape[0]} rows, for {self._taken} queries")

    def _as_where(self, values: NDArray[np.int64]) -> NDArray[Any]:
        is_mask = len(values) == self._m and _only_zeros_and_ones(values)
        return values.astype(bool) if is_mask else values

    def _refuse_misshapen_mask(self, values: NDArray[np.int64]) -> None:
        if values.shape[-1] != self._m and values.size > 2 and _only_zeros_and_ones(values):
            raise ValueError(
                f"a mask needs {self._m} entries in a row; {self._name} has shape {self._shape}"
            )


def _only_zeros_and_ones(values: NDArray[np.int64]) -> bool:
    return bool(((values == 0) | (values == 1)).all())


class Queries:
    """The queries in a file, whose shape is checked at once, or on standard input, line by line."""

    def __init__(self, file: File, n: int) -> None:
        self._name, self._n = file.path, n
        self.complex = False  # known to be, before any is read
        self.count = 0  # of those in a file
        self._blocks = self._from_input(file) if file.path == "-" else self._from_file(file)

    def _from_input(self, file: File) -> Iterator[NDArray[Any]]:
        if file.transpose:
            raise ValueError("standard input is read line by line; leave out --transpose")
        self._name = name = "standard input"

        def blocks() -> Iterator[NDArray[Any]]:
            text = Text(unpacked(cast(io.BufferedReader, sys.stdin.buffer), name), name)
            options = file.key, file.header_lines, file.label_columns, file.comments
            rows, reported = Rows(text, Request(name, name, *options), self._n), 0
            with file.own_words():
                for block in rows:
                    _report(name, rows.skipped[reported:])
                    reported = len(rows.skipped)
                    yield block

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
            self.count = 1
            return iter([np.concatenate(list(_rows(source))).T])
        if source.shape[1] != n:
            hint = "; if its columns are the queries, switch --transpose" * (source.shape[0] == n)
            raise ValueError(
                f"the queries in {file.path} have length {source.shape[1]}, "
                f"but A has {n} columns{hint}"
            )
        self.count = source.shape[0]
        return _rows(source)

    def blocks(self, height: int) -> Iterator[NDArray[Any]]:
        """Yield the queries in blocks of at most `height` rows."""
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


def write_columns(stream: TextIO, *columns: NDArray[Any]) -> None:
    """One CSV line per entry, each number in the fewest digits that give it back exactly."""
    for first in range(0, len(columns[0]), _WRITTEN_LINES):
        runs = [column[first : first + _WRITTEN_LINES] for column in columns]
        words = [map(str, run.tolist() if run.dtype.kind == "i" else run) for run in runs]
        stream.write("\n".join(map(",".join, zip(*words, strict=True))) + "\n")


def write_hits(stream: TextIO, query: int, hits: Hits, both_parts: bool) -> None:
    indices, values = hits
    write_columns(stream, np.full(len(indices), query), indices, *parts_of(values, both_parts))


def parts_of(values: NDArray[Any], both_parts: bool) -> list[NDArray[Any]]:
    return [values.real, values.imag] if both_parts else [values]
