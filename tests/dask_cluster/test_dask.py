"""Builds and queries on a real cluster: two worker processes on loopback."""

import importlib
import json
import os
import platform
import shutil
import sys
import time
import types
from itertools import repeat
from pathlib import Path

import numpy as np
import psutil
import pytest
import scipy.sparse
from systems import KILL, WINDOWS, lists_maps

import kerdock
from kerdock._machine import native, system

distributed = pytest.importorskip("distributed")
da = pytest.importorskip("dask.array")
dask = pytest.importorskip("dask")
on_dask = importlib.import_module("kerdock.dask")
assign = importlib.import_module("kerdock.dask._query").assign

HEIGHTS, N, EPS = (700, 301, 1, 999, 500, 499), 128, 0.6
M = sum(HEIGHTS)
rng = np.random.default_rng(0)
A = (rng.standard_normal((M, N)) / np.sqrt(N)).astype(np.float32)
A[[900, 1500, 2999]] = A[5]  # ties, in several shards
X = np.vstack([A[[5, 700, 1001]], A[1000] - A[2500], np.zeros(N, np.float32)])
BIAS = rng.standard_normal(M) / 20


@pytest.fixture(scope="module")
def cluster():
    where = {"host": "127.0.0.1", "dashboard_address": None}
    where["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **where) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster) as client:
        client.wait_for_workers(2, timeout=60)
        yield client


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


@pytest.fixture
def lazy(tmp_path):
    """Saves a matrix, and gives a Dask array whose keys do not depend on what the file holds."""
    file, client_pid = tmp_path / "A.npy", os.getpid()

    def load(start, stop):
        assert os.getpid() != client_pid
        return np.load(file)[start:stop]

    def lazy(matrix, heights=HEIGHTS):
        np.save(file, matrix)
        stops = np.cumsum(heights).tolist()
        blocks = [
            dask.delayed(load)(stop - height, stop, dask_key_name=f"load-{stop}-{height}")
            for stop, height in zip(stops, heights, strict=True)
        ]
        shapes = [(height, matrix.shape[1]) for height in heights]
        return da.concatenate(list(map(da.from_delayed, blocks, shapes, repeat(matrix.dtype))))

    return lazy


def same(found, wanted):
    assert type(found) is type(wanted)
    if isinstance(wanted, kerdock.Hits):
        found, wanted = [found], [wanted]
    for ours, theirs in zip(found, wanted, strict=True):
        np.testing.assert_array_equal(ours.indices, theirs.indices, strict=True)
        assert ours.values.dtype == theirs.values.dtype
        np.testing.assert_allclose(ours.toarray(), theirs.toarray(), rtol=1e-5, atol=1e-6)
        assert ours.stats.certified == theirs.stats.certified


def holds(store, matrix, bias=None):
    """The store is sound, has no stray files, and answers as a single build does."""
    with kerdock.open(store) as sketch:
        sketch.verify()
        single = kerdock.build(matrix, bias=bias)
        same(sketch.apply(X, EPS), single.apply(X, EPS))
        same(sketch.topk(X, M), single.topk(X, M))
    records = [manifest(store)["design"], *manifest(store)["shards"]]
    assert len(os.listdir(store)) == 1 + sum(len(record["checksums"]) for record in records)
    assert not list(store.parent.glob(".*"))


def manifest(store):
    return json.loads((store / "manifest.json").read_text())


def tags(store):
    return [shard["tag"] for shard in manifest(store)["shards"]]


def finished(folder):
    """The tags of the shards that an unfinished build has receipts for."""
    records = (json.loads(file.read_text()) for file in folder.glob("*/kerdock-*.json"))
    return {record["tag"] for record in records if "m" in record}


def interrupt(matrix, store, **options):
    """Build until only the last block is left, which then fails. Returns the finished tags."""
    folder, last = store.parent, len(HEIGHTS) - 1

    def fail_last(block, block_id=None):
        if block_id[0] == last and list(folder.glob("*/kerdock-*.json")):
            distributed.secede()  # lets the other blocks go ahead
            for _ in range(1200):
                if len(list(folder.glob("*/kerdock-*.json"))) >= 1 + last:
                    raise ConnectionError("the source went away")
                time.sleep(0.05)
        return block

    with pytest.raises(ConnectionError, match="went away"):
        on_dask.build(matrix.map_blocks(fail_last, meta=matrix._meta), store, **options)
    assert len(finished(folder)) == last
    return finished(folder)


def test_a_shard_for_each_row_block(client, lazy, store):
    options = {"bases": 3, "dtype": "int8", "rank": 2, "queries": X, "seed": 7}
    blocks = lazy(A).rechunk(((700, 0, *HEIGHTS[1:]), 50))
    sketch = on_dask.build(blocks, store, client=client, bias=BIAS, workers=2, **options)
    assert tuple(shard["m"] for shard in manifest(store)["shards"]) == HEIGHTS
    assert sketch._describe()["sample_queries"] == len(X)
    # The whole of so small a matrix is sampled, so the design is that of a single build.
    single = kerdock.build(A, **options)
    np.testing.assert_allclose(sketch.design_vector(300), single.design_vector(300), atol=1e-4)
    holds(store, A, BIAS)


@pytest.mark.parametrize("dtype", [np.float16, np.float64])
def test_rows_keep_their_type_and_the_bias_may_be_lazy(client, lazy, store, dtype):
    blocks = lazy(A.astype(dtype), (0, 1000, 0, 2000))
    sketch = on_dask.build(blocks, store, bias=da.from_array(BIAS, chunks=777))
    assert sketch._describe()["row_dtype"] == np.dtype(dtype).name
    holds(store, A.astype(dtype), BIAS)


def test_the_design_is_fitted_to_rows_from_all_over(client, lazy, store):
    matrix = A.copy()
    matrix[:1000, 0] = matrix[-500:, 1] = 10
    sketch = on_dask.build(lazy(matrix), store, rank=2, memory=2**20)  # a sample of 128 rows
    assert abs(sketch.design_vector(0)[:2]).max() < 0.1


def test_no_rows_pass_through_the_client(client, lazy, store, monkeypatch):
    marker, traffic = np.float32(0.123456), []
    matrix = np.full((M, N), marker)

    def tap(name):
        original = getattr(distributed.comm.tcp, name)

        async def tapped(message, *args, **kwargs):
            result = await original(message, *args, **kwargs)
            traffic.extend(map(bytes, result if name == "to_frames" else message))
            return result

        monkeypatch.setattr(distributed.comm.tcp, name, tapped)

    tap("to_frames")
    tap("from_frames")
    blocks = lazy(matrix)
    on_dask.build(blocks, store)
    assert on_dask.topk(store, np.ones(N), 1).values == pytest.approx([N * marker])
    assert marker.tobytes() * 2 not in b"".join(traffic)
    blocks[0].compute()
    assert marker.tobytes() * 2 in b"".join(traffic)


def test_a_worker_is_killed_while_it_writes_a_shard(client, lazy, store, tmp_path):
    grave = tmp_path / "grave"

    def arm():
        from kerdock._offline.writer import ShardWriter

        sketch = ShardWriter.sketch

        def deadly(self, *arguments):
            if self._first == 1002 and not grave.exists():
                grave.write_text(self._tag)
                os.kill(os.getpid(), KILL)
            sketch(self, *arguments)

        ShardWriter.sketch = deadly
        distributed.get_worker().disarm = lambda: setattr(ShardWriter, "sketch", sketch)

    before = set(client.nthreads())
    client.gather([client.submit(arm, workers=[worker], pure=False) for worker in before])
    try:
        on_dask.build(lazy(A), store)
    finally:
        client.run(lambda dask_worker: getattr(dask_worker, "disarm", int)())
    assert len(before - set(client.nthreads())) == 1
    assert grave.read_text() not in tags(store)
    holds(store, A)


def test_an_interrupted_build_keeps_the_unchanged_shards(client, lazy, store):
    earlier = interrupt(lazy(A), store)
    assert not store.exists()
    changed = A.copy()
    changed[800, 3] += 1
    on_dask.build(lazy(changed), store)
    assert [tag in earlier for tag in tags(store)] == [True, False, True, True, True, False]
    holds(store, changed)


def test_an_interrupted_overwrite_leaves_the_old_store(client, lazy, store):
    kerdock.build(-A, store).close()
    earlier = interrupt(lazy(A), store, overwrite=True)
    same(kerdock.open(store).apply(X, EPS), kerdock.build(-A).apply(X, EPS))
    on_dask.build(lazy(A), store, overwrite=True)
    assert earlier < set(tags(store))
    holds(store, A)


@pytest.mark.parametrize("option", [{"seed": 1}, {"dtype": "int8"}, {"queries": X}], ids=min)
def test_shards_built_with_other_options_are_not_kept(client, lazy, store, option):
    earlier = interrupt(lazy(A), store)
    on_dask.build(lazy(A), store, **option)
    assert earlier.isdisjoint(tags(store))
    holds(store, A)


def test_an_overwrite_rewrites_what_is_changed_or_damaged(client, lazy, store):
    on_dask.build(lazy(A), store, bias=BIAS).close()
    earlier, changed, bias = tags(store), A.copy(), BIAS.copy()
    changed[0], bias[1001] = A[1], 1
    with open(store / f"kerdock-{earlier[4]}-table.npy", "r+b") as table:
        table.seek(10000)
        table.write(bytes(16))
    with pytest.raises(FileExistsError, match="overwrite=True"):
        on_dask.build(lazy(changed), store, bias=bias)
    on_dask.build(lazy(changed), store, bias=bias, overwrite=True)
    assert [tag in earlier for tag in tags(store)] == [False, True, False, True, False, True]
    holds(store, changed, bias)


def test_another_matrix_gets_a_design_of_its_own(client, lazy, store):
    for column in (0, 1):
        matrix = A + 10 * np.eye(N, dtype=np.float32)[column]
        sketch = on_dask.build(lazy(matrix), store, rank=1, overwrite=True)
        assert abs(sketch.design_vector(0)[column]) < 0.1


def test_equal_blocks_get_files_of_their_own(client, lazy, store):
    matrix = np.tile(A[:1000], (3, 1))
    for _ in range(2):
        on_dask.build(lazy(matrix, (1000, 1000, 1000)), store, overwrite=True)
    holds(store, matrix)


def test_nan_is_named_by_its_row_in_A(client, lazy, store):
    bad = A.copy()
    bad[2100, 9] = np.nan
    with pytest.raises(ValueError, match="A has nan in row 2100, column 9") as still_held:
        on_dask.build(lazy(bad), store)
    assert still_held.tb and not store.exists()
    assert on_dask.build(lazy(A), store).shape == (M, N)


MISSHAPEN = {
    "short": lambda block: block[:-1],
    "wide": lambda block: np.hstack([block, block]),
    "flat": np.ravel,
}


@pytest.mark.parametrize("change", MISSHAPEN)
def test_blocks_of_the_wrong_shape_leave_the_old_store(client, lazy, store, change):
    kerdock.build(A, store).close()
    blocks = lazy(A, (1500, 1500))
    with pytest.raises(ValueError, match=r"of A has shape .* declares \(1500, 128\)"):
        on_dask.build(blocks.map_blocks(MISSHAPEN[change], meta=A[:0]), store, overwrite=True)
    holds(store, A)


def test_wrong_shapes_that_would_pass_in_the_sum(client, store):
    def joined(parts, declared, axis=0):
        blocks = map(da.from_delayed, map(dask.delayed, parts), declared, repeat(parts[0].dtype))
        return da.concatenate(list(blocks), axis)

    shifted = joined(np.hsplit(A[:9], [60]), [(9, 64)] * 2, axis=1)
    bias = joined(np.split(BIAS[:9], [4]), [(5,), (4,)])
    hidden = da.from_array(A[:9], chunks=((4, 0, 5), N))
    hidden = hidden.map_blocks(lambda block: block if len(block) else A[:1], meta=A[:0])
    for matrix, offsets in [(shifted, None), (da.from_array(A[:9]), bias), (hidden, None)]:
        with pytest.raises(ValueError, match="but the Dask array declares"):
            on_dask.build(matrix, store, bias=offsets)
    assert not store.exists()


def test_bad_builds_are_refused_before_any_block_is_read(client, store, monkeypatch):
    unreadable = da.from_delayed(dask.delayed(divmod)(1, 0), (M, N), np.float32)
    for matrix, options, error, message in [
        (A, {}, TypeError, "Dask array"),
        (unreadable, {"copy": False}, ValueError, "copy=False"),
        (unreadable, {"basis": 2}, TypeError, "no option 'basis'"),
        (unreadable, {"bases": 0}, ValueError, "bases"),
        (unreadable, {"workers": 0}, ValueError, "workers"),
        (unreadable, {"bias": BIAS[1:]}, ValueError, "bias"),
        (unreadable, {"client": "127.0.0.1"}, TypeError, "Client"),
        (unreadable[0], {}, ValueError, "2-D"),
    ]:
        with pytest.raises(error, match=message):
            on_dask.build(matrix, store, **options)
    monkeypatch.setattr(system, "map_limit", lambda: 1000)
    with pytest.raises(ValueError, match="300 shards takes"):
        on_dask.build(unreadable.rechunk((10, N)), store)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: types.SimpleNamespace(free=1000))
    with pytest.raises(OSError, match=r"needs 2\.\d MB"):
        on_dask.build(unreadable, store)
    assert not os.listdir(store.parent)


