"""Neither the number of threads nor the working memory changes a result."""

import numpy as np
import oracle
import pytest
from oracle import assert_answer, assert_same, assert_sketched

import kerdock


def assert_same_arrays(first, second):
    for part in (lambda sketch: sketch._shards[0], lambda sketch: sketch._contents.design):
        assert part(first).arrays.keys() == part(second).arrays.keys()
        for name, array in part(first).arrays.items():
            np.testing.assert_array_equal(array, part(second).arrays[name], err_msg=name)


@pytest.mark.parametrize("dtype", ["int4", "int8", "float32", "float64"])
@pytest.mark.parametrize("rank", [0, 3])
def test_builds_with_any_workers(dtype, rank):
    A = oracle.unit_rows(1001, 100)
    first = kerdock.build(A, dtype=dtype, rank=rank, workers=1)
    for workers in (2, 7, -1):
        assert_same_arrays(kerdock.build(A, dtype=dtype, rank=rank, workers=workers), first)


@pytest.mark.parametrize("dtype", ["int4", "int8", "float32"])
@pytest.mark.parametrize(("n", "bases", "rank"), [(100, 11, 0), (16, "all", 0), (100, 2, 3)])
def test_builds_with_any_memory(dtype, n, bases, rank, monkeypatch):
    # Little memory also means a smaller sample, and so other directions.
    monkeypatch.setattr("kerdock._offline.lowrank.sample_size", lambda n, memory: 256)
    A, options = oracle.unit_rows(601, n), {"dtype": dtype, "bases": bases, "rank": rank}
    first = kerdock.build(A, **options)
    for memory in (1, 200_000, 2_000_000):
        assert_same_arrays(kerdock.build(A, memory=memory, **options), first)


def test_the_least_memory_still_gives_a_useful_low_rank_part():
    A = oracle.unit_rows(4000, 256)
    hits = kerdock.build(A, rank=3, memory=1).apply(A[7], 0.8)
    assert hits.indices.tolist() == [7] and hits.stats.matrix_rows < 200


@pytest.fixture(scope="module")
def large():
    """Large enough for one query to be shared among threads."""
    A = oracle.unit_rows(50_001, 128)
    bias = np.linspace(0, 0.05, len(A))
    return A, bias, kerdock.build(A, bias=bias, rank=2)


@pytest.mark.parametrize(
    ("question", "dense"),
    [({"eps": 0.7}, False), ({"k": 2}, False), ({"eps": 0.01}, True), ({"k": 30_000}, True)],
)
def test_one_large_query(large, question, dense):
    A, bias, sketch = large
    x, (bar,) = oracle.mix_of_rows(A, [1, -1]), question.values()
    ask = sketch.topk if "k" in question else sketch.apply
    first = ask(x, bar, workers=1)
    assert_answer(first, A, x, bias=bias, **question)
    assert first.stats.dense == dense
    for workers in (2, 5, -1, None):
        assert_same(ask(x, bar, workers=workers), first)


def test_threads_share_the_copy_of_a_large_matrix():
    A = np.random.default_rng(0).integers(-9, 10, (10_001, 256)).astype(np.float32)
    assert A.nbytes > 2 * kerdock._offline.targets.THREAD_BYTES
    sketch = kerdock.build(A, workers=3, rank=0)
    np.testing.assert_array_equal(sketch.topk(A[0], len(A)).toarray(), A @ A[0])


@pytest.mark.parametrize("estimator", [None, kerdock.MedianOfMeans(200, 100, 3, seed=0)])
@pytest.mark.parametrize("count", [1, 5, 37])
def test_batches(large, estimator, count):
    A, _, sketch = large
    first = sketch.apply(A[:count], 0.8, estimator=estimator, workers=1)
    for workers in (2, 5):
        batch = sketch.apply(A[:count], 0.8, estimator=estimator, workers=workers)
        for row, (hits, expected) in enumerate(zip(batch, first, strict=True)):
            assert_same(hits, expected)
            assert_sketched(hits, len(A))
            assert row in hits.indices


@pytest.mark.parametrize("dtype", ["int4", "int8", "float32"])
def test_threads_share_the_table_across_the_borders_of_shards(tmp_path, dtype):
    A, store = oracle.unit_rows(100_003, 64), tmp_path / "store"
    first, *others = np.split(A, [33_000, 33_001, 50_200, 50_301])
    kerdock.build(first, store, dtype=dtype, rank=2, bases=1)
    sketch = [kerdock.append(store, rows) for rows in others][-1]
    x, estimator = A[50_250], kerdock.MedianOfMeans(100, 300, 1, seed=0)
    alone = sketch.topk(x, 2000, estimator=estimator, workers=1)
    for workers in (2, 3, 7):
        assert_same(sketch.topk(x, 2000, estimator=estimator, workers=workers), alone)
    assert not alone.stats.dense
    assert abs(sketch.estimate(x, kerdock.MedianOfMeans(1, 10**5, 1, seed=0)) - A @ x).max() < 0.15


@pytest.mark.parametrize("crowd", [150, 600, 3000])
def test_a_filter_lets_the_same_rows_pass_with_any_workers(crowd):
    """The rows near x lie side by side, and at this miss rate many of their bounds fail."""
    A = oracle.unit_rows(200_000, 128)
    x, near = A[0].copy(), slice(9000, 9000 + crowd)
    A[near] -= np.outer(A[near] @ x, x)
    A[near] *= np.sqrt(1 - 0.901**2) / np.linalg.norm(A[near], axis=1, keepdims=True)
    A[near] += 0.901 * x
    sketch = kerdock.build(A, rank=8)
    assert len(sketch.apply(x, 0.9, workers=1)) == crowd + 1
    one, two = (sketch.apply(x, 0.9, estimator=kerdock.Greedy(0.3), workers=w) for w in (1, 2))
    assert one.stats == two.stats and crowd / 2 < len(one) < crowd
    np.testing.assert_array_equal(one.indices, two.indices)
