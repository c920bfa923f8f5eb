"""One pass over the table: sum the picked rows, and bound every entry.

A pass is cut into tiles, which are dealt out to threads. No row's result depends on its tile, and
that is why `workers` never changes an answer.
"""

from libc.string cimport memset

from kerdock._machine.loops cimport (
    BLOCK, CLOSED, INT4, INT8, TILE, Columns, Kind, Terms, bits_of, loops
)
from kerdock._machine.native cimport Probe, announce, any_on_disk, parallel
from kerdock._search.metrics cimport own_threshold
from kerdock._search.state cimport Threads, threads_for
from kerdock._search.terms cimport code_shift, fitting, new_picks, weigh_directions
from kerdock._search.types cimport CHUNK, HIGHEST_CUT, Design, index_at, shard_at

cdef enum:
    LINE = 512  # a shard's first tiles start at multiples of this: whole cache lines, even of bits
    GAP = 96  # rows between a thread's buffers, which keep them out of one cache set
    MOST_WORKERS = 256
    ROW_BYTES = 28  # over all of those buffers

cdef struct Job:
    const Query* query
    TileTask task
    const void* context
    int64_t first, width

cdef struct Addition:
    const Query* query
    const Picks* picks
    float factor, shift
    float* total


# Dealing out the tiles

