"""Very large and very small numbers change neither the hits nor the way to them."""

import numpy as np
import oracle
import pytest
from oracle import assert_answer, assert_sketched

import kerdock

M, N = 2048, 128
ORTHOGONAL = oracle.orthonormal_rows(512, 512, dtype=np.float64)
SCALES = [
    (dtype, extreme**of_a, extreme**of_x)
    for dtype, extreme in [(np.float32, 1e18), (np.float64, 1e150)]
    for of_a, of_x in [(1, 0), (-1, 0), (0, 1), (0, -1), (1, -1), (-1, 1), (1, 1)]
] + [(np.float64, 1e-150, 1e-150), (np.float32, 1e-18, 1e-18)]


@pytest.mark.parametrize(("dtype", "a_scale", "x_scale"), SCALES)
@pytest.mark.parametrize("options", ["default", "low rank and bias", "float table"])
def test_scaled_problems_have_the_same_hits(dtype, a_scale, x_scale, options):
    A = oracle.unit_rows(M, N, dtype=dtype)
    x = oracle.mix_of_rows(A, [1, -1])
    expected, scale = np.flatnonzero(abs(A @ x) > 0.7), a_scale * x_scale
    A, x = A * dtype(a_scale), x * dtype(x_scale)
    samples = oracle.unit_rows(9, N, seed=1, dtype=dtype) * dtype(x_scale)
    chosen = {
        "default": {},
        "low rank and bias": {"rank": 3, "queries": samples, "bias": np.linspace(0, scale / 20, M)},
        "float table": {"dtype": dtype},
    }[options]
    sketch, bias = kerdock.build(A, **chosen), chosen.get("bias")
    for estimator in (None, kerdock.MedianOfMeans(2, 500, 3, seed=0)):
        for eps in (0.7 * scale, np.full(M, 0.7 * scale)):
            hits = sketch.apply(x, eps, estimator=estimator)
            assert_answer(hits, A, x, eps=eps, bias=bias)
            assert hits.indices.tolist() == expected.tolist()
            if options != "float table":
                assert_sketched(hits, M)
        assert_answer(sketch.topk(x, 2, estimator=estimator), A, x, k=2, bias=bias)
        error = sketch.estimate(x, estimator) - oracle.product(A, x, bias)[0]
        assert abs(error).max() < 0.5 * scale


@pytest.mark.parametrize(("dtype", "a_scale", "x_scale"), SCALES)
def test_scaled_orthogonal_rows_are_still_certified(dtype, a_scale, x_scale):
    A = ORTHOGONAL.astype(dtype)
    x = oracle.mix_of_rows(A, [1, -0.1, 0.002]) * dtype(x_scale)
    A, eps = A * dtype(a_scale), 1e-3 * a_scale * x_scale
    hits = kerdock.build(A).apply(x, eps)
    assert_answer(hits, A, x, eps=eps)
    assert_sketched(hits, 512)
    assert len(hits) == 3 and hits.stats.certified


@pytest.mark.parametrize("scale", [1e-50, 1e50])
def test_a_float64_query_beyond_float32_with_products_within_it(scale):
    A = oracle.unit_rows(M, N)
    x, A = A[5].astype(float) * scale, A * np.float32(scale**-0.5)
    hits = kerdock.build(A).apply(x, 0.9 * scale**0.5)
    assert_answer(hits, A, x, eps=0.9 * scale**0.5)
    assert_sketched(hits, M)


@pytest.mark.parametrize("dtype", ["int4", "int8", "float32"])
@pytest.mark.parametrize("rank", [0, 4])
def test_row_norms_over_six_decades(dtype, rank):
    """With thresholds to match, the shortest rows count as much as the longest."""
    norms = np.logspace(-3, 3, M, dtype=np.float32)
    units = oracle.unit_rows(M, N)
    A = units * norms[:, None]
    sketch = kerdock.build(A, dtype=dtype, rank=rank)
    for row in range(0, M, 227):
        x = units[row]
        hits = sketch.apply(x, 0.999 * norms)
        assert hits.indices.tolist() == [row]
        if not rank:
            assert_sketched(hits, M)
        assert_answer(sketch.topk(x, 3), A, x, k=3)
        eps = 0.999 * norms[row]
        assert_answer(sketch.apply(x, eps), A, x, eps=eps)


@pytest.mark.parametrize("dtype", ["int4", "int8"])
@pytest.mark.parametrize("scale", [2.0**-500, 2.0**500])
def test_zero_rows_have_the_same_codes_at_any_scale(dtype, scale):
    """With a low-rank part, even a zero row has a radius to be divided by."""
    A = oracle.unit_rows(64, 64, dtype=np.float64)
    A[::8] = 0
    plain, scaled = (kerdock.build(rows, dtype=dtype, rank=1).table for rows in (A, A * scale))
    np.testing.assert_array_equal(scaled, plain)


@pytest.mark.parametrize("size", [1e4, 1e7, 1e35])
def test_a_bias_that_dwarfs_the_product(size):
    A, bias = oracle.unit_rows(M, N), np.full(M, size)
    sketch = kerdock.build(A, bias=bias)
    everything = sketch.topk(A[5], M, by="value")
    for k in (1, 5):
        assert sketch.topk(A[5], k, by="value").indices.tolist() == everything.indices[:k].tolist()
    assert 5 in sketch.apply(A[5], everything.values[0], by="value").indices


def test_thresholds_beyond_the_range_of_the_values():
    A = oracle.unit_rows(M, N)
    A[7] = 0
    sketch = kerdock.build(A)
    assert not len(sketch.apply(A[5], 1e300))
    assert len(sketch.apply(A[5], -1e300, by="value")) == M
    assert len(sketch.apply(A[5], 1e-300)) == M - 1
    eps = np.where(np.arange(M) == 9, -1e300, 1e300)
    assert sketch.apply(A[5], eps, by="value").indices.tolist() == [9]


@pytest.mark.parametrize(("dtype", "scale"), [(np.float32, 1e20), (np.float64, 1e160)])
def test_a_product_that_overflows_is_an_error(dtype, scale):
    A = oracle.unit_rows(M, N, dtype=dtype) * dtype(scale)
    with pytest.raises(ValueError, match="beyond the range"):
        kerdock.build(A).topk(A[5], 1)
