"""The two ways to estimate Ax from the table."""

import math
import secrets
from dataclasses import KW_ONLY, dataclass

from .._numbers import checks
from .._store import kerdock_dimension

# As the compiled query takes them: miss_rate, sparsity, batch_size, batches, oversample, seed.
Settings = tuple[float, int, int, int, int, int]

MAX_COUNT = 2**40


@dataclass(frozen=True)
class Greedy:
    """The default estimator, which picks the table rows that best estimate Ax for this x.

    It computes every row of A whose confidence interval reaches the threshold, so it works whether
    or not Ax is sparse. An entry that belongs in the answer is missed with probability at most
    `miss_rate`.
    """

    __module__ = "kerdock"

    miss_rate: float = 1e-6

    def __post_init__(self) -> None:
        object.__setattr__(self, "miss_rate", checks.probability(self.miss_rate, "miss_rate"))

    def _settings(self) -> Settings:
        return self.miss_rate, 0, 0, 0, 0, 0


@dataclass(frozen=True)
class MedianOfMeans:
    """The paper's estimator: the median of `batches` (K) means of `batch_size` (J) random samples.

    It then computes the `oversample * sparsity` rows whose estimates are largest; `sparsity` is the
    paper's s. With no `seed`, every query draws anew. With one, every query has the same draws.
    """

    __module__ = "kerdock"

    sparsity: int
    batch_size: int
    batches: int
    _: KW_ONLY
    oversample: int = 10
    seed: int | None = None

    def __post_init__(self) -> None:
        for name in ("sparsity", "batch_size", "batches", "oversample"):
            object.__setattr__(self, name, checks.whole(getattr(self, name), name, 1, MAX_COUNT))
        if self.seed is not None:
            object.__setattr__(self, "seed", checks.whole(self.seed, "seed", 0))

    @classmethod
    def guaranteed(
        cls, sketch: object, sparsity: int, eps: float, *, delta: float = 0.0, eta: float = 1e-3
    ) -> "MedianOfMeans":
        """The J and K of the paper's theorem, for queries of norm at most 1.

        If Ax has at most `sparsity` entries above `delta` in magnitude, every entry that reaches
        `eps` is then found with probability 1 - `eta`. For longer queries, divide both `eps` and
        `delta` by their norm.
        """
        contents = getattr(sketch, "_contents", None)
        if contents is None:
            raise TypeError(f"sketch must be a Sketch, not {type(sketch).__name__}")
        eps, delta = checks.real(eps, "eps"), checks.real(delta, "delta")
        if not 0 <= delta < eps:
            raise ValueError(f"the theorem needs 0 <= delta < eps, not delta={delta}, eps={eps}")
        geometry, m = contents.design.geometry, contents.shape[0]
        if geometry.metric == "euclidean":
            raise ValueError(
                'the theorem is about products, not distances; with metric="euclidean" use Greedy'
            )
        if not m:
            raise ValueError("J and K depend on the rows, and this sketch has none yet")
        norm = max(shard.summary.max_norm for shard in contents.shards)
        batches = math.ceil(2 * (math.log(m) - math.log(checks.probability(eta, "eta"))))
        if geometry.quantised or not (geometry.whole or geometry.basis_count >= batches):
            bases = batches if batches <= kerdock_dimension(geometry.n) // 2 else '"all"'
            raise ValueError(
                f"the theorem needs a float table with {batches} bases or all of them, and this "
                f"one is {geometry.dtype} with {geometry.basis_count}; "
                f'use kerdock.build(A, bases={bases}, dtype="float32")'
            )
        root = 4 * math.e * norm / (eps - delta)
        if not root < math.sqrt(MAX_COUNT):
            raise ValueError(f"eps - delta = {eps - delta} needs more than 2^40 samples in a batch")
        return cls(sparsity, max(1, math.ceil(root**2)), batches)

    def _settings(self) -> Settings:
        seed = secrets.randbits(64) if self.seed is None else self.seed % 2**64
        return 0.0, self.sparsity, self.batch_size, self.batches, self.oversample, seed


Estimator = Greedy | MedianOfMeans
_DEFAULT = Greedy()._settings()


def settings_of(estimator: object) -> Settings:
    if estimator is None:
        return _DEFAULT
    if not isinstance(estimator, Estimator):
        raise TypeError(f"estimator must be a Greedy or a MedianOfMeans, not {estimator!r}")
    return estimator._settings()
