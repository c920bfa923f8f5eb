"""Greedy's bound where it is tightest: entries just above the threshold, structured matrices.

An error that is exactly normal would lose 0.57 of `miss_rate` at the first look, and less at a
careless rate. Counts are noisy, so these tests allow up to 0.8 of it: less than the promise.
"""

import pickle
from functools import cache

import numpy as np
import oracle
import pytest
from scipy.fft import dct
from scipy.linalg import hadamard
from scipy.stats import norm

import kerdock

M = 2048
STRUCTURED = ["identity", "hadamard", "dct", "kerdock"]


@cache
def matrix(name, n):
    """M rows, so that no certificate can stand in for the bound. Square ones are repeated."""
    if name in ("random", "uneven"):
        A = oracle.unit_rows(M, n)
        return A * np.logspace(-2, 0, M, dtype="f4")[:, None] if name == "uneven" else A
    rows = {
        "duplicates": lambda: oracle.unit_rows(M // 4, n),
        "identity": lambda: np.eye(n),
        "hadamard": lambda: hadamard(256)[:, :n] / n**0.5,
        "dct": lambda: dct(np.eye(n), axis=0, norm="ortho"),
        "kerdock": lambda: (
            np.vstack(
                [hadamard(256)[:, :n] * signs[:n] for signs in kerdock.sign_vectors(256, range(8))]
            )
            / n**0.5
        ),
    }[name]()
    return np.resize(rows, (M, n)).astype(np.float32)


def sketches(name, n, rank, dtype=None):
    """The chance is over the seed, so each test takes several."""
    return [kerdock.build(matrix(name, n), rank=rank, dtype=dtype, seed=seed) for seed in range(3)]


def level_queries(A, levels, count, seed):
    """Each x has entries of just these magnitudes, among the longer rows."""
    rng = np.random.default_rng(seed)
    picks = np.array([rng.choice(min(150, A.shape[1]), len(levels), False) for _ in range(count)])
    rows, values = A[M - 1 - picks].astype(float), levels * rng.choice([-1, 1], picks.shape)
    weights = np.linalg.solve(rows @ rows.transpose(0, 2, 1), values[..., None])
    return (weights * rows).sum(axis=1).astype(np.float32)


def missed_share(answers, owed):
    """Among the answers that relied on the table, which must be most."""
    sketched = [row for row, hits in enumerate(answers) if not hits.stats.dense]
    assert len(sketched) > len(answers) / 2
    found = sum(owed[row, answers[row].indices].sum() for row in sketched)
    return 1 - found / owed[sketched].sum()


def marginal_misses(question, name, n, rank):
    """The share of entries that were lost, for each of several miss rates."""
    A, answers, owed = matrix(name, n), {0.9: [], 0.05: [], 1e-6: []}, []
    # A top-k query computes its best few estimates outright, so it needs a crowd of near misses.
    levels = np.array([1.0] * 4 + [0.998] * (8 if question == "topk" else 0))
    for seed, sketch in enumerate(sketches(name, n, rank)):
        if question == "topk" and name in STRUCTURED:  # with repeated rows, k is too large to pay
            sketch._force_plan(32)
        X = level_queries(A, levels, 50, seed)
        owed.extend(abs(X @ A.T) >= 0.9999)
        for x, wanted in zip(X, owed[-len(X) :], strict=True):
            ask, bar = getattr(sketch, question), wanted.sum() if question == "topk" else 0.999
            for rate, found in answers.items():
                found.append(ask(x, bar, estimator=kerdock.Greedy(rate), workers=1))
    return {rate: missed_share(found, np.array(owed)) for rate, found in answers.items()}


@pytest.mark.parametrize("name", ["random", "duplicates", "uneven", *STRUCTURED])
@pytest.mark.parametrize("question", ["apply", "topk"])
def test_entries_that_only_just_qualify(question, name):
    cases = [marginal_misses(question, name, n, rank) for n in (256, 180) for rank in (0, 8)]
    assert all(share <= 0.8 * rate for case in cases for rate, share in case.items()), cases
    assert any(case[0.9] for case in cases), "the entries are too easy to test the bound"


@pytest.mark.parametrize(
    ("n", "rank", "dtype"),
    [(256, 0, "int4"), (180, 8, "int4"), (64, 4, "int8"), (65, 0, "float32")],
)
@pytest.mark.parametrize("name", ["uneven", *STRUCTURED])
def test_small_entries_just_above_their_own_thresholds(name, n, rank, dtype):
    """These rows are nearly at right angles to x, where the error is largest."""
    A, rng, rate, answers, owed = matrix(name, n), np.random.default_rng(0), 0.1, [], []
    for seed, sketch in enumerate(sketches(name, n, rank, dtype)):
        for x in level_queries(A, np.ones(4), 50, seed):
            owed.append(rng.random(M) < 0.02)
            eps = np.where(owed[-1], A @ x - 1e-5, 100)
            answers.append(sketch.apply(x, eps, by="value", estimator=kerdock.Greedy(rate)))
    assert 0 < missed_share(answers, np.array(owed)) <= 0.6 * rate


@pytest.mark.parametrize("dtype", ["int4", "float32"])
@pytest.mark.parametrize("n", [256, 180, 64])
@pytest.mark.parametrize("name", STRUCTURED)
def test_errors_have_no_heavier_tails_than_normal_ones(name, n, dtype):
    A, errors = matrix(name, n)[: 512 if name == "kerdock" else n], []
    for seed in range(8):
        sketch = kerdock.build(A, rank=0, dtype=dtype, seed=seed)
        X = np.vstack([A[:n], A[:32] + A[1:33], np.ones((1, n), np.float32)])
        error = sketch.estimate(X, kerdock.Greedy()) - X @ A.T
        errors.append(abs(error / np.sqrt(np.mean(error**2, axis=1, keepdims=True))).ravel())
    errors = np.concatenate(errors)
    for sigmas in (2, 3, 4):
        expected = 2 * norm.sf(sigmas) * errors.size
        assert (errors > sigmas).sum() < 1.5 * expected + 4 * expected**0.5
    assert errors.max() < 6.5


def errors_beyond(sigmas, n, seeds):
    """Over what normal errors would give. x is four equal entries, whose places add up to zero bit
    by bit, and the rows are all the signed shifts of it. A transform keeps that structure."""
    rng, count, total = np.random.default_rng(0), 0, 0
    for seed in seeds:
        sketch = kerdock.build(np.eye(n), rank=0, dtype="float32", seed=seed)
        steps = np.array([rng.choice(np.arange(1, n), 2, replace=False) for _ in range(300)])
        places = np.column_stack([np.zeros(300, int), steps, steps[:, 0] ^ steps[:, 1]])
        X = np.zeros((300, n))
        np.put_along_axis(X, places, 0.5, axis=1)
        errors = sketch.estimate(X, kerdock.Greedy()) - X
        errors /= np.sqrt(np.mean(errors**2, axis=1, keepdims=True)) + 1e-5
        shifted = errors[np.arange(300)[:, None, None], np.arange(n)[:, None] ^ places[:, None]]
        count += (abs(shifted @ hadamard(4) / 2) > sigmas).sum()
        total += shifted.size
    return count / (2 * norm.sf(sigmas) * total)


def test_short_vectors_of_a_few_equal_entries_need_the_extra_rounds(monkeypatch):
    assert errors_beyond(4, 64, range(60)) < 0.7  # a sphere's tails are lighter than normal ones
    monkeypatch.setattr("kerdock._store.Geometry.ample_rounds", 2)
    assert errors_beyond(4, 64, range(60)) > 1.4


@pytest.mark.filterwarnings("ignore:the miss rate")
def test_a_rate_that_a_store_cannot_vouch_for_gets_wider_margins(monkeypatch):
    A = matrix("random", 128)
    trusted = kerdock.build(A, dtype="float32", rank=0)
    X, careless = level_queries(A, np.ones(3), 600, 0), kerdock.Greedy(0.2)
    found = sum(map(len, trusted.apply(X, 0.999, estimator=careless)))
    monkeypatch.setattr("kerdock._store.Geometry.least_miss_rate", 0.3)
    doubted = pickle.loads(pickle.dumps(trusted))
    assert sum(map(len, doubted.apply(X, 0.999, estimator=careless))) > found + 10


@pytest.mark.parametrize("rate", [0, 1, -0.1, np.nan])
def test_miss_rate_is_a_probability(rate):
    with pytest.raises(ValueError, match="miss_rate"):
        kerdock.Greedy(rate)


@pytest.mark.parametrize("by", ["value", "magnitude"])
@pytest.mark.parametrize("level", [0.5, -0.45, -0.7], ids=["usual", "large radius", "huge radius"])
def test_high_thresholds_lose_no_more_to_the_test_of_sums_alone(level, by):
    """Most rows have a like first entry. The few with another get very large radii."""
    m, n, eps, rng = 8192, 256, 0.9, np.random.default_rng(0)
    A, wanted = oracle.unit_rows(m, n).astype(float), np.arange(5, m, 400)
    A[:, 0] = 0
    first = np.clip(rng.normal(0.5, 0.1, m), 0.2, 0.8)
    first[wanted] = level
    A *= (np.sqrt(1 - first**2) / np.linalg.norm(A, axis=1))[:, None]
    A[:, 0] = first
    owed = np.tile(wanted, 30)
    away = rng.standard_normal((len(owed), n))
    away -= A[owed] * (away * A[owed]).sum(axis=1, keepdims=True)
    away /= np.linalg.norm(away, axis=1, keepdims=True)
    X = (eps + 1e-4) * A[owed] + np.sqrt(1 - (eps + 1e-4) ** 2) * away
    X[::2] *= -1 if by == "magnitude" else 1
    sketch = kerdock.build(A.astype(np.float32), rank=4, rotate="uniform")
    levels = sketch._contents.shards[0].arrays["excess"][wanted // 2] >> 4  # of odd rows
    assert (levels.mean() > 6) == (level < 0)
    sketch._force_plan(16)
    for rate, most in ((0.05, 0.05), (1e-6, 0)):
        batch = sketch.apply(X, eps, by=by, estimator=kerdock.Greedy(rate))
        assert not any(hits.stats.dense for hits in batch)
        missed = [row not in hits.indices for row, hits in zip(owed, batch, strict=True)]
        assert np.mean(missed) <= most
