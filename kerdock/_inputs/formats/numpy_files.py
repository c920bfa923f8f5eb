"""``.npy`` and ``.npz`` files, also those of ``scipy.sparse.save_npz``."""

import io
import struct
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from ..._machine import loops
from ..doubts import require_no_scale
from ..request import OPTIONS, Request, Shape, choose
from ..spool import spooled
from ..tiles import ArraySource, Source, StreamSource, Tile, stacked
from . import sparse
from .checkpoints import require_unquantised
from .common import (
    DEFLATE_RATIO,
    PIECE,
    Layout,
    array_source,
    damage,
    map_file,
    require_matrix,
)

_HEADER_BYTES = 1 << 14  # NumPy itself refuses a header of over 10,000 bytes
_CHECKSUM_BYTES = 1 << 24  # Ctrl-C is heard between pieces


def _layout(head: bytes, name: str) -> Layout:
    stream = io.BytesIO(head)
    with damage(name, "NumPy file"), warnings.catch_warnings(action="ignore"):
        major, _ = npy.read_magic(stream)
        if major not in (1, 2, 3):
            raise ValueError(f"unknown format version {major}")
        read = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
        shape, fortran, dtype = read(stream)
    return Layout(shape, dtype, stream.tell(), fortran)


def open_npy(request: Request) -> Source:
    """Calls of np.save on one open file leave several arrays, whose keys count from 0."""
    data, name, key = map_file(request.path), request.name, request.key
    layouts: list[tuple[Layout, NDArray[np.uint8]]] = []
    while not layouts or data[:6].tobytes() == npy.MAGIC_PREFIX:
        layout = _layout(data[:_HEADER_BYTES].tobytes(), name).check(len(data), name)
        layouts.append((layout, data))
        data = data[layout.offset + layout.nbytes :]
        if key == str(len(layouts) - 1):
            return array_source(layout.within(layouts[-1][1], name), name, direct=True)
    if len(data) and not _is_checksum(data, *layouts[-1]):
        raise ValueError(
            f"{name} has {len(data)} bytes left over after an array of shape {layout.shape}, so "
            f'its header may be out of date; write it again, or pass key="0" for the first array '
            f"alone{OPTIONS}"
        )
    if len(layouts) == 1:
        request.require_no_key()
    elif key != "*":
        raise ValueError(
            f'{name} holds {len(layouts)} arrays, one after another; pass key="*" to join them, '
            f'or key="0" for the first alone{OPTIONS}'
        )
    arrays = [layout.within(rest, name) for layout, rest in layouts]
    return stacked([partial(array_source, array, name, direct=True) for array in arrays], name)


def _is_checksum(rest: NDArray[np.uint8], layout: Layout, data: NDArray[np.uint8]) -> bool:
    """The arrays of a store end with the CRC-32 of their entries."""
    entries, total = data[layout.offset :][: layout.nbytes], 0
    if len(rest) != 4:
        return False
    for at in range(0, len(entries), _CHECKSUM_BYTES):
        total = loops.crc32(entries[at : at + _CHECKSUM_BYTES], total)
    return total == int.from_bytes(rest.tobytes(), "little")


