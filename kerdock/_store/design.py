"""What all rows of a sketch share: the bases, the rotation, the rounding and the directions."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core import MAX_DIMENSION, fwht_in_place, sign_vectors
from .._numbers import streams

Layout = dict[str, tuple[tuple[int, ...], np.dtype[Any]]]

IDENTITY = -1
MAX_COLUMNS = MAX_DIMENSION
MAX_ROWS = 2**40
PURSUIT_BASES = 8  # as in _search/types.pxd; only these need dither of their own
TABLE_BITS = {"int4": 4, "int8": 8, "float32": 32, "float64": 64}


def kerdock_dimension(n: int) -> int:
    return int(4 ** max(1, ((n - 1).bit_length() + 1) // 2))


def _transformed(vector: NDArray[np.float64]) -> NDArray[np.float64]:
    fwht_in_place(result := vector.copy())
    return result


@dataclass(frozen=True)
class Geometry:
    """The numbers that fix the shape of every array."""

    n: int
    basis_count: int
    dtype: str
    rotated: bool
    rank: int

    @property
    def whole(self) -> bool:
        """Is this the paper's design, identity basis and all?"""
        return self.basis_count > kerdock_dimension(self.n) // 2

    @property
    def d(self) -> int:
        return kerdock_dimension(self.n) if self.whole else max(4, 1 << (self.n - 1).bit_length())

    @property
    def quantised(self) -> bool:
        return self.dtype.startswith("int")

    @property
    def low_dtype(self) -> str:
        return "int8" if self.quantised else self.dtype

    def layout(self) -> Layout:
        dithered = min(self.basis_count, PURSUIT_BASES) * self.d + self.rank
        layout: Layout = {"bases": ((self.basis_count,), np.dtype("<i4"))}
        if self.quantised:
            layout["dither"] = ((dithered,), np.dtype("<f4"))
        if self.rotated:
            layout["rotation"] = ((3, self.d), np.dtype("i1"))
        if self.rank:
            layout["directions"] = ((self.rank, self.n), np.dtype("<f4"))
            layout["low_scale"] = ((2, self.rank), np.dtype("<f8"))
        return layout

    def shard_layout(
        self, m: int, row_dtype: np.dtype[Any] | None, bias: bool, bits: bool = False
    ) -> Layout:
        """With no `row_dtype`, the rows are not among the shard's own arrays.

        The bit table, for orthonormal rows, holds the signs of their rotated entries.
        """
        packed = self.dtype == "int4"
        table_shape = (self.basis_count * self.d, (m + 1) // 2 if packed else m)
        layout: Layout = {
            "table": (table_shape, np.dtype("u1" if packed else self.dtype)),
            "radius": ((m,), np.dtype("<f4")),
        }
        if row_dtype is not None:
            layout["rows"] = ((m, self.n), row_dtype)
        if self.rank:
            layout["low"] = ((self.rank, m), np.dtype(self.low_dtype))
        if bias:
            layout["bias"] = ((m,), np.dtype("<f8"))
        if bits and self.rotated:
            layout["bits"] = ((self.d, (m + 7) // 8), np.dtype("u1"))
        return layout


@dataclass(frozen=True, eq=False)
class Design:
    """A geometry with its arrays, by their names in `Geometry.layout`."""

    geometry: Geometry
    arrays: dict[str, NDArray[Any]]
    step: float  # one code of an integer table, in units of a row's radius
    sample_queries: int

    @classmethod
    def draw(
        cls, geometry: Geometry, low_rank: dict[str, NDArray[Any]], sample_queries: int, seed: int
    ) -> "Design":
        rng = streams.generator(seed, "design")
        layout, available = geometry.layout(), kerdock_dimension(geometry.n) // 2
        rotation = rng.choice(np.array([-1, 1], np.int8), (3, geometry.d))
        if geometry.whole:
            bases = np.append(np.arange(available), IDENTITY)
        else:
            bases = rng.choice(available, geometry.basis_count, replace=False)
        arrays = {"bases": bases.astype(np.int32), **low_rank}
        if geometry.rotated:
            arrays["rotation"] = rotation
        step = 1.0
        if geometry.quantised:
            arrays["dither"] = rng.random(layout["dither"][0], np.float32)
            # A rotated row's entries are nearly normal, and nine rows in ten peak below this.
            peak = math.sqrt(2 * math.log(geometry.basis_count * geometry.d)) + 0.1
            step = peak / (7.5 if geometry.dtype == "int4" else 127)
        return cls(geometry, arrays, step, sample_queries)

    def faults(self) -> list[str]:
        """The arrays whose values the compiled code could not use safely."""
        arrays, available = self.arrays, kerdock_dimension(self.geometry.n) // 2
        kerdock = arrays["bases"][:available]
        sound = {
            "bases": ((kerdock >= 0) & (kerdock < available)).all()
            and (arrays["bases"][available:] == IDENTITY).all()
        }
        if self.geometry.rotated:
            sound["rotation"] = (abs(arrays["rotation"]) == 1).all()
        if self.geometry.quantised:
            sound["dither"] = ((arrays["dither"] >= 0) & (arrays["dither"] < 1)).all()
        if self.geometry.rank:
            directions, low_scale = arrays["directions"], arrays["low_scale"]
            sound["directions"] = (abs(directions) <= 1.001).all() and np.allclose(
                directions @ directions.T, np.eye(len(directions)), atol=1e-3
            )
            sound["low_scale"] = np.isfinite(low_scale).all() and (low_scale[1] > 0).all()
        return [name for name, fine in sound.items() if not fine]

    def vector(self, row: int) -> NDArray[np.float64]:
        """The vector s whose product with A is this row of the table."""
        d, arrays = self.geometry.d, self.arrays
        position, walsh = divmod(row, d)
        vector = np.zeros(d)
        vector[walsh] = 1
        if arrays["bases"][position] == IDENTITY:
            vector *= math.sqrt(d)
        else:
            vector = _transformed(vector) * sign_vectors(d, arrays["bases"][position:][:1])[0]
        if self.geometry.rotated:
            first, second, last = arrays["rotation"]
            vector = first * _transformed(second * _transformed(last * vector)) / d
        vector = vector[: self.geometry.n]
        if self.geometry.rank:
            vector -= arrays["directions"] @ vector @ arrays["directions"]
        return vector
