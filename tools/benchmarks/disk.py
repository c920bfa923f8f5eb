"""The page cache and the disk's own speed. Linux only."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from .timing import timed

CHUNK = 2**22


def files(path: Path) -> list[Path]:
    return [file for file in path.rglob("*") if file.is_file()] if path.is_dir() else [path]


def size(path: Path) -> int:
    return sum(file.stat().st_size for file in files(path))


def evict(*paths: Path) -> None:
    """Drop files from the page cache. Pages that are still mapped or unwritten would stay."""
    for path in paths:
        for file in files(path):
            with file.open("rb") as stream:
                os.posix_fadvise(stream.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def read(file: Path, offset: int = 0) -> Iterator[np.ndarray]:
    """The file's bytes, in chunks that share one buffer."""
    buffer = np.empty(CHUNK, np.uint8)
    with file.open("rb") as stream:
        os.posix_fadvise(stream.fileno(), 0, 0, os.POSIX_FADV_SEQUENTIAL)
        stream.seek(offset)
        while length := stream.readinto(buffer):
            yield buffer[:length]


def write(file: Path, chunks: Iterable[bytes | np.ndarray]) -> None:
    with file.open("ab") as stream:
        stream.writelines(chunks)
        stream.flush()
        os.fsync(stream.fileno())


def read_seconds(path: Path) -> float:
    """The time to read a file or a folder from the disk, which leaves it cached if it fits."""
    evict(path)
    return timed(sum, (len(chunk) for file in files(path) for chunk in read(file)))[0]


def write_seconds(folder: Path, length: int) -> float:
    """The time to write and sync `length` bytes that no disk can compress."""
    probe, noise = folder / "probe", np.random.default_rng(0).bytes(CHUNK)
    seconds, _ = timed(write, probe, (noise[: length - at] for at in range(0, length, CHUNK)))
    probe.unlink()
    return seconds
