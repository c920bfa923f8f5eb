"""Temporary files, for what has to be unpacked or parsed before it can be read."""

import tempfile
from collections.abc import Iterable
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray


def spooled(arrays: Iterable[NDArray[Any]], name: str) -> NDArray[Any]:
    """The entries of `arrays`, which have one type, end to end in a file that has no name.

    The file lasts as long as the mapping that is returned.
    """
    with tempfile.TemporaryFile(buffering=0) as file:
        dtype = np.dtype(np.uint8)
        for array in arrays:
            dtype = array.dtype
            try:
                write_all(file, array)
            except OSError as error:
                raise OSError(
                    error.errno,
                    f"{error.strerror} while unpacking {name} in {tempfile.gettempdir()}; "
                    "set TMPDIR to a folder with more room",
                ) from None
        return np.asarray(np.memmap(file, dtype, "r")) if file.tell() else np.empty(0, dtype)


def write_all(file: IO[bytes], array: NDArray[Any]) -> None:
    rest = np.ascontiguousarray(array).reshape(-1).view(np.uint8).data
    while rest:
        rest = rest[file.write(rest) :]
