"""Every kind of question gets the dense product's answer, and bad ones get a clear error."""

import pickle

import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import assert_answer, assert_same, assert_sketched

import kerdock

M, N = 4099, 256
A = oracle.unit_rows(M, N)
X = np.array([oracle.mix_of_rows(A, [1, -1, 0.9, -0.8, 0.2], seed) for seed in range(5)])
BIAS = np.random.default_rng(1).normal(0, 0.1, M)
EPS = np.random.default_rng(2).uniform(0.65, 1.1, M)
BY = ["magnitude", "value"]


@pytest.fixture(scope="module")
def sketch():
    return kerdock.build(A)


@pytest.mark.parametrize("dtype", ["int4", "int8", "float32", "float64"])
@pytest.mark.parametrize("bias", [None, BIAS], ids=["plain", "bias"])
@pytest.mark.parametrize("rank", [0, 5])
def test_every_question_on_every_table(dtype, bias, rank):
    sketch = kerdock.build(A, dtype=dtype, bias=bias, rank=rank)
    for x, row in [(X[0], A[0]), (X[1], A[-1])]:
        for by in BY:
            for eps in (0.7, EPS):
                assert_answer(sketch.apply(x, eps, by=by), A, x, eps=eps, by=by, bias=bias)
                hits = sketch.apply(row, eps, by=by)
                assert_answer(hits, A, row, eps=eps, by=by, bias=bias)
                assert_sketched(hits, M)
            for k in (1, 2, 4, 30):
                assert_answer(sketch.topk(x, k, by=by), A, x, k=k, by=by, bias=bias)
            if dtype == "int4":
                assert_sketched(sketch.apply(x, 0.7, by=by), M)
                assert_sketched(sketch.topk(x, 2, by=by), M)


@pytest.mark.parametrize(("n", "bases"), [(256, 1), (200, 20), (128, 2), (64, "all")])
def test_greedy_on_any_number_of_bases(n, bases):
    rows = oracle.unit_rows(M, n)
    hits = kerdock.build(rows, bases=bases, dtype="int4").apply(rows[9], 0.9)
    assert_answer(hits, rows, rows[9], eps=0.9)
    assert_sketched(hits, M)


def test_a_row_as_the_query_is_found_at_0_999(sketch):
    for row, hits in enumerate(sketch.apply(A[:1000], 0.999, workers=1)):
        assert hits.indices.tolist() == [row]
        assert_sketched(hits, M)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_eps_is_inclusive_to_the_last_bit(dtype):
    sketch, x = kerdock.build(A.astype(dtype)), X[0].astype(dtype)
    (row,), (value,) = sketch.topk(x, 1, by="value")
    for eps in (value, float(value), np.full(M, value)):
        assert row in sketch.apply(x, eps, by="value").indices
        assert row in sketch.apply(-x, eps).indices
    assert not len(sketch.apply(x, np.nextafter(value, dtype(9)), by="value"))


def test_a_bias_alone_can_make_or_cancel_a_hit():
    bias = np.zeros(M)
    bias[[3, 10, 20]] = -1, 50, -50
    sketch = kerdock.build(A, bias=bias)
    assert sketch.apply(A[3], 0.7).indices.tolist() == [10, 20]
    assert sketch.apply(A[3], 0.7, by="value").indices.tolist() == [10]
    assert sketch.apply(0 * A[3], 0.7).indices.tolist() == [3, 10, 20]
    assert_sketched(sketch.apply(A[3], 0.7), M)


def test_thresholds_by_value_may_be_zero_or_negative():
    bias = np.full(M, -5.0)
    sketch = kerdock.build(A, bias=bias)
    for eps in (0.0, -4.3, EPS - 5):
        hits = sketch.apply(X[0], eps, by="value")
        assert_answer(hits, A, X[0], eps=eps, by="value", bias=bias)
        assert_sketched(hits, M)
    hits = sketch.topk(X[0], 2, by="value")
    assert_answer(hits, A, X[0], k=2, by="value", bias=bias)
    assert_sketched(hits, M)


