"""MATLAB files before version 7.3. ``scipy.io.loadmat`` would hold a whole matrix in memory."""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..doubts import require_no_scale
from ..request import Request, Shape, choose, listing
from ..spool import spooled
from ..tiles import SlicedSource, Source
from . import sparse
from .common import PIECE, Layout, array_source, damage, map_file, require_matrix

Bytes = NDArray[np.uint8]

_WHAT = "MATLAB file"
_MATRIX, _COMPRESSED = 14, 15
# An element's type says how its numbers are stored. That may be narrower than the array's class.
_TYPES = dict(enumerate(["i1", "u1", "i2", "u2", "i4", "u4", "f4"], 1))
_TYPES |= {9: "f8", 12: "i8", 13: "u8"}
_STRUCT, _SPARSE = 2, 5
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
        """The flags, shape and name of a variable, unless it is a cell, text or the like."""
        flags = int(self.numbers()[0])
        if flags & 0xFF not in (*_CLASSES, _STRUCT):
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
    in_file: bool  # and not in a temporary one

    def elements(self, order: str, name: str) -> _Elements:
        """The elements that follow this variable's heading."""
        body = spooled(_inflated(self.data, name), name)[8:] if self.compressed else self.data
        elements = _Elements(body, order)
        with damage(name, _WHAT):
            elements.heading()
        return elements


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
            variables[heading[2]] = _Variable(
                *heading[:2], body, kind == _COMPRESSED, kind == _MATRIX
            )
    return variables


def _arrays(variables: dict[str, _Variable], order: str, name: str) -> dict[str, _Variable]:
    """The arrays among `variables`, and in their structs at any depth, named as in MATLAB."""
    arrays, pending = {}, list(variables.items())
    while pending:
        key, variable = pending.pop()
        if variable.flags & 0xFF != _STRUCT:
            arrays[key] = variable
            continue
        elements, count = variable.elements(order, name), math.prod(variable.shape)
        with damage(name, _WHAT):
            length, names = int(elements.numbers()[0]), elements.take()[1].tobytes()
            fields = [
                names[at : at + length].partition(b"\0")[0]
                for at in range(0, len(names), length or 1)
            ]
            for index in range(count * len(fields)):
                body, (item, field) = elements.take()[1], divmod(index, len(fields))
                if heading := len(body) and _Elements(body, order).heading():
                    place = f"{key}({item + 1})" if count > 1 else key
                    inner = _Variable(*heading[:2], body, False, variable.in_file)
                    pending.append((f"{place}.{fields[field].decode(errors='replace')}", inner))
    return arrays


def _pick(
    request: Request, variables: dict[str, _Variable], order: str
) -> tuple[_Variable, list[str]]:
    """The array that is asked for, and the variables that are left out unasked.

    Structs are opened only if need be: not for a key outside them, nor beside a lone matrix.
    """
    key, name = request.key and request.key.replace("/", "."), request.name
    arrays = {each: array for each, array in variables.items() if array.flags & 0xFF != _STRUCT}
    lone = key is None and [min(array.shape) > 1 for array in arrays.values()] == [True]
    if key not in arrays and not lone:
        arrays = _arrays(variables, order, name)
    if not arrays:
        raise ValueError(f"{name} holds no array of numbers; cells and objects are not read")
    shapes = {each: array.shape for each, array in arrays.items()}
    matrices = {each: shape for each, shape in shapes.items() if math.prod(shape) > 1}
    chosen = choose(
        matrices if key is None and any("." in each for each in matrices) else shapes, key, name
    )
    if _CLASSES.get(arrays[chosen].flags & 0xFF, "").startswith(("i", "u")):
        parent = chosen[: chosen.rfind(".") + 1]
        beside = [each.removeprefix(parent) for each in arrays if each.startswith(parent)]
        require_no_scale(chosen, beside, name)
    left = [each for each in {**variables, **arrays} if not f"{chosen}.".startswith(f"{each}.")]
    return arrays[chosen], left if key is None else []


def open_matlab(request: Request) -> Source:
    """Versions 5 to 7."""
    data, name = map_file(request.path), request.name
    with damage(name, _WHAT):
        order = {b"\0\1IM": "<", b"\1\0MI": ">"}.get(data[124:128].tobytes())
        if order is None:
            raise ValueError("its header gives no known version")
        variables = _variables(data, order)
    variable, left = _pick(request, variables, order)
    source = _source(variable, order, name)
    source.skipped = [listing("variable", left)] if left else []
    return source


def _source(variable: _Variable, order: str, name: str) -> Source:
    flags, shape = variable.flags, variable.shape
    require_matrix(shape, name)
    elements, dtype = variable.elements(order, name), _CLASSES[flags & 0xFF]
    count = 2 if flags & _COMPLEX else 1
    if flags & 0xFF != _SPARSE:
        with damage(name, _WHAT):
            parts = [elements.numbers().reshape(shape, order="F") for _ in range(count)]
        return _Parts(parts, dtype).source(name, direct=variable.in_file)
    with damage(name, _WHAT):
        rows, pointers = elements.numbers(), elements.numbers()
        if flags & _LOGICAL:  # MATLAB tags its bytes as doubles
            kind, data = elements.take()
            stored = np.dtype(order + _TYPES[kind])
            wide = (
                len(data) >= int(pointers[-1]) * stored.itemsize and not len(data) % stored.itemsize
            )
            parts, dtype = [data.view(stored) if wide else data], "?"
        else:
            parts = [elements.numbers() for _ in range(count)]
        if len({len(part) for part in parts}) > 1:
            raise ValueError("its real and imaginary parts differ in length")
    values = _Parts(parts, dtype)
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
