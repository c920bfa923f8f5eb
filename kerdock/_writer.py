"""Writes one shard, to memory or to a folder, in bounded working memory.

The rows are first put in row-major order, unless the user's own file has them so. All later
passes read them from there, so the input is read once.
"""

import math
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from . import _core, _origin, _orthonormal
from ._arrayfile import ArrayFile, checksum
from ._checks import require_finite
from ._contents import Origin, Shard, Summary, floats_of
from ._design import TABLE_BITS, Design, Geometry
from ._manifest import Record, file_name
from ._sources import KINDS, Source

Bytes = NDArray[np.uint8]

# Table entries made by one compiled call: few enough for Ctrl-C to be heard soon.
CALL_ENTRIES = 2**25
# The largest row norms, and the reciprocal of the smallest, that a float table can sum safely.
FLOAT_LIMITS = {"float32": 1e25, "float64": 1e290}


def _bytes(array: NDArray[Any]) -> Bytes:
    return np.atleast_2d(array).view(np.uint8)


def write_design(folder: Path, tag: str, design: Design) -> Record:
    checksums = {role: checksum(array) for role, array in design.arrays.items()}
    for role, array in design.arrays.items():
        with ArrayFile.create(folder / file_name(tag, role), array.shape, array.dtype) as file:
            file.write(0, 0, _bytes(array))
            file.seal(checksums[role])
    numbers = {"step": design.step, "sample_queries": design.sample_queries}
    return {"tag": tag, **asdict(design.geometry), **numbers, "checksums": checksums}


