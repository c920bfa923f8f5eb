"""Writes one shard, to memory or to a folder, in bounded working memory.

The rows are first put in row-major order, unless the user's own file has them so. All later
passes read them from there, so the input is read once.
"""

import math
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .._inputs import Source
from .._machine import default_floats, progress_bar
from .._numbers import KINDS, checks, floats_of
from .._store import (
    BIAS_ROLES,
    Design,
    Geometry,
    Origin,
    Record,
    Shard,
    Summary,
    arrayfile,
    checksums,
    manifests,
    origins,
)
from . import orthonormal
from .options import Options
from .placing import Placed, centred_bias, inverse_norms
from .strips import as_bytes, fill_table
from .targets import DiskTarget, MemoryTarget

# The largest row norms, and the reciprocal of the smallest, that a float table can sum safely.
FLOAT_LIMITS = {"float32": 1e25, "float64": 1e290}


@dataclass(frozen=True)
class Resources:
    workers: int
    memory: int
    progress: bool | None


def _write_arrays(folder: Path, tag: str, arrays: dict[str, NDArray[Any]]) -> dict[str, int]:
    sums = {role: checksums.checksum(array) for role, array in arrays.items()}
    for role, array in arrays.items():
        path = folder / manifests.file_name(tag, role)
        with arrayfile.ArrayFile.create(path, array.shape, array.dtype) as file:
            file.write(0, 0, as_bytes(array))
            file.seal(sums[role])
    return sums


def write_design(folder: Path, tag: str, design: Design, options: Options) -> Record:
    """Write the design, and return its record, with the `options` that a compaction needs."""
    return {
        "tag": tag,
        **asdict(design.geometry),
        **{key: getattr(design, key) for key in Design.NUMBERS},
        "seed": options.seed,
        "default_bases": options.default_bases,
        "default_rank": options.rank is None,
        "rotate": options.rotate,
        "checksums": _write_arrays(folder, tag, design.arrays),
    }


def write_removed(folder: Path, tag: str, indices: NDArray[np.int64]) -> Record:
    sums = _write_arrays(folder, tag, {"removed": indices})
    return {"tag": tag, "count": len(indices), "checksums": sums}


def bias_arrays(bias: NDArray[Any] | None) -> dict[str, NDArray[Any]]:
    """The arrays that hold this bias, by their roles in a shard."""
    if bias is None:
        return {}
    parts = (bias.real, bias.imag) if bias.dtype.kind == "c" else (bias,)
    return dict(zip(BIAS_ROLES, parts, strict=False))


