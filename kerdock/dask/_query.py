"""Divides a store's shards among Dask workers, asks each about its own, and merges the hits."""

from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from distributed import Client, get_worker
from numpy.typing import ArrayLike, NDArray

from .._numbers import checks
from .._online import Batch, Hits, Question, checked_question, require_answerable
from .._store import Record, StoreError, manifests
from . import _cluster

# For each store, the worker that has each shard.
_owners: WeakKeyDictionary[Client, dict[Path, dict[int, str]]] = WeakKeyDictionary()


class Share(NamedTuple):
    """One worker's part of a store."""

    path: Path
    manifest: Record  # lists only its shards
    firsts: list[int]  # where each of them starts in A
    threads: int | None


def ask(
    client: Client, path: Path, x: ArrayLike, asked: tuple[Any, ...], threads: int | None
) -> Hits | Batch:
    manifest = manifests.read(path)
    m, design = sum(shard["m"] for shard in manifest["shards"]), manifest["design"]
    queries, question = checks.checked_queries(x, design["n"]), checked_question(m, *asked)
    checks.require_finite(queries, "x")
    dtype = np.dtype("f8" if any(s["kind"] == "float64" for s in manifest["shards"]) else "f4")
    require_answerable(question, design["rotated"], dtype)
    shares = _shares(client, path, manifest, threads)
    try:
        batches = _gather(client, shares, np.atleast_2d(queries), question)
    except StoreError:
        if manifests.read(path) == manifest:
            raise
        return ask(client, path, x, asked, threads)  # the store was replaced meanwhile
    answers = [_merge(parts, question, m, dtype) for parts in zip(*batches, strict=True)]
    return answers[0] if queries.ndim == 1 else Batch(answers, m, dtype)


def assign(heights: list[int], workers: Sequence[str], before: dict[int, str]) -> dict[int, str]:
    """A worker for each shard. One that had a shard keeps it, unless it has its share without."""
    load, owners = dict.fromkeys(sorted(workers), 0), {}
    tallest_first = sorted(range(len(heights)), key=lambda shard: -heights[shard])
    share = sum(heights) / len(load)
    for shard in tallest_first:
        if (worker := before.get(shard)) in load and load[worker] < share:
            owners[shard] = worker
            load[worker] += heights[shard]
    for shard in tallest_first:
        if shard not in owners:
            owners[shard] = worker = min(load, key=load.__getitem__)
            load[worker] += heights[shard]
    return owners


def _gather(
    client: Client, shares: dict[str, Share], queries: NDArray[Any], question: Question
) -> list[Batch]:
    def submit(share: Share, **place: Any) -> Any:
        narrowed = _narrowed(question, share)
        return client.submit(_answer, share, queries, narrowed, pure=False, **place)

    futures = [submit(shares[at], workers=[at], allow_other_workers=True) for at in shares]
    try:
        return _cluster.gather(client, futures, pinned=True)
    except _cluster.Stranded:
        # Any worker may take these, and Dask gives up on a task that keeps killing them.
        return _cluster.gather(client, [submit(share) for share in shares.values()])


def _shares(client: Client, path: Path, manifest: Record, threads: int | None) -> dict[str, Share]:
    while not (workers := list(client.nthreads())):
        _cluster.gather(client, [client.submit(int, pure=False)])  # an adaptive cluster then grows
    heights, known = [shard["m"] for shard in manifest["shards"]], _owners.setdefault(client, {})
    known[path] = owners = assign(heights, workers, known.get(path, {}))
    shares: dict[str, Share] = {}
    for number, first in enumerate(accumulate(heights[:-1], initial=0)):
        empty = Share(path, {**manifest, "shards": []}, [], threads)
        share = shares.setdefault(owners[number], empty)
        share.manifest["shards"].append(manifest["shards"][number])
        share.firsts.append(first)
    return shares


def _narrowed(question: Question, share: Share) -> Question:
    if not isinstance(question.eps, np.ndarray):
        return question
    spans = zip(share.firsts, share.manifest["shards"], strict=True)
    eps = np.concatenate([question.eps[first : first + shard["m"]] for first, shard in spans])
    return question._replace(eps=eps)


def _merge(parts: Sequence[Hits], question: Question, m: int, dtype: np.dtype[Any]) -> Hits:
    indices = np.concatenate([part.indices for part in parts])
    values = np.concatenate([part.values for part in parts], dtype=dtype)
    if question.eps is None:
        order = np.lexsort((indices, -values if question.by_value else -abs(values)))[: question.k]
    else:
        order = np.argsort(indices)
    table_rows, matrix_rows, dense, certified = zip(*(part.stats for part in parts), strict=True)
    # Rows that are orthonormal on each worker need not be so across workers.
    stats = max(table_rows), sum(matrix_rows), all(dense), certified == (True,)
    return Hits(indices[order], values[order], stats, m)


def _answer(share: Share, queries: NDArray[Any], question: Question) -> Batch:
    """On a worker: each query's hits in its share, by their indices in A."""
    threads = get_worker().state.nthreads if share.threads is None else share.threads
    batch = _cluster.readers().call("ask", share.path, share.manifest, queries, question, threads)
    assert isinstance(batch, Batch)
    starts = np.cumsum([0, *(shard["m"] for shard in share.manifest["shards"][:-1])])
    shifts = share.firsts - starts
    for hits in batch:
        hits.indices += shifts[np.searchsorted(starts, hits.indices, "right") - 1]
    return batch
