"""Hands a sketch's arrays to the compiled query, and its answers back to Python.

A running query holds a reference to the engine, and the engine to the arrays. So closing a sketch
never unmaps memory under one.
"""

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport uint64_t, uintptr_t
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memcpy, memset, strcmp

from kerdock._machine.loops cimport BFLOAT16, FLOAT16, FLOAT32, FLOAT64, INT8, bits_of, kind_named
from kerdock._machine.native cimport Stamp, address, parallel
from kerdock._search.query cimport (
    close_query, copy_hits, estimate, open_query, products, run, set_estimator
)
from kerdock._search.types cimport (
    BAD_ARGUMENT, BAD_EPS, BAD_X, CHANGED, NO_MEMORY, OK, OVERFLOW, UNROTATED, Entry, Estimator,
    Query, Status
)

import numpy as np

from kerdock._machine.system import cpu_count

cdef object empty = np.empty, ndarray = np.ndarray, INDEX_TYPE = np.dtype(np.int64)
cdef dict FAULTS = {
    BAD_X: "x", BAD_EPS: "eps", UNROTATED: "unrotated", OVERFLOW: "range", CHANGED: "changed"
}

# What starting to read at a new address costs, in bytes read in order.
cdef double SEEK_COST = 600
cdef int64_t PIECE = 8192  # entries of a table row that are worth a thread: a page, at 4 bits


class QueryError(Exception):
    """Its argument names the fault. The caller knows enough to word it."""


cdef int check(Status status) except -1:
    if status == NO_MEMORY:
        raise MemoryError("not enough memory for a query's working arrays")
    if status != OK:
        raise QueryError(FAULTS.get(status, "argument"))
    return 0


cdef void* vector(array, int64_t length, bint* doubles) noexcept:
    """The address of an aligned 1-D float32 or float64 array of this length; else NULL."""
    cdef Py_buffer buffer
    if type(array) is not ndarray:
        return NULL
    try:
        PyObject_GetBuffer(array, &buffer, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)
    except (ValueError, BufferError):
        return NULL
    doubles[0] = strcmp(buffer.format, "d") == 0
    cdef bint fits = (
        buffer.ndim == 1 and buffer.shape[0] == length
        and (doubles[0] or strcmp(buffer.format, "f") == 0)
        and <uintptr_t>buffer.buf % buffer.itemsize == 0
    )
    PyBuffer_Release(&buffer)
    return buffer.buf if fits else NULL


cdef class Workspace:
    """One query's memory, kept for the next."""

    cdef Query query

    def __dealloc__(self):
        close_query(&self.query)


cdef tuple answer_of(const Query* query, value_type):
    indices, values = empty(query.known, INDEX_TYPE), empty(query.known, value_type)
    copy_hits(query, query.known, <int64_t*>address(indices), address(values),
              query.index.wide_values)
    return indices, values, (query.table_rows, query.matrix_rows, query.dense, query.certified)


# One query of a batch. Its `result` is a copy of the finished Query, with entries of its own.
cdef struct Slot:
    Request request
    uint64_t seed
    Status status
    Query result

cdef struct Batch:
    Query** threads
    Slot* slots


cdef void fill_slot(void* context, int64_t task, int worker) noexcept nogil:
    cdef Query* query = (<Batch*>context).threads[worker]
    cdef Slot* slot = (<Batch*>context).slots + task
    query.estimator.seed = slot.seed
    slot.status = run(query, &slot.request)
    slot.result = query[0]
    slot.result.entries = <Entry*>malloc(1 + query.known * sizeof(Entry))
    if slot.result.entries:
        memcpy(slot.result.entries, query.entries, query.known * sizeof(Entry))
    else:
        slot.status = NO_MEMORY


