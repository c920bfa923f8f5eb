"""The parts of a query that read the table or A, with their prefetching and their threads.

Each number is written by one task, in the same steps however the work is cut up. That is why
`workers` never changes a result.
"""

from libc.float cimport FLT_MAX
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport int32_t
from libc.string cimport memset

from kerdock._core cimport select
from kerdock._machine.loops cimport INT4, INT8, SPAN, Kind, Picks, Scan, bits_of, inner_f64, loops
from kerdock._machine.native cimport Probe, announce, parallel, stalls, start_probe
from kerdock._search.types cimport Design, Entry

cdef enum:
    THREAD_BYTES = 384 * 1024  # a thread is worth waking for this much reading
    TASK_BYTES = 32 * 1024
    COUNTED_ROWS = 65536  # a plan needs no larger sample than this
    CHUNK = 8192  # entries in a buffer on the stack
    LINE = 512  # spans start at multiples of this in their shard: whole cache lines, even of bits


# At most SPAN columns of one shard's table.
cdef struct Span:
    const Shard* shard
    int64_t start, width

cdef struct TableJob:
    Query* query
    Picks picks
    bint bits, restart, sum_low
    const Scan* scan
    int64_t per_task

cdef struct MatrixJob:
    Query* query
    Entry* entries
    int64_t count, per_task
    bint in_order


cdef int threads_for(Query* query, double bytes_read) noexcept nogil:
    """Threads that this query has already woken are worth using for much less."""
    cdef double worth = bytes_read / <double>THREAD_BYTES
    worth = max(1.0, worth, min(16 * worth, query.awake))
    cdef int threads = <int>min(<double>query.workers, worth)
    query.awake = max(query.awake, threads)
    return threads


cdef const Shard* shard_of(const Index* index, int64_t row) noexcept nogil:
    cdef int64_t low = 0, high = index.shard_count - 1, middle
    while low < high:
        middle = (low + high + 1) // 2
        if index.shards[middle].first <= row:
            low = middle
        else:
            high = middle - 1
    return &index.shards[low]


cdef void add_span(float* total, const Span* span, Kind kind, const char* table, int64_t stride,
                   const Picks* picks) noexcept nogil:
    """Add the picked rows over one span, in units of each row's radius."""
    cdef float plain[CHUNK]
    cdef int64_t at = 0, width, i
    table += span.start * bits_of(kind) // 8
    if kind == INT4:
        loops.sum_int4(total, table, stride, picks, span.width)
    elif kind == INT8:
        loops.sum_int8(total, table, stride, picks, span.width)
    else:
        while at < span.width:
            width = min(<int64_t>CHUNK, span.width - at)
            memset(plain, 0, width * sizeof(float))
            loops.sum_float(plain, kind, table + at * bits_of(kind) // 8, stride, picks, width,
                            1 / span.shard.unit)
            for i in range(width):
                total[at + i] += plain[i] / span.shard.radius[span.start + at + i]
            at += width


cdef void sum_span(const TableJob* job, const Span* span) noexcept nogil:
    cdef Query* query = job.query
    cdef const Design* design = query.index.design
    cdef const Shard* shard = span.shard
    cdef int64_t at = shard.first + span.start
    cdef Picks directions = Picks(query.low_rows, query.low_weights, design.rank)
    cdef Scan scan
    if job.restart:
        memset(query.sum + at, 0, span.width * sizeof(float))
    add_span(query.sum + at, span, design.table_kind, shard.table, shard.table_stride, &job.picks)
    if job.sum_low:
        memset(query.low + at, 0, span.width * sizeof(float))
        add_span(query.low + at, span, design.low_kind, shard.low, shard.low_stride, &directions)
    if job.scan:
        scan = job.scan[0]
        scan.sum = query.sum + at
        scan.low = query.low + at if design.rank else NULL
        scan.radius = shard.radius + span.start
        scan.radius_unit = shard.unit / query.index.unit
        scan.bias = shard.bias + span.start if scan.per_unit and shard.bias else NULL
        scan.eps = scan.eps + at if scan.eps else NULL
        loops.scan(query.score + at, &scan, span.width)


