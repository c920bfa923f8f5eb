"""The paper's estimator: its moments, its median, and the theorem that sets J and K."""

import math

import numpy as np
import oracle
import pytest
from oracle import assert_answer, assert_same, assert_sketched

import kerdock
from kerdock import MedianOfMeans


def estimates(sketch, x, batch_size, batches, count):
    estimators = (MedianOfMeans(1, batch_size, batches, seed=seed) for seed in range(count))
    return np.array([sketch.estimate(x, estimator) for estimator in estimators])


def test_one_sample_is_a_uniform_draw_from_the_whole_design():
    A, x = oracle.unit_rows(6, 4, dtype=np.float64), np.array([0.3, -1.1, 0.7, 2.9])
    design = oracle.design(4)
    samples = design @ A.T * (design @ x)[:, None]
    drawn = estimates(kerdock.build(A, bases="all", rotate=False), x, 1, 1, 2400)
    matches = abs(drawn[:, None] - samples).max(axis=2) < 1e-5
    assert (matches.sum(axis=1) == 1).all()
    assert abs(matches.sum(axis=0) - 200).max() < 4 * 200**0.5


@pytest.mark.parametrize("batches", [2, 3, 4, 5, 6])
def test_the_median_of_an_even_count_is_the_mean_of_the_middle_two(batches):
    """With J = 1 each batch is one of a few numbers, so the median's law is known exactly."""
    A, x = np.array([[1.0, 2, -4, 9]]), np.array([0.3, -1.1, 0.7, 2.9])
    design = oracle.design(4)
    samples = design @ A[0] * (design @ x)
    drawn = estimates(kerdock.build(A, bases="all", rotate=False), x, 1, batches, 1000)[:, 0]
    possible = samples if batches % 2 else np.add.outer(samples, samples).ravel() / 2
    assert abs(drawn[:, None] - possible).min(axis=1).max() < 1e-4
    model = np.median(np.random.default_rng(0).choice(samples, (50000, batches)), axis=1)
    assert drawn.mean() == pytest.approx(model.mean(), abs=4 * model.std() / 1000**0.5)
    assert drawn.std() == pytest.approx(model.std(), rel=0.15)


@pytest.mark.parametrize("rotate", [False, True])
@pytest.mark.parametrize("n", [16, 11])
@pytest.mark.parametrize(("batch_size", "batches"), [(5, 1), (40, 2)])
def test_means_have_the_papers_variance(n, rotate, batch_size, batches):
    A = oracle.unit_rows(8, n)
    sketch, y = kerdock.build(A, bases="all", rotate=rotate), A @ A[0]
    variance = (2 * y**2 * 15 + (1 - y**2) * 16) / 18 / (batch_size * batches)
    errors = (estimates(sketch, A[0], batch_size, batches, 1500) - y) / np.sqrt(variance)
    assert abs(errors.mean(axis=0)).max() < 4 / 1500**0.5
    np.testing.assert_allclose(errors.var(axis=0), 1, rtol=0.2)


@pytest.mark.parametrize("dtype", ["int4", "int8", "float32", "float64"])
@pytest.mark.parametrize(("n", "bases"), [(64, 3), (100, 1), (128, 11), (40, "all")])
@pytest.mark.parametrize(("rotate", "rank"), [(False, 0), (True, 0), (True, 3)])
def test_many_samples_converge_on_the_product(dtype, n, bases, rotate, rank):
    A, bias = oracle.unit_rows(70, n), np.linspace(-1, 1, 70)
    sketch = kerdock.build(A, bases=bases, dtype=dtype, rotate=rotate, rank=rank, bias=bias)
    estimate = sketch.estimate(5 * A[0], MedianOfMeans(1, 8000, 3, seed=0))
    assert abs(estimate - (A @ (5 * A[0]) + bias)).max() < 5 * (0.1 if dtype == "int4" else 0.04)


@pytest.mark.parametrize("options", [{"bases": "all", "rotate": False}, {"bases": 3}])
def test_queries_compute_the_oversampled_candidates_and_no_more(options):
    A = oracle.orthonormal_rows(64, 64)
    sketch, x = kerdock.build(A, **options), oracle.mix_of_rows(A, [0.6, -0.6, 0.5])
    estimator = MedianOfMeans(3, 200, 3, oversample=4, seed=1)
    hits = sketch.apply(x, 0.4, estimator=estimator)
    assert_answer(hits, A, x, eps=0.4)
    assert hits.stats.matrix_rows == 12 and 0 < hits.stats.table_rows <= 600
    assert not hits.stats.dense and not hits.stats.certified
    assert_answer(sketch.topk(x, 3, estimator=estimator), A, x, k=3)
    best = sketch.topk(x, 2, by="value", estimator=estimator)
    assert_answer(best, A, x, k=2, by="value")
    everything = sketch.apply(x, 0.4, estimator=MedianOfMeans(7, 1, 1))
    assert_answer(everything, A, x, eps=0.4)
    assert everything.stats.dense


