"""The mathematics in slow, obvious NumPy, and the one comparison of answers with the product."""

from functools import cache

import numpy as np
from scipy.linalg import hadamard

# The package's choice of an irreducible polynomial for GF(2^degree). Any other would give the
# same set of bases in other coordinates.
MODULI = {1: 0b11, 3: 0b1011, 5: 0b100101, 7: 0b10000011}


def field_product(a, b, degree):
    result = 0
    for bit in range(degree):
        result ^= (b >> bit & 1) * (a << bit)
    for bit in reversed(range(degree)):
        result ^= (result >> (degree + bit) & 1) * (MODULI[degree] << bit)
    return result


def field_trace(a, degree):
    total = 0
    for _ in range(degree):
        total, a = total ^ a, field_product(a, a, degree)
    return total


def kerdock_matrix(s, k):
    """The paper's M_s: entry (b, b') is b . L_s(b'), over a basis of GF(2^(k-1)) x GF(2)."""
    degree = k - 1

    def times(a, b):
        return field_product(a, b, degree)

    def linear_map(x, alpha):
        trace = field_trace(times(s, x), degree)
        return times(times(s, s), x) ^ (s * trace) ^ (s * alpha), trace

    def form(u, v):
        return field_trace(times(u[0], v[0]), degree) ^ (u[1] & v[1])

    basis = [(1 << i, 0) for i in range(degree)] + [(0, 1)]
    return np.array([[form(b, linear_map(*c)) for c in basis] for b in basis])


@cache
def sign_vectors(d):
    """Row s is (-1)^Q(u) for the quadratic form Q of M_s."""
    k = d.bit_length() - 1
    bits = np.arange(d)[:, None] >> np.arange(k) & 1
    forms = [((bits @ np.triu(kerdock_matrix(s, k), 1)) * bits).sum(axis=1) for s in range(d // 2)]
    return (-1) ** np.array(forms)


def design(n):
    """The paper's L vectors s_l as rows: every Kerdock basis, then the identity."""
    d = 4
    while d < n:
        d *= 4
    bases = [hadamard(d) * signs for signs in sign_vectors(d)]
    return np.vstack([*bases, np.sqrt(d) * np.eye(d)])[:, :n]


def unit_rows(m, n, seed=0, dtype=np.float32):
    rows = np.random.default_rng(seed).standard_normal((m, n))
    return (rows / np.linalg.norm(rows, axis=1, keepdims=True)).astype(dtype)


def orthonormal_rows(m, n, seed=0, dtype=np.float32):
    columns = np.linalg.qr(np.random.default_rng(seed).standard_normal((n, m)))[0]
    return np.ascontiguousarray(columns.T, dtype)


def mix_of_rows(A, weights, seed=0):
    """A sum of distinct random rows of A with these weights, in A's type."""
    rows = np.random.default_rng(seed).choice(len(A), len(weights), replace=False)
    return (np.asarray(weights, np.float64) @ A[rows]).astype(A.dtype)


def product(A, x, bias=None):
    """Ax + bias in float64, and how far each entry may be off at the precision of a result."""
    precision = np.finfo(np.float64 if A.dtype == np.float64 else np.float32).eps
    A, x = np.array(A, np.float64), np.asarray(x, np.float64)
    bias = np.zeros(len(A)) if bias is None else np.asarray(bias, np.float64)
    y = A @ x + bias
    return y, 8 * float(precision) * (np.abs(A, out=A) @ abs(x) + abs(bias))


def assert_answer(hits, A, x, *, eps=None, k=None, by="magnitude", bias=None):
    """`hits` is what `apply(x, eps)` or `topk(x, k)` owes. Ties within rounding go either way."""
    indices, values = hits
    y, room = product(A, x, bias)
    keys, given = (y, values) if by == "value" else (abs(y), abs(values))
    assert indices.dtype == np.int64
    assert values.dtype == (np.float64 if A.dtype == np.float64 else np.float32)
    assert len(set(indices)) == len(indices), "an index is repeated"
    assert (abs(values - y[indices]) <= room[indices]).all(), "a value is wrong"
    left_out = np.ones(len(y), bool)
    left_out[indices] = False
    if k is None:
        bar, order = eps, np.argsort(indices)
        assert (keys + room >= eps)[indices].all(), "a hit is under its threshold"
    else:
        bar, order = (keys + room)[indices].min(initial=np.inf), np.lexsort((indices, -given))
        assert len(indices) == min(k, len(y)), "the count is wrong"
    missed = np.flatnonzero(left_out & (keys - room >= bar if k is None else keys - room > bar))
    assert not missed.size, f"missed rows {missed}, with values {y[missed]}"
    assert (order == np.arange(len(order))).all(), "the order is wrong"


def assert_sketched(hits, m, share=0.25):
    """The table did the work, so a test has not passed by way of the dense product."""
    stats = hits.stats
    assert not stats.dense and stats.table_rows > 0 and stats.matrix_rows <= share * m, stats


def assert_same(first, second):
    """To the bit, and by the same plan."""
    np.testing.assert_array_equal(first.indices, second.indices)
    np.testing.assert_array_equal(first.values, second.values)
    assert first.stats == second.stats
