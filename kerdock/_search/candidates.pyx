"""Deals with the candidates: the open rows whose bounds reach the cut after a look.

They are screened, and those that pass are computed.
"""

from libc.math cimport INFINITY, fabs
from libc.stdint cimport uint32_t
from libc.string cimport memcpy

from kerdock._core cimport Entry, select
from kerdock._machine.loops cimport BLOCK, Bounds, loops
from kerdock._machine.native cimport stopped
from kerdock._search.allowed cimport close_row, list_open
from kerdock._search.margins cimport per_unit
from kerdock._search.metrics cimport least_score
from kerdock._search.rows cimport compute, compute_entries
from kerdock._search.screen cimport screen
from kerdock._search.state cimport RowSets, Threads
from kerdock._search.types cimport CHUNK, HIGHEST_CUT, Index

cdef enum:
    COUNTED_RUNS = 6  # a plan needs no larger sample
    SAMPLED_ROWS = 64  # screened to see how many candidates would pass
    ROUND_ROWS = 8  # computed before the cut is looked at again, at least


# Finding them

cdef inline int64_t run_count(const Index* index) noexcept nogil:
    return (index.positions // BLOCK + RUN - 1) // RUN


cdef float bound_at(const Bounds* bounds, int64_t position) noexcept nogil:
    cdef int64_t block = position // BLOCK, row = position % BLOCK
    cdef uint32_t bits = bounds.gaps[32 * block + row % 32] >> (row // 32 * 16) << 16
    cdef float gap
    memcpy(&gap, &bits, 4)
    return bounds.peaks[block] - 0.999 * gap  # the gap itself may have been rounded up


cdef int64_t list_reaching(const Bounds* bounds, const Index* index, float cut, int64_t* block,
                           int64_t* positions) noexcept nogil:
    """List a chunk of the candidates from `block` on, and advance `block` past them."""
    cdef int64_t count = 0
    while block[0] < index.positions // BLOCK and count <= CHUNK - RUN * BLOCK:
        count += loops.reach(positions + count, bounds, block[0], cut)
        block[0] += RUN
    return count


cdef int64_t count_in_runs(const Bounds* bounds, const Index* index, float cut, int64_t run,
                           int64_t stride) noexcept nogil:
    cdef int64_t count = 0
    while run < run_count(index):
        count += loops.reach(NULL, bounds, run * RUN, cut)
        run += stride
    return count


cdef double count_reaching(const Query* query, float cut) noexcept nogil:
    """Estimate the number of candidates from a sample.

    The sample grows for as long as the blocks' peaks show that it has found too few.
    """
    cdef const Bounds* bounds = &query.scan.bounds
    cdef const Index* index = query.index
    cdef int64_t stride = run_count(index) // COUNTED_RUNS + 1, count = 0, first = 0
    cdef double least = loops.count(bounds.peaks, index.positions // BLOCK, cut)
    if 16 * least < run_count(index) * RUN:  # so few blocks are cheap to deal with, however full
        return least
    for first in range(stride):
        count += count_in_runs(bounds, index, cut, stride - 1 - first, stride)
        if 1.25 * count * stride > least * (first + 1):
            break
    return <double>count * stride / (first + 1)


cdef int64_t sample_reaching(const Bounds* bounds, const Index* index, float cut, double share,
                             int64_t* positions) noexcept nogil:
    """List about this share of the candidates, evenly spread, but no more than a chunk."""
    cdef int64_t runs = run_count(index), stride = 1 + runs // COUNTED_RUNS, count = 0, run = 0
    cdef int64_t first, found
    cdef double at = 0
    while run < runs and count <= CHUNK - RUN * BLOCK:
        first, found = count, loops.reach(positions + count, bounds, run * RUN, cut)
        while at < found:
            positions[count] = positions[first + <int64_t>at]
            at, count = at + max(1.0, 1 / (share * stride)), count + 1
        at, run = at - found, run + stride
    return count


# What `bisect` counts: `size` plain values, or if `values` is NULL, the bounds of the open rows.
cdef struct Numbers:
    const float* values
    int64_t size
    const Bounds* bounds
    const Index* index
    int64_t stride  # one run of blocks in so many is counted


cdef float bisect(Numbers numbers, int64_t count, float start, double step) noexcept nogil:
    """Find a cut that between `count` and 1.5 * `count` of the numbers reach, if ties allow."""
    cdef float low = -INFINITY, high = INFINITY, cut = start
    cdef double found
    cdef int _
    for _ in range(64):
        if numbers.values:
            found = loops.count(numbers.values, numbers.size, cut)
        else:
            found = count_in_runs(numbers.bounds, numbers.index, cut, 0, numbers.stride)
            found *= numbers.stride
        if found < count:
            high = cut
        elif found > 1.5 * count:
            low = cut
        else:
            return cut
        if low == -INFINITY:
            cut, step = high - step, 4 * step
        elif high == INFINITY:
            cut, step = low + step, 4 * step
        else:
            cut = low / 2 + high / 2
            if not low < cut < high:
                break
    return low


cdef float floor_of_largest(const float* values, int64_t size, int64_t count,
                            double step) noexcept nogil:
    """A cut that `count` values reach, or a few more. Values differ by about `step`."""
    return bisect(Numbers(values, size, NULL, NULL, 1), count, 0, step)


cdef float floor_of_best(const Bounds* bounds, const Index* index, int64_t count,
                         double step) noexcept nogil:
    """A cut that roughly `count` of the open rows' bounds reach.

    The peaks alone nearly find it, unless the best rows lie side by side.
    """
    cdef int64_t stride = max(1, min(count // 200, run_count(index) // COUNTED_RUNS))
    cdef float start = 0
    if 2 * count < index.positions // BLOCK:
        start = max(floor_of_largest(bounds.peaks, index.positions // BLOCK, count, step), -1e30)
        if count_in_runs(bounds, index, start, 0, stride) * stride < 4 * count:
            return start
    return bisect(Numbers(NULL, 0, bounds, index, stride), count, start, step / 4)


# Dealing with them

cdef float cut_of(const Query* query) noexcept nogil:
    """The least bound of a row that may be in the answer."""
    cdef double score = 0 if query.collector.eps else least_score(query, query.collector.cut)
    return max(-HIGHEST_CUT, min((score - 1e-6 * fabs(score)) * per_unit(query), HIGHEST_CUT))


cdef int64_t survivors(Query* query, int64_t first, int64_t stop) noexcept nogil:
    """Of candidates[first:stop], move those that reach the cut to the front, and count them."""
    cdef Entry* candidates = query.threads.candidates
    cdef float cut = cut_of(query)
    cdef int64_t left = 0, i
    for i in range(first, stop):
        if not candidates[i].key < cut:
            candidates[left] = candidates[i]
            left += 1
    return left


cdef void compute_best_first(Query* query, int64_t pending) noexcept nogil:
    """Compute the candidates, the highest bounds first, until the cut is above the rest.

    The first k give only a low cut, which a few more raise a long way. So rounds then start small.
    """
    cdef Threads* threads = query.threads
    cdef int64_t k = query.collector.k, count
    pending = survivors(query, 0, pending)
    # Rows that have no screen are narrow, and cost less to compute than to rank many times.
    cdef int64_t step = pending // (16 if query.index.costs.screens else 3)
    step = max(step, <int64_t>ROUND_ROWS, k // 4)
    while pending and not stopped(threads.watch):
        count = max(step, k - query.collector.count)
        count = min(count, pending) if k else pending  # a threshold stays put
        select(threads.candidates, pending, count)
        compute_entries(query, threads.candidates, count)
        pending = survivors(query, count, pending)
        step += step // 2


cdef void resolve_listed(Query* query, int64_t count) noexcept nogil:
    """Screen the first `count` listed positions, and compute those that pass."""
    cdef Threads* threads = query.threads
    cdef RowSets sets = query.sets
    cdef int64_t i
    if query.index.costs.screens:
        screen(query, count)
    else:
        for i in range(count):
            threads.candidates[i].key = bound_at(&query.scan.bounds, threads.positions[i])
            threads.candidates[i].index = threads.positions[i]
    if stopped(threads.watch):
        return
    for i in range(count):  # the cut only rises, so a row that is ruled out stays so
        close_row(&sets, threads.positions[i])
    query.sets.open_count = sets.open_count
    compute_best_first(query, count)


cdef int64_t resolve(Query* query, float floor) noexcept nogil:
    """Deal with every open row whose bound reaches both the cut and `floor`, and count them."""
    cdef int64_t block = 0, total = 0, count = 1
    while count and not stopped(query.threads.watch):
        count = list_reaching(&query.scan.bounds, query.index, max(floor, cut_of(query)), &block,
                              query.threads.positions)
        if count:
            resolve_listed(query, count)
        total += count
    return total


cdef int64_t resolve_best(Query* query, double count) noexcept nogil:
    """`resolve` about `count` rows with the highest bounds, unless that is most of the rows."""
    if 2 * count >= query.sets.open_count:
        return 0
    return resolve(query, floor_of_best(&query.scan.bounds, query.index, <int64_t>count,
                                        query.scan.noise + 1e-6))


cdef double count_survivors(Query* query, double candidates) noexcept nogil:
    """How many of the candidates would pass the screen, judging by a few."""
    cdef Threads* threads = query.threads
    cdef int64_t count = sample_reaching(&query.scan.bounds, query.index, cut_of(query),
                                         <double>SAMPLED_ROWS / candidates, threads.positions)
    screen(query, count)
    return candidates * survivors(query, 0, count) / max(count, 1)


cdef void compute_open(Query* query) noexcept nogil:
    """Compute every open row, without using an estimate."""
    cdef int64_t block = 0
    while query.sets.open_count and not stopped(query.threads.watch):
        compute(query, list_open(&query.sets, query.index, &block, query.threads.positions))
