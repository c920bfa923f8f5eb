"""A whole query, without the GIL and without allocating. Python and the Cython API both call it."""

from libc.float cimport FLT_MIN
from libc.math cimport INFINITY, fabs, frexp, isfinite, ldexp, rint, sqrt
from libc.stdint cimport int8_t, int32_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from kerdock._core cimport Samples, median_of_means, rotate, select, sort
from kerdock._search.greedy cimport greedy, in_range
from kerdock._machine.loops cimport FLOAT32, INT4, MAX_WEIGHT, loops
from kerdock._machine.native cimport allocate, unchanged
from kerdock._search.pursuit cimport decompose, pursue
from kerdock._search.reading cimport (
    best_candidates, compute, compute_all, look, shard_of, sum_picks
)
from kerdock._search.types cimport (
    BAD_ARGUMENT, BAD_EPS, BAD_X, CHANGED, NO_MEMORY, OK, OVERFLOW, UNROTATED, Design, Entry, Shard,
    dot_rounding
)


cdef inline void* take(char* memory, size_t* used, size_t size) noexcept nogil:
    cdef size_t start = used[0]
    used[0] += (size // 64 + 3) * 64  # uneven gaps keep equal arrays out of one cache set
    return memory + start if memory else NULL


cdef size_t lay_out(Query* query, char* memory) noexcept nogil:
    """Point the query's arrays into `memory`, and return how many bytes they take."""
    cdef const Design* design = query.index.design
    cdef size_t m = query.index.m, n = design.n, d = design.d, rank = design.rank, used = 0
    query.own_x32 = <float*>take(memory, &used, 4 * n)
    query.own_x64 = <double*>take(memory, &used, 8 * n)
    query.remainder = <double*>take(memory, &used, 8 * n)
    query.wide = <double*>take(memory, &used, 8 * n)
    query.coefficients = <double*>take(memory, &used, 8 * rank)
    query.low_weights = <float*>take(memory, &used, 4 * rank)
    query.low_rows = <int64_t*>take(memory, &used, 8 * rank)
    query.target = <float*>take(memory, &used, 4 * d)
    query.residual = <float*>take(memory, &used, 4 * d)
    # These two are never needed at once, and the less a query touches, the more stays in cache.
    query.spectrum = query.score = <float*>take(memory, &used, 4 * max(d, m))
    query.found = <int32_t*>take(memory, &used, 4 * d)
    query.merged = <float*>take(memory, &used, 4 * d * design.pursuit_bases)
    query.rows = <int64_t*>take(memory, &used, 8 * (n + d))  # a last step may pick a whole basis
    query.weights = <float*>take(memory, &used, 4 * (n + d))
    query.subtracted = <float*>take(memory, &used, 4 * (n + d))
    query.sum = <float*>take(memory, &used, 4 * m)
    query.low = <float*>take(memory, &used, 4 * m if rank else 0)
    query.entries = <Entry*>take(memory, &used, sizeof(Entry) * m)
    return used


cdef Status open_query(Query* query, const Index* index) noexcept nogil:
    memset(query, 0, sizeof(Query))
    query.index, query.workers = index, 1
    query.rounding = dot_rounding(index.design.n, index.wide_dots)
    query.memory = allocate(lay_out(query, NULL))
    lay_out(query, <char*>query.memory)
    return OK if query.memory else NO_MEMORY


cdef Status set_estimator(Query* query, const Estimator* estimator) noexcept nogil:
    cdef size_t each = sizeof(Entry) + sizeof(float) * query.index.m
    cdef Entry* ballots = NULL
    if estimator.batches == 0:
        if not 0 < estimator.miss_rate < 1:
            return BAD_ARGUMENT
        if not query.index.design.bases.rotation:
            return UNROTATED
    elif min(estimator.sparsity, estimator.batch_size, estimator.batches, estimator.oversample) < 1:
        return BAD_ARGUMENT
    if estimator.batches > query.batch_capacity:
        if <double>estimator.batches * each < 2.0 ** 62:
            ballots = <Entry*>allocate(estimator.batches * each)
        if not ballots:
            return NO_MEMORY
        free(query.ballots)
        query.ballots = ballots
        query.means = <float*>(query.ballots + estimator.batches)
        query.batch_capacity = estimator.batches
    query.estimator = estimator[0]
    return OK


cdef void close_query(Query* query) noexcept nogil:
    free(query.memory)
    free(query.ballots)
    query.memory = query.ballots = NULL


cdef Status load_x(Query* query) noexcept nogil:
    """Give x the type of the dot products, in place if it has it already."""
    cdef const Request* request = &query.request
    cdef int64_t n = query.index.design.n
    cdef double peak
    cdef int exponent
    query.x32, query.x64, query.x_scale = <const float*>request.x, <const double*>request.x, 1
    peak = loops.peak_f64(query.x64, n) if request.x_is_double else loops.peak_f32(query.x32, n)
    if not isfinite(peak):
        return BAD_X
    query.x_peak = peak
    if query.index.wide_dots and not request.x_is_double:
        memset(query.own_x64, 0, n * sizeof(double))
        loops.add_row(query.own_x64, FLOAT32, <const char*>request.x, n, 1)
        query.x64 = query.own_x64
    elif request.x_is_double and not query.index.wide_dots:
        frexp(peak, &exponent)
        if not -80 < exponent < 120:  # beyond float32, though the products may not be
            query.x_scale = ldexp(1, max(-1000, min(exponent, 1000)))
        loops.narrow(query.own_x32, query.x64, n, 1 / query.x_scale)
        query.x32 = query.own_x32
    return OK


cdef Status check_eps(Query* query) noexcept nogil:
    cdef const double* eps = query.request.eps
    cdef int64_t count = query.index.m if query.request.eps_per_row else 1, stride, i
    cdef int64_t not_positive = 0
    if not query.request.by_value:
        for i in range(count):
            not_positive += eps[i] <= 0
    if not_positive or not isfinite(loops.peak_f64(eps, count)):
        return BAD_EPS
    stride, query.mean_eps = 1 + count // 256, 0
    for i in range(count // stride):  # a sample is enough for a plan
        query.mean_eps += eps[i * stride] / (count // stride)
    return OK


cdef Status start(Query* query, const Request* request) noexcept nogil:
    cdef const Shard* shard = query.index.shards  # only the first can be in the user's file
    query.request = request[0]
    query.known = query.peeled = query.table_rows = query.bit_rows = query.matrix_rows = 0
    query.dense = query.certified = False
    query.leak = query.found_energy = query.awake = 0
    if shard.source.descriptor >= 0 and not unchanged(&shard.source):
        return CHANGED
    return load_x(query)


cdef void add_samples(Samples* samples, int64_t count, double factor, float* mean) noexcept nogil:
    cdef Query* query = <Query*>samples.table
    cdef double unit = 1
    cdef int64_t i
    if query.index.design.table_kind == INT4:  # which takes whole weights only
        unit = loops.peak_f32(query.weights, count) / <int>MAX_WEIGHT
        for i in range(count if unit else 0):
            query.weights[i] = rint(query.weights[i] / unit)
    query.picked, query.summed, query.shift = count, 0, 0
    sum_picks(query)
    cdef float scale = unit * factor, shift = query.shift
    for i in range(query.index.m):
        mean[i] += scale * (query.sum[i] + shift)


cdef void take_median(Query* query) noexcept nogil:
    """Estimate the table's part of the product into `sum`."""
    cdef const Design* design = query.index.design
    cdef Samples samples = Samples(query.rows, query.weights, <int8_t*>query.found, query.means,
                                   query.ballots, add_samples, query)
    if design.bases.rotation and design.n < design.d:
        rotate(&design.bases, query.target, query.target)
        loops.scale_f32(query.target, query.target, design.d, 1.0 / design.d)
    median_of_means(&design.bases, query.target, query.index.m, query.estimator.batch_size,
                    query.estimator.batches, query.estimator.seed, &samples)
    memcpy(query.sum, query.means, query.index.m * sizeof(float))
    query.picked = query.summed = 1  # nothing is left to add, and `sum` is not to be cleared
    query.shift = 0
    query.gain = query.target_norm * design.step


cdef void sample(Query* query) noexcept nogil:
    """The paper's streaming step."""
    cdef double count = <double>query.estimator.oversample * max(
        query.estimator.sparsity, query.request.k
    )
    cdef double work = <double>query.estimator.batch_size * query.estimator.batches * (
        query.index.table_row_cost + query.index.design.d
    )
    decompose(query, False)
    # Sampling for minutes, with no way to interrupt it, would serve nobody.
    if count >= query.index.m or work > max(1e10, query.index.dense_cost) or not in_range(query):
        compute_all(query)
        return
    take_median(query)
    look(query, 0, False, not query.request.by_value)
    compute(query, best_candidates(query, <int64_t>count, -INFINITY))


cdef void keep_hits(Query* query) noexcept nogil:
    """Keep the entries that reach their threshold, which is rounded as the values are."""
    cdef const Request* request = &query.request
    cdef Entry* entries = query.entries
    cdef int64_t kept = 0, i
    cdef double eps
    cdef bint hit
    for i in range(query.known):
        eps = request.eps[entries[i].index if request.eps_per_row else 0]
        if not query.index.wide_values and not -FLT_MIN < eps < FLT_MIN:
            eps = <float>eps
        hit = entries[i].key >= eps
        entries[kept] = Entry(0, entries[i].value, entries[i].index)  # equal keys sort by index
        kept += hit
    query.known = kept
    if not query.dense:
        sort(entries, kept)


cdef bint underflows(const Query* query) noexcept nogil:
    """Does a float64 x ask about entries that are all too small for float32 values?"""
    cdef const Index* index = query.index
    if index.wide_values or not query.request.x_is_double or not query.x_peak * index.max_norm:
        return False
    if query.request.eps and not 0 < fabs(query.mean_eps) < FLT_MIN:
        return False
    return query.x_peak * sqrt(index.design.n) * index.max_norm + index.peak_bias < FLT_MIN


cdef Status run(Query* query, const Request* request) noexcept nogil:
    """Leave the answer in the first `known` entries."""
    cdef Status status = start(query, request)
    cdef int64_t k = 0 if request.eps else min(request.k, query.index.m), i
    if status == OK and request.eps:
        status = check_eps(query)
    if status == OK and k < 0:
        status = BAD_ARGUMENT
    if status != OK or not (request.eps or k):
        return status
    if underflows(query):
        return OVERFLOW
    query.request.k = k
    if query.estimator.batches:
        sample(query)
    else:
        greedy(query)
    for i in range(query.known):
        if not isfinite(query.entries[i].value):
            return OVERFLOW
    if request.eps:
        keep_hits(query)
    else:
        select(query.entries, query.known, k)
        query.known = min(k, query.known)
        sort(query.entries, query.known)
    return OK


cdef Status estimate(Query* query, const Request* request, double* out) noexcept nogil:
    """The estimate of every entry. With no threshold to plan for, Greedy reads n / 4 rows."""
    cdef const Shard* shard
    cdef int64_t i
    cdef Status status = start(query, request)
    if status != OK:
        return status
    decompose(query, False)
    if query.estimator.batches:
        take_median(query)
    else:
        pursue(query, (query.index.design.n + 3) // 4)
    look(query, 0, True, False)
    for i in range(query.index.m):
        shard = shard_of(query.index, i)
        out[i] = query.score[i] * query.index.unit * query.norm
        out[i] += shard.bias[i - shard.first] if shard.bias else 0.0
    return OK


cdef Status products(Query* query, const Request* request, const int64_t* rows,
                     int64_t count) noexcept nogil:
    """Compute just the given rows, at most m of them."""
    cdef int64_t i
    cdef Status status = start(query, request)
    if status != OK:
        return status
    for i in range(count):
        if i == query.index.m or not 0 <= rows[i] < query.index.m:
            return BAD_ARGUMENT
        query.entries[i].index = rows[i]
    compute(query, count)
    return OK


cdef void copy_hits(const Query* query, int64_t count, int64_t* indices, void* values,
                    bint doubles) noexcept nogil:
    cdef int64_t i
    for i in range(count):
        indices[i] = query.entries[i].index
        if doubles:
            (<double*>values)[i] = query.entries[i].value
        else:
            (<float*>values)[i] = query.entries[i].value
