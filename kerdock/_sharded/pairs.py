"""Divides the search for pairs among workers. Each opens the whole store and takes runs of rows."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._numbers import checks
from .._offline import StrPath
from .._online import Pairs, Sketch
from .._store import Record, loading
from .serving import Servers
from .shares import Share, divide

Asked = tuple[Any, Any, Any, Any]  # eps, by, where and estimator

RUN_ROWS = 2**16  # the most that a worker takes in one round trip
FEWEST_ROUNDS = 8  # so that progress shows, and workers that come later are used


def pairs_in_store(
    cluster: Servers, path: StrPath, threads: int | None, progress: bool | None, asked: Asked
) -> Pairs:
    """`Sketch.pairs`, for the store at `path`."""
    store = checks.store_path(path)
    return loading.steadily(store, partial(_pairs, cluster, store, threads, progress, asked))


def _pairs(
    cluster: Servers,
    store: Path,
    threads: int | None,
    progress: bool | None,
    asked: Asked,
    manifest: Record,
) -> Pairs:
    search = Sketch(loading.load_view(store, manifest))._pair_search(*asked, None)
    shares = divide(store, manifest, dict.fromkeys(range(len(manifest["shards"])), "all"))

    def pieces() -> Iterator[Pairs]:
        total, done = len(search.rows), 0
        with search.running(progress) as report:
            while done < total:
                workers = cluster.workers()
                size = min(RUN_ROWS, -(-total // (FEWEST_ROUNDS * len(workers))))
                requests: dict[str, Callable[[int], Any]] = {}
                for worker, first in zip(workers, range(done, total, size), strict=False):
                    done = min(total, first + size)
                    requests[worker] = partial(_search, shares["all"], asked, first, done)
                yield from cluster.run(requests, threads)
                report(done)

    return search.collected(pieces())


def _search(whole: Share, asked: Asked, first: int, stop: int, threads: int) -> Pairs:
    """On a worker: the pairs that start in this run of the rows that take part."""
    search = whole.sketch()._pair_search(*asked, threads)
    pieces = search.pairs(search.rows[first:stop])
    return Pairs(*map(np.concatenate, zip(*pieces, strict=True)))
