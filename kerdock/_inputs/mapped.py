"""What lies behind a memory-mapped array: its file, and the pages of its next rows."""

import mmap
import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._machine import system


def _root(array: NDArray[Any]) -> np.memmap[Any, Any] | None:
    """The memmap that `array` is a view of. Only that one's ``offset`` can be trusted."""
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array if isinstance(array, np.memmap) and isinstance(array.base, mmap.mmap) else None


def locate(array: NDArray[Any]) -> tuple[Path, int] | None:
    """The file and offset at which the bytes of the C-contiguous matrix `array` lie, if any."""
    root = _root(array)
    if root is None or root.filename is None or root.mode == "c":
        return None
    path = Path(root.filename).resolve()
    offset = root.offset + array.ctypes.data - root.ctypes.data
    try:
        return (path, offset) if _still_names(path, offset, array) else None
    except OSError:
        return None


def _still_names(path: Path, offset: int, array: NDArray[Any]) -> bool:
    """Whether `path` is the file that was mapped, and not one that has since taken its name."""
    if mapped := system.mapped_file(array.ctypes.data):
        return os.path.samefile(mapped, path)
    # Other systems do not say which file a mapping has, so compare samples.
    data = array.reshape(-1).view(np.uint8)
    with path.open("rb") as file:
        for start in np.linspace(0, max(data.size - 4096, 0), 16, dtype=np.int64).tolist():
            sample = data[start : start + 4096].tobytes()
            file.seek(offset + start)
            if file.read(len(sample)) != sample:
                return False
    return True


def prefetch_columns(block: NDArray[Any]) -> None:
    """Ask for the pages under a column-major `block`, if it is mapped from a file.

    Each column is a short run far from the next. Left to page faults, the runs would be
    fetched one at a time, each with a read-ahead that evicts the others from the cache.
    """
    if _root(block) is not None and min(block.strides) > 0:
        length = (len(block) - 1) * block.strides[0] + block.itemsize
        for column in range(block.shape[1]):
            system.prefetch(block.ctypes.data + column * block.strides[1], length)