class ShardWriter:
    """Call `place_rows`, then `sketch`; then take `shard` (in memory) or `seal` (in `folder`)."""

    def __init__(
        self,
        source: Source,
        geometry: Geometry,
        folder: Path | None,
        tag: str,
        *,
        copy: bool,
        workers: int,
        memory: int,
        progress: bool | None,
        name: str = "A",
        first_row: int = 0,
    ) -> None:
        self._source, self._folder, self._tag, self._copy = source, folder, tag, copy
        self._workers, self._memory, self._name, self._first = workers, memory, name, first_row
        self._arrays: dict[str, NDArray[Any]] = {}
        self._files: dict[str, ArrayFile] = {}
        self._origin: Origin | None = None
        self._rows_checksum = 0
        self._stack = ExitStack()
        # Work is counted in bytes moved; a table entry takes about as long as one.
        m, n = source.shape
        entries = m * geometry.basis_count * geometry.d
        total = copy * m * n * KINDS[source.kind].itemsize + entries
        total += entries * TABLE_BITS[geometry.dtype] // 8 if folder else 0
        self._bar = self._stack.enter_context(
            tqdm(
                total=total,
                desc="kerdock",
                bar_format="{l_bar}{bar}| {elapsed} so far, {remaining} left",
                disable=None if progress is None else not progress,
                delay=2 if progress is None else 0,
                smoothing=0.02,
            )
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    def _create(self, role: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        if self._folder is None:
            self._arrays[role] = np.empty(shape, dtype)
            return
        path = self._folder / file_name(self._tag, role)
        self._files[role] = self._stack.enter_context(ArrayFile.create(path, shape, dtype))
        self._arrays[role] = self._files[role].array()

    def _put(self, role: str, row: int, byte: int, block: Bytes) -> None:
        if self._folder:
            self._files[role].write(row, byte, block)
        else:
            height, width = block.shape
            _bytes(self._arrays[role])[row : row + height, byte : byte + width] = block

    def place_rows(self) -> NDArray[Any]:
        if not self._copy:
            self._origin, self._arrays["rows"] = _origin.refer_to(self._source)
            return self._arrays["rows"]
        self._create("rows", self._source.shape, KINDS[self._source.kind])
        for row, column, tile in self._source.tiles(self._memory):
            self._put("rows", row, column * tile.itemsize, _bytes(tile))
            self._bar.update(tile.nbytes)
        return self._arrays["rows"]

    def sketch(self, design: Design, bias: NDArray[np.float64] | None, seed: int) -> None:
        geometry, rows = design.geometry, self._arrays["rows"]
        for role, (shape, dtype) in geometry.shard_layout(len(rows), None, bias is not None).items():
            self._create(role, shape, dtype)
        radius, norms, residual_norms = self._write_table(design).T
        unit = float(radius.max()) or 1.0
        limit = FLOAT_LIMITS.get(geometry.dtype, math.inf)
        if not 1 / limit < unit <= max(unit, norms.max()) < limit:
            raise ValueError(
                f"{self._name} has rows of norm {norms.max():.3g}, beyond the range of a "
                f"{geometry.dtype} table; use an integer table or scale the matrix"
            )
        # The floor keeps every radius a normal float32; rows that small are within the slack.
        self._put("radius", 0, 0, _bytes(np.maximum(radius / unit, 1e-30).astype(np.float32)))
        if bias is not None:
            self._put("bias", 0, 0, _bytes(bias))
        self._summary = Summary(
            unit,
            float(norms.max()),
            float(np.mean(residual_norms / unit)) * unit,
            0.0 if bias is None else float(np.sum(bias / len(bias))),
            0.0 if bias is None else float(abs(bias).max()),
            *_orthonormal.measure(rows, self._source.kind, norms, seed, self._memory),
        )

    def _write_table(self, design: Design) -> NDArray[np.float64]:
        """Fill the table a strip of columns at a time; return three measures of each row."""
        geometry, view, rows = design.geometry, _core.DesignView(design), self._arrays["rows"]
        d, m, bits = geometry.d, len(rows), TABLE_BITS[geometry.dtype]
        each = _core.writer_bytes(d, 1)
        workers = max(1, min(self._workers, self._memory // 4 // each))
        group = max(1, min(geometry.basis_count, 8, self._memory // 4 // (each * workers)))
        firsts = range(0, geometry.basis_count, group)
        # Two strips are alive at once: one being filled, one being written.
        column_bytes = group * d * bits // 8 + geometry.rank * bits
        width = max(128, self._memory // 3 // column_bytes // 128 * 128)
        call = max(workers, CALL_ENTRIES // (128 * d * (group + 2))) * 128
        # An integer table needs a row's peak over all bases before any of them is rounded.
        rounds = (False, True) if geometry.quantised and len(firsts) > 1 else (True,)
        measures = np.zeros((m, 3))
        low_size = TABLE_BITS[geometry.low_dtype] // 8

        with self._background() as reading, self._background() as writing:
            for start in range(0, m, width):
                stop = min(m, start + width)
                for storing, first in ((storing, first) for storing in rounds for first in firsts):
                    count = min(group, geometry.basis_count - first)
                    places = {
                        "table": (first * d, count * d, start * bits // 8, -(-stop * bits // 8)),
                        "low": (0, geometry.rank, start * low_size, stop * low_size),
                    }
                    table, low = (self._strip(role, *place) for role, place in places.items())
                    for at in range(start, stop, call):
                        run = slice(at, min(stop, at + call))
                        if self._folder and first == 0 and storing == rounds[0]:
                            self._read_ahead(reading, run, call, stop, width)
                        _core.write_table(
                            view,
                            _bytes(rows[run]),
                            self._source.kind,
                            first,
                            count,
                            measures[run],
                            table[:, (at - start) * bits // 8 :] if storing else None,
                            low[:, (at - start) * low_size :],
                            workers,
                        )
                        self._require_finite(measures[run], at)
                        self._bar.update((run.stop - at) * count * d // len(rounds))
                    if storing and self._folder:
                        if geometry.rank and first == 0:
                            self._put("low", 0, start * low_size, low)
                        writing(self._put, "table", first * d, start * bits // 8, table)
        return measures