@pytest.mark.parametrize("count", [1, 7, 300, 2999])
@pytest.mark.parametrize("by", ["magnitude", "value"])
def test_candidates_are_the_largest_estimates(count, by):
    A = oracle.unit_rows(3000, 32)
    A[::11] *= 30  # a pattern that misleads a regular sample of the rows
    sketch, estimator = kerdock.build(A, rank=0), MedianOfMeans(count, 9, 3, oversample=1, seed=2)
    estimate = sketch.estimate(A[1], estimator)
    scores = estimate if by == "value" else abs(estimate)
    chosen = sketch.topk(A[1], count, by=by, estimator=estimator).indices
    assert len(set(chosen)) == count
    assert sorted(scores[chosen]) == sorted(scores)[-count:]  # 4-bit estimates have ties


def test_selection_among_equal_values_finishes_and_prefers_low_indices():
    """A quadratic selection would need over 10^10 steps here."""
    sketch = kerdock.build(np.ones((300_000, 4), np.float32), rank=0)
    x = np.ones(4, np.float32)
    for estimator in (MedianOfMeans(1, 3, 5, oversample=1, seed=0), None):
        hits = sketch.topk(x, 150_000, estimator=estimator)
        np.testing.assert_array_equal(hits.indices, np.arange(150_000))
    zeros = kerdock.build(np.zeros((1, 4)))
    assert zeros.estimate(x, MedianOfMeans(1, 1, 300_000)) == 0


def test_a_seed_repeats_the_draws_and_none_renews_them():
    A = oracle.unit_rows(500, 64)
    sketch, seeded = kerdock.build(A), MedianOfMeans(2, 50, 3, seed=np.uint64(2**63))
    assert_same(sketch.topk(A[0], 5, estimator=seeded), sketch.topk(A[0], 5, estimator=seeded))
    assert np.array_equal(*sketch.estimate(A[[0, 0]], seeded))
    assert not np.array_equal(*sketch.estimate(A[[0, 0]], MedianOfMeans(2, 50, 3)))


@pytest.mark.parametrize("arguments", [(0, 1, 1), (1, -1, 1), (1, 1, 0), (1, 2**63, 1)])
def test_counts_out_of_range_are_refused(arguments):
    with pytest.raises(ValueError, match="must be at"):
        MedianOfMeans(*arguments)


def test_guaranteed_uses_the_theorems_counts():
    A = oracle.unit_rows(50, 16)
    A[7] *= 3
    chosen = MedianOfMeans.guaranteed(kerdock.build(A, bases="all"), 4, 0.5, delta=0.1, eta=0.01)
    gamma = (0.5 - 0.1) / 2
    assert chosen.sparsity == 4
    assert chosen.batch_size == math.ceil(4 * math.e**2 * 3**2 / gamma**2)
    assert chosen.batches == math.ceil(2 * math.log(50 / 0.01))


@pytest.mark.parametrize("bases", ["all", 14])
@pytest.mark.parametrize("n", [64, 30])
def test_the_theorems_failure_rate(bases, n):
    A, eps, eta = oracle.orthonormal_rows(n, n), 0.7, 0.1
    sketch = kerdock.build(A, bases=bases, dtype="float32", rotate=False)
    theorem = MedianOfMeans.guaranteed(sketch, 2, eps, eta=eta)
    x = oracle.mix_of_rows(A, [0.5**0.5, -(0.5**0.5)])

    def failure_rate(batch_size):
        errors = estimates(sketch, x, batch_size, theorem.batches, 60) - A @ x
        return np.mean(abs(errors).max(axis=1) >= eps / 2)

    assert failure_rate(theorem.batch_size) <= eta < failure_rate(3)
    hits = sketch.apply(x, eps, estimator=theorem)
    assert_answer(hits, A, x, eps=eps)
    assert_sketched(hits, n, share=0.7)


@pytest.mark.parametrize(
    ("n", "options", "advice"),
    [
        (64, {}, 22),
        (64, {"bases": 21, "dtype": "float32"}, 22),
        (64, {"bases": "all", "dtype": "int8"}, 22),
        (16, {"bases": 8, "dtype": "float64"}, "all"),
    ],
)
def test_guaranteed_names_a_build_on_which_the_theorem_holds(n, options, advice):
    A = oracle.unit_rows(50, n)
    with pytest.raises(ValueError, match=f'bases="?{advice}"?, dtype="float32"'):
        MedianOfMeans.guaranteed(kerdock.build(A, **options), 2, 0.5)
    advised = kerdock.build(A, bases=advice, dtype="float32")
    assert MedianOfMeans.guaranteed(advised, 2, 0.5).batches == 22


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"eps": 0}, "delta < eps"),
        ({"eps": 0.5, "delta": 0.5}, "delta < eps"),
        ({"eps": 0.5, "delta": -0.1}, "0 <= delta"),
        ({"eps": math.nan}, "finite"),
        ({"eps": 0.5, "eta": 1}, "eta"),
        ({"eps": 1e-300}, "samples"),
    ],
)
def test_guaranteed_refuses_what_the_theorem_does_not_cover(arguments, complaint):
    with pytest.raises(ValueError, match=complaint):
        MedianOfMeans.guaranteed(kerdock.build(np.eye(4), bases="all"), 1, **arguments)


def test_guaranteed_refuses_a_matrix_in_place_of_its_sketch():
    with pytest.raises(TypeError, match="Sketch"):
        MedianOfMeans.guaranteed(np.eye(4), 1, 0.5)
