"""True values: dot products with the rows of A, or their cosines or distances, for the collector.

A product has the same bits whichever rows, queries and threads it is computed with.
"""

from libc.math cimport INFINITY, fabs, hypot, sqrt

from kerdock._machine.loops cimport FLOAT32, loops
from kerdock._machine.native cimport announce, any_on_disk, parallel, stopped
from kerdock._search.allowed cimport allows, close_row
from kerdock._search.metrics cimport offer_closest
from kerdock._search.state cimport OFFERED, Collector, Peeling, RowSets, Threads, threads_for
from kerdock._search.types cimport (
    CHUNK, OVERFLOW, Shard, bias_at, index_at, prefetch, row_at, shard_at
)

cdef enum:
    RUN = 128  # scattered rows that are multiplied at once
    TASK_BYTES = 32 * 1024
    FEW_BYTES = 64 * 1024  # of rows; the dot product fetches later ones only while it reads others

# Multiplies the first `count` rows in `threads.positions` with x.
cdef struct Job:
    const Query* query
    int64_t count, per_task


cdef void multiply(double* out, int64_t stride, const Index* index, Kind kind, const char** rows,
                   int64_t count, const void** xs, int64_t vectors) noexcept nogil:
    if index.wide_dots:
        loops.dot_f64(out, stride, kind, rows, count, <const double**>xs, vectors, index.design.n)
    else:
        loops.dot_f32(out, stride, kind, rows, count, <const float**>xs, vectors, index.design.n)


cdef int add_vectors(const void** xs, const Query* query) noexcept nogil:
    """List the vectors that `multiply` takes for this query, and return how many they are."""
    cdef int p
    for p in range(query.x.parts):
        xs[p] = query.x.f32[p]
        if query.index.wide_dots:
            xs[p] = query.x.f64[p]
    return query.x.parts


