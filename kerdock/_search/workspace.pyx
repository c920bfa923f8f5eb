"""A query's memory, all reserved beforehand. Only pages that a query touches take up RAM.

Of the arrays with an entry for each row, an ordinary query touches the bounds and the open set:
a little over two bytes a row. One that keeps its first look's sums touches two more.
"""

from libc.stdint cimport int8_t, int16_t, int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memset

from kerdock._core cimport Entry
from kerdock._machine.loops cimport BLOCK, STRIP, Filter, Quad
from kerdock._machine.native cimport allocate, reserve, unreserve
from kerdock._search.scan cimport MOST_PASSING, lane_bytes
from kerdock._search.state cimport (
    COPIED_ROWS, MOST_QUERIES, PRODUCTS, WAITING, Peeling, Sampling, Threads
)
from kerdock._search.types cimport BAD_ARGUMENT, CHUNK, NO_MEMORY, OK, UNROTATED, Design

# With no memory, it only counts.
cdef struct Arena:
    char* memory
    size_t used


cdef void* take(Arena* arena, size_t size) noexcept nogil:
    cdef size_t start = arena.used
    arena.used += (size // 64 + 3) * 64  # uneven gaps keep equal arrays out of one cache set
    return arena.memory + start if arena.memory else NULL


cdef void lay_out_part(Query* query, int p, Arena* arena) noexcept nogil:
    """What a query keeps while the others of its group take their turns."""
    cdef const Design* design = query.index.design
    cdef size_t n = design.inner, d = design.d, rank = design.rank
    query.x.own_f32[p] = <float*>take(arena, 4 * n)
    query.target.parts[p].plain = <float*>take(arena, 4 * d)
    query.target.parts[p].coefficients = <double*>take(arena, 8 * rank)
    query.scan.quads[p] = <Quad*>take(arena, sizeof(Quad) * (rank // 4 + 1))
    query.scan.low_weights[p] = <float*>take(arena, 4 * rank)
    query.screen.weights[p].codes = <int16_t*>take(arena, 4 * design.screen_bytes)
    query.screen.weights[p].low = <float*>take(arena, 2 * design.screen_bytes)
    # The last step of a pursuit may pick a whole basis.
    query.pursuits[p].weights = <float*>take(arena, 4 * (n + d))
    query.pursuits[p].rows = <int64_t*>take(arena, 8 * (n + d))
    query.x.own_f64[p] = <double*>take(arena, 8 * n)


cdef void lay_out_peeling(Peeling* peeling, const Index* index, Arena* arena) noexcept nogil:
    cdef int p
    peeling.known = <Entry*>take(arena, sizeof(Entry) * index.positions)
    peeling.candidates = <Entry*>take(arena, sizeof(Entry) * index.positions)
    peeling.strengths = <float*>take(arena, 4 * index.positions)
    peeling.elected = <int32_t*>take(arena, 4 * index.positions)
    for p in range(2):
        peeling.votes[p] = <float*>take(arena, 4 * index.positions)
        peeling.remainder[p] = <double*>take(arena, 8 * index.design.n)


cdef size_t lay_out_scratch(Query* query, char* memory) noexcept nogil:
    """Point the arrays that a query needs only during its own turn into `memory`."""
    cdef const Index* index = query.index
    cdef size_t n = index.design.inner, d = index.design.d
    cdef Arena arena = Arena(memory, 0)
    cdef int p
    query.scratch = memory
    query.screen.mixed = <float*>take(&arena, 4 * n)
    for p in range(2):
        query.target.parts[p].wide = <double*>take(&arena, 8 * n)
        query.target.parts[p].rotated = <float*>take(&arena, 4 * d)
        query.pursuits[p].residual = <float*>take(&arena, 4 * d)
        query.pursuits[p].spectrum = <float*>take(&arena, 4 * d)
        query.pursuits[p].found = <int32_t*>take(&arena, 4 * d)
        query.pursuits[p].ranked = <Entry*>take(&arena, sizeof(Entry) * d)
        query.pursuits[p].subtracted = <float*>take(&arena, 4 * (n + d))
        query.scan.estimates[p] = <float*>take(&arena, 4 * index.positions)
    if index.row_norm:
        lay_out_peeling(&query.peeling, index, &arena)
    return arena.used


cdef void lay_out_threads(Threads* threads, const Index* index, size_t blocks,
                          Arena* arena) noexcept nogil:
    cdef int p
    threads.chosen = <Query**>take(arena, sizeof(Query*) * MOST_QUERIES)
    threads.filters = <Filter*>take(arena, sizeof(Filter) * MOST_QUERIES)
    threads.copies = <char*>take(arena, COPIED_ROWS * STRIP)
    threads.positions = <int64_t*>take(arena, 8 * CHUNK)
    threads.candidates = <Entry*>take(arena, sizeof(Entry) * CHUNK)
    threads.rows = <const char**>take(arena, sizeof(char*) * CHUNK)
    threads.products = <double*>take(arena, 16 * PRODUCTS)
    threads.masked.marks = <uint8_t*>take(arena, index.m)
    threads.lanes = <char*>take(arena, lane_bytes(index))
    threads.bounds.open = <uint64_t*>take(arena, 8 * blocks)
    threads.bounds.peaks = <float*>take(arena, 4 * blocks)
    threads.bounds.gaps = <uint32_t*>take(arena, 2 * BLOCK * blocks)
    for p in range(2):
        threads.first_sums[p] = <int16_t*>take(arena, 2 * index.positions)


cdef size_t lay_out(Query* query, char* memory) noexcept nogil:
    """Point the query's arrays into `memory`, and return how many bytes they take."""
    cdef const Index* index = query.index
    # The queries of a group start at different places in a page, or their vectors would compete
    # for the same sets of the cache.
    cdef Arena arena = Arena(memory, <size_t>memory // 4096 % 59 * 64 if memory else 4096)
    cdef size_t blocks = (index.positions // BLOCK + 63) // 64 * 64  # `reach` reads 64 at once
    cdef int p
    query.scan.low_rows = <int64_t*>take(&arena, 8 * index.design.rank)
    query.scan.waiting = <int64_t*>take(&arena, 8 * (WAITING + MOST_PASSING + 1))
    for p in range(2):
        lay_out_part(query, p, &arena)
    query.x.given = <double*>take(&arena, 8 * index.design.n)
    query.collector.hits = <Entry*>take(&arena, sizeof(Entry) * (index.positions + 1))
    query.sets.own_allowed = <uint64_t*>take(&arena, 8 * blocks)
    if index.design.metric:
        query.deferred.positions = <int64_t*>take(&arena, 8 * index.positions)
        query.deferred.products = <double*>take(&arena, 8 * index.positions)
    query.own_threads.scratch = <char*>take(&arena, lay_out_scratch(query, NULL))
    lay_out_threads(&query.own_threads, index, blocks, &arena)
    return arena.used


cdef size_t touched_bytes(const Query* query) noexcept nogil:
    """About the most that a query has touched of its memory, unless it has led a group."""
    cdef size_t pages = 4 * 4096, vectors = 8 * sizeof(float) * query.index.design.d
    cdef size_t mask = query.index.positions // 8 * (query.sets.allowed != query.index.live)
    return pages + vectors + mask + 2 * sizeof(Entry) * query.collector.count


cdef Status open_query(Query* query, const Index* index) noexcept nogil:
    memset(query, 0, sizeof(Query))
    query.index, query.own_threads.workers = index, 1
    query.size = lay_out(query, NULL)
    query.memory = reserve(query.size)
    lay_out(query, <char*>query.memory)
    return OK if query.memory else NO_MEMORY


cdef size_t lay_out_sampling(Sampling* sampling, const Index* index, char* memory) noexcept nogil:
    cdef Arena arena = Arena(memory, 0)
    sampling.means = <float*>take(&arena, 4 * sampling.capacity * index.positions)
    sampling.ballots = <Entry*>take(&arena, sizeof(Entry) * sampling.capacity)
    sampling.shortlist = <Entry*>take(&arena, sizeof(Entry) * (index.positions + 1))
    sampling.signs = <int8_t*>take(&arena, index.design.d)
    return arena.used


cdef Status set_estimator(Query* query, const Estimator* estimator) noexcept nogil:
    cdef Sampling sampling
    cdef char* memory = NULL
    if estimator.batches == 0:
        if not 0 < estimator.miss_rate < 1:
            return BAD_ARGUMENT
        if not query.index.design.bases.rotation:
            return UNROTATED
    elif min(estimator.sparsity, estimator.batch_size, estimator.batches, estimator.oversample) < 1:
        return BAD_ARGUMENT
    if estimator.batches > query.sampling.capacity:
        sampling.capacity = estimator.batches
        if <double>estimator.batches * query.index.positions < 2.0 ** 56:
            # All of this will be touched, so the system is asked whether it has that much.
            memory = <char*>allocate(lay_out_sampling(&sampling, query.index, NULL))
        if not memory:
            return NO_MEMORY
        lay_out_sampling(&sampling, query.index, memory)
        free(query.sampling.means)
        query.sampling = sampling
    query.estimator = estimator[0]
    return OK


cdef void close_query(Query* query) noexcept nogil:
    unreserve(query.memory, query.size)
    free(query.sampling.means)
    query.memory = query.sampling.means = NULL
