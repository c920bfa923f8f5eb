"""Cosines and Euclidean distances, as a search for the largest products with other rows.

A metric *places* each row and each query: it divides them by their lengths, or subtracts the
design's mean. The table, the screen and the low-rank part are those of the placed rows u. For a
placed query t they bound a row's *score*: the cosine u.t, or u.t - |u|^2/2, which is
(|t|^2 - distance^2)/2.

A collector goes by a row's *key*, which is its cosine or minus its distance. That comes from the
row and the query as they were given, in float64, and so is as accurate as they are.
"""

from libc.math cimport INFINITY, frexp, isnan, ldexp, sqrt
from libc.string cimport memset

from kerdock._core cimport Entry
from kerdock._machine.loops cimport FLOAT64, inner_f64, kind_named, loops
from kerdock._machine.native cimport address
from kerdock._search.allowed cimport allows
from kerdock._search.state cimport OFFERED, Collector, Deferred
from kerdock._search.types cimport EUCLIDEAN, OVERFLOW, index_at, prefetch, row_at, shard_at

import numpy as np

cdef enum:
    AHEAD_BYTES = 3072  # of the rows that are about to be measured, and are fetched meanwhile


cdef inline double measure(double* sums, Kind kind, const char* row, const double* x, int64_t n,
                           bint apart) noexcept nogil:
    """`loops.measure`, at a scale where no square overflows or vanishes. Returns that scale."""
    loops.measure(sums, kind, row, x, n, 1, apart)
    if 1e-200 < sums[0] < 1e200:
        return 1
    cdef double scale = 2.0 ** 700 if sums[0] < 1 else 2.0 ** -700
    loops.measure(sums, kind, row, x, n, scale, apart)
    return scale


cdef double place(double* out, Kind kind, const char* row, const double* mean, int64_t n,
                  bint unit) noexcept nogil:
    """Write row - mean, or if `unit` the row's direction, and return the length that it had.

    For a direction, `mean` must be zeros. With no `out`, it only measures.
    """
    cdef double sums[2]
    cdef double scale = measure(sums, kind, row, mean, n, True), length = sqrt(sums[0])
    cdef double factor = 1 / length if length else 0
    cdef int64_t i
    if out:
        for i in range(n):
            out[i] = 0 - mean[i]
        loops.add_row(out, kind, row, n, scale if unit else 1)
        for i in range(n if unit else 0):
            out[i] *= factor
    return length / scale


def place_rows(rows, str kind, mean, bint unit, out=None):
    """`place` for some rows of A, given as bytes. Returns their lengths."""
    cdef int64_t count = len(rows), row_bytes = rows.shape[1], n = len(mean), i
    cdef Kind row_kind = kind_named(kind)
    cdef const char* source = <const char*>address(rows)
    cdef const double* taken = <const double*>address(mean)
    cdef double* target = <double*>address(out)
    lengths = np.empty(count)
    cdef double* length = <double*>address(lengths)
    with nogil:
        for i in range(count):
            length[i] = place(target + i * n if target else NULL, row_kind, source + i * row_bytes,
                              taken, n, unit)
    return lengths


cdef void place_x(Operand* x, const Design* design, Kind kind, const char* given) noexcept nogil:
    """Place x into its first float64 vector, and measure it."""
    cdef double sums[2]
    cdef int64_t n = design.n
    cdef int exponent
    x.length = place(x.own_f64[0], kind, given, design.mean, n, design.metric == COSINE)
    x.at_mean = inner_f64(x.own_f64[0], design.mean, n)
    cdef double scale = 1
    if design.metric == COSINE:  # a power of 2 brings it near length 1, and changes no digit
        frexp(max(1e-300, min(x.length, 1e300)), &exponent)
        scale = ldexp(1, -exponent)
    memset(x.given, 0, n * sizeof(double))
    loops.add_row(x.given, kind, given, n, scale)
    loops.measure(sums, FLOAT64, <const char*>x.given, design.mean, n, 1, True)
    x.square = sums[0]


cdef double key_of(const Query* query, const Shard* shard, int64_t position) noexcept nogil:
    """A row's key, not yet rounded. A copy of x has a distance of exactly 0, and a cosine of 1."""
    cdef const Design* design = query.index.design
    cdef double sums[2]
    cdef double scale = measure(sums, shard.kind, row_at(shard, shard.rows, position),
                                query.x.given, design.n, design.metric == EUCLIDEAN)
    if design.metric == EUCLIDEAN:
        return -sqrt(sums[0]) / scale
    if not sums[0] or not query.x.square:
        return 0
    cdef double cosine = sums[1] / sqrt(sums[0] * query.x.square)
    return 1 if cosine > 1 else -1 if cosine < -1 else cosine


