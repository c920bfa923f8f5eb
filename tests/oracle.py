"""The mathematics in slow, obvious NumPy, and the one comparison of answers with the product."""

from functools import cache

import numpy as np
from scipy.linalg import hadamard
from systems import WINDOWS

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


def normals(shape, seed, dtype):
    """In double precision, and complex if `dtype` is."""
    rng = np.random.default_rng(seed)
    real = rng.standard_normal(shape)
    return real + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else real


def widened(values):
    values = np.asarray(values)
    return values.astype(np.complex128 if values.dtype.kind == "c" else np.float64)


def unit_rows(m, n, seed=0, dtype=np.float32):
    rows = normals((m, n), seed, dtype)
    return (rows / np.linalg.norm(rows, axis=1, keepdims=True)).astype(dtype)


def orthonormal_rows(m, n, seed=0, dtype=np.float32):
    return np.ascontiguousarray(np.linalg.qr(normals((n, m), seed, dtype))[0].T, dtype)


def mix_of_rows(A, weights, seed=0):
    """A sum of distinct random rows of A, conjugated, with these weights, in A's type."""
    rows = np.random.default_rng(seed).choice(len(A), len(weights), replace=False)
    return (widened(weights) @ A[rows].conj()).astype(A.dtype)


def real_type(A):
    return np.float64 if A.dtype in (np.float64, np.complex128) else np.float32


def product(A, x, bias=None):
    """Ax + bias in double precision, and how far an entry may be off at that of a result."""
    precision = float(np.finfo(real_type(A)).eps)
    A, x, bias = widened(A), widened(x), widened(np.zeros(len(A)) if bias is None else bias)
    y = A @ x + bias
    sizes = abs(A) if A.dtype.kind == "c" else np.abs(A, out=A)
    return y, 8 * precision * (sizes @ abs(x) + abs(bias))


def assert_answer(hits, A, x, *, eps=None, k=None, by="magnitude", bias=None, where=None):
    """`hits` is what `apply(x, eps)` or `topk(x, k)` owes. Ties within rounding go either way."""
    indices, values = hits
    y, room = product(A, x, bias)
    keys = y if by == "value" else abs(y)
    sizes = np.hypot(values.real, values.imag, dtype=float).astype(real_type(A))
    given = values if by == "value" else sizes
    assert indices.dtype == np.int64
    assert values.dtype == np.result_type(real_type(A), "c8" if y.dtype.kind == "c" else "f4")
    assert len(set(indices)) == len(indices), "an index is repeated"
    assert (abs(values - y[indices]) <= room[indices]).all(), "a value is wrong"
    left_out = np.zeros(len(y), bool)
    left_out[slice(None) if where is None else where] = True
    allowed = left_out.sum()
    assert left_out[indices].all(), "a hit is not allowed"
    left_out[indices] = False
    if k is None:
        bar, order = eps, np.argsort(indices)
        assert (keys + room >= eps)[indices].all(), "a hit is under its threshold"
    else:
        bar, order = (keys + room)[indices].min(initial=np.inf), np.lexsort((indices, -given))
        assert len(indices) == min(k, allowed), "the count is wrong"
    missed = np.flatnonzero(left_out & (keys - room >= bar if k is None else keys - room > bar))
    assert not missed.size, f"missed rows {missed}, with values {y[missed]}"
    if WINDOWS and k is not None and values.dtype == np.complex128:
        # There, the hypot of kerdock's C library and that of NumPy's may differ in the last bit.
        assert (np.diff(given) <= np.spacing(given[1:])).all(), "the order is wrong"
    else:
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
