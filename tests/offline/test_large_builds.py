"""Builds from matrices that need not fit in memory: their resources, limits and refusals."""

import ctypes
import errno
import mmap
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack

import numpy as np
import oracle
import pytest
from store_helpers import (
    EPS,
    PausingMatrix,
    as_lists,
    assert_answers,
    files_of,
    read_manifest,
    traced_peak,
    unit_rows,
    write_manifest,
)
from systems import WINDOWS

import kerdock
from kerdock._inputs import open_matrix
from kerdock._machine import system
from kerdock._offline import strips
from kerdock._offline.targets import MemoryTarget
from kerdock._store.arrayfile import ArrayFile

MEMORY = 2**22
ROW_BYTES = 48  # what a build may keep for each row, on top of `memory`


def unread(shape):
    return PausingMatrix(np.broadcast_to(np.float32(1), shape), lambda: pytest.fail("A was read"))


@pytest.fixture(scope="module")
def big_file(tmp_path_factory):
    """Six times `MEMORY`, and twelve times as float32."""
    path = tmp_path_factory.mktemp("big") / "A.npy"
    np.save(path, np.tile(unit_rows(1000, 512).astype(np.float16), (24, 1)))
    # What a first build imports is not working memory.
    kerdock.build(path, path.with_name("first"), queries=unit_rows(9, 512), rank=1, bases=1)
    yield path
    path.unlink()


@pytest.mark.parametrize(
    ("m", "options"),
    [
        (1200, {}),
        (24000, {"bases": 1}),
        (12000, {"bases": 1, "copy": False, "rank": 4, "dtype": "int8"}),
        (240, {"bases": 5, "dtype": "float64"}),
        (2000, {"bases": 9}),
    ],
)
def test_working_memory_is_bounded(m, options, big_file, tmp_path):
    A = np.load(big_file, mmap_mode="r")[:m]
    peak = traced_peak(lambda: kerdock.build(A, tmp_path / "s", memory=MEMORY, **options))
    # The compiled writer's scratch is not traced. It has the last quarter.
    assert peak < 0.75 * MEMORY + ROW_BYTES * m


def test_working_memory_is_bounded_for_a_transposed_file(big_file, tmp_path):
    A = np.load(big_file, mmap_mode="r").reshape(512, -1).T
    peak = traced_peak(lambda: kerdock.build(A, tmp_path / "s", bases=1, memory=MEMORY))
    assert peak < 0.75 * MEMORY + ROW_BYTES * len(A)


@pytest.mark.parametrize("reader", [lambda path: np.load(path, mmap_mode="r"), open_matrix, str])
def test_sample_queries_are_read_in_bounded_memory(reader, big_file, tmp_path):
    A, store = unit_rows(100, 512), tmp_path / "store"
    options = {"rank": 2, "memory": MEMORY}
    assert (
        traced_peak(lambda: kerdock.build(A, store, queries=reader(big_file), **options)) < MEMORY
    )
    assert read_manifest(store)["design"]["sample_queries"] == 24000
    kerdock.build(A, tmp_path / "plain", queries=np.load(big_file), **options)
    assert files_of(store) == files_of(tmp_path / "plain")


def test_sample_queries_come_from_the_whole_of_their_file(tmp_path):
    queries = np.zeros((5000, 128), np.float32)
    queries[4000:, 5] = 1
    kerdock.build(unit_rows(), tmp_path / "store", queries=queries, rank=1, memory=MEMORY)
    (directions,) = np.load(tmp_path / "store" / "kerdock-0000-directions.npy")
    assert abs(directions[5]) > 0.99


@pytest.mark.parametrize("queries", [np.empty((0, 128)), np.ones(128), [[1] * 128] * 2])
def test_few_sample_queries(queries):
    A = unit_rows()
    assert_answers(kerdock.build(A, queries=queries, rank=1), A)


def test_bad_sample_queries():
    A, queries = unit_rows(), unit_rows(3000)
    queries[2500, 7] = np.nan
    with pytest.raises(ValueError, match="queries has nan in row 2500, column 7"):
        kerdock.build(A, queries=queries, memory=2**16)
    with pytest.raises(ValueError, match=r"queries must have length 128.*\(3000, 5\)"):
        kerdock.build(A, queries=queries[:, :5])


@pytest.mark.parametrize("dtype", ["int4", "int8", "float32", "float64"])
@pytest.mark.parametrize("bases", [3, "all"])
def test_memory_and_workers_do_not_change_the_bytes(dtype, bases, tmp_path):
    A, stores = unit_rows(301, 13), []
    options = {"bases": bases, "dtype": dtype, "rank": 0, "bias": np.arange(301)}
    for memory, workers in [(None, 1), (None, 3), (2**15, 2), (1, 2)]:
        store = tmp_path / f"{memory}-{workers}"
        kerdock.build(A, store, memory=memory, workers=workers, **options).verify()
        stores.append(files_of(store))
    assert all(files == stores[0] for files in stores)
    np.testing.assert_array_equal(kerdock.build(A, **options).table, kerdock.open(store).table)


