"""Misses of borderline entries, in the look and in the screen: each alone, and then together.

At a careless miss rate each stage must lose some entries, or its test would prove nothing. It may
lose three quarters of its share of the rate: the bound is 1.4 times a normal tail.
"""

from functools import cache
from itertools import product
from math import factorial

import numpy as np
import oracle
import pytest
from scipy.fft import dct
from scipy.stats import norm

import kerdock

M, SEEDS, CARELESS = 4096, range(2), 0.8
LOOK, SCREEN = 0.95, 0.05  # shares of the miss rate, as in _search/margins.pxd
ALLOWED = 0.75
HARD = ["random", "spiky", "waves", "clustered"]


@cache
def matrix(name, n, dtype):
    rng, is_complex = np.random.default_rng(0), np.dtype(dtype).kind == "c"
    A = oracle.unit_rows(M, n, dtype=dtype)
    if name == "spiky":  # two entries in a row, and next to nothing besides
        A = A * np.where(rng.random((M, n)).argsort() < 2, 1, 1e-4)
    elif name == "waves":
        waves = np.fft.fft(np.eye(n)) if is_complex else dct(np.eye(n), axis=0)
        A = np.resize(waves, (M, n)) * rng.choice([-1, 1], (M, n))[np.arange(M) // n]
    elif name == "clustered":
        A = A + 0.5 * A[rng.integers(3, size=M)]
    return (A / np.linalg.norm(A, axis=1, keepdims=True)).astype(dtype)


@pytest.mark.parametrize("terms", [1, 2, 3, 5])
def test_the_constant_covers_sums_of_uniform_errors(terms):
    """Their exact tails, by inclusion and exclusion. A single term comes nearest to the limit."""
    rng, sigmas, worst = np.random.default_rng(0), np.linspace(0, 4, 801)[:, None], 0
    signs = np.array(list(product([1, -1], repeat=terms)))
    for widths in [np.ones(terms), *rng.uniform(0.1, 1, (50, terms))]:
        widths = widths * 3**0.5 / np.linalg.norm(widths)
        corners = np.maximum(signs @ widths - sigmas, 0) ** terms
        tails = corners @ signs.prod(axis=1) / (factorial(terms) * (2 * widths).prod())
        worst = max(worst, (tails / norm.sf(sigmas[:, 0])).max())
    assert (1.345 if terms == 1 else 1) < worst < 1.346


def values_of(sketch, x):
    """As the sketch computes them, to the last bit."""
    return sketch.topk(x, sketch.shape[0]).toarray()


def own_rows_missed(name, n, dtype, table, rates):
    """x is along a row, so the pursuit's error is at right angles to it and the look is safe."""
    A, missed, total = matrix(name, n, dtype), np.zeros(len(rates)), 0
    phases = np.resize([1, 1j, np.exp(2j)], (600, 1)) if A.dtype.kind == "c" else 1
    for seed in SEEDS:
        sketch = kerdock.build(A, dtype=table, rank=0, seed=seed)
        X = (phases * A[:600].conj()).astype(dtype)
        for at, rate in enumerate(rates):
            batch = sketch.apply(X, 0.99999, estimator=kerdock.Greedy(rate), workers=1)
            missed[at] += sum(row not in hits.indices for row, hits in enumerate(batch))
            total += sum(not hits.stats.dense for hits in batch)
    assert total > 0.9 * len(rates) * len(SEEDS) * 600
    return missed * len(rates) / total


@pytest.mark.parametrize(("n", "dtype"), [(256, "f4"), (301, "f4"), (128, "c8"), (187, "c8")])
@pytest.mark.parametrize("name", HARD)
def test_the_screen_alone(name, n, dtype):
    careless, strict = own_rows_missed(name, n, dtype, "int8", [CARELESS, 1e-6])
    assert 0 < careless <= ALLOWED * SCREEN * CARELESS
    assert strict == 0


def test_without_a_screen_those_entries_are_never_missed():
    assert own_rows_missed("random", 256, "f4", "float32", [CARELESS]) == 0


def test_the_screen_allows_for_the_rounding_of_x():
    """Once mixed, x is one large entry and many that round to 0, which all add to the row's."""
    n, A = 16384, oracle.unit_rows(200, 16384)
    signs = kerdock.build(A[:1], rank=0)._contents.design.arrays["rotation"][0]
    mixed = np.random.default_rng(0).choice([-1.0, 1.0], n) * [[n**-0.5], [0.49 / 8192]]
    mixed[:, 0] = n**-0.5, 1
    A[0], x = signs * kerdock.fwht(mixed, normalize=True)
    sketch = kerdock.build(A, rank=0)
    sketch._force_plan(8)
    eps = np.where(np.arange(len(A)), 100, 0.999 * A[0] @ x)
    explanation = sketch.explain(x.astype(np.float32), eps, by="value")
    assert explanation.hits.indices.tolist() == [0]
    assert explanation.screened and not explanation.reason


def borderline_missed(sketches, queries, rates, by="magnitude", share=0.02):
    """Some rows have their own values as thresholds, and no other can qualify."""
    rng, missed, total = np.random.default_rng(0), np.zeros(len(rates)), np.zeros(len(rates))
    for sketch in sketches:
        for x in queries:
            y = values_of(sketch, x)
            keys = y if by == "value" else abs(oracle.widened(y)).astype(y.real.dtype)
            keys = keys * (1 - 1e-15 * (y.dtype == complex))  # NumPy's magnitude may be an ulp off
            owed = (rng.random(len(y)) < share) & (keys != 0)
            eps = np.where(owed, keys, 100 * float(abs(y).max()))
            for at, rate in enumerate(rates):
                hits = sketch.apply(x, eps, by=by, estimator=kerdock.Greedy(rate), workers=1)
                assert not hits.stats.dense and owed[hits.indices].all()
                missed[at] += owed.sum() - len(hits)
                total[at] += owed.sum()
    return missed / total


@pytest.mark.parametrize("table", ["float32", "int4"], ids=["the look alone", "both"])
@pytest.mark.parametrize(
    ("n", "dtype", "x_type", "rank"),
    [(256, "f4", "f4", 0), (301, "f4", "c8", 3), (187, "c8", "c8", 6), (128, "c8", "f4", 0)],
)
@pytest.mark.parametrize("name", HARD)
def test_rows_at_right_angles_to_the_query(name, n, dtype, x_type, rank, table):
    """The look errs most there. A bias makes every entry large, or no sign could be wrong."""
    A, is_real = matrix(name, n, dtype), dtype == x_type == "f4"
    bias = 2.0 * np.resize([1, -1] if is_real else [1, -1j, -1, np.exp(1j)], M)
    sketches = [kerdock.build(A, dtype=table, rank=rank, bias=bias, seed=seed) for seed in SEEDS]
    X = A[:8].real if x_type == "f4" else A[:8] + 1j * A[8:16]
    rates = np.array([CARELESS, 0.05, 1e-6])
    shares = borderline_missed(sketches, X, rates)
    assert shares[0] > 0
    assert (shares <= ALLOWED * rates * (LOOK + SCREEN * (table == "int4"))).all()


@pytest.mark.parametrize("table", ["float32", "int4"], ids=["the look alone", "both"])
@pytest.mark.parametrize(("dtype", "rank"), [("f4", 0), ("f4", 3), ("c8", 0)])
@pytest.mark.parametrize("name", ["random", "clustered"])
def test_rows_at_the_angle_where_the_margin_is_tightest(name, dtype, rank, table):
    """The plan narrows the margin for rows at the cut, and here each query has such a row."""
    A, rates, count = matrix(name, 256, dtype), np.array([CARELESS, 0.1, 1e-6]), 200
    rows, others = A[:count].conj(), oracle.unit_rows(count, 256, 1, dtype)
    others -= (others * A[:count]).sum(axis=1, keepdims=True) * rows
    others /= np.linalg.norm(others, axis=1, keepdims=True)
    missed, searched = np.zeros(3), np.zeros(3)
    for seed, cosine in enumerate([0.55, 0.7, 0.9]):
        X = (cosine * rows + (1 - cosine**2) ** 0.5 * others) * (-1) ** seed
        sketch = kerdock.build(A, dtype=table, rank=rank, queries=X if rank else None, seed=seed)
        for at, rate in enumerate(rates):
            batch = sketch.apply(X, cosine - 1e-5, estimator=kerdock.Greedy(rate), workers=1)
            missed[at] += sum(row not in hits.indices for row, hits in enumerate(batch))
            searched[at] += sum(not hits.stats.dense for hits in batch)
    assert missed[0] > 0 and (missed <= ALLOWED * rates * searched).all()


@pytest.mark.parametrize("dtype", ["f4", "c8"])
@pytest.mark.parametrize("name", HARD)
def test_the_last_of_the_best_among_near_ties(name, dtype):
    A, rng = matrix(name, 400 if dtype == "f4" else 256, dtype), np.random.default_rng(0)
    sketch, levels = kerdock.build(A), np.r_[np.ones(4), np.full(8, 0.9995)]
    missed, searched = dict.fromkeys([CARELESS, 1e-6], 0), 0
    for _ in range(100):
        rows = oracle.widened(A[rng.choice(M, 12, replace=False)])
        turns = oracle.normals(12, rng, dtype)
        x = np.linalg.lstsq(rows, levels * turns / abs(turns))[0].astype(dtype)
        best = set(sketch.topk(x, M).indices[:4])
        for rate in missed:
            hits = sketch.topk(x, 4, estimator=kerdock.Greedy(rate))
            missed[rate] += len(best - set(hits.indices))
        searched += not hits.stats.dense
    assert searched > 50
    assert missed[CARELESS] <= CARELESS / 2 * 4 * searched and missed[1e-6] == 0


@pytest.mark.parametrize(
    ("dtype", "n", "rank", "scale", "spread", "bias_size"),
    [
        ("f4", 257, 1, 1, 0, 0),
        ("f4", 301, 3, 1e-25, 0, 1),
        ("f4", 255, 5, 1e20, 3, 0),
        ("f4", 256, 7, 1, 8, 1e3),
        ("f8", 199, 2, 1e-200, 0, 0),
        ("f8", 200, 6, 1e200, 20, 1),
        ("c8", 131, 2, 1e-20, 0, 0),
        ("c8", 128, 5, 1e15, 3, 1e3),
        ("c16", 101, 3, 1e100, 0, 1),
    ],
)
@pytest.mark.parametrize("weight", [30, 1e5])
def test_rounding_under_dominant_directions(dtype, n, rank, scale, spread, bias_size, weight):
    """Rows and queries lie almost within the low-rank part, so little but rounding is left.

    Directions differ a hundredfold, rows by `spread` decades, and half of the cases are off centre.
    """
    rng = np.random.default_rng(0)
    count = max(1, rank // 2) if np.dtype(dtype).kind == "c" else rank
    directions = oracle.orthonormal_rows(count, n, 1, np.result_type(dtype, "f8"))
    low = (oracle.normals((M, count), 2, dtype) + 5 * (rank % 2)) * np.resize([1, 0.01], count)
    A = oracle.unit_rows(M, n, dtype=dtype) / weight + low @ directions
    A = (A * scale * 10 ** -rng.uniform(0, spread, (M, 1))).astype(dtype)
    bias = bias_size * scale * oracle.normals(M, 3, dtype) if bias_size else None
    sketches = [kerdock.build(A, rank=rank, bias=bias, seed=seed) for seed in SEEDS]
    inside = oracle.normals((4, count), 4, dtype) * [[1], [1e-3], [1], [1]]
    inside[2] *= np.resize([1, 0.007], count)
    X = inside @ directions.conj() + oracle.unit_rows(4, n, 5, dtype) * [[0], [0], [1e-4], [1]]
    for by in ["magnitude"] + ["value"] * (A.dtype.kind == "f"):
        careless, strict = borderline_missed(sketches, X.astype(dtype), [0.05, 1e-6], by)
        assert careless <= 0.05 / 2 and strict == 0


@pytest.mark.parametrize("table", ["float32", "int4"])
@pytest.mark.parametrize("centre", [0, 1e3])
def test_rounding_when_nothing_else_is_left(table, centre):
    """x is a fitted direction, so there is nothing to pursue, and a float table has no codes.

    The bias cancels the product, so that a threshold's own allowance is of no help.
    """
    low = oracle.normals((M, 1), 0, float) + centre
    A = (low * oracle.unit_rows(1, 255, 1) + 0.01 * oracle.unit_rows(M, 255)).astype(np.float32)
    X = kerdock.build(A, dtype=table, rank=1)._contents.design.arrays["directions"]
    sketch = kerdock.build(A, dtype=table, rank=1, bias=-oracle.product(A, X[0])[0])
    eps = np.where(np.arange(M) % 40, 1e4, values_of(sketch, X[0]))
    hits = sketch.apply(X[0], eps, by="value")
    assert hits.indices.tolist() == list(range(0, M, 40))
    oracle.assert_sketched(hits, M)
