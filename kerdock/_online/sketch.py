"""The online half: a sketch answers queries."""

from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._numbers import checks
from .._search import Engine, QueryError
from .._store import Contents, Shard, loading, pickling
from .estimators import Estimator, settings_of
from .hits import Batch, Hits
from .questions import BY_VALUE, Question, checked_question, explain, require_answerable

By = Literal["magnitude", "value"]

BLOCK_ENTRIES = 2**30  # of A, that a thread reads in about a second


class Sketch:
    """A preprocessed matrix A, from `kerdock.build`, `kerdock.open` or `kerdock.append`.

    Any number of threads may query it at once. It pickles by path, or by value if it has none.
    """

    __module__ = "kerdock"

    def __init__(self, contents: Contents) -> None:
        self._open_contents: Contents | None = contents
        self._engine: Engine | None = None
        self._shape = contents.shape

    @property
    def shape(self) -> tuple[int, int]:
        """(m, n), as of A."""
        return self._shape

    @property
    def table(self) -> NDArray[Any]:
        """The stored L x m table, read-only; an `np.memmap` if it is on disk.

        An "int4" table is bytes, with two columns in each. Shards have a table each, and this is
        then a copy of them side by side.
        """
        return loading.table_of(self._contents)

    def apply(
        self,
        x: ArrayLike,
        eps: ArrayLike,
        *,
        by: By = "magnitude",
        estimator: Estimator | None = None,
        workers: int | None = None,
    ) -> Any:
        """The entries y of Ax + bias with |y| >= eps, or with y >= eps if `by` is "value".

        `eps` is one number or m of them. A vector x gives `Hits`. A 2-D x holds a query in each
        row, and gives a sequence of `Hits` that has `tocsr()`. `workers` never changes a result.
        """
        hits = self._quickly(x, eps, 0, by, estimator, workers) if type(eps) is float else None
        if hits is not None:
            return hits
        return self._ask(x, checked_question(self._shape[0], eps, ..., by, estimator), workers)

    def topk(
        self,
        x: ArrayLike,
        k: int,
        *,
        by: By = "magnitude",
        estimator: Estimator | None = None,
        workers: int | None = None,
    ) -> Any:
        """The k largest entries of Ax + bias, best first; otherwise as `apply`."""
        plain = type(k) is int and 0 <= k <= self._shape[0]
        hits = self._quickly(x, None, k, by, estimator, workers) if plain else None
        if hits is not None:
            return hits
        return self._ask(x, checked_question(self._shape[0], ..., k, by, estimator), workers)

    def estimate(self, x: ArrayLike, estimator: Estimator) -> NDArray[Any]:
        """The estimate of Ax + bias, from the table alone. `Greedy` reads n/4 of its rows."""
        engine, contents = self._started(), self._contents
        queries = checks.checked_queries(x, self._shape[1])
        result = np.empty((*queries.shape[:-1], self._shape[0]), contents.value_type)
        try:
            for out, query in zip(np.atleast_2d(result), np.atleast_2d(queries), strict=True):
                out[:] = engine.estimate(query, settings_of(estimator))
        except QueryError as error:
            raise explain(
                str(error), contents, queries, Question(None, 0, False, estimator)
            ) from None
        return result

    def design_vector(self, l: int) -> NDArray[np.float64]:  # noqa: E741
        """The vector s of length n for which a float table has table[l] == A @ s."""
        self._started()
        design = self._contents.design
        last = design.geometry.basis_count * design.geometry.d - 1
        return design.vector(checks.whole(l, "l", 0, last))

    def verify(self) -> None:
        """Read the whole store; raise `StoreError`, naming the file, if a checksum differs."""
        loading.verify(self._contents)

    def close(self) -> None:
        """Let go of the files. Queries that are under way finish, and later ones are refused."""
        self._open_contents = self._engine = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        return pickling.state_of(self._contents)

    def __setstate__(self, state: dict[str, Any]) -> None:
        Sketch.__init__(self, pickling.contents_of(state))

    def __repr__(self) -> str:
        contents = self._open_contents
        place = "closed" if contents is None else contents.path or "in memory"
        return "<kerdock.Sketch of {} x {}, {}>".format(*self._shape, place)

    @property
    def _contents(self) -> Contents:
        contents = self._open_contents
        if contents is None:
            raise ValueError("this sketch is closed")
        return contents

    @property
    def _shards(self) -> tuple[Shard, ...]:
        return self._contents.shards

    def _describe(self) -> dict[str, Any]:
        return self._contents.describe()

    def _dots(self, x: NDArray[Any], rows: NDArray[np.int64]) -> NDArray[Any]:
        """Just these entries of Ax + bias: the limit that benchmarks measure against."""
        return self._started().products(x, rows)

    def _started(self) -> Engine:
        """The first query reads the design, which opening a store does not."""
        engine, contents = self._engine, self._contents
        if engine is None:
            if contents.path and contents.manifest:
                loading.verify_design(contents.path, contents.manifest["design"], contents.design)
            self._engine = engine = Engine(contents)
            if self._open_contents is None:  # closed meanwhile
                self._engine = None
        return engine

    def _quickly(
        self, x: Any, eps: float | None, k: int, by: Any, estimator: Any, workers: Any
    ) -> Hits | None:
        """The usual query, with no time spent on checks. None leaves any other to `_ask`."""
        engine = self._engine
        if engine is None or type(by) is not str or by not in BY_VALUE:
            return None
        if workers is not None and not (type(workers) is int and workers == 1):
            return None
        try:
            answer = engine.query(x, eps, k, BY_VALUE[by], settings_of(estimator), workers or 0)
        except QueryError:
            return None
        return None if answer is None else Hits(*answer, self._shape[0])

    def _ask(self, x: ArrayLike, question: Question, workers: int | None) -> Hits | Batch:
        engine, contents, (m, n) = self._started(), self._contents, self._shape
        queries, threads = checks.checked_queries(x, n), checks.thread_count(workers)
        asked, rows = (question.eps, question.k, question.by_value), np.atleast_2d(queries)
        if queries.ndim == 2:
            require_answerable(question, contents.design.geometry.rotated)
        # Ctrl-C is heard between blocks, and any query may turn out to be a dense product.
        height = threads * max(1, min(BLOCK_ENTRIES // (m * n), 256))
        answers: list[Any] = []
        try:
            for block in (rows[at : at + height] for at in range(0, len(rows), height)):
                settings = [settings_of(question.estimator) for _ in range(len(block))]
                if len(block) >= 2 * threads:
                    answers += engine.queries(block, *asked, settings, threads)
                else:
                    pairs = zip(block, settings, strict=True)
                    answers += [engine.query(query, *asked, one, threads) for query, one in pairs]
        except QueryError as error:
            raise explain(str(error), contents, queries, question) from None
        hits = [Hits(indices, values, stats, m) for indices, values, stats in answers]
        return hits[0] if queries.ndim == 1 else Batch(hits, m, contents.value_type)