def grow(store, matrix=A, bias=BIAS):
    edges = np.cumsum(HEIGHTS)[:-1]
    (rows, offsets), *rest = zip(np.split(matrix, edges), np.split(bias, edges), strict=True)
    sketch = kerdock.build(rows, store, bias=offsets, overwrite=True)
    for rows, offsets in rest:
        sketch = kerdock.append(store, rows, bias=offsets)
    return sketch


@pytest.mark.parametrize("by", ["magnitude", "value"])
def test_answers_equal_those_of_one_sketch(client, store, by):
    grow(store)
    single = kerdock.build(A, bias=BIAS)
    for x in (X, X[3].tolist(), X[:0]):
        for eps in (EPS, np.linspace(0.1, 1.1, M)):
            same(on_dask.apply(store, x, eps, by=by), single.apply(x, eps, by=by))
        for k in (0, 7, M + 1):
            same(on_dask.topk(store, x, k, by=by), single.topk(x, k, by=by))
    assert on_dask.apply(store, X, EPS, by=by).tocsr().shape == (len(X), M)


def ask_both(store, X, **how):
    with kerdock.open(store) as sketch:
        for eps in (EPS, np.linspace(0.4, 0.8, sketch.shape[0])):
            same(on_dask.apply(store, X, eps, **how), sketch.apply(X, eps, **how))
        same(on_dask.topk(store, X, 4, **how), sketch.topk(X, 4, **how))