cdef inline const char* table_row(const Shard* shard, bint bits, int64_t row,
                                  int64_t* size) noexcept nogil:
    size[0] = (shard.m + 7) // 8 if bits else shard.table_stride
    return (shard.bits if bits else shard.table) + row * size[0]


cdef void fetch_table_rows(const Index* index, Probe* probe, const Picks* picks,
                           bint bits) noexcept nogil:
    """If any of these rows has to come from disk, ask for all of them at once."""
    cdef const Shard* shard
    cdef const char* row
    cdef int64_t size, s, p
    cdef bint cold = False
    if not index.shards[0].mapped or not picks.count:
        return
    start_probe(probe)
    for p in range(picks.count):
        shard = &index.shards[(p + probe.calm_runs) % index.shard_count]
        row = table_row(shard, bits, picks.rows[p], &size)
        cold = stalls(probe, row, size, p == picks.count - 1)
        if cold or probe.satisfied:
            break
    for s in range(index.shard_count if cold else 0):
        for p in range(picks.count):
            row = table_row(&index.shards[s], bits, picks.rows[p], &size)
            announce(row, size)


cdef void vote_span(const TableJob* job, const Span* span) noexcept nogil:
    cdef float* votes = job.query.score + span.start
    cdef int64_t stride
    cdef const char* table = table_row(span.shard, True, 0, &stride) + span.start // 8
    if job.restart:
        memset(votes, 0, span.width * sizeof(float))
    loops.sum_bits(votes, table, stride, &job.picks, span.width)


cdef inline int64_t round_up(int64_t value, int64_t unit) noexcept nogil:
    return (value + unit - 1) // unit * unit


cdef void table_task(void* context, int64_t task, int worker) noexcept nogil:
    cdef const TableJob* job = <const TableJob*>context
    cdef const Index* index = job.query.index
    cdef int64_t first = task * job.per_task, stop = first + job.per_task
    cdef Span span = Span(shard_of(index, first), 0, 0)
    while span.shard < index.shards + index.shard_count and span.shard.first < stop:
        span.start = round_up(max(0, first - span.shard.first), LINE)
        span.width = min(span.shard.m, round_up(stop - span.shard.first, LINE)) - span.start
        if span.width > 0:
            (vote_span if job.bits else sum_span)(job, &span)
        span.shard += 1


