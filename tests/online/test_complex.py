"""Complex rows, queries and biases, in any mix with real ones."""

import pickle
from itertools import product
from pathlib import Path

import numpy as np
import oracle
import pytest
from oracle import assert_answer, assert_same, assert_sketched

import kerdock
from kerdock._machine import loops

M, N = 3001, 150
TYPES = [np.float32, np.float64, np.complex64, np.complex128]
SAMPLED = kerdock.MedianOfMeans(3, 400, 3, seed=0)
FIXTURES = Path(__file__).parents[1] / "stores"


def query_for(A, dtype, seed=0):
    """Two entries of Ax are near 1 in magnitude."""
    if np.dtype(dtype).kind == "c":
        rows = np.random.default_rng(seed).choice(len(A), 2, replace=False)
        return (np.exp([1j, 3.5j]) @ A[rows].conj()).astype(dtype)
    return (oracle.mix_of_rows(A, [1, -1], seed).real * (1 + (A.dtype.kind == "c"))).astype(dtype)


@pytest.mark.parametrize("bias_type", [None, np.float64, np.complex64])
@pytest.mark.parametrize("dtype", [*TYPES, np.float16])
def test_every_mix(dtype, bias_type):
    A = oracle.unit_rows(M, N, dtype=dtype)
    bias = bias_type and (0.03 * oracle.normals(M, 1, bias_type)).astype(bias_type)
    sketch = kerdock.build(A, bias=bias, rank=0 if bias is None else 5)
    assert sketch.shape == (M, N)
    for x_type in TYPES:
        x = query_for(A, x_type)
        y = oracle.product(A, x, bias)[0]
        for estimator in None, SAMPLED:
            for eps in 0.7, np.linspace(0.6, 0.8, M):
                hits = sketch.apply(x, eps, estimator=estimator)
                assert_answer(hits, A, x, eps=eps, bias=bias)
                assert_sketched(hits, M)
                assert len(hits)
            assert_answer(sketch.topk(x, 2, estimator=estimator), A, x, k=2, bias=bias)
            estimate = sketch.estimate(x, estimator)
            assert estimate.dtype == hits.values.dtype
            assert np.std(estimate - y) < 0.8 * np.std(y)
        assert_answer(sketch.apply(x, 0.01), A, x, eps=0.01, bias=bias)
        assert_answer(sketch.topk(x, 40), A, x, k=40, bias=bias)


@pytest.mark.parametrize("rank", [0, 3])
@pytest.mark.parametrize("dtype", ["int4", "int8", "float32", "float64"])
@pytest.mark.parametrize("n", [128, 131])
def test_every_table(dtype, rank, n):
    A = oracle.unit_rows(M, n, dtype=np.complex64)
    sketch, x = kerdock.build(A, dtype=dtype, rank=rank), query_for(A, np.complex64)
    assert_answer(sketch.apply(x, 0.7), A, x, eps=0.7)
    assert_answer(sketch.topk(x, 2), A, x, k=2)
    error = sketch.estimate(x, kerdock.MedianOfMeans(1, 50_000, 1, seed=0)) - A @ x
    assert np.std(error) < 0.25 * np.std(A @ x)
    if dtype.startswith("float"):
        np.testing.assert_allclose(sketch.table[5], (A @ sketch.design_vector(5)).real, atol=1e-5)


@pytest.mark.parametrize(("m", "n"), [(1, 1), (3, 2), (70, 31), (65, 33), (5, 700)])
def test_odd_shapes(m, n):
    A, x = (oracle.unit_rows(rows, n, rows, np.complex128) for rows in (m, 2))
    for options in {}, {"rank": 1}, {"bases": "all"} if n < 40 else {"bases": 3}:
        sketch = kerdock.build(A, **options)
        assert_answer(sketch.topk(x[1], 2), A, x[1], k=2)
        assert np.isfinite(sketch.estimate(x, SAMPLED)).all()


@pytest.fixture(scope="module")
def problem():
    A, bias = oracle.unit_rows(M, N, dtype=np.complex64), np.linspace(0.05j, 0.05, M)
    return A, bias, kerdock.build(A, bias=bias, rank=2)


