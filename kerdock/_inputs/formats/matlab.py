"""MATLAB files before version 7.3. ``scipy.io.loadmat`` would hold a whole matrix in memory."""

import struct
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..spool import spooled
from ..tiles import SlicedSource, Source
from . import sparse
from .common import (
    PIECE,
    Layout,
    Request,
    Shape,
    array_source,
    choose,
    damage,
    map_file,
    require_matrix,
)

Bytes = NDArray[np.uint8]

_WHAT = "MATLAB file"
_MATRIX, _COMPRESSED = 14, 15
# An element's type says how its numbers are stored. That may be narrower than the array's class.
_TYPES = dict(enumerate(["i1", "u1", "i2", "u2", "i4", "u4", "f4"], 1))
_TYPES |= {9: "f8", 12: "i8", 13: "u8"}
_SPARSE = 5
_CLASSES = dict(enumerate(["f8", "f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], 5))
_COMPLEX, _LOGICAL = 0x800, 0x200
_HEAD_BYTES = 1024  # hold a variable's flags, shape and name


class _Parts:
    """The real part of an array and perhaps the imaginary one, as numbers of its class."""

    def __init__(self, parts: list[NDArray[Any]], dtype: Any) -> None:
        self._parts, self.shape = parts, parts[0].shape
        self.dtype = np.result_type(dtype, np.complex64) if len(parts) > 1 else np.dtype(dtype)

    def __getitem__(self, place: Any) -> NDArray[Any]:
        with np.errstate(all="ignore"):
            block: NDArray[Any] = self._parts[0][place].astype(self.dtype)
            if len(self._parts) > 1:
                block.imag = self._parts[1][place]
        return block

    def source(self, name: str, direct: bool) -> Source:
        if len(self._parts) == 1 and self._parts[0].dtype.name == self.dtype.name:
            return array_source(self._parts[0], name, direct)
        source = SlicedSource(self, name)
        source.direct = direct
        return source


class _Elements:
    """Reads the tagged elements of a version 5 file, one after another."""

    def __init__(self, data: Bytes, order: str) -> None:
        self.rest, self._order = data, order

    def take(self) -> tuple[int, Bytes]:
        """The type and the bytes of the next one."""
        data = self.rest
        kind, length = struct.unpack(self._order + "II", data[:8].tobytes())
        if kind >> 16:  # up to four bytes may share the tag
            self.rest = data[8:]
            return kind & 0xFFFF, data[4:8][: kind >> 16]
        if 8 + length > len(data):
            raise ValueError(f"an element claims {length} bytes, and {len(data) - 8} are left")
        self.rest = data[8 + length + (0 if kind == _COMPRESSED else -length % 8) :]
        return kind, data[8 : 8 + length]

    def numbers(self) -> NDArray[Any]:
        kind, data = self.take()
        if kind not in _TYPES:
            raise ValueError(f"an element has the type {kind}, where numbers should be")
        return data.view(self._order + _TYPES[kind])

    def heading(self) -> tuple[int, Shape, str] | None:
        """The flags, shape and name of a variable, unless it is a cell, a struct or the like."""
        flags = int(self.numbers()[0])
        if flags & 0xFF not in _CLASSES:
            return None
        shape = tuple(map(int, self.numbers()[:32]))
        if len(shape) < 2 or min(shape) < 0:
            raise ValueError(f"an array has the shape {shape}")
        return flags, shape, self.take()[1][:_HEAD_BYTES].tobytes().decode(errors="replace")


class _Variable(NamedTuple):
    flags: int
    shape: Shape
    data: Bytes
    compressed: bool


def _inflated(data: Bytes, name: str) -> Iterator[Bytes]:
    """The checksum is compared on reaching the end."""
    inflater = zlib.decompressobj()
    with damage(name, _WHAT):
        for at in range(0, len(data), PIECE):
            rest = data[at : at + PIECE].tobytes()
            while not inflater.eof and (piece := inflater.decompress(rest, PIECE)):
                yield np.frombuffer(piece, np.uint8)
                rest = inflater.unconsumed_tail
        if not inflater.eof:
            raise ValueError("a compressed variable ends early")


def _variables(data: Bytes, order: str) -> dict[str, _Variable]:
    variables, elements = {}, _Elements(data[128:], order)
    while len(elements.rest):
        kind, body = elements.take()
        head = body
        if kind == _COMPRESSED:
            start = zlib.decompressobj().decompress(body[:PIECE].tobytes(), _HEAD_BYTES)
            head = np.frombuffer(start, np.uint8)[8:]
        elif kind != _MATRIX:
            raise ValueError(f"an element has the type {kind}, where a variable should be")
        heading = _Elements(head, order).heading() if len(head) else None
        if heading and heading[2]:  # one with no name is MATLAB's own workspace
            variables[heading[2]] = _Variable(*heading[:2], body, kind == _COMPRESSED)
    return variables


def open_matlab(request: Request) -> Source:
    """Versions 5 to 7."""
    data, name = map_file(request.path), request.name
    with damage(name, _WHAT):
        order = {b"\0\1IM": "<", b"\1\0MI": ">"}.get(data[124:128].tobytes())
        if order is None:
            raise ValueError("its header gives no known version")
        variables = _variables(data, order)
    key = choose({key: each.shape for key, each in variables.items()}, request.key, name)
    flags, shape, body, compressed = variables[key]
    require_matrix(shape, name)
    if compressed:
        body = spooled(_inflated(body, name), name)[8:]
    elements, dtype = _Elements(body, order), _CLASSES[flags & 0xFF]
    count = 2 if flags & _COMPLEX else 1
    with damage(name, _WHAT):
        elements.heading()
        if flags & 0xFF != _SPARSE:
            parts = [elements.numbers().reshape(shape, order="F") for _ in range(count)]
        else:
            rows, pointers = elements.numbers(), elements.numbers()
            # MATLAB tags the bytes of a logical matrix as doubles.
            parts = [elements.numbers() for _ in range(0 if flags & _LOGICAL else count)]
            if len({len(part) for part in parts}) > 1:
                raise ValueError("its real and imaginary parts differ in length")
    if flags & 0xFF != _SPARSE:
        return _Parts(parts, dtype).source(name, direct=not compressed)
    values = _Parts(parts, dtype) if parts else np.broadcast_to(True, rows.shape)
    entries = sparse.swapped(sparse.compressed(pointers, rows, values, shape[1], name))
    return sparse.EntrySource(shape, values.dtype, name, entries)


def open_matlab_4(request: Request) -> Source:
    """Each variable is five integers, a name, and its parts. The first integer's digits say how."""
    data, name, at = map_file(request.path), request.name, 0
    variables: dict[str, tuple[list[NDArray[Any]], bool]] = {}
    with damage(name, _WHAT):
        while at < len(data):
            head = data[at : at + 20].tobytes()
            order = "<" if head[2:4] == b"\0\0" and head[:2] < b"\x40" else ">"
            code, m, n, imaginary, length = struct.unpack(order + "5I", head)
            if code // 100 != (0 if order == "<" else 10) or code % 100 > 52 or imaginary > 1:
                raise ValueError(f"no variable starts at byte {at}")
            dtype = np.dtype(order + ("f8", "f4", "i4", "i2", "u2", "u1")[code // 10 % 10])
            key = data[at + 20 : at + 20 + min(length, _HEAD_BYTES)].tobytes().rstrip(b"\0")
            at, parts = at + 20 + length, []
            for _ in range(1 + imaginary):
                parts.append(Layout((m, n), dtype, at, True).within(data, "it"))
                at += parts[-1].nbytes
            if code % 10 != 1:  # which is text
                variables[key.decode(errors="replace")] = parts, code % 10 != 0
    shapes = {key: parts[0].shape for key, (parts, _) in variables.items()}
    parts, is_sparse = variables[choose(shapes, request.key, name)]
    if is_sparse:
        raise ValueError(f"{name} holds a sparse matrix of MATLAB 4; save it as a later version")
    return _Parts(parts, parts[0].dtype.name).source(name, direct=True)
