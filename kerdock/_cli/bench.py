"""``kerdock bench``: does a store pay on these queries, against the dense product?"""

from collections.abc import Callable, Iterator, Sequence
from statistics import fmean
from time import perf_counter, sleep
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import Greedy, Hits, MedianOfMeans, Sketch
from .._numbers import BFLOAT16, widen_bfloat16
from .._offline import Placed
from .._online import Explanation, about_slow_queries

_ROUNDS = 5
_EXPLAINED = 32  # queries, on which advice rests
_PAUSE = 0.15  # BLAS threads spin for a while after a product, and would slow the other side
_PATIENCE = 20.0  # seconds for a first answer to every query; the rest are left out
_BLOCK_ENTRIES = 1 << 22
_CONVERTED_ENTRIES = 1 << 27  # the most that the baseline keeps as a float32 copy


class Question(NamedTuple):
    """What is asked about each query: the `k` best entries that reach `eps`; one may be None."""

    eps: Any
    k: Any
    by: Any = None
    estimator: Greedy | MedianOfMeans | None = None
    workers: int | None = None
    where: Any = None

    def ask(self, sketch: Sketch, x: NDArray[Any]) -> Any:
        eps, k, by, estimator, workers, where = self
        if k is None:
            return sketch.apply(x, eps, by=by, where=where, estimator=estimator, workers=workers)
        return sketch.topk(x, k, eps=eps, by=by, where=where, estimator=estimator, workers=workers)

    def stream(self, sketch: Sketch, X: NDArray[Any], receive: Callable[[Hits], object]) -> None:
        """`ask`, with each answer given to `receive` and then let go."""
        eps, k, by, estimator, workers, where = self
        eps, k = (... if each is None else each for each in (eps, k))
        sketch._carefully(X, eps, k, by, estimator, where, workers, receive)

    def explain(self, sketch: Sketch, x: NDArray[Any]) -> Explanation:
        eps, k, by, estimator, workers, where = self
        return sketch.explain(x, eps, k, by=by, where=where, estimator=estimator, workers=workers)

    def score(self, y: NDArray[Any]) -> NDArray[Any]:
        return y if self.by == "value" else np.abs(y)

    def select(self, y: NDArray[Any]) -> NDArray[Any]:
        """The answer's indices, given the whole product."""
        scores = self.score(y)
        if self.eps is None:
            return _largest(scores, self.k)
        reaching = np.flatnonzero(scores >= self.eps)
        return reaching if self.k is None else reaching[_largest(scores[reaching], self.k)]


def _largest(scores: NDArray[Any], k: int) -> NDArray[Any]:
    rest = len(scores) - k
    if rest <= 0:
        return np.arange(len(scores))
    return np.argpartition(scores, min(rest, len(scores) - 1))[rest:]


#: Answers one query and returns the seconds that count.
Contender = Callable[[NDArray[Any]], float]


def timed(answer: Callable[[NDArray[Any]], object]) -> Contender:
    def contender(x: NDArray[Any]) -> float:
        start = perf_counter()
        answer(x)
        return perf_counter() - start

    return contender


def race(contenders: Sequence[Contender], queries: NDArray[Any]) -> list[float]:
    """Each contender's mean seconds per query. They take turns, so a busy spell hits them all."""
    times: list[list[float]] = [[] for _ in contenders]
    give_up = perf_counter() + _PATIENCE
    for block in np.array_split(queries, min(_ROUNDS, len(queries))):
        for contender, seconds in zip(contenders, times, strict=True):
            sleep(_PAUSE)
            turn_ends = perf_counter() + 0.5
            contender(block[-1])  # wakes the processor and any threads
            for x in block:
                seconds.append(contender(x))
                if perf_counter() > turn_ends:
                    break
        if perf_counter() > give_up:
            break
    return [fmean(seconds) for seconds in times]


def _row_blocks(sketch: Sketch, height: int) -> Iterator[tuple[slice, NDArray[Any]]]:
    first = 0
    for shard in sketch._shards:
        rows = shard.rows.view(BFLOAT16) if shard.kind == "bfloat16" else shard.rows
        for start in range(0, len(rows), height):
            block = np.asarray(rows[start : start + height])
            yield slice(first, first + len(block)), block
            first += len(block)


def _indices(sketch: Sketch) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """The index of each row that `_row_blocks` gives, and whether it has not been removed."""
    contents, runs, first = sketch._contents, [], 0
    for shard in contents.shards:
        whole = len(shard.rows) == shard.span
        runs.append(first + (np.arange(shard.span) if whole else shard.arrays["ids"]))
        first += shard.span
    indices = np.concatenate(runs)
    return indices, contents.holds(indices)


def _bias(sketch: Sketch) -> NDArray[Any]:
    runs = []
    for shard in sketch._shards:
        bias = shard.bias_at(np.arange(shard.m))
        runs.append(np.zeros(len(shard.rows), bias.dtype))
        runs[-1][shard.arrays["ids"] if len(shard.rows) > shard.m else slice(None)] = bias
    return np.concatenate(runs)


def _widened(values: NDArray[Any]) -> NDArray[Any]:
    return values.astype(np.result_type(values, np.float64))


def _placed(sketch: Sketch, vectors: NDArray[Any]) -> NDArray[Any]:
    """Rows or queries as NumPy is to multiply them: for a metric, unit or centred ones."""
    vectors, design = widen_bfloat16(vectors), sketch._contents.design
    if sketch.metric == "dot":
        return vectors
    return Placed(vectors.astype(np.float64), "float64", sketch.metric, design.mean)[:]


def _as_score(sketch: Sketch, x: NDArray[Any], values: Any) -> Any:
    """Thresholds, or an answer's values, in the terms of the product with a placed x."""
    if sketch.metric != "euclidean" or values is None:
        return values
    return (x @ x - np.square(values, dtype=np.float64)) / 2