def test_where_reaches_each_workers_own_rows(client, lazy, store):
    on_dask.build(lazy(A), store)
    masks = np.random.default_rng(0).random((len(X), M)) < 0.5
    for where in (masks, masks[0], [2999, 5, 1001, 5, 700], [], np.arange(1, M)):
        ask_both(store, X, where=where)
    with pytest.raises(ValueError, match="each of 5 queries"):
        on_dask.topk(store, X[0], 1, where=masks)
    with pytest.raises(ValueError, match=f"index {M}"):
        on_dask.topk(store, X, 1, where=[M])


def test_a_long_batch_goes_to_the_workers_in_blocks(client, lazy, store, monkeypatch):
    on_dask.build(lazy(A), store)
    monkeypatch.setattr("kerdock._online.queries.WHOLE_ENTRIES", 0)
    monkeypatch.setattr("kerdock._sharded.serving.BLOCK_BYTES", 2 * X[0].nbytes)
    batch, lists = X.astype(np.float16), [[2999, 5], slice(600, 1100), None, [], [1]]
    for where in slice(5, 1002), lists, scipy.sparse.eye_array(len(X), M, k=699):
        wanted = kerdock.open(store).topk(batch, 2, where=where)
        same(on_dask.topk(store, batch, 2, where=where), wanted)
    batch[3, 9] = np.nan
    with pytest.raises(ValueError, match="row 3, column 9"):
        on_dask.topk(store, batch, 1)