cdef double value_of_score(const Query* query, double score) noexcept nogil:
    """What the user would be given for an estimated score."""
    if query.index.design.metric == EUCLIDEAN:
        return sqrt(max(0.0, query.x.square - 2 * score))
    return max(-1.0, min(score, 1.0)) if query.index.design.metric == COSINE else score


# From products to the collector

cdef int64_t measure_entries(Query* query, Entry* entries, int64_t count) noexcept nogil:
    """Turn entries that have only a position into hits. Returns how many reach the cut."""
    cdef const Index* index = query.index
    cdef const Shard* shard
    cdef const char* row
    cdef int64_t ahead = 1 + <int64_t>(AHEAD_BYTES / index.costs.row_bytes), kept = 0, line, i
    cdef double key
    for i in range(-ahead if count else 0, count):
        if i + ahead < count:
            shard = shard_at(index, entries[i + ahead].index)
            row = row_at(shard, shard.rows, entries[i + ahead].index)
            for line in range(min(shard.row_bytes, <int64_t>AHEAD_BYTES) // 64 + 1):
                prefetch(row + 64 * line)
        if i < 0:
            continue
        shard = shard_at(index, entries[i].index)
        key = key_of(query, shard, entries[i].index)
        key = key if index.wide_values else <float>key
        if isnan(key):  # the row is damaged
            query.status = OVERFLOW
        entries[kept] = Entry(key, query.collector.sign * key, 0, index_at(shard, entries[i].index))
        kept += key >= query.collector.least
    return kept


cdef inline bint promises(const Query* query, int64_t position, double product,
                          double enough) noexcept nogil:
    """Is a row with this full product worth measuring? One that is not finite says nothing."""
    return not -INFINITY < product < enough and allows(&query.sets, position)


cdef void measure_rows(Query* query, const int64_t* positions, const double* products,
                       int64_t count) noexcept nogil:
    """Show the collector the promising rows' keys, k at a time, since they may raise its cut."""
    cdef Collector* collector = &query.collector
    cdef int64_t most = min(<int64_t>OFFERED, collector.k or count), i = 0, kept
    cdef double enough, product
    cdef Entry entries[OFFERED]
    while i < count:
        kept, enough = 0, least_product(query, collector.least)
        while i < count and kept < most:
            product = full_product(query, shard_at(query.index, positions[i]), positions[i],
                                   products[i], 0)
            entries[kept].index = positions[i]
            kept, i = kept + promises(query, positions[i], product, enough), i + 1
        collector.keep(collector, entries, measure_entries(query, entries, kept))


cdef void defer_rows(Query* query, const int64_t* positions, const double* products,
                     int64_t count) noexcept nogil:
    """Show it their least keys, which raise its cut nearly as the true ones would."""
    cdef Collector* collector = &query.collector
    cdef Deferred* deferred = &query.deferred
    cdef double enough = least_product(query, collector.least), least, product, key
    cdef const Shard* shard
    cdef Entry entry
    cdef int64_t i
    for i in range(count):
        shard = shard_at(query.index, positions[i])
        product = full_product(query, shard, positions[i], products[i], 0)
        if not promises(query, positions[i], product, enough):
            continue
        deferred.positions[deferred.count] = positions[i]
        deferred.products[deferred.count] = products[i]
        deferred.count += 1
        key, least = least_key(query, product), collector.least
        entry = Entry(key if query.index.wide_values else <float>key, 0, 0,
                      index_at(shard, positions[i]))
        collector.keep(collector, &entry, product < INFINITY and least <= entry.key)
        if collector.least > least:
            enough = least_product(query, collector.least)


cdef void offer_closest(Query* query, const int64_t* positions, const double* products,
                        int64_t count) noexcept nogil:
    """With a metric, a product only says whether its row is worth measuring, now or later."""
    if query.deferred.room and query.deferred.count + count > query.deferred.room:
        offer_deferred(query)
    (defer_rows if query.deferred.room else measure_rows)(query, positions, products, count)


cdef void start_deferring(Query* query) noexcept nogil:
    """Most rows that enter a top k leave it again, so with a metric they are measured at the end.

    Rows in a random order need far less room than this. A row beyond LONGEST has no true bias, so
    its product gives no least key.
    """
    cdef const Index* index = query.index
    if index.design.metric and query.collector.k and index.max_norm < LONGEST:
        query.deferred.room = min(index.positions, 32 * query.collector.k + 2048)
        query.deferred.count = 0


cdef void offer_deferred(Query* query) noexcept nogil:
    """Measure the deferred rows that still reach the cut, and defer no more."""
    if query.deferred.room:
        query.collector.settle(&query.collector)
        query.collector.count = query.deferred.room = 0
        measure_rows(query, query.deferred.positions, query.deferred.products, query.deferred.count)
