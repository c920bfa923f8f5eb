"""Orthonormal rows: take found entries out of x, until what is left can hide no other.

Votes from the bit table choose which entries to compute, and no bound depends on them.

Here rows are in units of `row_norm` and x in units of `x_norm`. `defect` bounds the length of
every row of AA' - I. docs/method.md derives the bounds.
"""

from libc.math cimport INFINITY, copysignf, fabs, sqrt
from libc.string cimport memset

from kerdock._core cimport sort
from kerdock._machine.loops cimport FLOAT32, FLOAT64, loops
from kerdock._search.pursuit cimport decompose, quantile
from kerdock._search.reading cimport compute, count_votes, gather
from kerdock._search.types cimport Entry, Index, Shard, dot_rounding

# Rows whose votes pass a cut are all computed, and this many do so by noise alone.
cdef double SURE_ALARMS = 1
# Those just under it are tried one by one, at up to this share of what the votes have cost.
cdef double DOUBTFUL_SHARE = 0.4


cdef inline double coefficient(const Query* query, const Entry* entry) noexcept nogil:
    cdef const double* bias = query.index.shards[0].bias
    cdef double product = entry.value - (bias[entry.index] if bias else 0.0)
    return product / (query.index.row_norm * query.x_norm) if query.x_norm else 0


cdef void add_energy(Query* query, int64_t first) noexcept nogil:
    cdef int64_t i
    for i in range(first, query.known):
        query.found_energy += coefficient(query, &query.entries[i]) ** 2


cdef double ceiling(Query* query) noexcept nogil:
    """The most that bias, less a row's own threshold, adds to any row not yet computed."""
    cdef const double* bias = query.index.shards[0].bias
    cdef double top = -INFINITY, lift
    cdef int64_t i
    if not bias and not query.request.eps_per_row:
        return 0
    cdef char* is_known = <char*>memset(query.sum, 0, query.index.m)
    for i in range(query.known):
        is_known[query.entries[i].index] = True
    for i in range(query.index.m):
        if not is_known[i]:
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
        (1 + defect) * (remainder + query.rounding) + defect * sqrt(query.found_energy)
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
    cdef double found = query.found_energy, spread = sqrt(query.known)
    if not query.x_norm:
        return 0
    cdef double rounding = dot_rounding(query.index.design.n, False) + (
        2.0 ** -23 * query.index.peak_bias / (query.index.row_norm * query.x_norm)
    )
    return sqrt(max(0.0, 1 - found * (1 - query.index.defect * spread))
                + 2 * rounding * (1 + spread * sqrt(found)))


cdef void subtract(Query* query) noexcept nogil:
    """Take the known entries out of x, start an estimate of the rest, and try for a certificate."""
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
    decompose(query, True)
    cdef double found = sqrt(query.found_energy), rounding = 1e-15 * (1 + query.known) * (1 + found)
    query.leak = query.index.row_norm * query.x_norm * (query.index.defect * found + rounding)
    query.certified = settles(query, query.norm / query.x_norm + rounding, ceiling(query))


cdef void pick_largest(Query* query, int64_t rows) noexcept nogil:
    """Pick the target's largest coordinates until about `rows` are, and strike them out."""
    cdef int64_t d = query.index.design.d, count, i, w
    cdef float* target = query.target
    count = loops.collect(query.found, target, d, quantile(<double>rows / d) / sqrt(d), True)
    for i in range(count):
        w = query.found[i]
        query.rows[query.picked + i] = w
        query.weights[query.picked + i] = copysignf(1, target[w])
        target[w] = 0
    query.picked += count


cdef bint completes(Query* query, int64_t count, double lift) noexcept nogil:
    """Compute so many candidates, and try for a certificate."""
    compute(query, count)
    add_energy(query, query.known - count)
    query.certified = settles(query, bessel(query), lift)
    return query.certified


cdef void peel(Query* query, int64_t rows, bint thorough) noexcept nogil:
    """Let about `rows` rows of the bit table vote, and compute the entries that stand out.

    Doubtful ones are worth trying only if that may finish the answer, which `thorough` says.
    """
    cdef const Index* index = query.index
    cdef Entry* candidates = query.entries + query.known
    cdef double lift = ceiling(query), alarms = SURE_ALARMS
    cdef double all_found = query.found_energy + (1 - 1e-3) * (query.norm / query.x_norm) ** 2
    cdef int64_t count, sure = 0, i
    pick_largest(query, rows)
    count_votes(query)
    cdef double noise = sqrt(max(1, query.picked))
    cdef double sure_cut = quantile(SURE_ALARMS / index.m) * noise
    if thorough:
        alarms += DOUBTFUL_SHARE * rows * index.bit_row_cost / index.matrix_row_cost
    count = gather(query, quantile(alarms / index.m) * noise, True)
    for i in range(count):
        candidates[i].key = fabs(candidates[i].key)
        candidates[i], candidates[sure] = candidates[sure], candidates[i]
        sure += candidates[sure].key >= sure_cut
    if completes(query, sure, lift):
        return
    sort(candidates + sure, count - sure)
    while count > sure and query.found_energy < all_found and not completes(query, 1, lift):
        count -= 1


cdef void certify(Query* query) noexcept nogil:
    """Try for a certificate for an answer that was found without one."""
    query.certified = query.dense
    if not query.dense:
        query.found_energy = 0
        add_energy(query, 0)
        query.certified = settles(query, bessel(query), ceiling(query))
