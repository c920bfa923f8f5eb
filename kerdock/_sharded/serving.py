"""Divides a question among the workers that have a store's shards, and merges their hits."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._machine import default_floats
from .._numbers import checks
from .._offline import StrPath
from .._online import (
    Allowed,
    Batch,
    Hits,
    PerQuery,
    Queries,
    Question,
    Sketch,
    as_where,
    checked_question,
    require_answerable,
    where_of_each,
)
from .._store import Record, loading, manifests, value_type
from .shares import Share, divide

BLOCK_BYTES = 32 << 20  # of the queries and their masks, which one round trip takes to each worker


class Servers(Protocol):
    """What queries need of a cluster."""

    def workers(self) -> list[str]:
        """The names of those that are there now, which are at least one."""

    def place(self, store: Path, heights: list[int]) -> dict[int, str]:
        """The name of a worker for each shard, given the shards' numbers of rows."""

    def run(self, requests: dict[str, Callable[[int], Any]], threads: int | None) -> list[Any]:
        """`request(threads)` for each, on the worker that it is listed under if that is there.

        None stands for a worker's own number of threads. The process that runs a request keeps
        the shards open for the next one.
        """


def ask_store(
    cluster: Servers, path: StrPath, x: ArrayLike, threads: int | None, *asked: Any
) -> Hits | Batch:
    """`Sketch.apply` or `Sketch.topk`. `asked` holds eps, k, by, estimator and where."""
    store = checks.store_path(path)
    return loading.steadily(store, partial(_ask, cluster, store, x, threads, asked))


def _ask(
    cluster: Servers,
    store: Path,
    x: ArrayLike,
    threads: int | None,
    asked: tuple[Any, ...],
    manifest: Record,
) -> Hits | Batch:
    shards, geometry = manifest["shards"], manifests.geometry_of(manifest["design"])
    m, kinds = sum(map(manifests.span_of, shards)), {shard["kind"] for shard in shards}
    with default_floats():
        queries, question = (
            Queries(x, geometry.columns),
            checked_question(m, geometry.metric, *asked),
        )
        complex_bias = any("imaginary_bias" in shard["checksums"] for shard in shards)
        dtype = value_type(kinds, geometry.complex or complex_bias, queries.dtype)
        require_answerable(question, geometry, dtype)
        if not shards:  # there is nothing to give a worker
            return Sketch(loading.load_view(store, manifest))._ask(x, question, threads)
    answers: list[Hits] = []
    for count, where in _blocks(queries, question.where, m):
        with default_floats():
            queries.require_finite(block := queries.take(count))
        owners = cluster.place(store, [shard["m"] for shard in shards])
        part = question._replace(where=where)
        requests: dict[str, Callable[[int], Any]] = {
            worker: partial(_answer, share, block, _narrowed(part, share))
            for worker, share in divide(store, manifest, owners).items()
        }
        batches = cluster.run(requests, threads)
        with default_floats():
            merge = partial(_merge, question, geometry.metric, m, dtype)
            answers += map(merge, zip(*batches, strict=True))
    return answers[0] if len(queries.shape) == 1 else Batch(answers, m, dtype)


def _blocks(
    queries: Queries, where: Allowed | PerQuery, m: int
) -> Iterator[tuple[int, Allowed | PerQuery]]:
    """The number of queries in each round trip, and their `where`."""
    query_bytes, per_query = queries.shape[-1] * queries.dtype.itemsize, isinstance(where, PerQuery)
    block: list[Allowed] = []
    size = 0
    for number, allowed in enumerate(where_of_each(where, queries.shape), 1):
        block.append(allowed)
        size += query_bytes + (allowed.nbytes if per_query and allowed is not None else 0)
        if size >= BLOCK_BYTES or number == queries.count:
            yield len(block), PerQuery(block, m) if per_query else where
            block, size = [], 0


def _narrowed(question: Question, share: Share) -> Question:
    eps, where, m = question.eps, question.where, sum(share.spans)

    def own(allowed: Allowed) -> Allowed:
        if allowed is None:
            return None
        return share.entries(allowed) if allowed.dtype == bool else as_where(share.own(allowed), m)

    where = PerQuery(list(map(own, where.items)), m) if isinstance(where, PerQuery) else own(where)
    eps = share.entries(eps) if isinstance(eps, np.ndarray) else eps
    return question._replace(eps=eps, k=question.k and min(question.k, m), where=where)


@default_floats()
def _answer(share: Share, queries: NDArray[Any], question: Question, threads: int) -> Batch:
    """On a worker: each query's hits in its share, by their indices in A."""
    batch = share.sketch()._ask(queries, question, threads)
    assert isinstance(batch, Batch)
    share.shift([hits.indices for hits in batch])
    return batch


def _merge(
    question: Question, metric: str, m: int, dtype: np.dtype[Any], parts: Sequence[Hits]
) -> Hits:
    indices = np.concatenate([part.indices for part in parts])
    values = np.concatenate([part.values for part in parts], dtype=dtype)
    if question.k is not None:
        # Rounded once, as the compiled query rounds them.
        sizes = abs(values.astype(np.result_type(dtype, np.float64))).astype(values.real.dtype)
        keys = -values if metric == "euclidean" else values if question.by_value else sizes
        order = np.lexsort((indices, -keys))[: question.k]
    else:
        order = np.argsort(indices)
    table_rows, matrix_rows, dense, certified = zip(*(part.stats for part in parts), strict=True)
    # Rows that are orthonormal on each worker need not be so across workers.
    stats = max(table_rows), sum(matrix_rows), all(dense), certified == (True,)
    return Hits(indices[order], values[order], stats, m)