cdef class Engine:
    """Queries on the `Contents` of a sketch, whose shapes the store has checked."""

    def __cinit__(self, contents):
        cdef Index* index = &self.index
        cdef int64_t s
        self.contents, self.view, self.idle = contents, DesignView(contents.design), []
        self.cores = cpu_count()
        index.design, index.shard_count = &self.view.design, len(contents.shards)
        index.shards = self.shards = <Shard*>calloc(index.shard_count, sizeof(Shard))
        if not self.shards:
            raise MemoryError
        for s in range(index.shard_count):
            self.fill_shard(&self.shards[s], contents.shards[s])
        self.summarise()
        self.value_type = contents.value_type

    def __dealloc__(self):
        free(self.shards)

    cdef void fill_shard(self, Shard* shard, source) except *:
        shard.first, shard.m = self.index.m, len(source.rows)
        shard.kind = kind_named(source.kind)
        shard.row_bytes = self.index.design.n * bits_of(shard.kind) // 8
        shard.rows_in_order = <const char*>address(source.rows)
        arrays = source.arrays | source.scattered
        shard.rows = <const char*>address(arrays["rows"])
        shard.table = <const char*>address(arrays["table"])
        shard.table_stride = arrays["table"][0].nbytes
        shard.bits = <const char*>address(arrays.get("bits"))
        shard.low = <const char*>address(arrays.get("low"))
        shard.low_stride = shard.m * bits_of(self.index.design.low_kind) // 8
        shard.radius, shard.unit = <const float*>address(arrays["radius"]), source.summary.unit
        shard.bias = <const double*>address(source.bias)
        shard.mapped = bool(source.scattered)
        shard.source = Stamp(-1, 0, 0)
        if source.origin is not None:
            shard.source = Stamp(
                source.origin.descriptor, source.origin.size, source.origin.modified
            )
        self.index.m += shard.m
        self.index.pieces += (shard.m + PIECE - 1) // PIECE
        self.index.unit = max(self.index.unit, shard.unit)
        self.index.wide_values |= shard.kind == FLOAT64
        self.index.wide_dots |= shard.kind not in (FLOAT16, BFLOAT16, FLOAT32, INT8)
        self.index.dense_cost += <double>shard.m * shard.row_bytes

    cdef void summarise(self) except *:
        cdef Index* index = &self.index
        cdef double share
        for shard in self.contents.shards:
            share = len(shard.rows) / <double>index.m
            index.mean_norm += share * shard.summary.mean_norm / index.unit
            index.mean_bias += share * shard.summary.mean_bias
            index.max_norm = max(index.max_norm, shard.summary.max_norm)
            index.peak_bias = max(index.peak_bias, shard.summary.peak_bias)
        index.mean_norm = max(index.mean_norm, 1e-20)
        if self.contents.orthonormal:
            index.row_norm, index.defect = shard.summary.row_norm, shard.summary.defect
        index.matrix_row_cost = index.dense_cost / index.m + SEEK_COST
        index.table_row_cost = (
            index.m * bits_of(index.design.table_kind) / 8.0 + index.pieces * SEEK_COST / 2
        )
        index.bit_row_cost = index.m / 8.0 + index.pieces * SEEK_COST / 2

    cdef object checkout(self, tuple estimator, int workers):
        cdef Workspace workspace
        cdef Estimator settings
        (settings.miss_rate, settings.sparsity, settings.batch_size, settings.batches,
         settings.oversample, settings.seed) = estimator
        if self.idle:
            workspace = self.idle.pop()
        else:
            workspace = Workspace()
            check(open_query(&workspace.query, &self.index))
        check(set_estimator(&workspace.query, &settings))
        workspace.query.workers = workers or self.cores
        return workspace

    cdef Request request_for(self, eps, int64_t k, bint by_value, double* threshold) except *:
        cdef Request request = Request(NULL, False, NULL, type(eps) is ndarray, k, by_value)
        cdef bint doubles = False
        if request.eps_per_row:
            request.eps = <const double*>vector(eps, self.index.m, &doubles)
            if not request.eps or not doubles:
                raise QueryError("argument")
        elif eps is not None:
            threshold[0] = eps
            request.eps = threshold
        return request

    def query(self, x, eps, int64_t k, bint by_value, tuple estimator, int workers):
        """(indices, values, stats), or None if x is not yet a plain float vector of length n.

        `eps` is a float, m of them as float64, or None for the k largest. No `workers` means all.
        """
        cdef double threshold
        cdef Request request = self.request_for(eps, k, by_value, &threshold)
        cdef Status status
        request.x = vector(x, self.index.design.n, &request.x_is_double)
        if not request.x:
            return None
        cdef Workspace workspace = self.checkout(estimator, workers)
        try:
            with nogil:
                status = run(&workspace.query, &request)
            check(status)
            return answer_of(&workspace.query, self.value_type)
        finally:
            self.idle.append(workspace)

    def queries(self, X, eps, int64_t k, bint by_value, list estimators, int workers):
        """`query` for each row of a C-ordered array, with each thread taking whole queries.

        The estimators, one for each row, may differ only in their seeds.
        """
        cdef double threshold
        cdef Request request = self.request_for(eps, k, by_value, &threshold)
        cdef int64_t count = len(X), i
        cdef list workspaces = [self.checkout(estimators[0], 1) for _ in range(workers)]
        cdef Batch batch = Batch(<Query**>calloc(workers, sizeof(Query*)),
                                 <Slot*>calloc(count, sizeof(Slot)))
        try:
            if not batch.threads or not batch.slots:
                raise MemoryError
            for i in range(workers):
                batch.threads[i] = &(<Workspace>workspaces[i]).query
            for i in range(count):
                request.x = vector(X[i], self.index.design.n, &request.x_is_double)
                batch.slots[i].request, batch.slots[i].seed = request, estimators[i][5]
                check(OK if request.x else BAD_ARGUMENT)
            with nogil:
                parallel(fill_slot, &batch, count, workers)
            for i in range(count):
                check(batch.slots[i].status)
            return [answer_of(&batch.slots[i].result, self.value_type) for i in range(count)]
        finally:
            for i in range(count if batch.slots else 0):
                free(batch.slots[i].result.entries)
            free(batch.threads)
            free(batch.slots)
            self.idle.extend(workspaces)

    def estimate(self, x, tuple estimator):
        cdef Request request = plain_request(x, self.index.design.n)
        cdef Workspace workspace = self.checkout(estimator, 0)
        result = empty(self.index.m)
        cdef double* out = <double*>address(result)
        cdef Status status
        with nogil:
            status = estimate(&workspace.query, &request, out)
        self.idle.append(workspace)
        check(status)
        return result

    def products(self, x, rows):
        """The true values of the given int64 rows, on one thread."""
        cdef Request request = plain_request(x, self.index.design.n)
        cdef Workspace workspace = self.checkout((0, 1, 1, 1, 1, 0), 1)
        if rows.dtype != INDEX_TYPE:
            raise QueryError("argument")
        try:
            check(products(&workspace.query, &request, <const int64_t*>address(rows), rows.size))
            return answer_of(&workspace.query, self.value_type)[1]
        finally:
            self.idle.append(workspace)


cdef Request plain_request(x, int64_t n) except *:
    cdef Request request
    memset(&request, 0, sizeof(request))
    request.x = vector(x, n, &request.x_is_double)
    if not request.x:
        raise QueryError("argument")
    return request
