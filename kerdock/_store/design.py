"""What all rows of a sketch share: the bases, the rotation, the rounding and the directions."""

import math
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np
from numpy.typing import NDArray

from .._core import MAX_DIMENSION, fwht_in_place, sign_vectors
from .._numbers import KINDS, streams

Layout = dict[str, tuple[tuple[int, ...], np.dtype[Any]]]

BIAS_ROLES = ("bias", "imaginary_bias")
FILTERED_ROWS = 512  # a smaller shard would gain nothing from having `excess`
IDENTITY = -1
LEVELS = 32  # of a profile's tails; as in _search/types.pxd
MAX_COLUMNS = MAX_DIMENSION
MAX_ROWS = 2**40
METRICS = ("dot", "cosine", "euclidean")  # in the order of _search/types.pxd
# The arrays that a metric adds to every shard.
METRIC_ROLES = {"dot": set(), "cosine": {"inverse_norm"}, "euclidean": {"bias", "rounded_bias"}}
MIN_DIMENSION = 64  # that the bound's proof needs; as in _search/margins.pxd
PURSUIT_BASES = 8  # Greedy uses only the first so many, so only they need dither of their own
TABLE_BITS = {"int4": 4, "int8": 8, "float32": 32, "float64": 64}

# From tools/simulate_misses.py, by d: the rounds of the fast rotation that keep the miss rate down
# to the least that was measured, and the rates that older stores keep with fewer rounds.
AMPLE_ROUNDS = {64: 6, 128: 4, 256: 3, 512: 3, 1024: 3}
LEAST_MEASURED_RATE = 1e-9
RATES_WITH_FEWER_ROUNDS = {(64, 5): 1e-8, (256, 2): 1e-4, (512, 2): 1e-6, (1024, 2): 1e-7}


