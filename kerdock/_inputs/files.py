"""Matrices in ``.npy``, ``.npz``, ``.safetensors`` and text files.

The format is told from the content. Headers are untrusted: every size in one is checked against
the file before anything is mapped or allocated, and nothing is ever unpickled.
"""

import io
import json
import math
import os
import struct
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from .._numbers import BFLOAT16, kind_of
from .text import read_rows
from .tiles import ArraySource, Source, Tile

_NPY_HEADER_BYTES = 1 << 14  # NumPy itself refuses a header of over 10,000 bytes
_SAFETENSORS_HEADER_BYTES = 100_000_000  # the format's own limit
_DEFLATE_RATIO = 1032  # no deflate stream expands more than this
_SAFETENSORS_TYPES: dict[str, Any] = {
    "BOOL": "?",
    "BF16": BFLOAT16,
    "C64": "<c8",
    **{f"F{8 * size}": f"<f{size}" for size in (2, 4, 8)},
    **{f"{sign}{8 * size}": f"<{sign.lower()}{size}" for sign in "IU" for size in (1, 2, 4, 8)},
}


class _Layout(NamedTuple):
    """Where and how an array lies in a stream of bytes."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    offset: int
    fortran: bool = False

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def check(self, size: int, name: str) -> "_Layout":
        kind_of(self.dtype, name)
        if not all(type(length) is int and 0 <= length < 2**63 for length in self.shape):
            raise ValueError(f"{name} is damaged: its header gives the shape {self.shape}")
        if self.offset + self.nbytes > size:
            raise ValueError(
                f"{name} is truncated: shape {self.shape} needs {self.offset + self.nbytes} "
                f"bytes, but there are {size}; copy or write the file again"
            )
        return self

    def as_matrix(self, transpose: bool, vector: bool, name: str) -> "_Layout":
        if vector and len(self.shape) < 2:
            return self._replace(shape=(1, math.prod(self.shape)), fortran=False)
        if len(self.shape) != 2:
            raise ValueError(f"{name} must be a 2-D matrix, but has shape {self.shape}")
        if transpose:
            return self._replace(shape=self.shape[::-1], fortran=not self.fortran)
        return self


class EmptyMatrixError(ValueError):
    """A file holds no rows: wrong for a matrix, but a fair batch of queries."""


def open_matrix(
    path: str | os.PathLike[str],
    key: str | None = None,
    transpose: bool = False,
    *,
    vector: bool = False,
) -> Source:
    """The matrix in a file, or its transpose, without loading it. Its tiles are whole rows.

    `key` chooses among the arrays of a ``.npz`` or ``.safetensors`` file. With `vector`, a 1-D
    array is taken as one row.
    """
    name = os.fsdecode(path)
    with open(name, "rb") as file:
        head, size = file.peek(9)[:9], os.fstat(file.fileno()).st_size
        is_npy, is_zip = head.startswith(npy.MAGIC_PREFIX), head[:4] in (b"PK\3\4", b"PK\5\6")
        is_safetensors = head[6:] == b"\0\0{" or name.endswith(".safetensors")
        if (is_npy or is_zip or is_safetensors) and not file.seekable():
            raise ValueError(f"{name} is a pipe, which can only carry text; save it to a file")
        if is_zip:
            return _open_npz(file, size, name, key, transpose, vector)
        if key is not None and (is_npy or not is_safetensors):
            raise ValueError(f"{name} holds one unnamed array, so leave out the key {key!r}")
        if is_npy:
            layout = _npy_layout(file, size, name)
        elif is_safetensors:
            layout = _safetensors_layout(file, size, name, key)
        elif name.endswith((".npy", ".npz")):
            raise ValueError(f"{name} is damaged or not a NumPy file: it starts with {head!r}")
        else:
            return _open_text(file, name, transpose)
        return _source(layout.as_matrix(transpose, vector, name), file, name)


def _source(layout: _Layout, file: IO[bytes], name: str) -> Source:
    m, n = layout.shape
    if m == 0 or n == 0:
        error = EmptyMatrixError if m == 0 else ValueError
        raise error(f"{name} needs at least one row and one column, but is {m}×{n}")
    order: Any = "F" if layout.fortran else "C"
    array = np.memmap(file, layout.dtype, "r", layout.offset, layout.shape, order)
    if array.filename:  # NumPy's is wrong for link/../A.npy
        array.filename = os.path.realpath(file.name)
    return ArraySource(np.asarray(array), name)


def _choose(keys: Collection[str], key: str | None, name: str) -> str:
    if not keys:
        raise ValueError(f"{name} holds no arrays; save the matrix as .npy, .npz or .safetensors")
    if key is None and len(keys) == 1:
        return next(iter(keys))
    if key is None or key not in keys:
        problem = f"holds {len(keys)} arrays" if key is None else f"has no array {key!r}"
        raise ValueError(f"{name} {problem}; choose one of the keys {', '.join(sorted(keys))}")
    return key


def _npy_layout(stream: IO[bytes], size: int, name: str) -> _Layout:
    head = io.BytesIO(stream.read(_NPY_HEADER_BYTES))
    try:
        with warnings.catch_warnings(action="ignore"):
            major, _ = npy.read_magic(head)
            if major not in (1, 2, 3):
                raise ValueError(f"unknown format version {major}")
            read = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
            shape, fortran, dtype = read(head)
    except Exception as error:  # NumPy lets through whatever Python's parser raises
        raise ValueError(f"{name} has a damaged or truncated .npy header: {error}") from None
    return _Layout(shape, dtype, head.tell(), fortran).check(size, name)


def _safetensors_layout(file: IO[bytes], size: int, name: str, key: str | None) -> _Layout:
    # The safetensors library gives no offsets, and no bfloat16 without torch.
    length = int.from_bytes(file.read(8), "little")
    try:
        if length > min(size - 8, _SAFETENSORS_HEADER_BYTES):
            raise ValueError(f"it claims {length} of the file's {size} bytes")
        tensors = {
            label: (str(entry["dtype"]), tuple(entry["shape"]), range(*entry["data_offsets"]))
            for label, entry in json.loads(file.read(length)).items()
            if label != "__metadata__"
        }
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        raise ValueError(f"{name} has a damaged or truncated header: {error}") from None
    code, shape, span = tensors[_choose(tensors, key, name)]
    if code not in _SAFETENSORS_TYPES:
        raise TypeError(f"{name} holds numbers of type {code}; save them as BF16, F16 or F32")
    layout = _Layout(shape, np.dtype(_SAFETENSORS_TYPES[code]), 8 + length + span.start)
    layout.check(size, name)
    if span.start < 0 or span.stop - span.start != layout.nbytes:
        raise ValueError(
            f"{name} is damaged: bytes {span.start} to {span.stop} are no {code} of shape {shape}"
        )
    return layout


@contextmanager
def _archive(file: str | IO[bytes], name: str) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(file) as archive:
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, UnicodeError) as error:
        raise ValueError(f"{name} is a damaged or truncated .npz file: {error}") from None


def _open_npz(
    file: IO[bytes], size: int, name: str, key: str | None, transpose: bool, vector: bool
) -> Source:
    with _archive(file, name) as archive:
        members = {i.filename[:-4]: i for i in archive.infolist() if i.filename.endswith(".npy")}
        member = members[_choose(members, key, name)]
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{name} is compressed in a way NumPy does not write; unzip it first")
        deflated = member.compress_type == zipfile.ZIP_DEFLATED
        if not 0 <= member.header_offset <= size - member.compress_size:
            raise zipfile.BadZipFile(f"{member.filename} lies outside the file")
        held = min(member.file_size, member.compress_size * (_DEFLATE_RATIO if deflated else 1))
        with archive.open(member) as stream:
            layout = _npy_layout(stream, held, name).as_matrix(transpose, vector, name)
    if deflated and layout.nbytes:
        return _DeflatedSource(os.path.realpath(name), member, layout, name)
    # The lengths of the name and the extra field end the member's 30-byte local header.
    file.seek(member.header_offset + 26)
    start = member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
    layout = layout._replace(offset=0 if deflated else start + layout.offset)
    return _source(layout.check(size, name), file, name)


class _DeflatedSource(Source):
    """A compressed member of a ``.npz`` file, which can only be read from start to end."""

    def __init__(self, path: str, member: zipfile.ZipInfo, layout: _Layout, name: str) -> None:
        super().__init__(layout.shape, layout.dtype, name)
        self._path, self._member, self._layout = path, member, layout

    def _blocks(self, memory: int) -> Iterator[Tile]:
        layout, n = self._layout, self.shape[1]
        height = self._tile_height(memory, n)
        pieces = self._inflate(height * n * layout.dtype.itemsize)
        if layout.fortran:
            # The first row is not complete before the last column has been inflated.
            with _spooled(pieces, self.name) as file:
                source = _source(layout._replace(offset=0), file, self.name)
            yield from source._blocks(memory)
        else:
            for count, piece in enumerate(pieces):
                yield count * height, 0, np.frombuffer(piece, layout.dtype).reshape(-1, n)

    def _inflate(self, step: int) -> Iterator[bytes]:
        with _archive(self._path, self.name) as archive, archive.open(self._member) as stream:
            stream.read(self._layout.offset)
            for left in range(self._layout.nbytes, 0, -step):
                piece = stream.read(min(step, left))
                if len(piece) < min(step, left):
                    raise EOFError(f"{self._member.filename} ends early")
                yield piece
            stream.read(1)  # the checksum is compared on reaching the end


@contextmanager
def _spooled(pieces: Iterable[bytes], name: str) -> Iterator[IO[bytes]]:
    """A nameless temporary file of `pieces`. It lasts as long as a mapping of it."""
    with tempfile.TemporaryFile(buffering=0) as file:
        for piece in pieces:
            try:
                rest = memoryview(piece)
                while rest:
                    rest = rest[file.write(rest) :]
            except OSError as error:
                raise OSError(
                    error.errno,
                    f"{error.strerror} while unpacking {name} in {tempfile.gettempdir()}; "
                    "set TMPDIR to a folder with more room",
                ) from None
        yield file


def _open_text(file: io.BufferedReader, name: str, transpose: bool) -> Source:
    # The shape is known only after the last line, and parsing is too slow to do twice.
    rows = read_rows(file, name)
    first = next(rows, None)
    if first is None:
        raise EmptyMatrixError(f"{name} holds no numbers")
    with _spooled((row.tobytes() for part in ([first], rows) for row in part), name) as spool:
        layout = _Layout((spool.tell() // first.nbytes, first.size), first.dtype, 0)
        return _source(layout.as_matrix(transpose, False, name), spool, name)
