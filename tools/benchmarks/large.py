"""Matrices larger than memory. Linux only."""

import mmap
import multiprocessing
import os
import re
import shutil
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, wait
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import kerdock
from kerdock._machine import system

from . import disk, problems
from .data import random_unit_rows
from .exactness import Reference
from .problems import WARM_UP, Problem
from .results import Figure, Setup, ratio, show, tally
from .timing import Contender, race, timed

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
        yield Figure(name, "size of A ÷ RAM", disk.size(matrix) / memory, "×", "≥", 1, detail)
        seconds, peak = _build_apart(matrix, store, copy=False)
        yield Figure(name, "peak anonymous memory", peak, "B", "<", 2**30)
        yield ratio(
            name, "build time ÷ that for a tenth of the rows", seconds, small_seconds, "≤", 12
        )
        # Flat means flat but for a few numbers per row: allow four float64.
        growth, detail = (peak - small_peak) / (m - tenth), f"{show(small_peak, 'B')} at m/10"
        yield Figure(name, "memory growth per added row", growth, "B", "≤", 32, detail)
        yield _open_time(name, store)
        yield from _queries(name, matrix, store, count=setup.size(200, quick=20))

        written = disk.size(store)
        shutil.rmtree(store)
        floor = disk.read_seconds(matrix) + disk.write_seconds(folder, written)
        measure = "build time ÷ the time to read A and write the table"
        yield ratio(name, measure, seconds, floor, "≤", 2)


def large_real(setup: Setup) -> Iterator[Figure]:
    """Copies of the tokens, each with the signs of its columns drawn anew, for the top 10.

    The queries are about the first copy, and the others are as many real rows about other things.
    """
    base = problems.tokens(setup.data, setup.size(200, quick=20))
    base = problems.shrunk(base) if setup.quick else base
    memory, (height, n) = system.memory_size(), base.A.shape
    sizes = setup.size((0.97 * 2**33, 1.03 * 2**33, 1.12 * memory), quick=(2**22, 2**23, 2**24))
    under, over, beyond = (int(size) // (4 * n * BLOCK_ROWS) * BLOCK_ROWS for size in sizes)
    signs = np.random.default_rng(3).choice(np.float32([-1, 1]), (beyond // height + 1, n))
    signs[0] = 1

    def blocks() -> Iterator[np.ndarray]:
        for start in range(0, beyond, BLOCK_ROWS):
            copy, row = np.divmod(np.arange(start, start + BLOCK_ROWS), height)
            yield base.A[row] * signs[copy]

    with setup.scratch() as folder:
        _write_npy(matrix := folder / "A.npy", (beyond, n), blocks())
        A = np.load(matrix, mmap_mode="r")
        pair = [replace(base, A=A[:m]) for m in (under, over)]
        sketches = [each.build(folder / f"store-{len(each.A)}", copy=False) for each in pair]
        for each in pair:  # the second build may have pushed the first store out of the cache
            disk.read_seconds(folder / f"store-{len(each.A)}")
        pair[1].A[:: mmap.PAGESIZE // (4 * n), 0].sum()  # touches every page of the rows
        below, above = (Contender(base.asker(each, workers=1)) for each in sketches)
        race([below, above], base.count, WARM_UP, budget=2, pause=0)
        name = f"{over}×{n} real rows, just over 8 GiB"
        times = above.seconds * under / over, below.seconds
        yield ratio(name, "query time a row ÷ that just under 8 GiB", *times, "≤", 1.2)
        for sketch, each in zip(sketches, pair, strict=True):
            sketch.close()
            shutil.rmtree(folder / f"store-{len(each.A)}")

        problem, name = replace(base, A=A).first(30), f"{beyond}×{n} real rows, `copy=False`"
        yield Figure(name, "size of A ÷ RAM", A.nbytes / memory, "×", detail=show(A.nbytes, "B"))
        seconds, sketch = timed(problem.build, folder / "store", copy=False)
        yield Figure(name, "build time", seconds, "s")
        disk.read_seconds(folder / "store")
        with sketch:
            ours = Contender(problem.asker(sketch))
            ours.run(range(problem.count, problem.count + 30), budget=5, record=False)
            ours.run(range(problem.count), budget=np.inf)
        dense, reference = timed(Reference, problem)
        yield Figure(name, "query, with the store cached", ours.seconds, "s")
        yield Figure(name, f"one dense pass, for all {problem.count} queries", dense, "s")
        yield tally(name, reference.count_exact(ours.answers(problem.count)), problem.count)


def _write_matrix(file: Path, m: int) -> None:
    """Random unit rows at the disk's pace: one block, shifted and with its signs drawn anew."""
    block, rng = random_unit_rows(BLOCK_ROWS, N), np.random.default_rng(3)
    signs = rng.choice(np.float32([-1, 1]), (m // BLOCK_ROWS, N))
    _write_npy(file, (m, N), (np.roll(block, turn, axis=1) * row for turn, row in enumerate(signs)))


def _write_npy(file: Path, shape: tuple[int, int], blocks: Iterator[np.ndarray]) -> None:
    with file.open("wb") as stream:
        header = {"descr": "<f4", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(stream, header)
    disk.write(file, blocks)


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
