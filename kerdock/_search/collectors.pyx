"""The two questions: entries that reach a threshold, and the k largest, which may have one too.

A search is the same for both. It shows entries to a collector, and asks it for the cut.
"""

from libc.float cimport FLT_MIN
from libc.math cimport INFINITY, isfinite
from libc.stdint cimport int64_t
from libc.string cimport memset

from kerdock._core cimport Entry, select, sort
from kerdock._machine.loops cimport loops
from kerdock._search.types cimport BAD_ARGUMENT, BAD_EPS, DOT, EUCLIDEAN, OK


# A threshold

cdef inline double as_value(double eps, bint wide) noexcept nogil:
    """Round a threshold as the values are, unless that would cost it most of its digits."""
    return eps if wide or -FLT_MIN < eps < FLT_MIN else <float>eps


cdef inline bint reaches_its_own(const Collector* collector, const Entry* entry) noexcept nogil:
    return not collector.thresholds or entry.key >= as_value(
        collector.sign * collector.thresholds[entry.index], collector.wide
    )


cdef void keep_reaching(Collector* collector, const Entry* entries, int64_t count) noexcept nogil:
    cdef Collector fixed = collector[0]  # which no write to a hit can change
    cdef Entry* hit = collector.hits + collector.count
    cdef int64_t last = (hit - 1).index if collector.count else -1, i
    cdef bint shuffled = collector.shuffled and collector.count
    for i in range(count if collector.count <= collector.most else 0):
        hit[0] = Entry(0, entries[i].value, entries[i].imaginary, entries[i].index)
        shuffled |= hit.index < last
        last = hit.index
        hit += reaches_its_own(&fixed, &entries[i])
    collector.count, collector.shuffled = hit - collector.hits, shuffled


cdef void stay(Collector* collector) noexcept nogil:
    pass


cdef void order_by_index(Collector* collector) noexcept nogil:
    if collector.shuffled:  # equal keys sort by index
        sort(collector.hits, collector.count)


cdef bint sound_thresholds(const Collector* collector, const double* eps,
                           int64_t count) noexcept nogil:
    cdef int64_t wrong = 0, i
    if collector.sign < 0:
        for i in range(count):
            wrong += eps[i] < 0
    elif not collector.by_value:
        for i in range(count):
            wrong += eps[i] <= 0
    return not wrong and isfinite(loops.peak_f64(eps, count))