cdef inline int64_t most_threads(const Index* index) noexcept nogil:
    return min((index.positions - 1) // TILE + 1, <int64_t>MOST_WORKERS)


cdef size_t lane_bytes(const Index* index) noexcept nogil:
    """The bytes of all threads' buffers. A lone thread uses several for one wide tile."""
    return most_threads(index) * (TILE + GAP) * ROW_BYTES


cdef void take_tiles(void* context, int64_t task, int worker) noexcept nogil:
    """Do one run of positions, which has a tile in each shard that it meets."""
    cdef const Job* job = <Job*>context
    cdef const Index* index = job.query.index
    cdef int64_t start = job.first + task * job.width, stop = start + job.width
    cdef int64_t room = job.width + GAP
    cdef Tile tile
    cdef int p
    tile.eps = <double*>(job.query.threads.lanes + worker * room * ROW_BYTES)
    cdef float* floats = <float*>(tile.eps + room)
    cdef int16_t* words = <int16_t*>(floats + 4 * room)
    for p in range(2):
        tile.sum[p], tile.low[p] = floats + p * room, floats + (2 + p) * room
        tile.words[p] = words + p * room
    tile.shard = shard_at(index, start)
    while tile.shard < index.shards + index.shard_count and tile.shard.start < stop:
        tile.offset = max(0, start - tile.shard.start)
        tile.width = min(tile.shard.m, stop - tile.shard.start) - tile.offset
        if tile.width > 0:
            job.task(job.context, &tile)
        tile.shard += 1


cdef void each_tile(const Query* query, TileTask task, const void* context, double cost,
                    bint wide, int64_t first) noexcept nogil:
    """Run the task on tiles that cover the positions from `first` on.

    Longer runs of a table row are read faster, so one thread takes `wide` tiles if it may.
    """
    first = first // LINE * LINE
    cdef int64_t positions = max(1, query.index.positions - first)
    cdef int used = most_threads(query.index)
    used = min(used, threads_for(query.threads, cost)) if used > 1 else 1
    cdef int64_t count = (positions - 1) // (<int>WIDE if wide and used == 1 else TILE) + 1
    cdef Job job = Job(query, task, context, first, ((positions - 1) // (count * LINE) + 1) * LINE)
    parallel(take_tiles, &job, (positions - 1) // job.width + 1, used, query.threads.watch)


# One tile

cdef void sum_rows(float* total, const Tile* tile, Kind kind, const char* table, int64_t stride,
                   const Picks* picks) noexcept nogil:
    """The sum of picked rows of more than 4 bits, in units of each entry's radius."""
    cdef int64_t i
    table += tile.offset * bits_of(kind) // 8
    if kind == INT8:
        loops.sum_int8(total, table, stride, picks, tile.width)
    else:
        loops.sum_float(total, kind, table, stride, picks, tile.width, 1 / tile.shard.unit)
        for i in range(tile.width):
            total[i] /= tile.shard.radius[tile.offset + i]


cdef inline void sum_words(int16_t* words, const Tile* tile, const Picks* picks) noexcept nogil:
    """The sum of 4-bit rows, which must fit 16 bits."""
    loops.sum_int4(words, tile.shard.table + tile.offset // 2, tile.shard.table_stride, picks,
                   tile.width)


cdef void sum_picks(float* total, int16_t* words, const Tile* tile, const Design* design,
                    Picks picks) noexcept nogil:
    """The sum of the picked rows of any table, as floats."""
    cdef Picks some
    if design.table_kind != INT4:
        sum_rows(total, tile, design.table_kind, tile.shard.table, tile.shard.table_stride, &picks)
        return
    memset(total, 0, tile.width * sizeof(float))
    while picks.count:
        some = Picks(picks.rows, picks.weights, fitting(&picks), NULL)
        sum_words(words, tile, &some)
        loops.add_words(total, words, tile.width)
        picks.rows, picks.weights = picks.rows + some.count, picks.weights + some.count
        picks.count -= some.count


cdef Terms terms_in(const Tile* tile, const Query* query, int p) noexcept nogil:
    """A part's terms, pointing at this tile's arrays. The sum is still missing."""
    cdef const Design* design = query.index.design
    cdef const Shard* shard = tile.shard
    cdef Terms terms = query.scan.terms[p]
    cdef Picks directions = Picks(query.scan.low_rows, query.scan.low_weights[p], design.rank, NULL)
    terms.radius, terms.radius_unit = shard.radius + tile.offset, shard.unit / query.index.unit
    if shard.rounded_bias[p]:
        terms.bias = shard.rounded_bias[p] + tile.offset
        terms.bias_gain = shard.peak_bias * terms.per_unit
    if shard.quads:
        terms.codes, terms.code_stride = shard.quads + 4 * tile.offset, 4 * shard.m
    elif shard.low:
        terms.quad_count, terms.low = 0, tile.low[p]
        sum_rows(tile.low[p], tile, design.low_kind, shard.low,
                 shard.m * bits_of(design.low_kind) // 8, &directions)
    return terms


cdef const double* thresholds_in(const Tile* tile, const Query* query) noexcept nogil:
    cdef const Shard* shard = tile.shard
    cdef const double* eps = query.collector.eps
    cdef int64_t i
    if not eps or not (shard.ids or query.index.design.metric):
        return eps + shard.first + tile.offset if eps else NULL
    for i in range(tile.width):
        tile.eps[i] = own_threshold(query, index_at(shard, shard.start + tile.offset + i))
    return tile.eps


cdef void sum_in(Terms* terms, const Tile* tile, const Query* query, int p,
                 const Picks* then) noexcept nogil:
    """Give the terms the sum of all of a part's picks: in 16 bits, where that is enough."""
    cdef Picks picks = new_picks(&query.pursuits[p])
    cdef int16_t* first = query.threads.first_sums[p] + tile.shard.start + tile.offset
    cdef bint keeping = query.looks.keep_first and not query.looks.current
    terms.words[1], picks.then = first if query.pursuits[p].summed else NULL, then
    if query.scan.fits_words[p]:
        terms.words[0] = first if keeping else tile.words[p]
        sum_words(<int16_t*>terms.words[0], tile, &picks)
    else:
        terms.sum = tile.sum[p]
        sum_picks(tile.sum[p], tile.words[p], tile, query.index.design, picks)


cdef void bound_tile(const Query* query, const Tile* tile, const Bounds* bounds,
                     const Picks* then) noexcept nogil:
    """Sum and bound one tile. The picks `then` are fetched meanwhile."""
    cdef Terms terms[2]
    cdef int p
    for p in range(query.x.parts):
        terms[p] = terms_in(tile, query, p)
        sum_in(&terms[p], tile, query, p, then)
    loops.bound(bounds, terms, query.x.parts, not query.collector.by_value,
                thresholds_in(tile, query), 0, tile.width)


cdef void filter_tile(Filter* filters, int64_t count, const Tile* tile, int64_t copied_rows,
                      char* copies) noexcept nogil:
    """Let each filter list the positions that pass. The tile's shard must have `excess`."""
    cdef const Shard* shard = tile.shard
    cdef Columns columns = Columns(
        shard.table + tile.offset // 2, shard.excess + tile.offset // 2, shard.table_stride,
        tile.width, shard.start + tile.offset, copied_rows, copies,
    )
    loops.filter(filters, count, &columns)


cdef void bound_by_filter(const Query* query, Tile rest) noexcept nogil:
    """Give the rows that pass the filter the highest bound, and the others none."""
    cdef const Bounds* bounds = &query.scan.bounds
    cdef int64_t passed[MOST_PASSING + 1]
    cdef Filter filter = query.scan.filter
    cdef int64_t position = 0, block, done
    close_blocks(bounds.peaks + (rest.shard.start + rest.offset) // BLOCK,
                 (rest.width - 1) // BLOCK + 1)
    filter.passed, filter.most = passed, MOST_PASSING
    while True:
        filter.count = 0
        filter_tile(&filter, 1, &rest, 0, NULL)
        for position in passed[:filter.count]:
            block = position // BLOCK
            if bounds.peaks[block] == CLOSED:
                bounds.peaks[block] = HIGHEST_CUT
                memset(bounds.gaps + 32 * block, 0x7f, 2 * BLOCK)  # near the largest float
            bounds.gaps[32 * block + position % 32] &= 0xffff0000u >> position % BLOCK // 32 * 16
        if filter.count <= filter.most:
            return
        done = (position - rest.shard.start - rest.offset) // 2 * 2  # a byte has two codes
        rest.offset, rest.width = rest.offset + done, rest.width - done


cdef void look_task(const void* context, const Tile* tile) noexcept nogil:
    cdef const Query* query = <Query*>context
    cdef const Bounds* whole = &query.scan.bounds
    cdef int64_t block = (tile.shard.start + tile.offset) // BLOCK
    cdef Bounds bounds = Bounds(whole.peaks + block, whole.gaps + 32 * block, whole.open + block,
                                whole.floor)
    if query.scan.filter.row_count and tile.shard.excess:
        bound_by_filter(query, tile[0])
    else:
        bound_tile(query, tile, &bounds, NULL)


# Whole passes

cdef inline const char* table_row(const Shard* shard, Table table, int64_t row,
                                  int64_t* size) noexcept nogil:
    size[0] = (shard.m + 7) // 8 if table == BITS else shard.table_stride
    return (shard.bits if table == BITS else shard.table) + row * size[0]


cdef void fetch(const Query* query, Table table, const Picks* picks) noexcept nogil:
    """If any of these rows has to come from disk, ask for all at once."""
    cdef const Index* index = query.index
    cdef Threads* threads = query.threads
    cdef Probe* probe = &threads.bits_probe if table == BITS else &threads.table_probe
    cdef const Shard* shard = &index.shards[probe.calm_runs % index.shard_count]
    cdef int64_t count = min(picks.count, <int64_t>CHUNK) if shard.mapped else 0, size = 0, s, p
    for p in range(count):
        threads.rows[p] = table_row(shard, table, picks.rows[p], &size)
    if count and any_on_disk(probe, threads.rows, count, size):
        for s in range(index.shard_count):
            for p in range(picks.count):
                threads.rows[0] = table_row(&index.shards[s], table, picks.rows[p], &size)
                announce(threads.rows[0], size)


cdef double charge(Query* query, Table table, const Picks* picks, double more) noexcept nogil:
    """Fetch and count the rows of a pass, and return its cost, which is theirs and `more`."""
    cdef double cost = query.index.costs.bit_row if table == BITS else query.index.costs.table_row
    fetch(query, table, picks)
    query.stats.table_rows += picks.count
    query.stats.spent += more + cost * picks.count
    return more + cost * picks.count


cdef void close_blocks(float* peaks, int64_t count) noexcept nogil:
    cdef int64_t block
    for block in range(count):
        peaks[block] = CLOSED


cdef double start_look(Query* query) noexcept nogil:
    """Fetch and count the rows of a look, and return its cost."""
    cdef double cost = 0
    cdef Picks picks
    cdef int p
    for p in range(query.x.parts):
        picks = new_picks(&query.pursuits[p])
        cost += charge(query, CODES, &picks, query.index.costs.look)
    return cost


cdef void look(Query* query) noexcept nogil:
    """Bound every open row, once the query has been weighed."""
    close_blocks(query.scan.bounds.peaks, query.sets.first // BLOCK)
    each_tile(query, look_task, query, start_look(query), query.index.design.table_kind == INT4,
              query.sets.first)


cdef void add_codes_task(const void* context, const Tile* tile) noexcept nogil:
    cdef const Addition* job = <Addition*>context
    cdef float* total = job.total + tile.shard.start + tile.offset
    cdef float* part = tile.sum[0]
    cdef float factor = job.factor, shift = job.shift
    cdef int64_t i
    sum_picks(part, tile.words[0], tile, job.query.index.design, job.picks[0])
    for i in range(tile.width):
        total[i] += factor * (part[i] + shift)


cdef void add_bits_task(const void* context, const Tile* tile) noexcept nogil:
    cdef const Addition* job = <Addition*>context
    cdef int64_t stride
    cdef const char* table = table_row(tile.shard, BITS, 0, &stride) + tile.offset // 8
    loops.add_bits(job.total + tile.offset, table, stride, job.picks, tile.width)


cdef void add_picks(Query* query, Table table, const Picks* picks, double factor,
                    float* total) noexcept nogil:
    """Add the picks' sum to `total`, which is by position. The bit table ignores `factor`."""
    cdef Addition job = Addition(query, picks, factor, 0, total)
    if table == CODES:
        job.shift = code_shift(query.index.design, picks)
    each_tile(query, add_codes_task if table == CODES else add_bits_task, &job,
              charge(query, table, picks, 0), False, 0)


cdef void estimate_task(const void* context, const Tile* tile) noexcept nogil:
    cdef const Query* query = <Query*>context
    cdef float* run
    cdef Terms terms
    cdef int p
    for p in range(query.x.parts):
        terms = terms_in(tile, query, p)
        terms.sum = run = query.scan.estimates[p] + tile.shard.start + tile.offset
        loops.estimate(run, &terms, 0, tile.width)


cdef void turn_into_estimates(Query* query) noexcept nogil:
    """`scan.estimates` has the table's part, in radii. Make it whole products, in bounds' units."""
    cdef int p
    for p in range(query.x.parts):
        weigh_directions(query, p)
        query.scan.terms[p].gain = 1
    each_tile(query, estimate_task, query, query.index.costs.look, False, 0)
