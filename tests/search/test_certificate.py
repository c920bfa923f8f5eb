"""Orthonormal rows are peeled and certified, and a certificate is never wrong.

Greedy is given so large a miss rate that its own answers do lose entries. Only the certificate
then stands between a query and a miss.
"""

import numpy as np
import oracle
import pytest
from oracle import assert_answer, assert_sketched
from scipy.fft import dct
from scipy.linalg import hadamard
from store_helpers import read_manifest, write_manifest

import kerdock

N = 1024
RECKLESS = kerdock.Greedy(0.999)
Q = oracle.orthonormal_rows(N, N, dtype=np.float64)
Q32 = Q.astype(np.float32)


def sparse_queries(A, count=20, noise=0.0, seed=0):
    """Six entries over three decades, and noise of this norm."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        weights = rng.choice([-1, 1], 6) * 10 ** np.append(0, rng.uniform(-3, 0, 5))
        x = oracle.mix_of_rows(A, weights, rng.integers(2**32))
        yield x + noise * oracle.unit_rows(1, A.shape[1], rng.integers(2**32), A.dtype)[0]


def certified(sketch, A, x, *, eps=None, k=None, by="magnitude", bias=None):
    """Did the answer come with a certificate, short of the dense product? Any must be right."""
    ask, bar = (sketch.apply, eps) if k is None else (sketch.topk, k)
    hits = ask(x, bar, by=by, estimator=RECKLESS)
    if hits.stats.certified:
        assert_answer(hits, A, x, eps=eps, k=k, by=by, bias=bias)
        # The oracle forgives near-ties, which the package's own dense product does not.
        indices, values = sketch.topk(x, len(A), by=by)
        keys = values if by == "value" else abs(values)
        if k is None:
            owed = np.sort(
                indices[keys >= np.broadcast_to(eps, len(A)).astype(keys.dtype)[indices]]
            )
        np.testing.assert_array_equal(hits.indices, owed if k is None else indices[:k])
    return hits.stats.certified and not hits.stats.dense


MATRICES = {
    "random": lambda: Q32,
    "float64": lambda: Q,
    "identity": lambda: np.eye(N, dtype=np.float32),
    "hadamard": lambda: hadamard(N, np.float32) / 32,
    "padded dct": lambda: dct(np.eye(900, dtype=np.float32), axis=0, norm="ortho"),
    "fewer rows": lambda: Q32[:700],
}


@pytest.mark.parametrize("name", MATRICES)
def test_small_entries_are_found_and_certified_from_few_rows(name):
    A = MATRICES[name]()
    sketch = kerdock.build(A)
    for x in sparse_queries(A, 8):
        for hits, question in [
            (sketch.apply(x, 5e-4), {"eps": 5e-4}),
            (sketch.topk(x, 6), {"k": 6}),
        ]:
            assert_answer(hits, A, x, **question)
            assert_sketched(hits, len(A))
            assert hits.stats.certified


@pytest.mark.parametrize("options", [{}, {"rank": 8}, {"dtype": "float32"}, {"bases": 3}])
@pytest.mark.parametrize("name", MATRICES)
def test_votes_single_out_the_entries(name, options):
    A = MATRICES[name]()
    sketch = kerdock.build(A, **options)
    for count in (1, 2, 10, 25, 60):
        signs = np.random.default_rng(count).choice([-1.0, 1.0], (6, count))
        X = [oracle.mix_of_rows(A, row, seed) for seed, row in enumerate(signs)]
        size = abs(A @ X[0]).max()
        for question in ({"eps": 0.9 * size}, {"k": count}):
            batch = (sketch.topk if "k" in question else sketch.apply)(X, *question.values())
            for x, hits in zip(X, batch, strict=True):
                assert_answer(hits, A, x, **question)
                assert hits.stats.certified
            assert np.mean([hits.stats.matrix_rows for hits in batch]) < 1.2 * count + 3


def test_many_rounds_for_the_largest_of_a_long_tail():
    """Ranking the known entries must not mix those that were subtracted with the rest."""
    sketch, count = kerdock.build(Q32), 0
    for seed in range(30):
        x = oracle.mix_of_rows(Q32, np.append([30, 20, 10], np.ones(10 + 3 * seed)), seed)
        count += sum(certified(sketch, Q32, x, k=k) for k in (2, 4, 13 + 3 * seed))
    assert count > 60


@pytest.mark.parametrize("fill", [0, 255, None])
def test_a_useless_or_missing_bit_table_costs_only_time(fill, tmp_path):
    store = tmp_path / "store"
    kerdock.build(Q32, store).close()
    if fill is None:
        manifest = read_manifest(store)
        del manifest["shards"][0]["checksums"]["bits"]
        write_manifest(store, manifest)
    else:
        np.load(next(store.glob("*-bits.npy")), mmap_mode="r+")[:] = fill
    sketch = kerdock.open(store)
    for x in sparse_queries(Q32, 5):
        assert_answer(sketch.apply(x, 0.01), Q32, x, eps=0.01)
        assert_answer(sketch.topk(x, 3), Q32, x, k=3)


def test_the_bit_table_stands_in_for_a_second_basis_unless_one_is_asked_for():
    assert len(kerdock.build(Q32).table) == N
    for A, options in [(Q32, {"bases": 2}), (Q32, {"rotate": False}), (Q32[:, ::-1] + 1, {})]:
        assert len(kerdock.build(A, **options).table) == 2 * N


@pytest.mark.parametrize("row", [0, 5, 900])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_bad_number_among_orthonormal_rows_is_named(row, value):
    A = Q32.copy()
    A[row, 3] = value
    with pytest.raises(ValueError, match=f"in row {row}, column 3"):
        kerdock.build(A)


@pytest.mark.parametrize("size", [1e-6, 1e-4, 1e-3, 3e-3, 3e-2])
def test_nearly_orthonormal_rows(size):
    A = Q32 + np.float32(size) * oracle.unit_rows(N, N, seed=1)
    sketch, count = kerdock.build(A), 0
    for x in sparse_queries(A, 8):
        # The largest entry that only the lack of orthogonality makes.
        stray = np.sort(abs(A @ x))[-7]
        count += sum(certified(sketch, A, x, eps=eps) for eps in (0.99 * stray, 1e-3, 0.05, 0.5))
        count += sum(certified(sketch, A, x, k=k) for k in (1, 6, 7))
    assert count > 0 or size > 1e-3


@pytest.mark.parametrize("fault", ["duplicate", "long", "zero", 0.1, 2e-3, 1e-4])
def test_one_bad_row_among_thousands(fault):
    A = hadamard(2048, np.float32) / np.float32(2048**0.5)
    x = A[5] + 0.5 * A[77]
    spoilt = {"duplicate": A[5], "long": 1e3 * A[1500] + A[5], "zero": 0}
    A[1500] = spoilt[fault] if fault in spoilt else A[1500] + fault * A[5]
    sketch, leak = kerdock.build(A, rank=0), max(A[1500] @ x, 1e-4)
    for question in ({"eps": 0.99 * leak}, {"eps": 0.4}, {"k": 3}):
        certified(sketch, A, x, **question)
    assert_answer(sketch.apply(x, 0.99 * leak), A, x, eps=0.99 * leak)
    assert certified(sketch, A, x, eps=0.4) == (fault in (2e-3, 1e-4))


@pytest.mark.parametrize("rows", [N, 700])
def test_noise_is_certified_only_when_it_is_shorter_than_eps(rows):
    A = Q32[:rows]
    sketch = kerdock.build(A)
    for x in sparse_queries(A, noise=0.05):
        assert certified(sketch, A, x, eps=0.1)
        assert not certified(sketch, A, x, eps=0.02)
        assert_answer(sketch.apply(x, 0.02), A, x, eps=0.02)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_eps_near_rounding_level(dtype):
    A, tiny = Q.astype(dtype), float(np.finfo(dtype).eps)
    sketch, levels = kerdock.build(A), tiny * np.logspace(-2, 4, 7)
    for seed, level in enumerate(levels):
        x = oracle.mix_of_rows(A, [1, -0.5, 1.5 * level], seed)
        outcome = certified(sketch, A, x, eps=level)
        certified(sketch, A, x, k=3)
    assert outcome, "10,000 times the precision leaves room for a certificate"


def test_an_entry_at_eps_hiding_behind_a_large_one():
    """All that is left of x is that entry, so the bound on the remainder has no slack."""
    sketch, count = kerdock.build(Q32), 0
    for seed, size in enumerate(np.logspace(-4, -0.5, 40)):
        x = oracle.mix_of_rows(Q32, [1, size], seed)
        count += certified(sketch, Q32, x, eps=abs(sketch.topk(x, N).values[1]))
    assert count > 20


@pytest.mark.parametrize("by", ["magnitude", "value"])
@pytest.mark.parametrize("size", [1e-3, 1e3])
@pytest.mark.parametrize("rank", [0, 4])
def test_bias_and_thresholds_for_each_row(by, size, rank):
    rng = np.random.default_rng(4)
    bias = size * rng.uniform(-1, 1, N)
    sketch, count = kerdock.build(Q32, bias=bias, rank=rank), 0
    for x in sparse_queries(Q32, 8):
        own = (bias if by == "value" else abs(bias)) + rng.uniform(0.01, 0.1, N)
        for question in ({"eps": own}, {"eps": 0.99 * size}, {"eps": size + 0.01}, {"k": 2}):
            count += certified(sketch, Q32, x, by=by, bias=bias, **question)
    assert count >= 8


def test_a_zero_query_and_one_that_no_row_sees():
    A = Q32[:700]
    sketch = kerdock.build(A)
    for x in (0 * Q32[0], Q32[900]):
        assert not len(sketch.apply(x, 0.5))
        certified(sketch, A, x, k=2)
    assert len(sketch.apply(0 * Q32[0], 0.0, by="value")) == 700


def test_other_matrices_are_never_certified():
    for A in (oracle.unit_rows(N, N), np.vstack([Q32, Q32[:1]])):
        sketch = kerdock.build(A)
        assert not any(sketch.apply(A[3], eps).stats.certified for eps in (1e-6, 0.5, 10.0))