cdef void read_picks(Query* query, bint bits, const Scan* scan) noexcept nogil:
    """Add the picks that are not yet summed. Long runs read faster, so tasks are few and equal."""
    cdef const Index* index = query.index
    cdef int64_t first = query.summed, m = index.m
    cdef Picks picks = Picks(query.rows + first, query.weights + first, query.picked - first)
    cdef bint sum_low = scan != NULL and index.design.rank > 0 and not query.low_is_summed
    cdef double cost = picks.count * (index.bit_row_cost if bits else index.table_row_cost)
    cdef int threads = min(threads_for(query, cost + sum_low * index.design.rank * m), index.pieces)
    cdef int64_t tasks = round_up((m - 1) // SPAN + 1, threads)
    cdef int64_t per_task = round_up((m - 1) // tasks + 1, LINE)
    cdef TableJob job = TableJob(query, picks, bits, first == 0, sum_low, scan, per_task)
    query.summed = query.picked
    query.table_rows += picks.count
    query.bit_rows += bits * picks.count
    query.low_is_summed |= sum_low
    fetch_table_rows(index, &query.bits_probe if bits else &query.table_probe, &picks, bits)
    parallel(table_task, &job, (m - 1) // per_task + 1, threads)


cdef void count_votes(Query* query) noexcept nogil:
    """Add the new picks, as rows of the bit table, to `score`. Known rows score 0."""
    cdef int64_t i
    read_picks(query, True, NULL)
    for i in range(query.known):
        query.score[query.entries[i].index] = 0


cdef double code_shift(const Query* query) noexcept nogil:
    """What the dither of the picks not yet summed adds to every entry of their sum."""
    cdef const Design* design = query.index.design
    cdef double middle = 1 if design.table_kind == INT4 else 0.5, shift = 0
    cdef int64_t p, row
    for p in range(query.summed, query.picked if design.quantised else 0):
        row = query.rows[p]
        if row >= design.dither_period:
            row %= design.dither_period
        shift += query.weights[p] * (middle - design.dither[row])
    return shift


cdef void sum_picks(Query* query) noexcept nogil:
    """Add the new picks to `sum` and `shift`."""
    query.shift += code_shift(query)
    read_picks(query, False, NULL)


cdef void look(Query* query, double sigmas, bint bare, bint magnitude) noexcept nogil:
    """Sum the new picks and score every row; rows already computed score -inf.

    The score is the estimate plus `sigmas` standard deviations and all rounding, less the row's
    own threshold if it has one. A `bare` score is the estimate of the product alone.
    """
    cdef const Index* index = query.index
    cdef const Design* design = index.design
    cdef double rounding = 1e-5 + query.rounding * query.x_norm / query.norm, centre = 0
    cdef Scan scan
    cdef int64_t i
    memset(&scan, 0, sizeof(scan))
    query.shift += code_shift(query)
    scan.gain = query.gain
    scan.shift = query.gain * query.shift + query.low_shift
    scan.offset = query.low_offset
    scan.magnitude = magnitude
    if not bare:
        # A row's norm is at most radius * (1 + |reach|) + |centre|.
        for i in range(design.rank):
            centre += fabs(design.centre[i]) / index.unit
        scan.per_unit = 1 / (index.unit * query.norm)
        scan.margin = sigmas * sqrt(query.variance + query.low_variance) + rounding * (
            1 + sqrt(inner_f64(design.reach, design.reach, design.rank))
        )
        scan.slack = 1e-18 + rounding * centre + query.leak * scan.per_unit
        scan.eps = query.request.eps if query.request.eps_per_row else NULL
    read_picks(query, False, &scan)
    for i in range(query.known):
        query.score[query.entries[i].index] = -INFINITY


cdef float score_of(const Query* query, double key) noexcept nogil:
    """The least score of a row whose value may reach `key`."""
    return (key - 1e-6 * fabs(key)) / (query.index.unit * query.norm)


cdef inline float above_known(float cut) noexcept nogil:
    return cut if cut > -FLT_MAX else -FLT_MAX


cdef int64_t count_candidates(const Query* query, float cut) noexcept nogil:
    """About how many rows `gather` would give."""
    cdef int64_t m = query.index.m, stride = max(1, m // COUNTED_ROWS), start = 0, count = 0
    while start < m:
        count += loops.count(query.score + start, min(1024, m - start), above_known(cut))
        start += 1024 * stride
    return count * stride


cdef int64_t gather(Query* query, float cut, bint magnitude=False) noexcept nogil:
    """List behind the known entries the rows whose score, or its magnitude, is at least `cut`.

    Their keys are their scores.
    """
    cdef int32_t found[CHUNK]
    cdef Entry* entries = query.entries + query.known
    cdef int64_t m = query.index.m, start = 0, count = 0, i
    while start < m:
        for i in range(loops.collect(
            found, query.score + start, min(<int64_t>CHUNK, m - start), above_known(cut), magnitude
        )):
            entries[count].index = start + found[i]
            entries[count].key = query.score[start + found[i]]
            count += 1
        start += CHUNK
    return count


cdef void matrix_task(void* context, int64_t task, int worker) noexcept nogil:
    cdef MatrixJob* job = <MatrixJob*>context
    cdef Query* query = job.query
    cdef const Index* index = query.index
    cdef const char* rows[32]
    cdef const double* biases[32]
    cdef double products[32]
    cdef const Shard* shard
    cdef Entry* entry = job.entries + task * job.per_task
    cdef Entry* stop = job.entries + min(job.count, (task + 1) * job.per_task)
    cdef Kind kind = INT4
    cdef int64_t count, row, i
    cdef double value
    while entry < stop:
        count = 0
        while count < 32 and entry + count < stop:
            if job.in_order:
                entry[count].index = entry + count - job.entries
            shard = shard_of(index, entry[count].index)
            if count and shard.kind != kind:
                break
            kind, row = shard.kind, entry[count].index - shard.first
            rows[count] = (
                shard.rows_in_order if job.in_order else shard.rows
            ) + row * shard.row_bytes
            biases[count] = shard.bias + row if shard.bias else NULL
            count += 1
        if index.wide_dots:
            loops.dot_f64(products, kind, rows, count, query.x64, index.design.n)
        else:
            loops.dot_f32(products, kind, rows, count, query.x32, index.design.n)
        for i in range(count):
            value = products[i] * query.x_scale + (biases[i][0] if biases[i] else 0.0)
            entry[i].value = value = value if index.wide_values else <float>value
            entry[i].key = value if query.request.by_value else fabs(value)
        entry += count


cdef void fetch_matrix_rows(const Index* index, Probe* probe, const Entry* entries,
                            int64_t count) noexcept nogil:
    """If any of these rows has to come from disk, ask for all of them at once."""
    cdef const Shard* shard
    cdef const char* row
    cdef int64_t i = 0
    cdef bint cold = False
    if not index.shards[0].mapped or not count:
        return
    start_probe(probe)
    while i < count and not probe.satisfied:
        shard = shard_of(index, entries[i].index)
        row = shard.rows + (entries[i].index - shard.first) * shard.row_bytes
        if cold:
            announce(row, shard.row_bytes)
        elif stalls(probe, row, shard.row_bytes, i == count - 1):
            cold, i = True, -1
        i += 1


cdef void read_matrix(Query* query, int64_t count, bint in_order) noexcept nogil:
    cdef double cost = query.index.matrix_row_cost
    cdef int64_t per_task = 4 * (1 + <int64_t>(<double>TASK_BYTES / (4 * cost)))
    cdef MatrixJob job = MatrixJob(query, query.entries + query.known, count, per_task, in_order)
    if in_order:
        job.per_task *= 16
    else:
        fetch_matrix_rows(query.index, &query.matrix_probe, job.entries, count)
    parallel(matrix_task, &job, (count + job.per_task - 1) // job.per_task,
             threads_for(query, count * cost))
    query.known += count
    query.matrix_rows += count


cdef void compute(Query* query, int64_t count) noexcept nogil:
    """Give the first `count` candidates their true values, which makes them known."""
    cdef int64_t i
    read_matrix(query, count, False)
    for i in range(query.known - count, query.known):
        query.score[query.entries[i].index] = -INFINITY


cdef void compute_all(Query* query) noexcept nogil:
    """The dense product, in the order of the rows."""
    query.known = query.matrix_rows = 0
    query.dense = True
    read_matrix(query, query.index.m, True)


cdef int64_t best_candidates(Query* query, int64_t count, float floor) noexcept nogil:
    """List the `count` rows of highest score, none under `floor`; return how many there are.

    A sample of the scores gives a cut that few more than `count` rows pass.
    """
    cdef Entry sample[256]
    cdef int64_t m = query.index.m, size = min(m, 256), found = -1, i
    cdef int64_t rank = 1 + <int64_t>(1.5 * count * size / m)
    cdef float cut = INFINITY
    for i in range(size):
        sample[i] = Entry(query.score[i * (m // size)], 0, i)
    while found < count and (found < 0 or cut > floor):
        select(sample, size, rank)
        cut = sample[rank].key if rank < size and sample[rank].key > floor else floor
        found = gather(query, cut)
        rank *= 4
    select(query.entries + query.known, found, count)
    return min(found, count)