def test_upkeep_leaves_the_shards_of_a_build_alone(client, lazy, store):
    on_dask.build(lazy(A), store)
    for _ in range(2):
        sketch = kerdock.append(store, A[:100], compact="auto")
        ask_both(store, X)
    assert [shard.m for shard in sketch._shards] == [*HEIGHTS, 200]


def test_an_empty_store_has_no_hits(client, store):
    kerdock.build(A[:0], store)
    assert on_dask.topk(store, X, 3).tocsr().shape == (len(X), 0)


def test_each_call_sees_what_has_been_removed_or_compacted(client, lazy, store):
    on_dask.build(lazy(A), store)
    for change, due in [
        (lambda: None, [5, 900, 1500, 2999]),
        (lambda: kerdock.remove(store, [2999, 1001, 700]), [5, 900, 1500]),
        (lambda: kerdock.remove(store, 5), [900, 1500]),
        (lambda: kerdock.compact(store), [900, 1500]),
        (lambda: kerdock.append(store, A[:1000]), [900, 1500, M + 5, M + 900]),
        (lambda: kerdock.remove(store, [M + 5, 1500]), [900, M + 900]),
    ]:
        change()
        assert on_dask.apply(store, A[5], EPS).indices.tolist() == due
        ask_both(store, X, where=np.arange(0, kerdock.open(store).shape[0], 5))