cdef double lowest_key(const double* eps, int64_t count, double sign) noexcept nogil:
    cdef double lowest = INFINITY
    cdef int64_t i
    for i in range(count // 2 + count % 2):  # from both ends, since each step waits for the last
        lowest = min(lowest, min(sign * eps[i], sign * eps[count - 1 - i]))
    return lowest


cdef void start_threshold(Collector* collector, const double* eps, int64_t count) noexcept nogil:
    cdef int64_t stride = 1 + count // 256, i
    collector.keep, collector.settle, collector.finish = keep_reaching, stay, order_by_index
    collector.k, collector.eps = 0, collector.thresholds
    collector.cut, collector.typical = 0 if collector.eps else collector.floor, 0
    for i in range(count // stride):  # a sample is enough for a plan
        collector.typical += collector.sign * eps[i * stride] / (count // stride)


# The k largest

cdef enum:
    MOST_BUCKETS = 1024

# Equal ranges of keys, the best first. To count the hits in each takes no comparisons between hits,
# and leaves only a few for `select` and `sort`, unless the keys are very uneven.
cdef struct Buckets:
    double top, per_key
    int64_t count
    int64_t ends[MOST_BUCKETS]  # the hits in each bucket and all before it


cdef inline int64_t bucket_of(const Buckets* buckets, double key) noexcept nogil:
    return <int64_t>((buckets.top - key) * buckets.per_key)


cdef bint fill_buckets(Buckets* buckets, const Entry* hits, int64_t count) noexcept nogil:
    """Count the hits in each bucket. False if all keys are equal, or their range overflows."""
    cdef double top = -INFINITY, bottom = INFINITY
    cdef int64_t i
    for i in range(count):
        top, bottom = max(top, hits[i].key), min(bottom, hits[i].key)
    buckets.top, buckets.count = top, min(count, <int64_t>MOST_BUCKETS)
    buckets.per_key = (buckets.count - 1) / (top - bottom)
    if not 0 < buckets.per_key < INFINITY:
        return False
    memset(buckets.ends, 0, buckets.count * sizeof(int64_t))
    for i in range(count):
        buckets.ends[bucket_of(buckets, hits[i].key)] += 1
    for i in range(1, buckets.count):
        buckets.ends[i] += buckets.ends[i - 1]
    return True


cdef void keep_best_buckets(Collector* collector) noexcept nogil:
    """Of more than k hits, keeps the k best and those that share a bucket with them."""
    cdef Buckets buckets
    cdef Entry* hits = collector.hits
    cdef int64_t last = 0, kept = 0, i
    cdef double least = INFINITY
    if not fill_buckets(&buckets, hits, collector.count):
        return
    while buckets.ends[last] < collector.k:
        last += 1
    for i in range(collector.count):  # without a branch, which would be mispredicted
        hits[kept] = hits[i]
        kept += bucket_of(&buckets, hits[i].key) <= last
    for i in range(kept):
        least = min(least, hits[i].key)
    collector.count = kept
    collector.cut = collector.least = collector.typical = least


cdef void sort_by_buckets(Entry* hits, int64_t count) noexcept nogil:
    """Each hit is swapped into the last free place of its bucket, and each bucket is sorted."""
    cdef Buckets buckets
    cdef int64_t first = 0, stop, bucket
    cdef Entry hit
    if count < 64 or not fill_buckets(&buckets, hits, count):
        sort(hits, count)
        return
    while first < count:  # all the buckets before `first` are complete
        hit = hits[first]
        while True:
            bucket = bucket_of(&buckets, hit.key)
            buckets.ends[bucket] -= 1
            if buckets.ends[bucket] <= first:
                break
            hit, hits[buckets.ends[bucket]] = hits[buckets.ends[bucket]], hit
        hits[first], stop = hit, first + 1
        while stop < count and bucket_of(&buckets, hits[stop].key) == bucket:
            stop += 1
        sort(hits + first, stop - first)
        first = stop


cdef void keep_best(Collector* collector) noexcept nogil:
    cdef bint changed = collector.count > collector.k or collector.cut == collector.floor
    if changed and collector.count >= collector.k:
        select(collector.hits, collector.count, collector.k - 1)
        collector.count = collector.k
        collector.cut = collector.least = collector.typical = collector.hits[collector.k - 1].key


cdef void keep_for_now(Collector* collector, const Entry* entries, int64_t count) noexcept nogil:
    cdef Collector fixed = collector[0]
    cdef int64_t i
    for i in range(count):
        fixed.hits[fixed.count] = entries[i]
        fixed.count += reaches_its_own(&fixed, &entries[i])
    collector.count = fixed.count
    if collector.count > 2 * collector.k + 64:  # seldom enough to take linear time in all
        keep_best_buckets(collector)
        if collector.count > 1.5 * collector.k + 32:
            keep_best(collector)


cdef void order_by_key(Collector* collector) noexcept nogil:
    if collector.count > collector.k + 64:
        keep_best_buckets(collector)
    keep_best(collector)
    sort_by_buckets(collector.hits, collector.count)


cdef void start_top(Collector* collector, int64_t k) noexcept nogil:
    collector.keep, collector.settle, collector.finish = keep_for_now, keep_best, order_by_key
    collector.k, collector.eps = k, NULL
    collector.cut = collector.typical = collector.floor if k else INFINITY


cdef Status start_collector(Collector* collector, const Index* index,
                            const Request* request) noexcept nogil:
    cdef int64_t count = (index.m if request.eps_per_row else 1) if request.eps else 0
    collector.by_value, collector.wide = request.by_value, index.wide_values
    collector.by_value |= index.design.metric != DOT
    collector.most = request.most_hits or index.m
    collector.sign = -1 if index.design.metric == EUCLIDEAN else 1
    collector.thresholds = request.eps if count > 1 else NULL
    collector.count, collector.floor = 0, -INFINITY
    if not count and request.k < 0:
        return BAD_ARGUMENT
    if count and not sound_thresholds(collector, request.eps, count):
        return BAD_EPS
    # A plain product meets its own threshold as cheaply as the lowest, which takes time to find.
    if count == 1 or count and (request.k >= 0 or index.design.metric):
        collector.floor = lowest_key(request.eps, count, collector.sign)
    collector.least = as_value(collector.floor, collector.wide)
    if request.k < 0:
        start_threshold(collector, request.eps, count)
    else:
        start_top(collector, min(request.k, index.m))
    return OK
