"""The two questions: entries that reach a threshold, and the k largest.

A search is the same for both. It shows entries to a collector, and asks it for the cut.
"""

from libc.float cimport FLT_MIN
from libc.math cimport INFINITY, isfinite
from libc.stdint cimport int64_t

from kerdock._core cimport Entry, select, sort
from kerdock._machine.loops cimport loops
from kerdock._search.types cimport BAD_ARGUMENT, BAD_EPS, OK


# A threshold

cdef inline double as_value(double eps, bint wide) noexcept nogil:
    """Rounded as the values are, unless that would cost it most of its digits."""
    return eps if wide or -FLT_MIN < eps < FLT_MIN else <float>eps


cdef void keep_reaching(Collector* collector, const Entry* entries, int64_t count) noexcept nogil:
    cdef const double* eps = collector.eps
    cdef Entry* hit = collector.hits + collector.count
    cdef int64_t last = (hit - 1).index if collector.count else -1, i
    cdef bint shuffled = collector.shuffled and collector.count
    for i in range(count):
        hit[0] = Entry(0, entries[i].value, entries[i].imaginary, entries[i].index)
        shuffled |= hit.index < last
        last = hit.index
        hit += not eps or entries[i].key >= as_value(eps[last], collector.wide)
    collector.count, collector.shuffled = hit - collector.hits, shuffled


cdef void stay(Collector* collector) noexcept nogil:
    pass


cdef void order_by_index(Collector* collector) noexcept nogil:
    if collector.shuffled:  # equal keys sort by index
        sort(collector.hits, collector.count)


cdef Status start_threshold(Collector* collector, const double* eps, int64_t count) noexcept nogil:
    cdef int64_t stride = 1 + count // 256, not_positive = 0, i
    if not collector.by_value:
        for i in range(count):
            not_positive += eps[i] <= 0
    if not_positive or not isfinite(loops.peak_f64(eps, count)):
        return BAD_EPS
    collector.keep, collector.settle, collector.finish = keep_reaching, stay, order_by_index
    collector.count = collector.k = 0
    collector.typical = 0
    for i in range(count // stride):  # a sample is enough for a plan
        collector.typical += eps[i * stride] / (count // stride)
    if count > 1:
        collector.eps, collector.cut, collector.least = eps, 0, -INFINITY
    else:
        collector.eps, collector.cut = NULL, eps[0]
        collector.least = as_value(eps[0], collector.wide)
    return OK


# The k largest

cdef void keep_best(Collector* collector) noexcept nogil:
    cdef bint changed = collector.count > collector.k or collector.cut == -INFINITY
    if changed and collector.count >= collector.k:
        select(collector.hits, collector.count, collector.k - 1)
        collector.count = collector.k
        collector.cut = collector.least = collector.typical = collector.hits[collector.k - 1].key


cdef void keep_for_now(Collector* collector, const Entry* entries, int64_t count) noexcept nogil:
    cdef int64_t i
    for i in range(count):
        collector.hits[collector.count + i] = entries[i]
    collector.count += count
    if collector.count > 4 * collector.k + 64:  # seldom enough to take linear time in all
        keep_best(collector)


cdef void order_by_key(Collector* collector) noexcept nogil:
    keep_best(collector)
    sort(collector.hits, collector.count)


cdef void start_top(Collector* collector, int64_t k) noexcept nogil:
    collector.keep, collector.settle, collector.finish = keep_for_now, keep_best, order_by_key
    collector.count, collector.k, collector.eps = 0, k, NULL
    collector.cut = collector.least = collector.typical = -INFINITY if k else INFINITY


cdef Status start_collector(Collector* collector, const Index* index,
                            const Request* request) noexcept nogil:
    collector.by_value, collector.wide = request.by_value, index.wide_values
    if request.eps:
        return start_threshold(collector, request.eps, index.m if request.eps_per_row else 1)
    start_top(collector, max(0, min(request.k, index.m)))
    return OK if request.k >= 0 else BAD_ARGUMENT
