"""One array of a store: a plain .npy file, followed by four bytes of its data's checksum.

The trailer lets `open` tell a file from another of the same shape without reading it. NumPy
ignores it.
"""

import errno
import io
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .._machine import system
from .checksums import PIECE
from .manifests import ABSENT, StoreError, open_regular

TRAILER = 4
PAGE = 4096
LAP_BYTES = 2**30  # written while the cursor goes once round the file
MAP_FAULTS: dict[int | None, str] = {
    errno.ENOMEM: "this process is out of memory maps (vm.max_map_count) or of address space "
    "(ulimit -v); close other sketches, or raise the limit",
    errno.ENODEV: "this file system cannot map a file (mmap), as with FUSE's direct_io; "
    "keep the store on another one",
}


def map_array(
    descriptor: int,
    offset: int,
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    scattered: bool = False,
) -> NDArray[Any]:
    size = math.prod(shape)
    try:
        mapping: Any = system.Mapping(descriptor, offset + size * dtype.itemsize, scattered)
    except OSError as error:
        raise OSError(error.errno, MAP_FAULTS.get(error.errno, error.strerror)) from None
    return np.frombuffer(mapping, dtype, size, offset).reshape(shape)


@lru_cache(256)
def _header(shape: tuple[int, ...], dtype: np.dtype[Any]) -> bytes:
    file = io.BytesIO()
    fields = {"descr": dtype.str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, fields)
    header = file.getvalue()
    if math.prod(shape) * dtype.itemsize < 256 * PAGE:
        return header
    # Rows that start on a page touch fewer pages, in memory and on the disk.
    return header[:8] + (PAGE - 10).to_bytes(2, "little") + header[10:-1].ljust(PAGE - 11) + b"\n"


def disk_size(shape: tuple[int, ...], dtype: np.dtype[Any]) -> int:
    """The bytes that the array's file takes, in whole blocks of the usual size."""
    size = len(_header(shape, dtype)) + math.prod(shape) * dtype.itemsize + TRAILER
    return size + -size % PAGE


@contextmanager
def opened(
    path: str, shape: tuple[int, ...], dtype: np.dtype[Any], expected: int
) -> Iterator[tuple[int, int]]:
    """The descriptor and the data's offset, if the file is the one that the manifest describes."""
    try:
        descriptor = open_regular(path)
    except OSError as error:
        if error.errno not in ABSENT:
            raise
        raise StoreError(f"{path} cannot be read: {error.strerror}") from error
    try:
        # The header is compared, not parsed. How it is padded differs between NumPy versions.
        start, ours = system.read_at(descriptor, PAGE, 0), _header(shape, dtype)
        offset = 10 + int.from_bytes(start[8:10], "little")
        text = ours[10:].rstrip().ljust(offset - 11) + b"\n"
        if start[:8] != ours[:8] or start[10:offset] != text or offset % 64:
            raise StoreError(f"{path} is damaged: it does not start as a {dtype} array of {shape}")
        size, found = offset + math.prod(shape) * dtype.itemsize + TRAILER, os.fstat(descriptor)
        if found.st_size != size:
            raise StoreError(f"{path} is damaged: it has {found.st_size} bytes, not {size}")
        trailer = system.read_at(descriptor, TRAILER, size - TRAILER)
        if trailer != expected.to_bytes(TRAILER, "little"):
            raise StoreError(f"{path} is damaged or from another store: its checksum differs")
        yield descriptor, offset
    finally:
        os.close(descriptor)


class ArrayFile:
    """Writes a new array file, a rectangle at a time.

    It uses plain writes, not a writable map: a failed write is then an exception, not a SIGBUS.

    A cursor goes round the file and sends what it passes to the disk. So several narrow strips
    join into long writes, and no sync, which Ctrl-C cannot interrupt, has much left to do.
    """

    def __init__(self, descriptor: int, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        self._descriptor, self._header = descriptor, _header(shape, dtype)
        self._shape, self._dtype = shape, dtype
        self._cursor = self._unsent = 0
        self._end = len(self._header) + math.prod(shape) * dtype.itemsize
        system.reserve(descriptor, self._end + TRAILER)
        self._put(memoryview(self._header), 0)

    @classmethod
    @contextmanager
    def create(cls, path: Path, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Iterator[Self]:
        descriptor = system.create(path)
        try:
            yield cls(descriptor, shape, dtype)
        finally:
            os.close(descriptor)

    def _put(self, data: memoryview, offset: int) -> None:
        while data:
            written = system.write_at(self._descriptor, data[:PIECE], offset)
            data, offset = data[written:], offset + written
            self._unsent += written
            if self._unsent >= PIECE:
                stop = min(self._end, self._cursor + 1 + self._end * self._unsent // LAP_BYTES)
                self._send(self._cursor, stop)
                self._cursor, self._unsent = stop % self._end, 0

    def _send(self, start: int, stop: int) -> None:
        for at in range(start, stop, PIECE):
            system.start_sync(self._descriptor, at, min(PIECE, stop - at))

    def write(self, row: int, byte: int, block: NDArray[np.uint8]) -> None:
        """Put a 2-D block of bytes at that row, and that many bytes into it."""
        stride = self._shape[-1] * self._dtype.itemsize
        offset = len(self._header) + row * stride + byte
        if block.shape[1] == stride and block.flags.c_contiguous:
            block = block.reshape(1, -1)
        for number, piece in enumerate(block):
            self._put(piece.data, offset + number * stride)
        if block.shape[1] >= stride:  # whole rows have no strip to wait for
            self._send(offset, offset + block.size)

    def array(self) -> NDArray[Any]:
        return map_array(self._descriptor, len(self._header), self._shape, self._dtype)

    def seal(self, total: int) -> None:
        self._put(memoryview(total.to_bytes(TRAILER, "little")), self._end)
        self._send(0, self._end)
        system.sync(self._descriptor)
