"""Sharded stores, builds on Dask, and what their rates imply for a billion rows."""

import math
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import kerdock

from . import disk, problems
from .exactness import Reference
from .problems import WARM_UP, Problem
from .results import Figure, Setup, ratio, tally
from .timing import Contender, race, timed

SHARDS, N = 16, 1024
HUGE_M = 10**9
BASES = 2  # the default for that many rows
TABLE_PER_MACHINE = 2**36


def shards(setup: Setup) -> Iterator[Figure]:
    rows = setup.size(16384, quick=512)
    A = setup.data.encoder(SHARDS * rows, N)
    name = f"{SHARDS} shards of {rows}×{N}"
    problem = Problem(name, A, problems.spikes(A, setup.count, sparsity=5), eps=0.3)
    reference, blocks = Reference(problem), np.split(A, SHARDS)
    with setup.scratch() as folder:
        kerdock.build(blocks[0], folder / "many", bases=BASES).close()
        for block in blocks[1:]:
            kerdock.append(folder / "many", block)
        with (
            problem.build(folder / "one", bases=BASES) as whole,
            kerdock.open(folder / "many") as parts,
        ):
            one, many = Contender(problem.asker(whole)), Contender(problem.asker(parts))
            one_core = Contender(problem.asker(parts, workers=1))
            problems.touch(whole)
            problems.touch(parts)
            race([one, many, one_core], problem.count, WARM_UP)
            for case, contender in ((f"one shard of {len(A)}×{N}", one), (name, many)):
                exact = reference.count_exact(contender.answers(problem.count))
                yield tally(case, exact, problem.count)
            table_bytes = parts._describe()["table_bytes"]
        yield ratio(name, "query time ÷ one shard's", many.seconds, one.seconds, "≤", 1.2)
        yield Figure(name, "query on one core", one_core.seconds, "s")

        np.save(folder / "A.npy", A)
        rounds = []
        for _ in range(setup.size(3, quick=1)):
            builds = [_dask_seconds(folder, rows, workers) for workers in (1, 2)]
            store_bytes = disk.size(folder / "dask")
            rounds.append([*builds, disk.write_seconds(folder, store_bytes)])
        alone, pair, writing = map(float, np.median(rounds, axis=0))
        with kerdock.open(folder / "dask") as sketch:
            exact = reference.count_exact(map(problem.asker(sketch), range(problem.count)))
    name += ", built on Dask"
    yield tally(name, exact, problem.count)
    yield ratio(name, "speed-up of two workers over one", alone, pair, "", 0)
    yield ratio(name, "two workers' time ÷ a plain write's", pair, writing, "", 0)

    name, scale = f"**estimate** for m = 10⁹, n = {N}", HUGE_M / len(A)
    machines = math.ceil(scale * table_bytes / TABLE_PER_MACHINE)
    yield Figure(name, "disk", scale * store_bytes, "B")
    yield Figure(name, "table, kept in memory", scale * table_bytes, "B")
    yield Figure(name, "machines, at 64 GiB of table each", machines, "")
    yield Figure(name, "build, one worker a machine", scale * alone / machines, "s")
    yield Figure(name, "query, one core a machine", scale * one_core.seconds / machines, "s")


def _dask_seconds(folder: Path, rows: int, workers: int) -> float:
    """The time to build folder/dask from folder/A.npy, which workers read themselves."""
    import dask
    import dask.array as da
    from dask.distributed import Client, LocalCluster

    from kerdock.dask import build

    load = dask.delayed(_load_rows, pure=True)
    blocks = [load(folder / "A.npy", shard * rows, rows) for shard in range(SHARDS)]
    A = da.concatenate([da.from_delayed(block, (rows, N), np.float32) for block in blocks])
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
        for part in A[: 2 * rows], A:  # the first pays for the workers' imports
            shutil.rmtree(folder / "dask", ignore_errors=True)  # or its shards would be kept
            os.sync()
            seconds, _ = timed(build, part, folder / "dask", client=client, bases=BASES, workers=1)
    return seconds


def _load_rows(file: Path, start: int, rows: int) -> np.ndarray:
    return np.asarray(np.load(file, mmap_mode="r")[start : start + rows])
