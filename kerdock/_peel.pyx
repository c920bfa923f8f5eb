"""Orthonormal rows: take found entries out of x, until what is left can hide no other.

Here rows are in units of `row_norm` and x in units of `x_norm`. `defect` bounds the length of
every row of AA' - I. docs/method.md derives the bounds.
"""

from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memset

from kerdock._core cimport sort
from kerdock._loops cimport FLOAT32, FLOAT64, loops
from kerdock._pursuit cimport decompose, pursue, quantile
from kerdock._reading cimport compute, gather, look
from kerdock._types cimport Entry, Shard, dot_rounding

# The rows that pass a round's cut by noise alone. Many are worth trying if that may finish the
# answer, and few if the threshold is so low that another round must follow anyway.
cdef double FALSE_ALARMS = 24, FEW_FALSE_ALARMS = 1.5


cdef inline double coefficient(const Query* query, const Entry* entry) noexcept nogil:
    cdef const double* bias = query.index.shards[0].bias
    cdef double product = entry.value - (bias[entry.index] if bias else 0.0)
    return product / (query.index.row_norm * query.x_norm) if query.x_norm else 0


cdef double energy(const Query* query, int64_t first) noexcept nogil:
    cdef double total = 0
    cdef int64_t i
    for i in range(first, query.known):
        total += coefficient(query, &query.entries[i]) ** 2
    return total


cdef double ceiling(const Query* query) noexcept nogil:
    """The most that bias, less a row's own threshold, adds to any row not yet computed."""
    cdef const double* bias = query.index.shards[0].bias
    cdef double top = -INFINITY, lift
    cdef int64_t i
    if not bias and not query.request.eps_per_row:
        return 0
    for i in range(query.index.m):
        if query.score[i] != -INFINITY:
            lift = 0
            if bias:
                lift = (bias[i] if query.request.by_value else fabs(bias[i])) + 1e-6 * fabs(bias[i])
            if query.request.eps_per_row:
                lift -= query.request.eps[i] - 1e-6 * fabs(query.request.eps[i])
            top = max(top, lift)
    return top


cdef bint settles(const Query* query, double remainder, double lift) noexcept nogil:
    """Is the answer complete, if x less its known entries is no longer than `remainder`?"""
    cdef double defect = query.index.defect, eps
    cdef double bound = lift + (1 + 1e-4) * query.index.row_norm * query.x_norm * (
        (1 + defect) * (remainder + query.rounding) + defect * sqrt(energy(query, 0))
    )
    cdef int64_t above = 0, i
    if query.known == query.index.m:
        return True
    if query.request.eps:
        eps = 0 if query.request.eps_per_row else query.request.eps[0]
        return bound < eps - 1e-6 * fabs(eps)
    for i in range(query.known):
        above += query.entries[i].key > bound
    return above >= query.request.k


cdef double bessel(const Query* query) noexcept nogil:
    """A bound on the remainder that needs no subtraction; cancellation blunts it near 1e-2."""
    cdef double found = energy(query, 0), spread = sqrt(query.known)
    if not query.x_norm:
        return 0
    cdef double rounding = dot_rounding(query.index.design.n, False) + (
        2.0 ** -23 * query.index.peak_bias / (query.index.row_norm * query.x_norm)
    )
    return sqrt(max(0.0, 1 - found * (1 - query.index.defect * spread))
                + 2 * rounding * (1 + spread * sqrt(found)))


cdef double subtract(Query* query) noexcept nogil:
    """Take the known entries out of x, start an estimate of the rest, and bound its length."""
    cdef const Shard* shard = query.index.shards
    cdef int64_t n = query.index.design.n, i
    if not query.peeled:
        memset(query.remainder, 0, n * sizeof(double))
        if query.index.wide_dots:
            loops.add_row(query.remainder, FLOAT64, <const char*>query.x64, n, 1 / query.x_norm)
        else:
            loops.add_row(query.remainder, FLOAT32, <const char*>query.x32, n,
                          query.x_scale / query.x_norm)
    for i in range(query.peeled, query.known):
        loops.add_row(
            query.remainder, shard.kind, shard.rows + query.entries[i].index * shard.row_bytes, n,
            -coefficient(query, &query.entries[i]) / query.index.row_norm,
        )
    query.peeled = query.known
    decompose(query)
    cdef double found = sqrt(energy(query, 0)), rounding = 1e-15 * (1 + query.known) * (1 + found)
    query.leak = query.index.row_norm * query.x_norm * (query.index.defect * found + rounding)
    return query.norm / query.x_norm + rounding


cdef double peel(Query* query, int64_t rows) noexcept nogil:
    """One round: compute the entries that stand out in a rough estimate, and take them out.

    Returns the share of the remainder's energy that is left, and starts a new estimate unless the
    answer is now certified.
    """
    cdef double before = query.norm / query.x_norm, left = before * before, share = 0.9, expected
    cdef double per_score = query.index.unit / query.index.row_norm * before
    cdef int64_t count, first
    pursue(query, rows)
    look(query, 0, True, True)
    cdef double noise = query.index.mean_norm * sqrt(query.variance + query.low_variance)
    cdef double lift = ceiling(query)
    cdef double alarms = FALSE_ALARMS
    if query.request.eps and query.mean_eps < 2 * noise * query.index.unit * query.norm:
        alarms = FEW_FALSE_ALARMS
    cdef int64_t pending = gather(query, quantile(alarms / query.index.m) * noise)
    sort(query.entries + query.known, pending)
    while pending:
        # No more at once than could account for the energy that is left.
        first, count, expected = query.known, 0, 0
        while count < pending and (expected < share * left or not count):
            expected += (query.entries[first + count].key * per_score) ** 2
            count += 1
        compute(query, count)
        pending -= count
        share = 0.4  # those still pending are the ones whose estimates fell short
        left -= energy(query, first)
        if settles(query, bessel(query), lift):
            query.certified = True
            return 0
        if left < 1e-3 * before * before:
            break
    query.certified = settles(query, subtract(query), ceiling(query))
    return (query.norm / query.x_norm / before) ** 2


cdef void certify(Query* query) noexcept nogil:
    """Try for a certificate for an answer that was found without one."""
    query.certified = query.dense or settles(query, bessel(query), ceiling(query))
