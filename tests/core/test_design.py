"""The table is A times the design, and the design has the moments that the paper proves."""

import numpy as np
import oracle
import pytest

import kerdock


def design_of(sketch):
    return np.array([sketch.design_vector(row) for row in range(len(sketch.table))])


def decoded(sketch):
    """An integer table's values, and the size of one code in each column."""
    design, (shard,), codes = sketch._contents.design, sketch._shards, sketch.table
    middle = 0.5
    if codes.dtype == np.uint8:
        codes = np.stack([codes & 15, codes >> 4], axis=2).reshape(len(codes), -1)
        codes, middle = codes[:, : sketch.shape[0]], -7
    dither = np.resize(design.arrays["dither"][: -design.geometry.rank or None], len(codes))
    step = design.step * shard.summary.unit * shard.arrays["radius"].astype(float)
    return (codes.astype(float) + middle - dither[:, None]) * step, step


@pytest.mark.parametrize(
    ("m", "n"), [(1, 1), (5, 2), (2, 3), (4, 4), (9, 5), (33, 16), (3, 17), (17, 32), (7, 65)]
)
@pytest.mark.parametrize("dtype", [None, "float64"])
def test_all_bases_unrotated_is_the_papers_table(m, n, dtype):
    A = oracle.unit_rows(m, n, dtype=np.float64)
    table = kerdock.build(A, bases="all", rotate=False, dtype=dtype).table
    assert table.dtype == (dtype or "float32")
    np.testing.assert_allclose(table, oracle.design(n) @ A.T, 0, 1e-13 if dtype else 1e-6)


@pytest.mark.parametrize("rotate", [False, True])
@pytest.mark.parametrize("d", [4, 16, 64])
def test_frame_potential(d, rotate):
    """3 / (d (d + 2)) is the least possible, and only a projective 2-design reaches it."""
    vectors = kerdock.build(np.eye(d), bases="all", dtype="float64", rotate=rotate).table / d**0.5
    assert len(vectors) == d * (d // 2 + 1)
    assert np.mean(np.square(np.square(vectors @ vectors.T))) == pytest.approx(3 / (d * (d + 2)))


@pytest.mark.parametrize("rotate", [False, True])
@pytest.mark.parametrize(("n", "d"), [(3, 4), (16, 16), (23, 64), (64, 64)])
def test_exact_mean_and_variance_over_the_whole_design(n, d, rotate):
    A = np.random.default_rng(1).standard_normal((9, n))
    x = oracle.unit_rows(1, n, dtype=np.float64)[0]
    sketch = kerdock.build(A, bases="all", dtype="float64", rotate=rotate)
    samples = sketch.table * (design_of(sketch) @ x)[:, None]
    along = (A @ x) ** 2
    across = (A**2).sum(axis=1) - along
    np.testing.assert_allclose(samples.mean(axis=0), A @ x)
    np.testing.assert_allclose(samples.var(axis=0), (2 * along * (d - 1) + across * d) / (d + 2))


@pytest.mark.parametrize("rotate", [False, True])
@pytest.mark.parametrize(("n", "d"), [(2, 4), (20, 32), (32, 32), (64, 64), (100, 128)])
def test_each_basis_alone_averages_to_the_product(n, d, rotate):
    sketch = kerdock.build(np.eye(n), bases=2, dtype="float64", rotate=rotate, rank=0)
    for basis in sketch.table.reshape(2, d, n):
        np.testing.assert_allclose(basis.T @ basis / d, np.eye(n), atol=1e-13)


def test_drawn_bases_are_unbiased_and_follow_the_seed():
    def drawn(seed):
        return kerdock.build(np.eye(64), bases=5, dtype="float64", rank=0, seed=seed).table

    vectors = drawn(3)
    other_basis = np.kron(1 - np.eye(5), np.ones((64, 64))) > 0
    np.testing.assert_allclose(abs(vectors @ vectors.T)[other_basis], 8)
    np.testing.assert_array_equal(drawn(np.int64(3)), vectors)
    assert not np.array_equal(drawn(4), vectors)


@pytest.mark.parametrize("n", [1, 8, 13, 16])
@pytest.mark.parametrize("bases", [np.int8(2), "all"])
@pytest.mark.parametrize("rotate", [False, True])
@pytest.mark.parametrize("rank", [0, 1])
def test_table_rows_are_products_with_design_vectors(n, bases, rotate, rank):
    A = oracle.unit_rows(19, n)
    sketch = kerdock.build(A, bases=bases, dtype="float32", rotate=rotate, rank=rank)
    np.testing.assert_allclose(sketch.table, design_of(sketch) @ A.T, atol=2e-6)


def test_design_vector_refuses_rows_outside_the_table():
    sketch = kerdock.build(np.eye(4), bases="all")
    for row in (-1, 12):
        with pytest.raises(ValueError, match=f"not {row}"):
            sketch.design_vector(row)


@pytest.mark.parametrize("dtype", ["int4", "int8"])
@pytest.mark.parametrize(("n", "bases", "rank"), [(64, 2, 0), (50, 11, 0), (64, 3, 4)])
def test_integer_tables_round_without_bias_and_never_clip(dtype, n, bases, rank):
    options = {"bases": bases, "dtype": dtype, "rank": rank}
    A = oracle.unit_rows(301, n, dtype=np.float64)
    # A design vector has all its weight in one entry of the table: the likeliest to be clipped.
    spikes = design_of(kerdock.build(A, **options))[::13]
    A[: 2 * len(spikes)] = np.vstack([spikes, -spikes])
    A *= np.logspace(-3, 3, len(A))[:, None]
    sketch = kerdock.build(A, **options)
    values, step = decoded(sketch)
    errors = (values - design_of(sketch) @ A.T) / step
    assert abs(errors).max() < 0.501
    if not rank:  # with one, short rows are far below a step, and all err alike
        assert abs(errors.mean()) < 0.01
        assert errors.var() == pytest.approx(1 / 12, rel=0.05)


@pytest.mark.parametrize(("m", "n"), [(256, 256), (257, 512), (4099, 256), (256, 2048)])
def test_default_table_is_at_most_half_of_a(m, n):
    A = np.ones((m, n), np.float32)
    assert kerdock.build(A, rank=0).table.nbytes <= A.nbytes / 2


@pytest.mark.parametrize("m", [1, 2, 3, 300, 4099])
@pytest.mark.parametrize("n", [1, 2, 3, 5, 17, 129, 257])
def test_default_table_is_never_larger_than_a(m, n):
    A = np.ones((m, n), np.float32)
    assert kerdock.build(A, rank=0).table.nbytes <= A.nbytes