def test_a_product_that_is_not_sparse_falls_back_early(sketch):
    x = oracle.unit_rows(1, N, seed=5)[0]
    for hits, question in [
        (sketch.apply(x, 0.01), {"eps": 0.01}),
        (sketch.topk(x, M // 2), {"k": M // 2}),
    ]:
        assert_answer(hits, A, x, **question)
        assert hits.stats.dense and not hits.stats.certified and hits.stats.matrix_rows == M
        assert hits.stats.table_rows * sketch.table[0].nbytes < 0.2 * A.nbytes


def test_values_do_not_depend_on_the_way_they_were_found(sketch):
    hits = sketch.apply(X[0], 0.7)
    np.testing.assert_array_equal(hits.values, sketch.topk(X[0], M).toarray()[hits.indices])


def test_an_answer_does_not_depend_on_earlier_queries(sketch):
    first = kerdock.build(A).apply(X[0], 0.7)
    sketch.topk(X[1], 9, estimator=kerdock.MedianOfMeans(1, 50, 3))
    sketch.apply(X[2], 1e-3)
    sketch.estimate(X[3], kerdock.Greedy())
    assert_same(sketch.apply(X[0], 0.7), first)


def test_equal_rows_tie_by_index_and_zero_rows_do_no_harm():
    rows = A.copy()
    rows[::3] = 0
    rows[[4000, 17, 900]] = A[1]
    rows[50] = -A[1]
    sketch = kerdock.build(rows)
    hits = sketch.topk(A[1], 4)
    assert hits.indices.tolist() == [1, 17, 50, 900]
    assert_sketched(hits, M)
    assert sketch.topk(A[1], 4, by="value").indices.tolist() == [1, 17, 900, 4000]
    assert sketch.apply(A[1], 0.999).indices.tolist() == [1, 17, 50, 900, 4000]
    assert_answer(sketch.apply(A[1], 0.0, by="value"), rows, A[1], eps=0.0, by="value")


@pytest.mark.parametrize("estimator", [kerdock.Greedy(), kerdock.MedianOfMeans(3, 20, 3)])
@pytest.mark.parametrize("dtype", ["int4", "float32"])
@pytest.mark.parametrize("rank", [None, 2])
def test_a_zero_query_or_a_zero_matrix(estimator, dtype, rank):
    for rows, x in [(A[:1000], 0 * X[0]), (0 * A[:1000], X[0])]:
        sketch = kerdock.build(rows, dtype=dtype, rank=rank)
        assert not len(sketch.apply(x, 1e-30, estimator=estimator))
        assert sketch.topk(x, 3, estimator=estimator).values.tolist() == [0, 0, 0]
        assert sketch.topk(x, 3).indices.tolist() == [0, 1, 2]
        assert abs(sketch.estimate(x, estimator)).max() < 1e-20
        assert len(sketch.apply(x, 0.0, by="value")) == 1000


@pytest.mark.parametrize("m", [1, 2, 777])
@pytest.mark.parametrize("n", [1, 3, 17, 1025])
def test_odd_shapes(m, n):
    rows = np.random.default_rng(0).standard_normal((m, n))
    sketch, x = kerdock.build(rows), rows[-1]
    eps = 0.999 * x @ x
    assert_answer(sketch.apply(x, eps), rows, x, eps=eps)
    for k in (0, 1, m, m + 1, 10**30):
        assert_answer(sketch.topk(x, k), rows, x, k=k)
    assert sketch.estimate(x, kerdock.Greedy())[-1] == pytest.approx(x @ x, rel=0.3)
    if (m, n) == (777, 1025):
        assert_sketched(sketch.apply(x, eps), m)


def test_numpy_scalars_count_as_numbers(sketch):
    for eps in (1, np.float16(1), np.float32(1), np.float64(1), np.int64(1), np.array(1.0)):
        assert_same(sketch.apply(X[0], eps), sketch.apply(X[0], 1.0))
    for k in (np.uint8(3), np.int64(3), np.array(3)):
        assert_same(sketch.topk(X[0], k), sketch.topk(X[0], 3))


def test_hits(sketch):
    hits = sketch.topk(X[0], 4)
    indices, values = hits
    assert len(hits) == 4 and indices is hits.indices and values is hits.values
    expected = np.zeros(M, np.float32)
    expected[indices] = values
    np.testing.assert_array_equal(hits.toarray(), expected, strict=True)
    assert str(indices[0]) in repr(hits)
    assert_same(pickle.loads(pickle.dumps(hits)), hits)


@pytest.mark.parametrize(("question", "bar"), [("apply", 0.7), ("apply", EPS), ("topk", 4)])
def test_a_batch_is_its_queries_one_by_one(sketch, question, bar):
    ask, queries = getattr(sketch, question), np.vstack([X, 0 * X[:1]])
    batch = ask(queries, bar)
    assert len(batch) == 6 and len(batch[1:3]) == 2 and batch[-1] is batch[5]
    matrix = batch.tocsr()
    assert matrix.shape == (6, M) and matrix.dtype == np.float32 and matrix.has_canonical_format
    for x, hits, row in zip(queries, batch, matrix.toarray(), strict=True):
        assert_same(hits, ask(x, bar))
        np.testing.assert_array_equal(row, hits.toarray())


def test_an_empty_batch(sketch):
    for batch in (sketch.apply(X[:0], 0.7), sketch.topk(X[:0], 3)):
        assert len(batch) == 0 and batch.tocsr().shape == (0, M)
    assert sketch.estimate(X[:0], kerdock.Greedy()).shape == (0, M)
    with pytest.raises(ValueError, match="eps must be positive"):
        sketch.apply(X[:0], -1.0)


def spoilt(array, place, value):
    array = array.copy()
    array[place] = value
    return array


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_nan_and_infinity_are_named(sketch, bad):
    for x, place in [
        (spoilt(X[0], 255, bad), "position 255"),
        (spoilt(X[0].astype(float), 7, bad), "position 7"),
        (spoilt(X, (3, 9), bad), "row 3, column 9"),
    ]:
        for ask, bar in [(sketch.apply, 0.7), (sketch.topk, 0), (sketch.estimate, None)]:
            with pytest.raises(ValueError, match=f"x has {bad} .* {place}"):
                ask(x, bar)
    for by in BY:
        with pytest.raises(ValueError, match=f"eps has {bad}"):
            sketch.apply(X[0], bad, by=by)
        with pytest.raises(ValueError, match=f"eps has {bad} at position 4098"):
            sketch.apply(X[0], spoilt(EPS, -1, bad), by=by)
    assert_answer(sketch.apply(X[0], 0.7), A, X[0], eps=0.7)


@pytest.mark.parametrize(
    ("question", "x", "bar", "options", "error", "complaint"),
    [
        ("apply", X[0, :-1], 0.7, {}, ValueError, "256.*255"),
        ("apply", X.T, 0.7, {}, ValueError, r"256.*\(256, 5\)"),
        ("topk", X[None], 1, {}, ValueError, r"\(1, 5, 256\)"),
        ("topk", 1.0, 1, {}, ValueError, "length 256"),
        ("apply", X[0], 0.0, {}, ValueError, "positive, not 0"),
        ("apply", X, -2, {}, ValueError, "positive, not -2"),
        ("apply", X[0], spoilt(EPS, 8, 0), {}, ValueError, "position 8"),
        ("apply", X[0], EPS[:-1], {}, ValueError, "4099.*4098"),
        ("apply", X[0], None, {}, TypeError, "eps"),
        ("topk", X[0], -1, {}, ValueError, "at least 0, not -1"),
        ("topk", X[0], 2.0, {}, TypeError, "integer"),
        ("topk", X[0], True, {}, TypeError, "integer"),
        ("topk", X[0], np.array([1, 2]), {}, TypeError, "integer"),
        ("topk", X[0], 1, {"by": "size"}, ValueError, "size"),
        ("apply", X[0], 0.7, {"estimator": kerdock.Greedy}, TypeError, "estimator"),
        ("apply", X[0], 0.7, {"workers": 0}, ValueError, "workers"),
    ],
)
def test_bad_questions(sketch, question, x, bar, options, error, complaint):
    with pytest.raises(error, match=complaint):
        getattr(sketch, question)(x, bar, **options)


def test_greedy_refuses_an_unrotated_sketch():
    sketch = kerdock.build(A[:9], rotate=False)
    for ask, bar in [(sketch.apply, 0.7), (sketch.topk, 1), (sketch.estimate, kerdock.Greedy())]:
        with pytest.raises(ValueError, match=r"rotate=False.*MedianOfMeans"):
            ask(X[0], bar)


@settings(max_examples=80, derandomize=True, deadline=None, database=None)
@given(
    m=st.integers(1, 40) | st.integers(600, 3000),
    n=st.integers(1, 70) | st.integers(64, 300),
    kind=st.sampled_from(["float16", "float32", "float64"]),
    dtype=st.sampled_from([None, "int8", "float32"]),
    rank=st.sampled_from([0, 1, 9]),
    decades=st.sampled_from([0, 3]),
    shift=st.sampled_from([0, 1]),
    bias=st.sampled_from([0, 0.1, 100]),
    by=st.sampled_from(BY),
    k=st.integers(1, 12),
    seed=st.integers(0, 2**32),
)
def test_any_problem_has_the_dense_answer(
    m, n, kind, dtype, rank, decades, shift, bias, by, k, seed
):
    rng = np.random.default_rng(seed)
    rows = oracle.unit_rows(m, n, seed) + shift * oracle.unit_rows(1, n)
    rows = (rows * 10 ** rng.uniform(-decades, 0, (m, 1))).astype(kind)
    bias = rng.normal(0, bias, m) if bias else None
    x = oracle.mix_of_rows(rows, rng.normal(size=min(m, k)), seed)
    sketch = kerdock.build(rows, dtype=dtype, rank=min(rank, n), bias=bias, seed=seed)
    best = sketch.topk(x, k, by=by)
    assert_answer(best, rows, x, k=k, by=by, bias=bias)
    bar = best.values[-1] if by == "value" else abs(best.values[-1]) + 1e-30
    for eps in (bar, bar * rng.uniform(0.9, 1.1, m)):
        assert_answer(sketch.apply(x, eps, by=by), rows, x, eps=eps, by=by, bias=bias)


@pytest.mark.parametrize("code", ["f4", "f8"])
def test_an_explicit_byte_order_that_is_the_native_one(sketch, code):
    def explicit(array):
        return array.astype(code).view(np.dtype(code).newbyteorder("<"))

    assert explicit(X).dtype.byteorder == "<"
    plain, eps = X.astype(code), EPS.astype(code)
    assert_same(sketch.apply(explicit(X)[0], explicit(EPS)), sketch.apply(plain[0], eps))
    assert_same(sketch.topk(explicit(X), 2)[4], sketch.topk(plain[4], 2))
    assert np.array_equal(kerdock.fwht(explicit(X)), kerdock.fwht(plain))
    in_place = explicit(X)
    assert np.array_equal(kerdock.fwht(in_place, out=in_place), kerdock.fwht(plain))


def test_entries_too_small_for_float32_are_refused_and_not_missed(sketch):
    x = X[0].astype(np.float64) * 1e-50
    with pytest.raises(ValueError, match="beyond the range of float32"):
        sketch.apply(x, 0.5e-50)
    with pytest.raises(ValueError, match="beyond the range of float32"):
        sketch.topk(x, 1)
    assert len(sketch.apply(x, 0.5)) == 0


def test_endless_sampling_gives_way_to_the_dense_product(sketch):
    hits = sketch.apply(X[0], 0.7, estimator=kerdock.MedianOfMeans(5, 2**40, 3))
    assert hits.stats.dense
    assert np.array_equal(hits.indices, np.flatnonzero(abs(A @ X[0]) >= 0.7))


def test_a_zero_query_on_orthonormal_rows_is_certified():
    hits = kerdock.build(np.eye(1024, dtype=np.float32)).apply(np.zeros(1024), 0.1)
    assert len(hits) == 0 and hits.stats.certified and not hits.stats.dense
