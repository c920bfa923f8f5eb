"""Gives each of a store's shards a Dask worker, and takes a query's requests to them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from distributed import Client, get_worker

from .._sharded import Servers
from . import _cluster

# For each store, the worker that has each shard.
_owners: WeakKeyDictionary[Client, dict[Path, dict[int, str]]] = WeakKeyDictionary()


@dataclass(frozen=True)
class DaskServers(Servers):
    client: Client

    def workers(self) -> list[str]:
        client = self.client
        while not (workers := list(client.nthreads())):
            _cluster.gather(client, [client.submit(int, pure=False)])  # an adaptive cluster grows
        return workers

    def place(self, store: Path, heights: list[int]) -> dict[int, str]:
        known = _owners.setdefault(self.client, {})
        known[store] = owners = assign(heights, self.workers(), known.get(store, {}))
        return owners

    def run(self, requests: dict[str, Callable[[int], Any]], threads: int | None) -> list[Any]:
        submit = partial(self.client.submit, _answer, threads=threads, pure=False)
        futures = [submit(requests[at], workers=[at], allow_other_workers=True) for at in requests]
        try:
            return _cluster.gather(self.client, futures, pinned=True)
        except _cluster.Stranded:
            # Any worker may take these, and Dask gives up on a task that keeps killing them.
            return _cluster.gather(self.client, list(map(submit, requests.values())))


def assign(heights: list[int], workers: Sequence[str], before: dict[int, str]) -> dict[int, str]:
    """A worker for each shard. A shard stays where it was, unless that worker has enough rows."""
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


def _answer(request: Callable[[int], Any], threads: int | None) -> Any:
    return _cluster.in_child(request, get_worker().state.nthreads if threads is None else threads)
