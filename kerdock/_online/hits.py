"""The answer to one query, and to a batch."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, overload

import numpy as np
from numpy.typing import NDArray


class Stats(NamedTuple):
    """What a query cost, and what is known of its answer."""

    table_rows: int
    matrix_rows: int
    dense: bool  # it fell back to the full product
    certified: bool  # the rows are orthonormal, and no entry can have been missed


Stats.__module__ = "kerdock._pickles"


class Hits:
    """Entries of Ax with their true values. Unpacks as `indices, values`.

    Indices ascend after `apply`. After `topk` the best comes first, and ties go by index.
    """

    __module__ = "kerdock"
    __slots__ = ("_m", "_stats", "indices", "values")

    def __init__(
        self,
        indices: NDArray[np.int64],
        values: NDArray[Any],
        stats: tuple[int, int, bool, bool],
        m: int,
    ) -> None:
        self.indices, self.values, self._stats, self._m = indices, values, stats, m

    @property
    def stats(self) -> Stats:
        return Stats(*self._stats)

    def toarray(self) -> NDArray[Any]:
        """A vector of length m with the hits in their places, and zeros elsewhere."""
        dense = np.zeros(self._m, self.values.dtype)
        dense[self.indices] = self.values
        return dense

    def __iter__(self) -> Iterator[NDArray[Any]]:
        return iter((self.indices, self.values))

    def __len__(self) -> int:
        """The number of hits."""
        return len(self.indices)

    def __repr__(self) -> str:
        return f"Hits(indices={self.indices!r}, values={self.values!r})"


class Batch(Sequence[Hits]):
    """One `Hits` for each row of a 2-D x."""

    __module__ = "kerdock._pickles"

    def __init__(self, answers: list[Hits], m: int, dtype: np.dtype[Any]) -> None:
        self._answers, self._m, self._dtype = answers, m, dtype

    def __len__(self) -> int:
        return len(self._answers)

    @overload
    def __getitem__(self, which: int) -> Hits: ...
    @overload
    def __getitem__(self, which: slice) -> "Batch": ...
    def __getitem__(self, which: int | slice) -> "Hits | Batch":
        if isinstance(which, slice):
            return Batch(self._answers[which], self._m, self._dtype)
        return self._answers[which]

    def tocsr(self) -> Any:
        """A `scipy.sparse.csr_array` of shape (queries, m), with sorted indices."""
        try:
            from scipy.sparse import csr_array
        except ImportError as error:
            raise ImportError(
                "tocsr needs SciPy; install it, or kerdock's extra `sparse`"
            ) from error
        values = np.concatenate([np.empty(0, self._dtype), *(hits.values for hits in self)])
        indices = np.concatenate([np.empty(0, np.int64), *(hits.indices for hits in self)])
        starts = np.cumsum([0, *map(len, self)])
        matrix = csr_array((values, indices, starts), shape=(len(self), self._m))
        matrix.sort_indices()
        return matrix

    def __repr__(self) -> str:
        return f"<kerdock batch of {len(self)} queries, with {sum(map(len, self))} hits>"