@pytest.mark.parametrize("count", [0, 1, 5, 200])
def test_batches_and_masks(problem, count):
    A, bias, sketch = problem
    X, masks = 1j * A[:count].conj(), np.random.default_rng(0).random((count, M)) < 0.6
    X[3::4] = oracle.unit_rows(count, N, 1, np.complex64)[3::4] * 5  # these are not sparse
    for where, (name, bar) in product([None, masks], [("eps", 0.7), ("k", 2)]):
        ask = sketch.topk if name == "k" else sketch.apply
        batch = ask(X, bar, where=where, workers=2)
        for row, hits in enumerate(batch):
            own = None if where is None else where[row]
            np.testing.assert_array_equal(hits.toarray(), ask(X[row], bar, where=own).toarray())
            if row < 5:
                assert_answer(hits, A, X[row], bias=bias, where=own, **{name: bar})
        assert batch.tocsr().dtype == np.complex64
    assert sketch.estimate(X[:2], SAMPLED).shape == (min(count, 2), M)


def test_eps_is_inclusive_to_the_last_bit(problem):
    A, _, sketch = problem
    for row in range(50):
        x = A[row].conj() * np.complex64(np.exp(1j * row))
        size = np.float32(abs(complex(sketch.topk(x, 1).values[0])))
        assert sketch.apply(x, size).indices.tolist() == [row]
        assert not len(sketch.apply(x, np.nextafter(size, np.float32(2))))


def test_queries_in_any_layout(problem):
    A, _, sketch = problem
    x = A[3].conj()
    expected = sketch.topk(x, 1)
    for given in x.astype(">c8"), np.repeat(x, 2)[::2], x.tolist(), x.astype(np.clongdouble):
        assert_same(sketch.topk(given, 1), expected)


@pytest.mark.parametrize("isa", loops.available())
@pytest.mark.parametrize("rank", [0, 2])
def test_one_part_of_x_may_be_far_smaller_than_the_other(isa, rank):
    """Around 1e-23, most of a part's squares vanish in float32, and a few do not."""
    A, before = oracle.unit_rows(M, 128), loops.active()
    sketch, noise = kerdock.build(A, rank=rank), oracle.normals(128, 1, float)
    loops.use(isa)
    try:
        for size, turn in product([0, 1e-42, 1e-30, *np.geomspace(5e-24, 1e-22, 12)], [1, 1j]):
            x = (turn * (A[M - 1] + 1j * size * noise)).astype(np.complex64)
            for hits in sketch.apply(x, 0.9), sketch.topk(x, 1):
                assert hits.indices.tolist() == [M - 1]
                assert_sketched(hits, M)
    finally:
        loops.use(before)


def test_by_value_is_refused(problem):
    A, bias, sketch = problem
    real = kerdock.build(A.real)
    for asked, x in (
        (sketch, A[0].real),
        (real, A[0]),
        (kerdock.build(A.real, bias=bias), A[0].real),
    ):
        x = np.ascontiguousarray(x)
        for given, k in product([x, x, np.array([x] * 5), x[None][:0]], [0, 1]):
            with pytest.raises(ValueError, match="no order"):
                asked.topk(given, k, by="value")
        with pytest.raises(ValueError, match="no order"):
            asked.apply(x, -1.0, by="value", estimator=SAMPLED)
    with pytest.raises(TypeError, match="eps must be real"):
        sketch.apply(A[0], 0.5j)


@pytest.mark.parametrize("bad", [complex(0, np.nan), complex(np.inf, 0)])
def test_a_part_that_is_not_finite_is_named(problem, bad):
    A, _, sketch = problem
    spoilt = A[:20].copy()
    spoilt[7, N - 1] = bad
    with pytest.raises(ValueError, match=f"position {N - 1}"):
        sketch.topk(spoilt[7], 1)
    for call in kerdock.build, lambda X: sketch.topk(X, 1), lambda X: kerdock.build(A, queries=X):
        with pytest.raises(ValueError, match=f"row 7, column {N - 1}"):
            call(spoilt)
    with pytest.raises(ValueError, match=r"bias has .* position 7"):
        kerdock.build(A[:20], bias=spoilt[:, -1])


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("samples", [False, True])
def test_the_low_rank_part_takes_a_shared_direction_at_any_phase(dtype, samples):
    rng, units = np.random.default_rng(0), oracle.unit_rows(M + 1, N, dtype=dtype)
    A = (units[1:] + 3 * oracle.normals((M, 1), 1, dtype) * units[0]).astype(dtype)
    X = (units[1:61] - np.outer(units[1:61] @ units[0].conj() - 0.01, units[0])).conj()
    X = (X * np.exp(6j * rng.random((60, 1)))).astype(np.complex64)
    sketch = kerdock.build(A, queries=X[10:] if samples else None)
    for x in X[:10]:
        hits = sketch.apply(x, 0.8)
        assert_answer(hits, A, x, eps=0.8)
        assert_sketched(hits, M, share=0.1)


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize(("m", "n"), [(1024, 1024), (600, 777)])
def test_unitary_rows_are_peeled_and_certified(dtype, m, n):
    if m == n and np.dtype(dtype).kind == "c":
        A = np.fft.fft(np.eye(n)).astype(dtype)
    else:
        A = oracle.orthonormal_rows(m, n, dtype=dtype)
    sketch, norm, rng = kerdock.build(A), np.linalg.norm(A[0]), np.random.default_rng(0)
    for sizes in np.ones(8), 0.3 ** np.arange(7):
        for phases in np.exp(7j * rng.random(len(sizes))), 1, 1j:
            rows = rng.choice(m, len(sizes), replace=False)
            x = ((sizes * phases) @ A[rows].conj() / norm**2).astype(np.result_type(dtype, "c8"))
            for hits in sketch.apply(x, 0.9 * sizes[-1]), sketch.topk(x, len(sizes)):
                assert set(hits.indices) == set(rows) and hits.stats.certified
                assert_sketched(hits, m, share=0.06)
            assert_answer(hits, A, x, k=len(sizes))