def kerdock_dimension(n: int) -> int:
    return int(4 ** max(1, ((n - 1).bit_length() + 1) // 2))


def _transformed(vector: NDArray[np.float64]) -> NDArray[np.float64]:
    fwht_in_place(result := vector.copy())
    return result


class Profile(TypedDict):
    """How the values of typical queries are distributed, as docs/store-format.md defines it.

    It only steers the plan: any numbers give right answers.
    """

    above: list[float]
    below: list[float]
    spread: float
    radius: float
    rest_share: float
    guessed: bool


@dataclass(frozen=True)
class Geometry:
    """The numbers that fix the shape of every array."""

    n: int  # the real numbers in a row
    basis_count: int
    dtype: str
    rotated: bool
    rank: int
    complex: bool = False
    rounds: int = 2  # of the fast rotation
    uniform: bool = False  # a uniformly random rotation comes before that
    metric: str = "dot"

    @property
    def metric_number(self) -> int:
        return METRICS.index(self.metric)

    @property
    def columns(self) -> int:
        return self.n // 2 if self.complex else self.n

    @property
    def whole(self) -> bool:
        """Is this the paper's design, identity basis and all?"""
        return self.basis_count > kerdock_dimension(self.n) // 2

    @property
    def inner(self) -> int:
        """The dimension in which the rows are rotated. A uniform rotation pads narrow ones."""
        return max(self.n, MIN_DIMENSION) if self.uniform and not self.whole else self.n

    @property
    def d(self) -> int:
        inner = self.inner
        return kerdock_dimension(inner) if self.whole else max(4, 1 << (inner - 1).bit_length())

    @property
    def ample_rounds(self) -> int:
        """The rounds of rotation that make errors nearly normal, even for very sparse vectors."""
        if self.uniform or self.n < MIN_DIMENSION:
            return 2
        return AMPLE_ROUNDS.get(self.d, 2)

    @property
    def least_miss_rate(self) -> float:
        """Down to this, `Greedy` has been measured to keep its promise; 0 if that is proved.

        In too few dimensions it computes every row, and so misses nothing.
        """
        if self.uniform or self.n < MIN_DIMENSION:
            return 0.0
        if self.rounds >= self.ample_rounds:
            return LEAST_MEASURED_RATE
        return RATES_WITH_FEWER_ROUNDS.get((self.d, self.rounds), 1e-3)

    @property
    def quantised(self) -> bool:
        return self.dtype.startswith("int")

    @property
    def low_dtype(self) -> str:
        return "int8" if self.quantised else self.dtype

    @property
    def table_bits(self) -> int:
        return TABLE_BITS[self.dtype]

    @property
    def low_bits(self) -> int:
        return TABLE_BITS[self.low_dtype]

    @property
    def pursuit_bases(self) -> int:
        return min(self.basis_count - self.whole, PURSUIT_BASES)

    @property
    def dither_period(self) -> int:
        return min(self.basis_count, PURSUIT_BASES) * self.d

    @property
    def step(self) -> float:
        """The size of one code in a new design. Nine rows in ten fit it with no larger radius."""
        peak = math.sqrt(2 * math.log(self.basis_count * self.d)) + 0.1
        return peak / (7.5 if self.dtype == "int4" else 127) if self.quantised else 1.0

    @property
    def screen_bytes(self) -> int:
        """The bytes of a screen's row, padded to whole cache lines; 0 if there is no screen."""
        used = 2 * -(-self.n // 4) + 2 * self.rank + 4
        return -(-used // 64) * 64 * (self.quantised and self.rotated and self.n >= MIN_DIMENSION)

    def stored_kind(self, kind: str) -> str:
        """Real rows join complex ones as complex numbers that hold them exactly."""
        if kind.startswith("complex") and not self.complex:
            raise TypeError("the store's rows are real, and these are complex; build it as complex")
        if not self.complex:
            return kind
        return np.result_type(KINDS[kind], np.complex64).name

    def require_bias_allowed(self, bias: object) -> None:
        if bias is not None and self.metric != "dot":
            raise ValueError(
                f'a bias has no meaning with metric="{self.metric}"; leave it out, '
                'or build with metric="dot"'
            )

    def require_real(self, what: str) -> None:
        """Call this with complex numbers: it refuses them if there is a metric."""
        if self.metric != "dot":
            raise ValueError(
                f'metric="{self.metric}" needs real numbers, and {what} are complex; give each '
                "entry as two real columns, as z.view(z.real.dtype) does"
            )

    def layout(self) -> Layout:
        layout: Layout = {"bases": ((self.basis_count,), np.dtype("<i4"))}
        if self.quantised:
            layout["dither"] = ((self.dither_period + self.rank,), np.dtype("<f4"))
        if self.rotated:
            layout["rotation"] = ((self.rounds + 1, self.d), np.dtype("i1"))
        if self.uniform:
            layout["uniform"] = ((self.inner, self.n), np.dtype("<f4"))
        if self.metric == "euclidean":
            layout["mean"] = ((self.n,), np.dtype("<f8"))
        if self.rank:
            layout["directions"] = ((self.rank, self.n), np.dtype("<f4"))
            layout["low_scale"] = ((2, self.rank), np.dtype("<f8"))
        return layout

    def possible_layout(self, m: int, row_dtype: np.dtype[Any] | None) -> Layout:
        """Every array that a shard may have. With no `row_dtype`, the rows are not its own."""
        packed = self.dtype == "int4"
        table_shape = (self.basis_count * self.d, (m + 1) // 2 if packed else m)
        layout: Layout = {
            "table": (table_shape, np.dtype("u1" if packed else self.dtype)),
            "radius": ((m,), np.dtype("<f4")),
            "bias": ((m,), np.dtype("<f8")),
            "imaginary_bias": ((m,), np.dtype("<f8")),
            "rounded_bias": ((m,), np.dtype("<f4")),
            "ids": ((m,), np.dtype("<i8")),
        }
        if packed:
            layout["excess"] = (((m + 1) // 2,), np.dtype("u1"))
        if self.metric == "cosine":
            layout["inverse_norm"] = ((m,), np.dtype("<f8"))
        if row_dtype is not None:
            layout["rows"] = ((m, self.columns), row_dtype)
        if self.rank:
            layout["low"] = ((self.rank, m), np.dtype(self.low_dtype))
        if self.rank and self.quantised:
            layout["quads"] = ((-(-self.rank // 4), 4 * m), np.dtype("u1"))
        if self.screen_bytes:
            layout["screen"] = ((m * self.screen_bytes,), np.dtype("u1"))
        if self.rotated:
            layout["bits"] = ((self.d, (m + 7) // 8), np.dtype("u1"))
        return layout

    def shard_layout(
        self, m: int, row_dtype: np.dtype[Any] | None, bias: int, bits: bool = False
    ) -> Layout:
        """The arrays of a new shard, whose bias has so many parts."""
        roles = {"table", "radius", "rows", "screen", "quads" if self.quantised else "low"}
        roles |= {*BIAS_ROLES[:bias], *["rounded_bias"] * bias, *["bits"] * bits}
        roles |= METRIC_ROLES[self.metric]
        if "bias" not in roles and m >= FILTERED_ROWS:
            roles.add("excess")
        layout = self.possible_layout(m, row_dtype)
        return {role: layout[role] for role in layout if role in roles}


@dataclass(frozen=True, eq=False)
class Design:
    """A geometry with its arrays, by their names in `Geometry.layout`."""

    NUMBERS = ("step", "sample_queries", "profile")  # as a manifest lists them

    geometry: Geometry
    arrays: dict[str, NDArray[Any]]
    step: float  # one code of an integer table, in units of a row's radius
    sample_queries: int
    profile: Profile | None = None

    @property
    def mean(self) -> NDArray[np.float64]:
        """What is subtracted from every row and query: zeros, unless the metric is Euclidean."""
        return self.arrays["mean"] if "mean" in self.arrays else np.zeros(self.geometry.n)

    def default_profile(self) -> Profile:
        """The profile of a design that has learnt none: evenly spread rows, with logistic tails."""
        tail = [math.log(2.0**level - 1) for level in range(1, LEVELS + 1)]
        return Profile(
            above=tail,
            below=tail,
            spread=0.6 / math.sqrt(self.geometry.n),
            radius=1.0,
            rest_share=0.5 if self.geometry.rank else 1.0,
            guessed=True,
        )

    @classmethod
    def draw(
        cls, geometry: Geometry, fitted: dict[str, NDArray[Any]], sample_queries: int, seed: int
    ) -> "Design":
        rng = streams.generator(seed, "design")
        layout, available = geometry.layout(), kerdock_dimension(geometry.inner) // 2
        rotation = rng.choice(np.array([-1, 1], np.int8), (geometry.rounds + 1, geometry.d))
        if geometry.whole:
            bases = np.append(np.arange(available), IDENTITY)
        else:
            bases = rng.choice(available, geometry.basis_count, replace=False)
        arrays = {"bases": bases.astype(np.int32), **fitted}
        if geometry.rotated:
            arrays["rotation"] = rotation
        if geometry.uniform:
            arrays["uniform"] = _uniform_rotation(geometry, streams.generator(seed, "uniform"))
        if geometry.quantised:
            arrays["dither"] = rng.random(layout["dither"][0], np.float32)
        return cls(geometry, arrays, geometry.step, sample_queries)

    def faults(self) -> list[str]:
        """The arrays whose values the compiled code could not use safely."""
        arrays, available = self.arrays, kerdock_dimension(self.geometry.inner) // 2
        kerdock = arrays["bases"][:available]
        sound = {
            "bases": ((kerdock >= 0) & (kerdock < available)).all()
            and (arrays["bases"][available:] == IDENTITY).all()
        }
        if self.geometry.rotated:
            sound["rotation"] = (abs(arrays["rotation"]) == 1).all()
        if self.geometry.uniform:
            turn, vector = arrays["uniform"], np.cos(np.arange(self.geometry.n, dtype=np.float32))
            sound["uniform"] = -1.001 <= turn.min() <= turn.max() <= 1.001 and np.allclose(
                turn @ vector @ turn, vector, atol=1e-3
            )
        if self.geometry.quantised:
            sound["dither"] = ((arrays["dither"] >= 0) & (arrays["dither"] < 1)).all()
        if "mean" in arrays:
            sound["mean"] = np.isfinite(arrays["mean"]).all()
        if self.geometry.rank:
            directions, low_scale = arrays["directions"], arrays["low_scale"]
            sound["directions"] = (abs(directions) <= 1.001).all() and np.allclose(
                directions @ directions.T, np.eye(len(directions)), atol=1e-3
            )
            sound["low_scale"] = np.isfinite(low_scale).all() and (low_scale[1] > 0).all()
        return [name for name, fine in sound.items() if not fine]

    def vectors(self, position: int, walsh: NDArray[np.int64]) -> NDArray[np.float64]:
        """These vectors of the basis at this position, as the real numbers of a row meet them."""
        geometry, arrays, d = self.geometry, self.arrays, self.geometry.d
        vectors = (np.arange(d) == walsh[:, None]).astype(float)
        if arrays["bases"][position] == IDENTITY:
            vectors *= math.sqrt(d)
        else:
            vectors = _transformed(vectors) * sign_vectors(d, arrays["bases"][position:][:1])
        if geometry.rotated:
            for signs in arrays["rotation"][:0:-1]:
                vectors = _transformed(signs * vectors)
            vectors *= arrays["rotation"][0] / d ** (geometry.rounds / 2)
        vectors = vectors[:, : geometry.inner]
        if geometry.uniform:
            vectors = vectors @ arrays["uniform"]
        if geometry.rank:
            vectors -= vectors @ arrays["directions"].T @ arrays["directions"]
        return np.asarray(vectors)

    def vector(self, row: int) -> NDArray[Any]:
        """The vector s whose product with A has this row of the table as its real part."""
        position, walsh = divmod(row, self.geometry.d)
        vector = self.vectors(position, np.array([walsh])).ravel()
        return vector.view(complex).conj() if self.geometry.complex else vector


def _uniform_rotation(geometry: Geometry, rng: np.random.Generator) -> NDArray[np.float32]:
    """Orthonormal columns, uniformly distributed. LAPACK's own choice of their signs is not."""
    q, r = np.linalg.qr(rng.standard_normal((geometry.inner, geometry.n)))
    q *= np.copysign(1, np.diag(r))
    return np.ascontiguousarray(q, np.float32)
