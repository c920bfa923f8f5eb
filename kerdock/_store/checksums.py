"""CRC-32 of an array, also when it is written a strip of columns at a time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._machine import loops

PIECE = 2**24  # Ctrl-C is heard between pieces
WORDS = 512  # that are taken apart into their bits at a time
BITS = np.arange(32, dtype=np.uint32)


def checksum(array: NDArray[Any], total: int = 0) -> int:
    """The CRC-32 of a C-ordered array's bytes, continuing from the `total` of earlier bytes."""
    data = array.reshape(-1).view(np.uint8)
    for start in range(0, len(data), PIECE):
        total = loops.crc32(data[start : start + PIECE], total)
    return total


def _apply(matrix: NDArray[np.uint32], words: NDArray[np.uint32]) -> NDArray[np.uint32]:
    """A 32 x 32 matrix of bits, given by its columns, times each word."""
    result = np.empty_like(words)
    for start in range(0, len(words), WORDS):
        bits = words[start : start + WORDS] >> BITS[:, None] & np.uint32(1)
        result[start : start + WORDS] = np.bitwise_xor.reduce(bits * matrix[:, None])
    return result


def joined(sums: NDArray[np.uint32], length: int) -> int:
    """The checksum of runs of `length` bytes laid end to end, from the checksum of each.

    What a run adds to a later checksum is linear in its own, and depends only on the distance.
    """
    if len(sums) == 1:
        return int(sums[0])
    shift = np.uint32(1) << BITS
    byte = np.array(
        [loops.crc32(b"\0", int(bit)) ^ loops.crc32(b"\0", 0) for bit in shift], np.uint32
    )
    for bit in range(length.bit_length()):
        shift = _apply(byte, shift) if length >> bit & 1 else shift
        byte = _apply(byte, byte)
    while len(sums) > 1:
        sums = np.pad(sums, (len(sums) % 2, 0))
        sums, shift = _apply(shift, sums[::2]) ^ sums[1::2], _apply(shift, shift)
    return int(sums[0])