@pytest.mark.parametrize("dtype", ["int4", "float32"])
def test_strips_do_not_change_the_low_rank_part(dtype, tmp_path):
    A = unit_rows(301, 64) + np.float32(0.3)
    options = {"bases": 12, "dtype": dtype, "rank": 3}
    kerdock.build(A, tmp_path / "whole", workers=1, **options)
    # Enough memory for a sample of all the rows, and too little for the table.
    kerdock.build(A, tmp_path / "strips", workers=64, memory=301 * 64 * 64, **options)
    assert files_of(tmp_path / "strips") == files_of(tmp_path / "whole")


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("dtype", ["int4", "float64"])
def test_short_steps_do_not_change_the_bytes(dtype, workers, tmp_path, monkeypatch):
    """Huge builds cut their work into steps, so that Ctrl-C is heard between them."""
    A, options = unit_rows(701, 20), {"dtype": dtype, "rank": 2, "workers": workers}
    kerdock.build(A, tmp_path / "whole", **options)
    for name, size in [
        ("_offline.strips.CALL_ENTRIES", 1),
        ("_offline.targets.AHEAD", 3000),
        ("_store.checksums.PIECE", 700),
        ("_store.arrayfile.PIECE", 900),
        ("_store.arrayfile.LAP_BYTES", 2**15),
    ]:
        monkeypatch.setattr(f"kerdock.{name}", size)
    write, heights = strips.packing.write_table, []
    monkeypatch.setattr(
        strips.packing, "write_table", lambda *args: heights.append(len(args[1])) or write(*args)
    )
    kerdock.build(A, tmp_path / "steps", **options)
    assert max(heights) <= 128 * workers
    assert files_of(tmp_path / "steps") == files_of(tmp_path / "whole")


@pytest.mark.parametrize("progress", [True, False, None])
def test_progress_shows_only_when_asked_for_off_a_terminal(progress, tmp_path, capsys):
    kerdock.build(unit_rows(), tmp_path / "store", progress=progress, memory=2**18)
    out, err = capsys.readouterr()
    assert not out
    assert ("100%" in err and "left" in err) if progress else not err


