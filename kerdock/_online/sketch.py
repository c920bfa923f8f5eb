"""`Sketch`, which checks a query's arguments and hands it to the compiled search."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, Self, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._machine import default_floats
from .._numbers import as_array, checks, kind_of
from .._search import Engine, QueryError
from .._store import Contents, Shard, loading, pickling, rows_of, verifying
from . import batches
from .estimators import Estimator, settings_of
from .explanations import (
    JUDGED_AFTER,
    Explanation,
    about_dense_products,
    about_the_miss_rate,
    explanation_of,
)
from .hits import Batch, Hits
from .pairs import PairSearch
from .queries import Queries
from .questions import BY_VALUE, Question, checked_question, error_for, require_answerable
from .where import where_of_each

By = Literal["magnitude", "value"]


class Sketch:
    """A preprocessed matrix A, from `kerdock.build`, `kerdock.open` or `kerdock.append`.

    Any number of threads may query it at once. It pickles as its path, or whole if it has none.
    """

    __module__ = "kerdock"

    def __init__(self, contents: Contents) -> None:
        self._open_contents: Contents | None = contents
        self._engine: Engine | None = None
        self._shape, self._metric = contents.shape, contents.design.geometry.metric
        self._warned_of_dense = self._warned_of_rate = False

    @property
    def shape(self) -> tuple[int, int]:
        """The shape (m, n) of A, where m counts removed rows too."""
        return self._shape

    @property
    def metric(self) -> str:
        """The metric that it was built with: "dot", "cosine" or "euclidean"."""
        return self._metric

    @property
    def table(self) -> NDArray[Any]:
        """The table, read-only, with a row for each design vector and a column for each row of A.

        It is an `np.memmap` if it is on disk. An "int4" table holds two columns in each byte. If
        the store has several shards, this is a copy of their tables side by side.
        """
        return loading.table_of(self._contents)

    def apply(
        self,
        x: ArrayLike,
        eps: ArrayLike,
        *,
        by: By | None = None,
        where: Any = None,
        estimator: Estimator | None = None,
        workers: int | None = None,
    ) -> Any:
        """Find every entry of y = Ax + bias with |y| >= eps, or with y >= eps if `by` is "value".

        If the sketch has a metric, find the rows whose cosine with x is at least `eps`, or whose
        distance from x is at most `eps`.

        Parameters
        ----------
        x : a vector of length n, or a 2-D batch with a query in each row
        eps : the threshold: one number, or one for each row of A
        by : "magnitude", which is the default, or "value". Leave it out with a metric.
        where : the rows to choose from, as a boolean mask of length m, indices or a slice. To give
            each query of a batch its own rows, pass a list, a 2-D array or a sparse matrix.
        estimator : None is `Greedy()`, which misses a given entry with probability at most 1e-6
        workers : the number of threads; None is every core. It never changes the answer.

        Returns
        -------
        `Hits`, which unpacks as `indices, values`, with the indices ascending. A batch gives a
        sequence of `Hits` that also has the methods `stack()` and `tocsr()`.
        """
        asked = (by, estimator, where, workers)
        hits = self._quickly(x, eps, None, *asked) if type(eps) is float else None
        return self._carefully(x, eps, ..., *asked) if hits is None else hits

    def topk(
        self,
        x: ArrayLike,
        k: int,
        *,
        eps: ArrayLike | None = None,
        by: By | None = None,
        where: Any = None,
        estimator: Estimator | None = None,
        workers: int | None = None,
    ) -> Any:
        """Find the k entries of Ax + bias that are largest in magnitude, largest first.

        So -5 ranks above 4. To rank by signed value, as for inner products or logits, pass
        `by="value"`. If the sketch has a metric, this finds the k closest rows, closest first.

        With `eps`, an entry must also reach that threshold, so fewer than k may come back. The
        other arguments and the result are as for `apply`.
        """
        plain, asked = type(k) is int and 0 <= k <= self._shape[0], (by, estimator, where, workers)
        plain &= eps is None or type(eps) is float
        hits = self._quickly(x, eps, k, *asked) if plain else None
        return self._carefully(x, ... if eps is None else eps, k, *asked) if hits is None else hits

    def pairs(
        self,
        eps: float,
        *,
        by: By | None = None,
        where: Any = None,
        estimator: Estimator | None = None,
        workers: int | None = None,
        progress: bool | None = None,
    ) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[Any]]:
        """Find every pair of rows i < j that reaches `eps`, as three arrays: `i, j, values`.

        A pair's value is the two rows' product, or with a metric their cosine or distance. It is
        compared with `eps` as in `apply`, so products go by magnitude unless `by` is "value".
        Pairs are sorted by i and then by j, and the miss rate holds for each pair.

        `where` names the rows that take part, and `progress` is as for `build`. An answer too large
        for memory raises `MemoryError`, usually before the search begins.
        """
        search = self._pair_search(eps, by, where, estimator, workers)
        i, j, values = search.collected(search.pairs(search.rows, progress))
        return i, j, values

    def duplicates(
        self,
        eps: float,
        *,
        by: By | None = None,
        where: Any = None,
        estimator: Estimator | None = None,
        workers: int | None = None,
        progress: bool | None = None,
    ) -> NDArray[np.int64]:
        """Choose rows to keep, so that no two of them are a pair that `pairs` would find.

        Rows are taken in order, and the result has an index for each. A row that makes a pair with
        an earlier kept row gets the index of the earliest such row. Any other row is kept, and gets
        its own index. A row that has been removed, or that `where` leaves out, gets -1.
        """
        search = self._pair_search(eps, by, where, estimator, workers)
        return np.concatenate(list(search.duplicates(progress)))

    @default_floats()
    def explain(
        self,
        x: ArrayLike,
        eps: ArrayLike | None = None,
        k: int | None = None,
        *,
        by: By | None = None,
        where: Any = None,
        estimator: Estimator | None = None,
        workers: int | None = None,
    ) -> Explanation:
        """Answer one query, as `topk` would, or `apply` if there is no `k`, and say what it did.

        Print the result to read it. Its fields are the `hits`, the `passes` over the table, and the
        numbers of rows `probed`, `screened` and `computed`. If every row was computed, `reason`
        says why, and `advice` says what would avoid that.
        """
        if eps is None and k is None:
            raise TypeError("explain needs eps or k, or both")
        contents, (m, n) = self._contents, self._shape
        asked = (... if eps is None else eps, ... if k is None else k, by, estimator, where)
        queries, question = Queries(x, n), checked_question(m, self._metric, *asked)
        if len(queries.shape) != 1:
            raise ValueError(f"explain takes one query, not a batch; x has shape {queries.shape}")
        if not m:
            return Explanation(cast(Hits, self._ask(x, question, workers)), (), 0, 0, 0, None, None)
        (allowed,), block = where_of_each(question.where, queries.shape), queries.take(1)
        settings, threads = settings_of(estimator), checks.thread_count(workers)
        try:
            answer, details = self._started().explain(
                block[0], question.eps, question.k, question.by_value, settings, threads, allowed
            )
        except QueryError as error:
            raise error_for(str(error), contents, queries, block, question) from None
        return explanation_of(Hits(*answer, m), details, contents)

    @default_floats()
    def estimate(self, x: ArrayLike, estimator: Estimator) -> NDArray[Any]:
        """Estimate all m entries of Ax + bias from the table, without reading a row of A.

        With a metric, they are cosines or distances. `Greedy` reads n/4 of the table's rows.
        """
        contents = self._contents
        queries, question = Queries(x, self._shape[1]), Question(None, 0, False, estimator)
        result = np.empty((*queries.shape[:-1], self._shape[0]), contents.value_type(queries.dtype))
        for out in np.atleast_2d(result) if result.size else ():
            block = queries.take(1)
            try:
                out[:] = self._started().estimate(block[0], settings_of(estimator))
            except QueryError as error:
                raise error_for(str(error), contents, queries, block, question) from None
        return result

    @default_floats()
    def rows(self, indices: ArrayLike | slice) -> NDArray[Any]:
        """A copy of these rows of A, as `A[indices]` would give them.

        `indices` is one index, an array of them of any shape, or a slice. A negative index or a
        removed row is an error. Rows keep the type in which they were given, but bfloat16 comes as
        float32. If appended rows have another type, the result has one that holds both.
        """
        (m, n), contents = self._shape, self._contents
        if isinstance(indices, slice):
            indices = checks.row_range(indices, m, "indices")
        asked = as_array(indices, "indices")
        listed = checks.row_indices(asked.reshape(-1), m, "indices")
        if len(listed):
            self._started()  # which verifies the lists of stored and of removed rows
        return rows_of(contents, listed).reshape(*asked.shape, n)

    def design_vector(self, l: int) -> NDArray[Any]:  # noqa: E741
        """The vector s of length n for which a float table has table[l] == (A @ s).real."""
        self._started()
        design = self._contents.design
        last = design.geometry.basis_count * design.geometry.d - 1
        return design.vector(checks.whole(l, "l", 0, last))

    def verify(self) -> None:
        """Read the whole store; raise `StoreError`, naming the file, if a checksum differs."""
        verifying.verify(self._contents)

    def close(self) -> None:
        """Close the files. Queries that are under way finish, and later ones raise an error."""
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

    def _with_rows(self, A: Any) -> "Sketch":
        """The same sketch, but reading the caller's own copy of its rows if that has their form."""
        contents, array = self._contents, as_array(A, "A")
        shard, *others = contents.shards
        alike = (array.shape, kind_of(array.dtype, "A")) == (shard.rows.shape, shard.kind)
        if others or not (alike and array.flags.c_contiguous):
            return self
        rows = {"rows": array.view(shard.rows.dtype)}
        shard = replace(shard, arrays=shard.arrays | rows, scattered=shard.scattered | rows)
        return Sketch(replace(contents, shards=(shard,)))

    def _with_wide_values(self) -> "Sketch":
        """The same sketch with a metric, whose cosines or distances are not rounded to float32."""
        return Sketch(replace(self._contents, wide_values=True))

    def _started(self) -> Engine:
        """The first query reads the design, which opening a store does not."""
        engine, contents = self._engine, self._contents
        if engine is None:
            if not contents.shards:
                raise ValueError(
                    "this sketch has no rows yet; kerdock.append(path, rows) adds some"
                )
            with default_floats():
                verifying.verify_essentials(contents)
                loading.preload(contents)
                self._engine = engine = Engine(contents)
            if self._open_contents is None:  # closed meanwhile
                self._engine = None
        return engine

    @default_floats()
    def _pair_search(
        self, eps: Any, by: Any, where: Any, estimator: Any, workers: Any
    ) -> PairSearch:
        contents, m = self._contents, self._shape[0]
        question = checked_question(m, self._metric, eps, ..., by, estimator, where)
        engine = self._started() if m else None
        search = PairSearch(engine, contents, question, checks.thread_count(workers))
        self._check_miss_rate(settings_of(estimator)[0])  # before the search, which is long
        return search

    def _quickly(
        self, x: Any, eps: Any, k: int | None, by: Any, estimator: Any, where: Any, workers: Any
    ) -> Hits | None:
        """Answer a common query without the slow checks, or return None if it needs them."""
        engine, by_value = self._engine, BY_VALUE[self._metric]
        if engine is None or not (by is None or type(by) is str) or by not in by_value:
            return None
        if workers is not None and not (type(workers) is int and workers == 1):
            return None
        settings = settings_of(estimator)
        try:
            answer = engine.query(x, eps, k, by_value[by], settings, workers or 0, where)
        except QueryError:
            return None
        if engine.fallbacks or engine.unvouched_rate:
            self._warn_if_due(engine)
        return None if answer is None else Hits(*answer, self._shape[0])

    def _carefully(
        self,
        x: Any,
        eps: Any,
        k: Any,
        by: Any,
        estimator: Any,
        where: Any,
        workers: Any,
        stream: Callable[[Hits], object] | None = None,
    ) -> Hits | Batch:
        with default_floats():
            question = checked_question(self._shape[0], self._metric, eps, k, by, estimator, where)
            answer = self._ask(x, question, workers, stream)
        if engine := self._engine:
            self._warn_if_due(engine)
        return answer

    def _warn_if_due(self, engine: Engine) -> None:
        """Give each of the two warnings once, when it is due."""
        self._check_miss_rate(engine.unvouched_rate)
        contents = self._open_contents
        mostly_dense = JUDGED_AFTER <= engine.answered < 2 * engine.fallbacks
        if contents and mostly_dense and not self._warned_of_dense:
            self._warned_of_dense = True
            if message := about_dense_products(engine.reasons, engine.answered, contents):
                warnings.warn(message, stacklevel=4)

    def _check_miss_rate(self, rate: float) -> None:
        """Warn once of a rate that is below those measured. 0 stands for no rate."""
        contents = self._open_contents
        if not rate or not contents or self._warned_of_rate:
            return
        if rate < contents.design.geometry.least_miss_rate:
            self._warned_of_rate = True
            warnings.warn(about_the_miss_rate(rate, contents), stacklevel=5)

    def _force_plan(self, first_look: int) -> None:
        """For benchmarks: a first look of so many table rows, -1 for none, or 0 to choose again."""
        self._started().forced_look = first_look

    def _ask(
        self,
        x: ArrayLike,
        question: Question,
        workers: int | None,
        stream: Callable[[Hits], object] | None = None,
    ) -> Hits | Batch:
        """If there is a `stream`, it gets each answer of a batch in turn, and none is kept."""
        contents, (m, n) = self._contents, self._shape
        queries, threads = Queries(x, n), checks.thread_count(workers)
        wheres, single = where_of_each(question.where, queries.shape), len(queries.shape) == 1
        value_type = contents.value_type(queries.dtype)
        if not single or not m:
            require_answerable(question, contents.design.geometry, value_type)
        hits: list[Hits] = []

        def receive(answer: Any) -> None:
            indices, values, stats = answer
            (stream or hits.append)(Hits(indices, values, stats, m))

        if m:
            engine, streamed = self._started(), stream is not None
            batches.answer(engine, contents, queries, question, wheres, threads, receive, streamed)
        else:
            for answer in batches.answer_without_rows(queries, wheres, value_type):
                receive(answer)
        return hits[0] if single else Batch(hits, m, value_type)
