"""The package's own CRC-32 loops agree with zlib."""

import zlib

import numpy as np
import pytest

from kerdock._machine import loops
from kerdock._store.checksums import joined

DATA = np.random.default_rng(0).bytes(100_000)


@pytest.mark.parametrize("name", loops.available())
@pytest.mark.parametrize("length", [0, 1, 4799, 4800, 4801, 4807, 18_784, 18_792, 99_997])
def test_any_length_and_start(name, length):
    active, data = loops.active(), memoryview(DATA)[3 : 3 + length]
    loops.use(name)
    try:
        for start in (0, 1, 0xDEADBEEF):
            assert loops.crc32(data, start) == zlib.crc32(data, start)
    finally:
        loops.use(active)


@pytest.mark.parametrize(("count", "length"), [(1, 9), (2, 1), (7, 1000), (100, 777), (2051, 3)])
def test_runs_are_joined(count, length):
    sums = [zlib.crc32(DATA[i * length :][:length]) for i in range(count)]
    assert joined(np.array(sums, np.uint32), length) == zlib.crc32(DATA[: count * length])
