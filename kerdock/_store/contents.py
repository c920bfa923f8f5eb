"""A sketch's arrays, wherever they are kept."""

import os
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .design import Design

FEW_SHARDS = 32
SHARD_ROWS = 400  # a shard costs a query about as much as so many more rows
WASTE = 0.1  # the share of a query's time that is worth a compaction
FEW_ROWS = 2048  # a store of fewer rows is quick with any design
GROWTH = 4  # a store outgrows its design at this multiple of the rows that it was fitted to
MISFIT = 1.5  # an appended shard is a misfit at this multiple of the first shard's `inflation`
DASK_TAG_DIGITS = 32


def value_type(kinds: set[str], complex_store: bool, x_type: np.dtype[Any]) -> np.dtype[Any]:
    """The type of an answer's values. A store is complex if its rows or any shard's bias are."""
    wide = bool(kinds & {"float64", "complex128"})
    if complex_store or x_type.kind == "c":
        return np.dtype("c16" if wide else "c8")
    return np.dtype("f8" if wide else "f4")


def too_many_shards(heights: Sequence[int]) -> bool:
    return len(heights) > FEW_SHARDS and len(heights) * SHARD_ROWS > WASTE * sum(heights)


@dataclass(frozen=True)
class Summary:
    """What a query needs to know of a shard's rows as a whole."""

    unit: float  # the largest radius, by which all are divided
    max_norm: float
    mean_norm: float  # without the low-rank part
    mean_bias: float
    peak_bias: float
    row_norm: float  # the common norm of orthogonal rows, or 0
    defect: float  # for those, a bound on each row of AA' / row_norm^2 - I


class Origin:
    """The user's own file of rows, held open to notice when it changes."""

    def __init__(self, path: Path, descriptor: int) -> None:
        weakref.finalize(self, os.close, descriptor)
        status = os.fstat(descriptor)
        self.path, self.descriptor = path, descriptor
        self.size, self.modified = status.st_size, status.st_mtime_ns

    def has_changed(self) -> bool:
        status = os.fstat(self.descriptor)
        return (status.st_size, status.st_mtime_ns) != (self.size, self.modified)


