"""The uniform rotation, and what a sketch says of the miss rates that it can vouch for."""

import pickle
import warnings

import numpy as np
import oracle
import pytest
from scipy.stats import beta, kstest

import kerdock


def rotation_of(sketch):
    return sketch._contents.design.arrays.get("uniform")


@pytest.mark.parametrize("n", [64, 20])
def test_the_rotation_is_uniform(n):
    """Each entry is then a coordinate of a random unit vector. LAPACK's are of one sign."""
    A = oracle.unit_rows(2, n)
    drawn = [rotation_of(kerdock.build(A, rotate="uniform", seed=seed)) for seed in range(150)]
    np.testing.assert_allclose(drawn[0].T @ drawn[0], np.eye(n), atol=1e-6)
    coordinate = beta(63 / 2, 63 / 2, loc=-1, scale=2)
    for row, column in [(0, 0), (n - 1, n - 1), (63, 3)]:
        assert kstest([each[row, column] for each in drawn], coordinate.cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("m", "n", "options", "uniform"),
    [
        (8192, 64, {}, True),
        (8191, 64, {}, False),
        (8192, 64, {"rotate": "fast"}, False),
        (8192, 24, {}, True),
        (8192, 24, {"bases": 2}, False),
        (8192, 8, {}, False),
        (100, 300, {"rotate": "uniform"}, True),
    ],
)
def test_where_it_is_the_default(m, n, options, uniform, tmp_path):
    sketch = kerdock.build(oracle.unit_rows(m, n), tmp_path / "store", **options)
    assert (rotation_of(sketch) is not None) == uniform
    assert (rotation_of(kerdock.compact(tmp_path / "store")) is not None) == uniform


@pytest.mark.parametrize("table", ["int4", "float32"])
@pytest.mark.parametrize(("n", "dtype", "rank"), [(40, "f4", 0), (128, "f8", 3), (75, "c8", 2)])
def test_answers_and_estimates(n, dtype, rank, table):
    A = oracle.unit_rows(9000, n, dtype=dtype)
    sketch = kerdock.build(A, dtype=table, rank=rank, rotate="uniform")
    for x in A[:5].conj():
        oracle.assert_answer(hits := sketch.apply(x, 0.9), A, x, eps=0.9)
        oracle.assert_sketched(hits, len(A))
        oracle.assert_same(pickle.loads(pickle.dumps(sketch)).apply(x, 0.9), hits)
    sampler = kerdock.MedianOfMeans(1, 100_000, 1, seed=0)
    assert abs(sketch.estimate(x, sampler) - A @ x).max() < 0.15


def test_peeling_never_sees_the_uniform_rotation():
    """So what it leaves is independent of that rotation, as the proof needs."""
    A = oracle.orthonormal_rows(800, 1100)  # over 1024 columns, so both have the same rounds
    plain, turned = (kerdock.build(A, rotate=kind) for kind in ("fast", "uniform"))
    bits = [sketch._contents.shards[0].arrays["bits"] for sketch in (plain, turned)]
    np.testing.assert_array_equal(*bits)
    x = oracle.mix_of_rows(A, [30, -20, 1, 0.9]) + oracle.unit_rows(1, 1100)[0]
    oracle.assert_answer(hits := turned.apply(x, 0.5), A, x, eps=0.5)
    assert not hits.stats.certified and not hits.stats.dense


@pytest.mark.parametrize("rotate", ["fast", "uniform"])
def test_no_look_has_a_size_that_depends_on_the_rotation(rotate):
    """Flipping columns that x lacks turns the rows about x, as another rotation would."""
    A, x = oracle.unit_rows(6000, 128), np.eye(128, dtype=np.float32)[0]
    flips = np.random.default_rng(0).choice(np.float32([-1, 1]), (6, 128))
    flips[:, 0] = 1
    sketches = [kerdock.build(A * signs, rank=0, rotate=rotate) for signs in flips]
    assert len({sketch._contents.shards[0].summary.unit for sketch in sketches}) == len(flips)
    seen = set()
    for eps in np.linspace(0.5, 0.95, 200).tolist():
        sizes = {sketch.apply(x, eps).stats.table_rows for sketch in sketches}
        assert len({size for size in sizes if size < 1.5 * min(sizes)}) == 1
        seen.add(min(sizes))
    assert len(seen) > 1


def warnings_of(sketch, X, rate):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for x in [X[0], X[1], X]:
            sketch.apply(x, 0.95, estimator=kerdock.Greedy(rate))
    return [str(each.message) for each in caught]


def test_a_rate_that_has_not_been_measured_warns_once(monkeypatch):
    A = oracle.unit_rows(3000, 512)
    fast = kerdock.build(A)
    assert warnings_of(fast, A[:4], 1e-9) == []
    (message,) = warnings_of(fast, A[:4], 1e-10)
    assert "down to 1e-09" in message and 'rotate="uniform"' in message
    assert warnings_of(kerdock.build(A, rotate="uniform"), A[:4], 1e-100) == []

    with pytest.warns(UserWarning, match="down to 1e-09") as caught:
        kerdock.build(A[:200]).pairs(0.9, estimator=kerdock.Greedy(1e-10))
    assert caught[0].filename == __file__

    monkeypatch.setattr("kerdock._store.Geometry.ample_rounds", 2)
    older = kerdock.build(A)
    monkeypatch.undo()
    assert warnings_of(older, A[:4], 1e-6) == []
    assert "down to 1e-06" in warnings_of(older, A[:4], 1e-9)[0]


@pytest.mark.parametrize(
    ("options", "words"),
    [({"rotate": "haar"}, '"fast" or "uniform"'), ({"rotate": "uniform"}, "`memory`")],
)
def test_refusals(options, words):
    with pytest.raises(ValueError, match=words):
        kerdock.build(np.ones((1, 10_000), np.float32), **options)