@pytest.mark.parametrize("turn", [1, 1j], ids=["real", "complex"])
def test_complex_rows_queries_and_bias(client, lazy, store, turn):
    matrix, bias, queries = A + turn * A[::-1] / 4, BIAS * (1 + 1j), X[:4] - 1j * X[1:] / 2
    sketch = on_dask.build(lazy(matrix), store, bias=da.from_array(bias, 400), queries=queries)
    single = kerdock.build(matrix, bias=bias)
    for x in (X, queries):
        same(sketch.topk(x, M), single.topk(x, M))
        ask_both(store, x)
    with pytest.raises(ValueError, match="complex, which have no order"):
        on_dask.topk(store, X, 1, by="value")
    before = tags(store)
    on_dask.build(
        lazy(matrix),
        store,
        bias=np.append(bias[:-1], bias[-1].real),
        queries=queries,
        overwrite=True,
    )
    assert tags(store)[:-1] == before[:-1] and tags(store)[-1] != before[-1]


def test_values_are_complex_if_any_workers_are(client, store):
    kerdock.build(A[:1500], store)
    ask_both(store, 1j * X)
    kerdock.append(store, A[1500:], bias=1j * BIAS[1500:])
    ask_both(store, X)


def test_a_worker_that_flushes_subnormals_keeps_them(client, lazy, store):
    modes = {"x86_64": 0x9FC0, "AMD64": 0x9FC0, "aarch64": 1 << 24, "arm64": 1 << 24}
    flushing = modes.get(platform.machine())
    if flushing is None:
        pytest.skip("this processor's floating-point modes are unknown")

    def on_each_task_thread(function):
        places = client.nthreads()
        return client.gather([client.submit(function, workers=[at], pure=False) for at in places])

    bias = (BIAS * 1e-38).astype(np.float32)
    on_each_task_thread(lambda: native.leave_default_floats(flushing))
    try:
        assert on_each_task_thread(lambda: float(np.float32(bias[0]) * 1)) == [0, 0]
        on_dask.build(lazy(A), store, bias=da.from_array(bias, 400))
        hits = on_dask.topk(store, np.zeros(N, np.float32), M)
    finally:
        on_each_task_thread(lambda: native.enter_default_floats())
    np.testing.assert_array_equal(hits.toarray(), bias)


def test_ties_go_by_index_across_workers(client, store):
    grow(store, bias=np.zeros(M))
    assert on_dask.topk(store, A[5], 3).indices.tolist() == [5, 900, 1500]
    assert on_dask.topk(store, np.zeros(N), 4).indices.tolist() == [0, 1, 2, 3]


def test_the_estimator_reaches_the_workers(client, store):
    kerdock.build(A[:1500], store, bases="all", rotate=False, dtype="int8")
    kerdock.append(store, A[1500:])
    paper = kerdock.MedianOfMeans(4, 300, 3, seed=0)
    hits = on_dask.apply(store, A[5], EPS, estimator=paper)
    assert hits.indices.tolist() == [5, 900, 1500, 2999]
    assert (hits.stats.matrix_rows, hits.stats.dense) == (2 * 40, False)
    with pytest.raises(ValueError, match="rotated"):
        on_dask.apply(store, A[5], EPS)


def test_certificates_and_value_types_are_those_of_the_whole_store(client, store):
    Q = np.linalg.qr(rng.standard_normal((512, 512)))[0]
    x = Q[3] + Q[4]
    sketch = kerdock.build(Q.astype(np.float32), store)
    assert on_dask.apply(store, x, 0.1).stats.certified
    same(on_dask.apply(store, x, 0.1), sketch.apply(x, 0.1))
    sketch = kerdock.append(store, Q)
    same(on_dask.apply(store, x, 0.1), sketch.apply(x, 0.1))
    assert on_dask.apply(store, x, 0.1).values.dtype == np.float64


