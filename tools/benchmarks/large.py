"""Matrices and tables larger than memory. Linux only."""

import mmap
import multiprocessing
import os
import re
import shutil
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, wait
from pathlib import Path
from typing import Any

import numpy as np

import kerdock

from . import disk, problems
from .data import random_unit_rows
from .exactness import Reference
from .problems import WARM_UP, Problem
from .results import Figure, Setup, ratio, show, tally
from .timing import Contender, timed

N = 4096
BLOCK_ROWS = 2048
ROOM = 1.6  # disk space for A and its store, in sizes of A


def large(setup: Setup) -> Iterator[Figure]:
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with setup.scratch() as folder:
        wanted = setup.size(1.12 * memory, quick=2**29)
        fits = shutil.disk_usage(folder).free / ROOM
        tenth = int(min(wanted, fits) / (10 * BLOCK_ROWS * N * 4)) * BLOCK_ROWS
        if tenth == 0:
            raise SystemExit(f"no room in {folder.parent}: choose another folder with --cache")
        m, matrix, store = 10 * tenth, folder / "A.npy", folder / "store"
        name = f"{m}×{N}, `copy=False`"

        _write_matrix(matrix, tenth)
        small_seconds, small_peak = _build_apart(matrix, store, copy=False)
        yield _open_time(f"{tenth}×{N}", store)
        shutil.rmtree(store)

        _write_matrix(matrix, m)
        detail = show(disk.size(matrix), "B") + (", shrunk to fit the disk" * (fits < wanted))
        yield Figure(name, "size of A over RAM", disk.size(matrix) / memory, "×", "≥", 1, detail)
        seconds, peak = _build_apart(matrix, store, copy=False)
        yield Figure(name, "peak anonymous memory", peak, "B", "<", 2**30)
        yield ratio(name, "build time over that of m/10", seconds, small_seconds, "≤", 12)
        # Flat means flat but for a few numbers per row: allow four float64.
        growth, detail = (peak - small_peak) / (m - tenth), f"{show(small_peak, 'B')} at m/10"
        yield Figure(name, "memory growth per added row", growth, "B", "≤", 32, detail)
        yield _open_time(name, store)
        yield from _queries(name, matrix, store, count=setup.size(200, quick=20))

        written = disk.size(store)
        shutil.rmtree(store)
        floor = disk.read_seconds(matrix) + disk.write_seconds(folder, written)
        measure = "build time over the disk's, to read A and write the table"
        yield ratio(name, measure, seconds, floor, "≤", 2)


def whole_design(setup: Setup) -> Iterator[Figure]:
    with setup.scratch() as folder:
        n = wanted = setup.size(N, quick=256)
        while n * n * (n // 2 + 1) > 0.9 * shutil.disk_usage(folder).free:
            n //= 4
        name = f"whole design, n = {n}, int8" + ", shrunk to fit the disk" * (n < wanted)
        problem, store = problems.paper(setup.data, n, setup.count), folder / "store"
        np.save(folder / "A.npy", problem.A)
        seconds, peak = _build_apart(
            folder / "A.npy", store, bases="all", rotate=False, dtype="int8"
        )
        yield Figure(name, "build time", seconds, "s", detail=show(disk.size(store), "B"))
        yield Figure(name, "peak anonymous memory", peak, "B", "<", 2**30)
        yield _open_time(name, store)
        with kerdock.open(store) as sketch:
            ours = Contender(problem.asker(sketch, kerdock.MedianOfMeans(20, 375, 2)))
            ours.run(range(problem.count), budget=np.inf)
    yield Figure(name, "query, from a cold start", ours.seconds, "s")
    exact = Reference(problem).count_exact(ours.answers(problem.count))
    yield tally(name, exact, problem.count, 0.995)


def _write_matrix(file: Path, m: int) -> None:
    """Random unit rows at the disk's pace: one block, shifted and with its signs drawn anew."""
    block, rng = random_unit_rows(BLOCK_ROWS, N), np.random.default_rng(3)
    with file.open("wb") as stream:
        header = {"descr": block.dtype.str, "fortran_order": False, "shape": (m, N)}
        np.lib.format.write_array_header_1_0(stream, header)
    signs = rng.choice(np.float32([-1, 1]), (m // BLOCK_ROWS, N))
    disk.write(file, (np.roll(block, shift, axis=1) * row for shift, row in enumerate(signs)))


def _build(matrix: Path, store: Path, **options: Any) -> None:
    kerdock.build(matrix, store, **options).close()


def _build_apart(matrix: Path, store: Path, **options: Any) -> tuple[float, int]:
    """Seconds and peak anonymous bytes of a cold build, in a process that holds nothing else."""
    disk.evict(matrix)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        status = Path(f"/proc/{pool.submit(os.getpid).result()}/status")
        build, peak = pool.submit(timed, _build, matrix, store, **options), 0
        # The kernel's own high-water mark counts mapped files too.
        while not build.done():
            wait([build], timeout=0.01)
            if found := re.search(r"RssAnon:\s*(\d+) kB", status.read_text()):
                peak = max(peak, 1024 * int(found[1]))
    return build.result()[0], peak


def _open_time(name: str, store: Path) -> Figure:
    times = []
    for _ in range(5):
        disk.evict(store)
        seconds, sketch = timed(kerdock.open, store)
        sketch.close()
        times.append(seconds)
    return Figure(name, "`open`, cold", float(np.median(times)), "s", "<", 0.02)


def _queries(name: str, matrix: Path, store: Path, count: int) -> Iterator[Figure]:
    A = np.load(matrix, mmap_mode="r")
    A.base.madvise(mmap.MADV_RANDOM)
    queries = problems.spikes(A, count, signed=False)
    A = np.load(matrix, mmap_mode="r")  # a new map: the old one would pin the answers' rows
    problem, cold_count = Problem(name, A, queries, eps=0.15), count // 4

    cold = []
    for i in range(cold_count):
        disk.evict(matrix, store)
        with kerdock.open(store) as sketch:
            cold.append(timed(problem.asker(sketch), i))
    cold_times, answers = zip(*cold, strict=True)

    disk.evict(matrix)
    disk.read_seconds(store)
    with kerdock.open(store) as sketch:
        cached = Contender(problem.asker(sketch))
        cached.run(range(count, count + WARM_UP), budget=5, record=False)
        cached.run(range(cold_count, count), budget=np.inf)
    answers += tuple(cached.answers(count, start=cold_count))

    disk.evict(matrix, store)
    chunks = (chunk.view(np.float32).reshape(-1, N) for chunk in disk.read(matrix, A.offset))
    dense, _ = timed(list, (np.flatnonzero(np.abs(rows @ queries[0]) >= 0.15) for rows in chunks))
    yield ratio(name, "speed-up, cold cache", dense, float(np.median(cold_times)), "≥", 50)
    yield ratio(name, "speed-up, table cached", dense, cached.seconds, "≥", 400)
    yield tally(name, Reference(problem).count_exact(answers), count)