class _Archive:
    def __init__(self, request: Request) -> None:
        self._path, self.name, self._data = request.path, request.name, map_file(request.path)
        with self._opened() as archive:
            members = archive.infolist()
        self.members = {m.filename[:-4]: m for m in members if m.filename.endswith(".npy")}
        self.others = [member.filename for member in members]

    @contextmanager
    def _opened(self) -> Iterator[zipfile.ZipFile]:
        with damage(self.name, ".npz file"), zipfile.ZipFile(self._path) as archive:
            yield archive

    def shapes(self) -> dict[str, Shape]:
        shapes: dict[str, Shape] = dict.fromkeys(self.members, ())
        with self._opened() as archive:
            for key, member in self.members.items():
                with suppress(ValueError), archive.open(member) as stream:
                    shapes[key] = _layout(stream.read(_HEADER_BYTES), self.name).shape
        return shapes

    def layout(self, key: str) -> Layout:
        """The layout of one member, whose sizes are left unchecked."""
        if key not in self.members:
            raise ValueError(f"{self.name} is damaged: its sparse matrix lacks {key!r}")
        member = self.members[key]
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(
                f"{self.name} is compressed in a way NumPy does not write; unzip it first"
            )
        with self._opened() as archive:
            if not 0 <= member.header_offset <= len(self._data) - member.compress_size:
                raise ValueError(f"{member.filename} lies outside the file")
            with archive.open(member) as stream:
                return _layout(stream.read(_HEADER_BYTES), self.name)

    def _checked_layout(self, key: str) -> Layout:
        layout, member = self.layout(key), self.members[key]
        ratio = DEFLATE_RATIO if member.compress_type == zipfile.ZIP_DEFLATED else 1
        layout.check(min(member.file_size, member.compress_size * ratio), self.name)
        if left := member.file_size - layout.offset - layout.nbytes:
            raise ValueError(f"{self.name} is damaged: {left} bytes are left over after {key!r}")
        return layout

    def _pieces(self, key: str, layout: Layout, step: int) -> Iterator[NDArray[Any]]:
        """The entries, `step` bytes at a time. The checksum is compared before the last come."""
        with self._opened() as archive, archive.open(self.members[key]) as stream:
            stream.read(layout.offset)
            for left in range(layout.nbytes, 0, -step):
                piece = stream.read(min(step, left))
                if len(piece) < min(step, left):
                    raise EOFError(f"{key} ends early")
                while left <= step and stream.read(PIECE):
                    pass
                yield np.frombuffer(piece, layout.dtype)

    def unpacked(self, key: str) -> NDArray[Any]:
        layout = self._checked_layout(key)
        entries = spooled(self._pieces(key, layout, PIECE), self.name).view(layout.dtype)
        return entries.reshape(layout.shape, order="F" if layout.fortran else "C")

    def word(self, key: str) -> str:
        layout = self.layout(key)
        if layout.shape or layout.dtype.kind not in "SU" or not 0 < layout.nbytes <= 64:
            return ""
        with damage(self.name, ".npz file"):
            return str(next(self._pieces(key, layout, PIECE)).astype(str)[0])

    def source(self, key: str) -> Source:
        layout, member = self._checked_layout(key), self.members[key]
        require_matrix(layout.shape, self.name)
        if len(layout.shape) < 2:
            return array_source(self.unpacked(key), self.name)
        if member.compress_type == zipfile.ZIP_STORED:
            # The lengths of the name and the extra field end the member's 30-byte local header.
            start = member.header_offset + 30
            start += sum(struct.unpack("<HH", self._data[start - 4 : start].tobytes()))
            data = self._data[start : start + member.file_size]
            return _StoredSource(data, layout, member.CRC, self.name)
        m, n = layout.shape[::-1] if layout.fortran else layout.shape

        def read(height: int) -> Iterator[NDArray[Any]]:
            pieces = self._pieces(key, layout, height * n * layout.dtype.itemsize)
            return (piece.reshape(-1, n) for piece in pieces)

        source = StreamSource((m, n), layout.dtype, self.name, read)
        return source.transposed() if layout.fortran else source


class _StoredSource(ArraySource):
    """A member that is not compressed. It is mapped, so its checksum is ours to compare."""

    def __init__(self, data: NDArray[np.uint8], layout: Layout, crc: int, name: str) -> None:
        super().__init__(layout.within(data, name), name)
        self._data, self._offset, self._crc = data, layout.offset, crc

    def verify(self) -> None:
        self._check_from(0, 0)

    def _check_from(self, start: int, total: int) -> None:
        for at in range(start, len(self._data), _CHECKSUM_BYTES):
            total = loops.crc32(self._data[at : at + _CHECKSUM_BYTES], total)
        if total != self._crc:
            raise ValueError(f"{self.name} is damaged: the checksum of its array does not match")

    def _blocks(self, memory: int) -> Iterator[Tile]:
        if not self._array.flags.c_contiguous:  # it is not read in the checksum's order
            self.verify()
            yield from super()._blocks(memory)
            return
        (m, n), done, total = self.shape, 0, 0
        height = self._tile_height(memory, n)
        for row in range(0, m, height):
            if row + height < m:
                end = self._offset + (row + height) * n * self._array.itemsize
                done, total = end, loops.crc32(self._data[done:end], total)
            else:
                self._check_from(done, total)
            yield row, 0, self._array[row : row + height]


def open_npz(request: Request) -> Source:
    archive, name, key = _Archive(request), request.name, request.key
    if not archive.members:
        raise _foreign_archive(archive)
    if key is None and {"format", "shape", "data"} <= archive.members.keys():
        form = archive.word("format")
        if form in sparse.SCIPY_FORMATS:
            return sparse.from_scipy(form, archive.unpacked, name)
    if key not in archive.members:
        key = choose(archive.shapes(), key, name)
    if (layout := archive.layout(key)).dtype.kind in "iu":
        if key.endswith("weight"):
            require_unquantised(key, archive.members, name)
        elif len(layout.shape) > 1:
            require_no_scale(key, archive.members, name)
    return archive.source(key)


def _foreign_archive(archive: _Archive) -> ValueError:
    for ending, what, advice in [
        ("data.pkl", "a PyTorch pickle", "save it with safetensors.torch.save_file"),
        ("workbook.xml", "an Excel workbook", "save the sheet as CSV"),
    ]:
        if any(member.endswith(ending) for member in archive.others):
            return ValueError(f"{archive.name} is {what}, which is not read; {advice}")
    return ValueError(f"{archive.name} is a zip archive that holds no .npy array; unzip it first")
