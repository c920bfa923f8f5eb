"""The dense product: every row from the first that is allowed, in order, read once for a group.

It goes a piece at a time. While the other threads multiply a piece, one offers the piece before.
"""

from libc.float cimport FLT_MAX, FLT_MIN
from libc.math cimport INFINITY, fabs
from libc.stdint cimport int32_t, int64_t

from kerdock._machine.loops cimport loops
from kerdock._machine.native cimport parallel, stopped
from kerdock._search.metrics cimport least_product, offer_deferred, start_deferring
from kerdock._search.rows cimport add_vectors, multiply, offer
from kerdock._search.state cimport DENSE_QUERIES, PRODUCTS, Collector, Threads, threads_for
from kerdock._search.types cimport Index, Shard, row_at, shard_at

cdef enum:
    RUN = 512  # rows that are multiplied at once, and products that are filtered at once
    TASK_BYTES = 256 * 1024

# Some rows of a shard. `products` has a run for each vector, and those lie `stride` apart.
cdef struct Piece:
    const Shard* shard
    int64_t first, count
    double* products

cdef struct Job:
    Query** queries
    int count
    const void** xs
    int64_t vectors, stride, per_task
    Piece coming, ready


cdef int64_t worth_offering(int32_t* found, const Query* query, const double* products,
                            const Shard* shard, int64_t row, int64_t count) noexcept nogil:
    """Lists the products that may reach the cut once they are rounded, and any that overflow."""
    cdef const Collector* collector = &query.collector
    cdef const double* bias = shard.bias[0] + row if shard.bias[0] else NULL
    cdef double cosines[RUN]
    cdef int64_t i
    cdef double high = collector.least - 1e-6 * fabs(collector.least) - FLT_MIN, low = -high
    if collector.by_value:
        low = -INFINITY if collector.wide else -FLT_MAX
    if query.x.parts == 2:  # one part alone rules nothing out
        low = high
    if query.index.design.metric:
        low, high = -INFINITY, least_product(query, collector.least)
    if shard.inverse_norm:
        for i in range(count):
            cosines[i] = products[i] * shard.inverse_norm[row + i]
        products = cosines
    return loops.collect_outside(found, products, query.x.scale, bias, count, low, high)


cdef void offer_piece(Query* query, const Piece* piece, const double* products,
                      int64_t stride) noexcept nogil:
    cdef const Shard* shard = piece.shard
    cdef int32_t found[RUN]
    cdef int64_t positions[RUN]
    cdef double kept[2][RUN]
    cdef int64_t at = 0, row, count, i, p
    while at < piece.count:
        row, count = piece.first + at, min(<int64_t>RUN, piece.count - at)
        count = worth_offering(found, query, products + at, shard, row, count)
        for i in range(count):
            positions[i] = shard.start + row + found[i]
        for p in range(query.x.parts):
            for i in range(count):
                kept[p][i] = products[p * stride + at + found[i]]
        if count:
            offer(query, positions, kept[0], RUN, count)
        at += RUN
    query.stats.matrix_rows += piece.count


cdef void multiply_rows(const Job* job, int64_t first, int64_t stop) noexcept nogil:
    cdef Shard shard = job.coming.shard[0]
    cdef const char* rows[RUN]
    cdef int64_t start = shard.start + job.coming.first, count, i
    while first < stop:
        count = min(<int64_t>RUN, stop - first)
        for i in range(count):
            rows[i] = row_at(&shard, shard.rows_in_order, start + first + i)
        multiply(job.coming.products + first, job.stride, job.queries[0].index, shard.kind,
                 rows, count, job.xs, job.vectors)
        first += count


cdef void dense_task(void* context, int64_t task, int worker) noexcept nogil:
    cdef const Job* job = <Job*>context
    cdef const double* products = job.ready.products
    cdef int q
    if task:
        multiply_rows(job, (task - 1) * job.per_task, min(job.coming.count, task * job.per_task))
        return
    for q in range(job.count):
        offer_piece(job.queries[q], &job.ready, products, job.stride)
        products += job.queries[q].x.parts * job.stride


cdef Piece piece_after(const Piece* last, const Index* index, int64_t most,
                       double* products) noexcept nogil:
    """The next piece, of at most `most` rows. It is empty once all rows are done."""
    cdef const Shard* shard = last.shard
    cdef int64_t first = last.first + last.count
    if first == shard.m and shard + 1 < index.shards + index.shard_count:
        shard, first = shard + 1, 0
    return Piece(shard, first, min(most, shard.m - first), products)


cdef void compute_dense(Query** queries, int count) noexcept nogil:
    """Answer these queries from every allowed row. They forget their hits, but keep their cuts."""
    cdef const Index* index = queries[0].index
    cdef Threads* threads = queries[0].threads
    cdef const void* xs[2 * DENSE_QUERIES]
    cdef double size = index.costs.row_bytes
    cdef Job job = Job(queries, count, &xs[0], 0, 0, 32 * (1 + <int64_t>(TASK_BYTES / (32 * size))),
                       Piece(index.shards, 0, 0, threads.products),
                       Piece(index.shards, 0, 0, threads.products + PRODUCTS))
    cdef double cost = index.costs.dense / index.positions
    cdef int64_t first = index.positions
    cdef int q
    for q in range(count):
        first = min(first, queries[q].sets.first)
        job.vectors += add_vectors(xs + job.vectors, queries[q])
        queries[q].collector.count = queries[q].stats.matrix_rows = 0
        queries[q].stats.dense = True
        start_deferring(queries[q])
    job.coming.shard = shard_at(index, first)
    job.coming.first = min(first - job.coming.shard.start, job.coming.shard.m)
    # No thread multiplies while the last piece is offered, so even a small A has a few.
    cdef int64_t most = min(PRODUCTS // job.vectors - 8, max(1024, index.positions // 3)) // 64 * 64
    job.per_task = max(job.per_task, job.vectors // 8 * 32)  # each task reads all the vectors
    job.stride = most + 8  # which keeps the vectors' products out of one cache set
    while not stopped(threads.watch):
        job.ready, job.coming = job.coming, job.ready
        job.coming = piece_after(&job.ready, index, most, job.coming.products)
        parallel(dense_task, &job, 1 + (job.coming.count + job.per_task - 1) // job.per_task,
                 threads_for(threads, job.coming.count * cost), threads.watch)
        if not job.coming.count:
            break
    for q in range(0 if stopped(threads.watch) else count):
        offer_deferred(queries[q])