class ShardWriter:
    """Call `place_rows` or `borrow_rows`, perhaps `test_orthonormal`, and `sketch`.

    Then take `shard` (in memory) or `seal` (in a folder). Errors count rows from `first_row`.
    """

    def __init__(
        self,
        source: Source,
        resources: Resources,
        folder: Path | None = None,
        tag: str = "",
        first_row: int = 0,
    ) -> None:
        self._source, self._resources, self._tag, self._first = source, resources, tag, first_row
        self._origin: Origin | None = None
        self._kind, self._borrowed = source.kind, False
        self._stack = ExitStack()
        self._stack.enter_context(default_floats())
        self._bar = self._stack.enter_context(progress_bar(resources.progress))
        self._target: DiskTarget | MemoryTarget = (
            DiskTarget(folder, tag, self._stack, resources.workers > 1)
            if folder
            else MemoryTarget(self._stack, resources.workers)
        )
        self._share_left = 1.0
        self._row_norm = self._defect = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    def _advance(self, share: float) -> None:
        self._bar.update(max(0.0, min(share, 1 - self._bar.n)))

    def place_rows(self, geometry: Geometry, copy: bool = True) -> NDArray[Any]:
        source, target = self._source, self._target
        if not copy and source.file is None and (view := source.view) is not None:
            target.arrays["rows"] = view
            return view
        if not copy:
            self._origin, target.arrays["rows"] = origins.refer_to(source)
            return target.arrays["rows"]
        self._kind = geometry.stored_kind(source.kind)
        target.create("rows", source.shape, KINDS[self._kind])
        rows = target.arrays["rows"]
        # A table entry takes about as long to make as a byte to copy.
        share = rows.nbytes / (rows.nbytes + len(rows) * geometry.basis_count * geometry.d)
        for row, column, tile in source.tiles(self._resources.memory):
            if self._kind != source.kind:
                tile = floats_of(tile, source.kind, np.float64).astype(rows.dtype)
            target.put("rows", row, column * tile.itemsize, as_bytes(tile))
            self._advance(share * tile.size / rows.size)
        self._share_left -= share
        return rows

    def borrow_rows(self, rows: Any) -> None:
        """Read them from what is indexed like an array. The caller knows where they are kept."""
        self._target.arrays["rows"], self._borrowed = rows, True

    def test_orthonormal(self, options: Options) -> bool:
        """Worth asking of a shard that may be alone in its store; if so, it gets a bit table."""
        if options.geometry.metric != "dot":  # peeling subtracts stored rows, not placed ones
            return False
        rows, kind, seed = self._target.arrays["rows"], self._kind, options.seed
        self._row_norm, self._defect = orthonormal.measure(rows, kind, seed, self._resources.memory)
        return self._row_norm > 0

    def sketch(
        self, design: Design, bias: NDArray[Any] | None, ids: NDArray[np.int64] | None = None
    ) -> None:
        """With a metric, `bias` is ignored: the rows determine it."""
        geometry, target, kind = design.geometry, self._target, self._kind
        rows: Any = target.arrays["rows"]
        if geometry.metric != "dot":
            rows, kind = Placed(rows, kind, geometry.metric, design.mean), Placed.kind
        workers, memory = self._resources.workers, self._resources.memory
        layouts = geometry.shard_layout(len(rows), None, len(bias_arrays(bias)), self._row_norm > 0)
        for role, layout in layouts.items():
            target.create(role, *layout)
        measures, lengths = np.zeros((len(rows), 3)), np.zeros(len(rows))
        for run, share in fill_table(design, rows, kind, measures, target, workers, memory):
            self._require_finite(measures[run], run.start)
            if geometry.metric == "cosine":  # while these rows are still in memory
                lengths[run] = rows.lengths(run)
            self._advance(share * self._share_left)
        radius, norms, residual_norms = measures.T
        unit, longest = float(radius.max()) or 1.0, float(norms.max())
        limit = FLOAT_LIMITS.get(geometry.dtype, math.inf)
        if not 1 / limit < unit <= max(unit, longest) < limit:
            raise ValueError(
                f"{self._source.name} has rows of norm {longest:.3g}, beyond the range of a "
                f"{geometry.dtype} table; use an integer table or scale the matrix"
            )
        # The floor keeps every radius a normal float32; rows that small are within the slack.
        target.put("radius", 0, 0, as_bytes(np.maximum((radius / unit).astype(np.float32), 1e-30)))
        if "excess" in layouts:
            target.put("excess", 0, 0, as_bytes(_excess(measures, longest or 1)))
        if geometry.metric == "cosine":
            target.put("inverse_norm", 0, 0, as_bytes(inverse_norms(lengths, self._kind)))
        if geometry.metric == "euclidean":
            bias = centred_bias(norms)
        offsets = bias_arrays(bias)
        peak_bias = 0.0 if bias is None else float(abs(bias).max())
        if offsets:
            offsets["rounded_bias"] = (offsets["bias"] / (peak_bias or 1)).astype(np.float32)
        for role, part in offsets.items():
            target.put(role, 0, 0, as_bytes(np.ascontiguousarray(part)))
        if ids is not None:
            target.create("ids", ids.shape, ids.dtype)
            target.put("ids", 0, 0, as_bytes(ids))
        self._summary = Summary(
            unit,
            longest,
            float(np.mean(residual_norms / (longest or 1))) * longest,
            0.0 if bias is None else float(np.sum(bias.real / len(bias))),
            peak_bias,
            self._row_norm,
            self._defect,
        )

    def _require_finite(self, measures: NDArray[np.float64], start: int) -> None:
        if np.isfinite(measures).all():
            return
        row, source = start + int(np.isfinite(measures).all(axis=1).argmin()), self._source
        values = self._target.arrays["rows"][row : row + 1]
        if values.dtype.kind != "c":
            values = floats_of(values, self._kind, np.float64)
        checks.require_finite(values, source.name, self._first + row)
        raise ValueError(
            f"row {self._first + row} of {source.name} is too large: its norm is near the limit "
            "of float64; scale the matrix down"
        )

    def shard(self) -> Shard:
        for array in self._target.arrays.values():
            array.flags.writeable = False
        return Shard(self._kind, self._target.arrays, self._summary, {}, self._origin)

    def seal(self, store: Path) -> Record:
        """The shard's entry in the manifest of the store that will be at this path."""
        assert isinstance(self._target, DiskTarget)
        sums, source, origin = self._target.seal(), self._source, None
        if self._origin and source.file:
            size = self._target.arrays["rows"].nbytes
            origin = origins.describe(self._origin, source.file[1], size, sums.pop("rows"), store)
        elif self._borrowed:
            del sums["rows"]
        return {
            "tag": self._tag,
            "m": source.shape[0],
            "kind": self._kind,
            **asdict(self._summary),
            "origin": origin,
            "checksums": sums,
        }


def _excess(measures: NDArray[np.float64], longest: float) -> NDArray[np.uint8]:
    """How far each radius exceeds the room that its row's low-rank part leaves within `longest`."""
    radius, norms, residual_norms = (column / longest for column in measures.T)
    room = np.sqrt(1 + 1e-3 - norms**2 + residual_norms**2)
    codes = np.zeros(len(room) + len(room) % 2, np.uint8)
    codes[: len(room)] = np.ceil(15 * np.sqrt(1 - room / np.maximum(radius, room)))
    return np.asarray(codes[::2] | codes[1::2] << 4, np.uint8)