def test_a_build_leaves_no_thread_and_no_start_method_behind(tmp_path):
    script = """
import multiprocessing, sys, threading, kerdock
kerdock.build([[1.0, 2.0]], sys.argv[1], workers=2, progress=True)
assert threading.active_count() == 1
multiprocessing.set_start_method("spawn")
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "store"], check=True)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("options", [{}, {"dtype": "float32", "bases": 9}, {"rank": 2}])
def test_the_first_row_that_is_not_finite_is_named(value, options, tmp_path):
    A = unit_rows(700, 64)
    A[[417, 418, 690], [9, 2, 0]] = value
    for path in (None, tmp_path / "store"):
        with pytest.raises(ValueError, match=f"A has {value} in row 417, column 9"):
            kerdock.build(A, path, memory=2**16, **options)
    assert not os.listdir(tmp_path)


def test_a_bias_that_is_not_finite_is_named(tmp_path):
    with pytest.raises(ValueError, match="bias has inf at position 1"):
        kerdock.build(unread((3, 8)), tmp_path / "store", bias=[0, np.inf, np.nan])
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("shape", [(2**40 + 1, 1), (1, 2**20 + 1)])
def test_shapes_beyond_the_limits_are_refused_at_once(shape, tmp_path):
    with pytest.raises(ValueError, match=f"limits are {2**40} rows and {2**20} columns"):
        kerdock.build(unread(shape), tmp_path / "store")
    assert not os.listdir(tmp_path)


def test_the_longest_rows():
    A = unit_rows(2, 2**20)
    hits = kerdock.build(A, rank=0, bases=1).apply(A[1], EPS)
    assert hits.indices.tolist() == [1]


@pytest.mark.parametrize(
    ("free", "message"),
    [
        (3e12, 'disk has 3.0 TB free; with dtype="int8" it needs 2.2 TB'),
        (
            5e10,
            "disk has 50.0 GB free; with the default bases=None, dtype=None it needs 1.[0-9] GB",
        ),
        (5e8, "with bases=1, dtype=None, copy=False it needs 269.[67] MB"),
        (1e6, "no option makes it fit"),
    ],
)
def test_a_build_past_the_free_disk_is_refused_at_once(free, message, tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=int(free))
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    with pytest.raises(OSError, match=f"needs 8.8 TB and .*{message}") as caught:
        kerdock.build(unread((16384, 16384)), tmp_path / "store", bases="all")
    assert caught.value.errno == errno.ENOSPC
    assert not os.listdir(tmp_path)


def test_a_build_past_the_memory_is_refused_at_once():
    with pytest.raises(MemoryError, match=r"needs 563\.0 TB and memory holds .* give a path"):
        kerdock.build(unread((65536, 65536)), bases="all")


def test_queries_reach_past_2_to_the_31(tmp_path, monkeypatch):
    """A small store becomes the last rows of a huge one, whose other rows are holes in files."""
    A, store, m = unit_rows(64, 2048), tmp_path / "store", 2**20 + 2**18
    kerdock.build(A, store, bases=3, rank=0)
    manifest = read_manifest(store)
    if not WINDOWS:  # where this would write the zeros
        monkeypatch.setattr(system, "reserve", os.ftruncate)
    for role, total in manifest["shards"][0]["checksums"].items():
        path = store / f"kerdock-0000-{role}.npy"
        small = np.load(path)
        path.unlink()
        block = np.atleast_2d(small).view(np.uint8)
        if role == "rows":
            shape, place = (m, 2048), (m - 64, 0)
        else:
            shape = (*small.shape[:-1], small.shape[-1] * m // 64)
            place = (0, block.shape[1] * (m // 64 - 1))
        with ArrayFile.create(path, shape, small.dtype) as file:
            file.write(*place, block)
            file.seal(total)
    manifest["shards"][0]["m"] = m
    write_manifest(store, manifest)

    with kerdock.open(store) as sketch:
        assert sketch.table.size > 1.5 * 2**31
        hits = sketch.apply(A[50], 0.9)
    shutil.rmtree(store)
    assert hits.indices.tolist() == [m - 14]
    assert hits.values == pytest.approx([1])
    assert hits.stats.matrix_rows < 10 + 64  # with the probe; a wrong estimate would need more


def test_the_table_is_written_past_2_to_the_31(tmp_path):
    A = unit_rows(100, 4)
    sketch = kerdock.build(A, dtype="int8", bases=2, rank=0)
    with tempfile.TemporaryFile(dir=tmp_path) as holes:
        huge = np.memmap(holes, np.int8, "w+", shape=(8, 2**30))
    target = MemoryTarget(ExitStack(), 1)
    target.arrays["table"] = huge[:, -100:]
    design = sketch._contents.design
    list(strips.fill_table(design, A, "float32", np.zeros((100, 3)), target, 2, MEMORY))
    np.testing.assert_array_equal(huge[:, -100:], sketch.table)


needs_fadvise = pytest.mark.skipif(
    not hasattr(os, "posix_fadvise"), reason="cannot empty the cache"
)


def cold(store):
    for path in store.iterdir():
        with path.open("rb") as file:
            os.fsync(file.fileno())  # the tests' builds do not, and unwritten pages stay in memory
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    return kerdock.open(store)


@needs_fadvise
@pytest.mark.parametrize("estimator", [None, kerdock.MedianOfMeans(2, 100, 3, seed=0)])
def test_cold_queries_give_the_same_answers(estimator, tmp_path):
    A, store = unit_rows(4000, 256), tmp_path / "store"
    kerdock.build(A[:3000], store).close()
    with kerdock.append(store, A[3000:]) as sketch:
        warm = sketch.apply(A[7] + A[3500], EPS, estimator=estimator)
    assert warm.indices.tolist() == [7, 3500]
    assert not warm.stats.dense
    assert as_lists(cold(store).apply(A[7] + A[3500], EPS, estimator=estimator)) == as_lists(warm)


def cached_share(path):
    """Of a file's pages, by a system call that reads none."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY) as mapped:
        pages = np.zeros(-(-len(mapped) // mmap.PAGESIZE), np.uint8)
        start = ctypes.c_void_p(np.frombuffer(mapped, np.uint8).ctypes.data)
        assert ctypes.CDLL(None).mincore(start, ctypes.c_size_t(len(mapped)), pages.ctypes) == 0
    return (pages & 1).mean()


@pytest.mark.skipif(WINDOWS, reason="Windows maps no file in huge pages")
@pytest.mark.skipif(not os.path.isdir("/sys/kernel/mm/transparent_hugepage"), reason="small pages")
@pytest.mark.parametrize("modest", [True, False])
def test_the_first_query_reads_only_a_modest_table_whole(modest, tmp_path, monkeypatch):
    A, store = unit_rows(50_000, 256), tmp_path / "store"
    kerdock.build(A, store).close()
    (table,) = store.glob("*-table.npy")
    if not modest:
        monkeypatch.setattr("kerdock._store.loading.MODEST_BYTES", table.stat().st_size)
    sketch = cold(store)
    if cached_share(table) > 0.1:
        pytest.skip("this file system keeps its files in memory")
    assert sketch.apply(A[7], 0.9).indices.tolist() == [7]
    assert cached_share(table) > 0.8 if modest else cached_share(table) < 0.3


@needs_fadvise
def test_cold_peeling_gives_the_same_answer(tmp_path):
    A, store = oracle.orthonormal_rows(1000, 1024), tmp_path / "store"
    with kerdock.build(A, store) as sketch:
        warm = sketch.apply(A[7] + A[900], EPS)
    assert warm.indices.tolist() == [7, 900] and warm.stats.certified
    assert as_lists(cold(store).apply(A[7] + A[900], EPS)) == as_lists(warm)