def test_a_certificate_counts_a_complex_bias_and_noise():
    A = oracle.orthonormal_rows(512, 512, dtype=np.complex64)
    bias = np.where(np.arange(512) == 9, 0.08 + 0.08j, 0)
    sketch, noises = kerdock.build(A, bias=bias), oracle.unit_rows(9, 512, 1, np.complex64)
    for size, noise in zip(np.geomspace(1e-4, 3, 9, dtype="f4"), noises, strict=True):
        x = 1j * A[3].conj() + size * noise
        assert_answer(sketch.apply(x, 0.1), A, x, eps=0.1, bias=bias)
        assert_answer(sketch.topk(x, 2), A, x, k=2, bias=bias)


def test_rows_that_are_orthogonal_only_as_pairs_of_reals_are_not_certified():
    Q = oracle.orthonormal_rows(200, 512, dtype=np.complex64)
    hits = kerdock.build(np.vstack([Q, 1j * Q])).apply(Q[3].conj(), 0.5)
    assert hits.indices.tolist() == [3, 203] and not hits.stats.certified


def test_stores_with_little_memory_appends_and_pickles(tmp_path):
    A, store = oracle.unit_rows(M, N, dtype=np.complex64), tmp_path / "store"
    A[2000:] = A[2000:].real * 2**0.5
    bias = np.r_[np.zeros(1500), np.full(500, 0.05j), np.zeros(M - 2000)]
    np.save(tmp_path / "A.npy", np.asfortranarray(A[:1500]))
    first = kerdock.build(tmp_path / "A.npy", store, rank=0, memory=100_000)
    np.testing.assert_array_equal(first.table, kerdock.build(A[:1500], rank=0).table)
    kerdock.append(store, A[1500:2000], bias=bias[1500:2000])
    sketch = kerdock.append(store, A[2000:].real)
    sketch.verify()
    for opened in sketch, pickle.loads(pickle.dumps(sketch)):
        for row in 0, 1999, M - 1:
            hits = opened.apply(1j * A[row].conj(), 0.7)
            assert_answer(hits, A, 1j * A[row].conj(), eps=0.7, bias=bias)
            assert_sketched(hits, M)
    in_memory = kerdock.build(A, bias=bias, rank=2, memory=1)
    assert_same(pickle.loads(pickle.dumps(in_memory)).topk(A[0], 3), in_memory.topk(A[0], 3))


@pytest.mark.parametrize("name", ["float32", "float64", "int4", "int8", "orthonormal"])
def test_a_store_of_the_first_format_answers_a_complex_query(name):
    sketch = kerdock.open(FIXTURES / name)
    m, n = sketch.shape
    estimator = None if sketch._contents.design.geometry.rotated else SAMPLED

    def everything(x):
        return oracle.widened(sketch.topk(x, m, estimator=estimator).toarray())

    bias = everything(np.zeros(n))
    A = np.concatenate([shard.rows for shard in sketch._shards])
    for row in range(0, m, 1 + m // 8):
        x = np.exp(1j * row) * A[row] + 0.1j * oracle.widened(A[row - 1])
        eps = 0.8 * abs(oracle.product(A, x, bias)[0]).max()
        assert_answer(sketch.apply(x, eps, estimator=estimator), A, x, eps=eps, bias=bias)
        assert_answer(sketch.topk(x, 1, estimator=estimator), A, x, k=1, bias=bias)