@dataclass(frozen=True, eq=False)
class Shard:
    """A run of A's indices, with the rows that are stored for them and their part of the table.

    Without "ids" among its arrays, every index has a row. With them, the stored rows have those
    indices, counted from the shard's first, and the others were removed. The user's own file
    still has a row for every index.
    """

    kind: str
    arrays: dict[str, NDArray[Any]]  # by their names in `Geometry.possible_layout`
    summary: Summary
    scattered: dict[str, NDArray[Any]]  # on disk: those read here and there, without read-ahead
    origin: Origin | None = None
    dropped: int = 0  # the indices that have no stored row

    @property
    def m(self) -> int:
        return len(self.arrays["radius"])

    @property
    def span(self) -> int:
        return self.m + self.dropped

    @property
    def rows(self) -> NDArray[Any]:
        return self.arrays["rows"]

    @property
    def bias(self) -> NDArray[np.float64] | None:
        return self.arrays.get("bias")

    @property
    def inflation(self) -> float:
        """Its rows' mean radius, over their mean norm without the low-rank part.

        It is near 1 for rows like those that the design was fitted to. A row whose low-rank part
        lies far from theirs needs a larger radius, and its estimates are that much less exact.
        """
        sample = self.arrays["radius"][:: 1 + self.m // 1024].tolist()
        norm = self.summary.mean_norm / self.summary.unit
        return float(sum(sample) / len(sample) / norm) if norm else 1.0

    def bias_at(self, positions: NDArray[np.int64]) -> NDArray[Any]:
        """The bias of these stored rows: zeros if there is none, and complex if it has to be."""
        bias = np.zeros(len(positions)) if self.bias is None else self.bias[positions]
        imaginary = self.arrays.get("imaginary_bias")
        return bias if imaginary is None else bias + 1j * imaginary[positions]

    @property
    def table_bytes(self) -> int:
        return sum(self.arrays[role].nbytes for role in ("table", "bits") if role in self.arrays)


@dataclass(frozen=True, eq=False)
class Contents:
    design: Design
    shards: tuple[Shard, ...]
    path: Path | None = None
    manifest: dict[str, Any] | None = None
    removed: NDArray[np.int64] | None = None  # indices of rows that are stored but removed
    wide_values: bool = False  # a metric's values are float64, whatever the rows are

    @property
    def shape(self) -> tuple[int, int]:
        return sum(shard.span for shard in self.shards), self.design.geometry.columns

    @property
    def orthonormal(self) -> bool:
        """Nothing is known of the angles between the rows of different shards."""
        return len(self.shards) == 1 and self.shards[0].summary.row_norm > 0

    @property
    def biased(self) -> bool:
        """Did the user give a bias? The Euclidean metric has one of its own."""
        plain = self.design.geometry.metric == "dot"
        return plain and any(shard.bias is not None for shard in self.shards)

    @property
    def origin(self) -> Origin | None:
        """Only the first shard can have its rows in the user's own file."""
        return self.shards[0].origin if self.shards else None

    @property
    def fitted_shards(self) -> int:
        """How many of the first shards the design was fitted to. The others were appended."""
        if self.manifest is None:
            return len(self.shards)
        from_dask = sum(len(shard["tag"]) == DASK_TAG_DIGITS for shard in self.manifest["shards"])
        return int(self.manifest["design"].get("fitted_shards", from_dask or 1))

    @property
    def fitted_rows(self) -> int:
        return sum(shard.m for shard in self.shards[: self.fitted_shards])

    @property
    def outgrown(self) -> bool:
        """Were so many rows appended, or such different ones, that a new design would be faster?"""
        stored = sum(shard.m for shard in self.shards)
        if stored < FEW_ROWS or stored - self.fitted_rows <= WASTE * stored:
            return False
        if stored >= GROWTH * self.fitted_rows:
            return True
        limit, appended = MISFIT * self.shards[0].inflation, self.shards[self.fitted_shards :]
        return sum(shard.m for shard in appended if shard.inflation > limit) > WASTE * stored

    def holds(self, indices: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Which of these ascending indices have not been removed."""
        found = np.isin(indices, () if self.removed is None else self.removed, invert=True)
        first = 0
        for shard in self.shards:
            if shard.dropped:
                among = slice(*np.searchsorted(indices, [first, first + shard.span]))
                ids, wanted = shard.arrays["ids"], indices[among] - first
                found[among] &= ids.take(np.searchsorted(ids, wanted), mode="clip") == wanted
            first += shard.span
        return found

    def reasons_to_compact(self) -> list[str]:
        heights = [shard.m for shard in self.shards]
        removed = 0 if self.removed is None else len(self.removed)
        unscreened = sum(shard.m for shard in self.shards if "screen" not in shard.arrays)
        reasons = {
            f"it has {len(heights)} shards": too_many_shards(heights),
            f"{removed} removed rows are still stored": removed > max(1, WASTE * sum(heights)),
            f"it has outgrown the design that was fitted to {self.fitted_rows} rows": self.outgrown,
            "it has rows in format 1": self.design.geometry.screen_bytes and unscreened,
        }
        return [reason for reason, holds in reasons.items() if holds]

    def value_type(self, x_type: np.dtype[Any]) -> np.dtype[Any]:
        """The type of the answers to queries of this type."""
        kinds = {"float64" if self.wide_values else shard.kind for shard in self.shards}
        complex_bias = any("imaginary_bias" in shard.arrays for shard in self.shards)
        return value_type(kinds, self.design.geometry.complex or complex_bias, x_type)

    def describe(self) -> dict[str, Any]:
        geometry, shards = self.design.geometry, self.shards
        return {
            "format_version": self.manifest and self.manifest["version"],
            "shape": self.shape,
            "metric": geometry.metric,
            "row_dtype": ", ".join(dict.fromkeys(shard.kind for shard in shards)) or None,
            "table_dtype": geometry.dtype,
            "bases": "all" if geometry.whole else geometry.basis_count,
            "rotated": geometry.rotated,
            "least_miss_rate": geometry.least_miss_rate if geometry.rotated else None,
            "rank": geometry.rank,
            "sample_queries": self.design.sample_queries,
            "bias": self.biased,
            "orthonormal": self.orthonormal,
            "shards": len(shards),
            "removed_rows": sum(shard.dropped for shard in shards)
            + (0 if self.removed is None else len(self.removed)),
            "reasons_to_compact": self.reasons_to_compact(),
            "table_bytes": sum(shard.table_bytes for shard in shards),
            "rows_bytes": sum(shard.rows.nbytes for shard in shards),
            "rows_file": self.origin and str(self.origin.path),
        }