cdef inline void prefetch_row(const Shard* shard, const char* row, int64_t position,
                              bint few) noexcept nogil:
    """Fetch a row's bias, and if it is one of a `few` rows, its first cache lines."""
    cdef int64_t line
    for line in range((min(shard.row_bytes, 384) + 63) // 64 * few):
        prefetch(row + 64 * line)
    if shard.bias[0]:
        prefetch(shard.bias[0] + position - shard.start)
    if shard.inverse_norm:
        prefetch(shard.inverse_norm + position - shard.start)


cdef void multiply_task(void* context, int64_t task, int worker) noexcept nogil:
    cdef const Job* job = <Job*>context
    cdef const Threads* threads = job.query.threads
    cdef int64_t first = task * job.per_task, stop = min(job.count, first + job.per_task), count
    cdef const char* rows[RUN]
    cdef const void* xs[2]
    cdef const Shard* shard
    cdef Kind kind = FLOAT32
    cdef int vectors = add_vectors(xs, job.query)
    cdef bint few = min(stop - first, <int64_t>RUN) * job.query.index.costs.row_bytes <= FEW_BYTES
    while first < stop:
        count = 0
        while count < RUN and first + count < stop:
            shard = shard_at(job.query.index, threads.positions[first + count])
            if count and shard.kind != kind:
                break
            rows[count] = row_at(shard, shard.rows, threads.positions[first + count])
            prefetch_row(shard, rows[count], threads.positions[first + count], few)
            kind, count = shard.kind, count + 1
        multiply(threads.products + first, job.count, job.query.index, kind, rows, count, xs,
                 vectors)
        first += count


cdef void offer(Query* query, const int64_t* positions, const double* products, int64_t stride,
                int64_t count) noexcept nogil:
    """Add the bias to the products, round them, and show those of allowed rows to the collector.

    The parts of a complex product lie `stride` apart. No branch depends on a value, because it
    would be mispredicted when many entries are hits.
    """
    cdef const Index* index = query.index
    cdef RowSets sets = query.sets
    cdef Collector* collector = &query.collector
    cdef bint wide = index.wide_values, two_parts = query.x.parts == 2
    cdef bint by_value = collector.by_value, overflow = False, wanted
    cdef double scale = query.x.scale, least, real, imaginary = 0, size, key
    cdef int64_t first = 0, kept, position, i
    cdef Shard shard = index.shards[0]
    cdef Entry entries[OFFERED]
    if index.design.metric:
        offer_closest(query, positions, products, count)
        return
    while first < count:
        kept, least = 0, collector.least
        for i in range(first, min(count, first + OFFERED)):
            position = positions[i]
            if not 0 <= position - shard.start < shard.m:
                shard = shard_at(index, position)[0]
            real = products[i] * scale + bias_at(&shard, 0, position)
            real = real if wide else <float>real
            size = fabs(real)
            if two_parts:
                imaginary = products[stride + i] * scale + bias_at(&shard, 1, position)
                imaginary = imaginary if wide else <float>imaginary
                size = hypot(real, imaginary) if wide else <float>sqrt(real**2 + imaginary**2)
            key = real if by_value else size
            entries[kept].key, entries[kept].index = key, index_at(&shard, position)
            entries[kept].value, entries[kept].imaginary = real, imaginary
            wanted = allows(&sets, position)
            overflow |= wanted & (not size < INFINITY)
            kept += wanted & (key >= least)
        collector.keep(collector, entries, kept)
        first += OFFERED
    if overflow:
        query.status = OVERFLOW


cdef void fetch(const Index* index, Threads* threads, int64_t count) noexcept nogil:
    """If any of these rows has to come from disk, ask for all of them at once."""
    cdef const Shard* shard = index.shards
    cdef int64_t i
    for i in range(count):
        shard = shard_at(index, threads.positions[i])
        threads.rows[i] = row_at(shard, shard.rows, threads.positions[i])
    if any_on_disk(&threads.matrix_probe, threads.rows, count, index.design.n):
        for i in range(count):
            announce(threads.rows[i], shard_at(index, threads.positions[i]).row_bytes)


cdef bint multiply_listed(Query* query, int64_t count) noexcept nogil:
    """Multiply so many of the listed rows with x. False if there are none, or it is stopped."""
    cdef Threads* threads = query.threads
    cdef double cost = count * query.index.costs.matrix_row, size = query.index.costs.row_bytes
    cdef int used = threads_for(threads, cost)
    cdef Job job = Job(query, count, 4 * (1 + <int64_t>(TASK_BYTES / (4 * size))))
    job.per_task *= 8 if used == 1 else 1  # a longer list is fetched better
    if not count:
        return False
    if query.index.shards.mapped:
        fetch(query.index, threads, count)
    parallel(multiply_task, &job, (count - 1) // job.per_task + 1, used, threads.watch)
    query.stats.matrix_rows += count
    query.stats.spent += cost
    return not stopped(threads.watch)


cdef void compute(Query* query, int64_t count) noexcept nogil:
    """Compute and close the first `count` rows in `threads.positions`. None may be closed yet."""
    cdef Threads* threads = query.threads
    cdef Peeling* peeling = &query.peeling
    cdef double scale = query.x.scale, imaginary
    cdef int64_t i
    if not multiply_listed(query, count):
        return
    offer(query, threads.positions, threads.products, count, count)
    query.collector.settle(&query.collector)
    for i in range(count):
        close_row(&query.sets, threads.positions[i])
    for i in range(count if peeling.known else 0):
        imaginary = threads.products[count + i] if query.x.parts == 2 else 0
        peeling.known[peeling.known_count] = Entry(
            0, threads.products[i] * scale, imaginary * scale, threads.positions[i]
        )
        peeling.known_count += 1


cdef void compute_entries(Query* query, const Entry* entries, int64_t count) noexcept nogil:
    """Compute any number of entries, whose indices are positions."""
    cdef int64_t size, i
    while count and not stopped(query.threads.watch):
        size = min(count, <int64_t>CHUNK)
        for i in range(size):
            query.threads.positions[i] = entries[i].index
        compute(query, size)
        entries, count = entries + size, count - size