def test_bad_queries_are_named_as_a_sketch_names_them(client, store):
    with pytest.raises(kerdock.StoreError, match="no kerdock store"):
        on_dask.apply(store, X, EPS)
    grow(store)
    for x, eps, message in [
        (X[:, 1:], EPS, "length 128"),
        (np.vstack([X, X * np.nan]), EPS, "row 5"),
        (X, np.arange(M) != 2600, "position 2600"),
    ]:
        with pytest.raises(ValueError, match=message):
            on_dask.apply(store, x, eps)
    (lost := store / f"kerdock-{tags(store)[3]}-table.npy").unlink()
    with pytest.raises(kerdock.StoreError, match=lost.name):
        on_dask.topk(store, X, 1)


def mapped(client, store):
    """For each worker, the tag of each of the store's tables in its child, by its address."""
    children = client.run(lambda dask_worker: dask_worker.extensions["kerdock"].idle[0].process.pid)
    return [
        {
            entry.addr: entry.path.split("-")[-2]
            for entry in psutil.Process(pid).memory_maps(grouped=False)
            if Path(entry.path).match(f"{store}/*-table.npy")
        }
        for _, pid in sorted(children.items())
    ]


@lists_maps
def test_workers_keep_their_shards_until_the_store_changes(client, store):
    grow(store)
    on_dask.apply(store, X, EPS)
    before = mapped(client, store)
    first, second = (set(tables.values()) for tables in before)
    assert first and second and sorted([*first, *second]) == sorted(tags(store))
    on_dask.topk(store, X, 3)
    assert mapped(client, store) == before

    grown = kerdock.append(store, 2 * X[:1])
    same(on_dask.apply(store, X, EPS), grown.apply(X, EPS))
    if not WINDOWS:  # where mapped files stay, so that the new ones cannot take their names
        shutil.rmtree(store)
    replaced = grow(store, -A)
    same(on_dask.apply(store, X, EPS), replaced.apply(X, EPS))


def test_a_query_survives_a_lost_worker(client, store):
    sketch = grow(store)
    on_dask.apply(store, X, EPS)
    os.kill(min(client.run(os.getpid).values()), KILL)
    same(on_dask.apply(store, X, EPS), sketch.apply(X, EPS))


def test_shards_move_only_when_they_must():
    heights = [100] * 12
    owners = assign(heights, "abc", {})
    assert sorted(owners.values()) == sorted("abc" * 4)
    assert assign(heights, "cab", owners) == owners
    assert assign([*heights, 7], "abc", owners).items() > owners.items()
    for workers, moved in [("ac", 4), ("acd", 4), ("abcd", 3)]:
        after = assign(heights, workers, owners)
        assert sorted(after.values()) == sorted(workers * (12 // len(workers)))
        assert len(after.items() - owners.items()) == moved


def test_without_a_client(store):
    with pytest.raises(ValueError, match="no Dask client"):
        on_dask.apply(store, X, EPS)


def test_without_dask_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.delitem(sys.modules, "kerdock.dask")
    with pytest.raises(ImportError, match="extra `dask`"):
        importlib.import_module("kerdock.dask")


def test_pairs_are_those_of_one_process(client, store):
    kerdock.build(A[:1000], store).close()
    kerdock.append(store, A[1000:]).close()
    with kerdock.remove(store, [900]) as sketch:
        for options in {}, {"by": "value", "where": np.arange(M) % 3 > 0}:
            expected = sketch.pairs(0.35, **options)
            assert len(expected[0]) > 20
            assert np.array_equal(on_dask.pairs(store, 0.35, **options), expected)
    with pytest.raises(ValueError, match="must be positive"):
        on_dask.pairs(store, 0)


@pytest.mark.parametrize("metric", ["dot", "cosine", "euclidean"])
def test_metrics_and_k_with_eps_are_those_of_one_process(client, store, metric):
    rows, where = 3 * A + 1, np.arange(M) % 3 > 0
    whole, queries = kerdock.build(rows, metric=metric), rows[[7, 1100]]
    on_dask.build(da.from_array(rows, chunks=(M // 3, -1)), store, metric=metric).close()
    eps = float(whole.topk(queries[0], 6, where=where).values[-1])
    for k in 3, 20:
        found = on_dask.topk(store, queries, k, eps=eps, where=where)
        for hits, expected in zip(found, whole.topk(queries, k, eps=eps, where=where), strict=True):
            assert np.array_equal(tuple(hits), tuple(expected))
        assert len(found[0]) == min(k, 6)
    assert len(on_dask.apply(store, queries[0], eps, where=where)) == 6