def _dense(sketch: Sketch, question: Question, dtype: type[np.inexact[Any]]) -> Contender:
    """NumPy's product and selection. Converting rows to `dtype` is never counted against it."""
    m, n = sum(len(shard.rows) for shard in sketch._shards), sketch.shape[1]
    ready = sketch.metric == "dot" and all(shard.rows.dtype == dtype for shard in sketch._shards)
    height = m if ready else max(1, _BLOCK_ENTRIES // n)
    blocks = list(_row_blocks(sketch, height))
    if not ready and m * n <= _CONVERTED_ENTRIES:
        whole = np.empty((m, n), dtype)
        for span, block in blocks:
            whole[span] = _placed(sketch, block)
        blocks, ready = [(slice(0, m), whole)], True
    bias = _bias(sketch).astype(dtype)
    biased, y = bias.any(), np.empty(m, dtype)

    def contender(x: NDArray[Any]) -> float:
        x, seconds = _placed(sketch, x).astype(dtype), 0.0
        asked = question._replace(eps=_as_score(sketch, x, question.eps))
        for span, block in blocks:
            rows = block if ready else _placed(sketch, block).astype(dtype, copy=False)
            start = perf_counter()
            np.matmul(rows, x, out=y[span])
            seconds += perf_counter() - start
        start = perf_counter()
        asked.select(y + bias if biased else y)
        return seconds + perf_counter() - start

    return contender


def _count_missed(
    sketch: Sketch, queries: NDArray[Any], answers: list[Hits], question: Question, unit: float
) -> NDArray[Any]:
    """For each query, the entries that its answer lacks by more than the rounding `unit` explains.

    One pass over A serves all the queries. Under top-k, an entry is lacking if it beats the
    weakest one returned, or if `eps` has left fewer than k.
    """
    (indices, live), n = _indices(sketch), sketch.shape[1]
    m, X, bias = len(indices), _widened(_placed(sketch, queries)), _bias(sketch)
    weakest = np.full((len(X), 1), -np.inf)
    for x, hits, each in zip(X, answers, weakest, strict=True):
        if question.eps is None or len(hits.indices) == question.k:
            each[0] = question.score(_as_score(sketch, x, hits.values)).min(initial=np.inf)
    owner = np.repeat(np.arange(len(X)), [len(hits.indices) for hits in answers])
    found = np.searchsorted(indices, np.concatenate([hits.indices for hits in answers]))
    order = np.argsort(found)
    owner, found = owner[order], found[order]
    missed, x_norms = np.zeros(len(X), np.int64), np.linalg.norm(X, axis=1)
    for span, block in _row_blocks(sketch, max(1, _BLOCK_ENTRIES // max(n, len(X)))):
        rows, bar = _widened(_placed(sketch, block)), weakest
        if question.eps is not None:
            eps = np.broadcast_to(question.eps, m)[span]
            bar = np.maximum(bar, [_as_score(sketch, x, eps) for x in X])
        rounding = 16 * unit * (np.outer(x_norms, np.linalg.norm(rows, axis=1)) + abs(bias[span]))
        if sketch.metric == "euclidean":  # a distance is rounded relative to itself
            rounding += 16 * unit * x_norms[:, None] ** 2
        due = question.score(X @ rows.T + bias[span]) - rounding > bar
        here = slice(*np.searchsorted(found, [span.start, span.stop]))
        due[owner[here], found[here] - span.start] = False
        missed += due[:, live[span]].sum(axis=1)
    return missed if question.k is None else np.minimum(missed, min(question.k, m))


def bench(sketch: Sketch, queries: NDArray[Any], question: Question) -> str:
    """A report on speed, misses and rows read, with advice if the sketch gains little."""
    answers: list[Hits] = []
    total, give_up = 0, perf_counter() + _PATIENCE
    for x in queries:  # untimed, so that the pages of the store are mapped by the race
        answers.append(question.ask(sketch, x))
        total += len(answers[-1].indices)
        if total > _BLOCK_ENTRIES or perf_counter() > give_up:
            break
    count, (m, n) = len(answers), sketch.shape
    queries, dtype = queries[:count], answers[0].values.dtype.type
    # As it is put to the product with the rows that are stored.
    stored = question if sketch.metric == "dot" else question._replace(by="value")
    if np.ndim(question.eps):
        stored = stored._replace(eps=question.eps[_indices(sketch)[0]])
    ours, dense = race(
        [timed(lambda x: question.ask(sketch, x)), _dense(sketch, stored, dtype)], queries
    )
    missed = _count_missed(sketch, queries, answers, stored, float(np.finfo(dtype).eps))
    stats = [hits.stats for hits in answers]
    report = {
        "queries": f"{count}, one at a time, on a {m} x {n} matrix",
        "kerdock": f"{ours * 1e3:.3f} ms per query",
        "dense product": f"{dense * 1e3:.3f} ms per query (NumPy, {np.dtype(dtype)})",
        "speed-up": f"{dense / ours:.1f}x",
        "hits": f"{total / count:.1f} per query",
        "missed entries": f"{missed.sum()}; {np.sum(missed == 0)} of {count} answers are exact",
        "table rows read": f"{fmean(s.table_rows for s in stats):.1f} per query",
        "rows of A read": f"{fmean(s.matrix_rows for s in stats):.1f} per query",
        "dense fallbacks": f"{sum(s.dense for s in stats)} of {count}",
    }
    if dense < 2 * ours:
        explanations = [question.explain(sketch, x) for x in queries[:_EXPLAINED]]
        report["advice"] = about_slow_queries(explanations, sketch._contents)
    return "\n".join(f"{name:17}{value}" for name, value in report.items())
