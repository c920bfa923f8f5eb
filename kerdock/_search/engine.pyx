"""Hands questions from Python to the compiled query, and its answers back.

A running query holds a reference to the engine, and the engine to the arrays. So closing a sketch
never unmaps memory under one.
"""

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport uint8_t, uintptr_t
from libc.stdlib cimport calloc, free
from libc.string cimport memset

from kerdock._machine.native cimport Watch, address, parallel, watch_signals
from kerdock._search.allowed cimport position_of
from kerdock._search.query cimport answer, copy_hits, estimate
from kerdock._search.state cimport (
    CROWDED_CUT, DENSE_QUERIES, FEW_COLUMNS, MANY_HITS, MOST_QUERIES, SHARED_ROWS,
    UNLIKE_QUERY, Stats
)
from kerdock._search.types cimport (
    BAD_ARGUMENT, BAD_EPS, BAD_ORDER, BAD_WHERE, BAD_X, CHANGED, NO_MEMORY, OK, OVERFLOW, UNROTATED,
    Estimator, Status, Where
)
from kerdock._search.workspace cimport close_query, open_query, set_estimator, touched_bytes

import weakref

import numpy as np

from kerdock._machine.system import cpu_count

cdef extern from "Python.h":
    int raise_if_set "!!PyErr_Occurred"() except 1

cdef object empty = np.empty, ndarray = np.ndarray, INDEX_TYPE = np.dtype(np.int64)
cdef tuple VALUE_TYPES = tuple(map(np.dtype, ("f4", "f8", "c8", "c16")))
cdef dict FAULTS = {
    BAD_X: "x", BAD_EPS: "eps", BAD_WHERE: "where", BAD_ORDER: "order", UNROTATED: "unrotated",
    OVERFLOW: "range", CHANGED: "changed",
}
# By their numbers in state.pxd.
cdef tuple REASON_NAMES = (
    None, "few rows", "few columns", "many hits", "crowded cut", "unlike query", "shared reads",
    "extreme scale", "many samples", "forced",
)
# The most hits that a group's queries could have; and that, if they are expected to have few.
cdef int64_t GROUP_ROWS = 2 ** 26, LARGE_GROUP_ROWS = 2 ** 31
cdef int64_t SPARE_BYTES = 2 ** 22

# Short batches in a row would be slowed by taking their memory anew. So the engine that answered
# the last one keeps that, if it is within SPARE_BYTES, until another engine has a batch.
cdef object last_to_batch = None


class QueryError(Exception):
    """Its argument names the fault. The caller knows enough to word it."""


cdef int check(Status status) except -1:
    if status == NO_MEMORY:
        raise MemoryError("not enough memory for a query's working arrays")
    if status != OK:
        raise QueryError(FAULTS.get(status, "argument"))
    return 0


# An aligned 1-D array. `code` is its type's letter, in upper case if it is complex.
cdef struct Vector:
    void* data
    int64_t length
    char code


cdef Vector vector(array) noexcept:
    """View an array as a Vector. Anything that is not one gets the length -1."""
    cdef Vector result = Vector(NULL, -1, 0)
    cdef Py_buffer buffer
    if type(array) is not ndarray:
        return result
    try:
        PyObject_GetBuffer(array, &buffer, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)
    except (ValueError, BufferError):
        return result
    cdef bint pairs = buffer.format[0] == c"Z"
    if (buffer.ndim == 1 and buffer.format[1 + pairs] == 0 and buffer.itemsize
            and <uintptr_t>buffer.buf % (buffer.itemsize >> pairs) == 0):
        result = Vector(buffer.buf, buffer.shape[0], buffer.format[pairs] - 32 * pairs)
        if result.code == c"l" and buffer.itemsize == 8:
            result.code = c"q"
    PyBuffer_Release(&buffer)
    return result


cdef bint set_vectors(Request* request, const Index* index, x, where) noexcept:
    """Point the request at x and `where`. False if either must be converted first."""
    cdef Vector seen = vector(x)
    request.x = seen.data
    request.x_is_double, request.x_is_complex = seen.code in b"dD", seen.code in b"FD"
    if seen.length != index.design.n >> index.design.is_complex or seen.code not in b"fdFD":
        return False
    if where is None:
        return True
    seen = vector(where)
    if seen.code == c"q" and seen.length != index.m:  # else it may be meant as a mask
        request.where = Where(NULL, <const int64_t*>seen.data, seen.length)
    elif seen.code == c"?" and seen.length == index.m:
        request.where = Where(<const uint8_t*>seen.data, NULL, 0)
    else:
        return False
    return seen.data != NULL


cdef class Workspace:
    """One query's memory, kept for the next."""

    cdef Query query
    cdef size_t touched  # at most so many bytes, by a query in a batch

    def __dealloc__(self):
        close_query(&self.query)


# Queries in groups of `size`, of which each thread takes one.
cdef struct Groups:
    Query** queries
    Request* requests
    int64_t count, size
    Watch watch


cdef void answer_group(void* context, int64_t task, int worker) noexcept nogil:
    cdef Groups* groups = <Groups*>context
    cdef int64_t first = task * groups.size
    answer(groups.queries + first, groups.requests + first, min(groups.size, groups.count - first),
           &groups.watch)


cdef class Block:
    """Queries that are answered at once, with the workspaces that they have until it is closed."""

    cdef Engine engine
    cdef list workspaces
    cdef Groups groups
    cdef int workers

    def __cinit__(self, Engine engine, int64_t count, int workers):
        self.engine, self.workspaces, self.workers, self.groups.count = engine, [], workers, count
        self.groups.size = min((count - 1) // workers + 1, <int64_t>MOST_QUERIES)
        self.groups.queries = <Query**>calloc(count, sizeof(Query*))
        self.groups.requests = <Request*>calloc(count, sizeof(Request))
        check(OK if self.groups.queries and self.groups.requests else NO_MEMORY)

    def __dealloc__(self):
        free(self.groups.queries)
        free(self.groups.requests)

    cdef void check_out(self, list estimators) except *:
        """The first query of a group lends the others much memory, so the same few always lead."""
        cdef int64_t place, i
        for place in range(self.groups.size):
            for i in range(place, self.groups.count, self.groups.size):
                workspace = self.engine.checkout(estimators[i], 1)
                self.workspaces.append(workspace)
                self.groups.queries[i] = &(<Workspace>workspace).query

    cdef void run(self, const Request* request, X, list estimators, list wheres,
                  const int64_t* after) except *:
        cdef const Index* index = self.engine.index
        cdef Request* requests = self.groups.requests
        cdef int64_t stride = X.strides[0], i
        cdef int64_t tasks = (self.groups.count - 1) // self.groups.size + 1
        cdef Workspace workspace
        self.check_out(estimators)
        for i in range(self.groups.count):
            requests[i] = requests[i - 1] if i and wheres[i] is wheres[i - 1] else request[0]
            if requests[i].x and stride % 8 == 0:
                requests[i].x = <const char*>requests[i].x + stride
            elif not set_vectors(&requests[i], index, X[i], wheres[i]):
                check(BAD_ARGUMENT)
            requests[i].first = position_of(index, after[i]) + 1 if after else 0
        with nogil:
            watch_signals(&self.groups.watch)
            parallel(answer_group, &self.groups, tasks, self.workers, &self.groups.watch)
        raise_if_set()
        for workspace in self.workspaces:
            workspace.touched = max(workspace.touched, touched_bytes(&workspace.query))

    cdef void close(self) except *:
        self.engine.idle.extend(reversed(self.workspaces))


cdef class Engine:
    """Queries on the `Contents` of a sketch."""

    def __cinit__(self, contents):
        self.view, self.idle, self.cores = IndexView(contents), [], cpu_count()
        self.index = &self.view.index

    def group_size(self, bint few_hits):
        """The most queries that are worth answering together, on one thread.

        More can share a look, if their `few_hits` take little memory.
        """
        cdef int64_t rows = self.index.positions
        if few_hits and rows >= SHARED_ROWS:
            return max(16, min(LARGE_GROUP_ROWS // rows, <int64_t>MOST_QUERIES))
        return max(16, min(GROUP_ROWS // rows, <int64_t>DENSE_QUERIES))

    @property
    def reasons(self):
        """How many queries have computed all rows, for each reason."""
        return {name: self.counts[number] for number, name in enumerate(REASON_NAMES) if name}

    cdef object checkout(self, tuple estimator, int workers):
        cdef Workspace workspace
        cdef Estimator settings
        (settings.miss_rate, settings.sparsity, settings.batch_size, settings.batches,
         settings.oversample, settings.seed) = estimator
        if self.idle:
            workspace = self.idle.pop()
        else:
            workspace = Workspace()
            check(open_query(&workspace.query, self.index))
        check(set_estimator(&workspace.query, &settings))
        workspace.query.own_threads.workers = workers or self.cores
        return workspace

    cdef Request request_for(self, eps, k, bint by_value, double* threshold) except *:
        cdef Request request
        cdef Vector thresholds
        memset(&request, 0, sizeof(request))
        request.eps_per_row, request.by_value = type(eps) is ndarray, by_value
        request.k = -1 if k is None else k
        request.forced_look = self.forced_look
        if request.eps_per_row:
            thresholds = vector(eps)
            if thresholds.length != self.index.m or thresholds.code != c"d":
                check(BAD_ARGUMENT)
            request.eps = <const double*>thresholds.data
        elif eps is not None:
            threshold[0] = eps
            request.eps = threshold
        return request

    cdef void count_answer(self, const Query* query) except *:
        cdef const Stats* stats = &query.stats
        check(query.status)
        self.answered, self.shared = self.answered + 1, self.shared + stats.together
        self.counts[<int>stats.reason] += 1
        self.fallbacks += stats.reason in (FEW_COLUMNS, MANY_HITS, CROWDED_CUT, UNLIKE_QUERY)
        if stats.unvouched and not stats.dense and not stats.certified:
            self.unvouched_rate = query.estimator.miss_rate

    cdef tuple hits_of(self, Query** queries, int64_t count):
        """The indices and the values of these queries' hits, one query after another."""
        cdef bint wide = self.index.wide_values
        cdef int parts = queries[0].x.parts
        cdef int64_t at = 0
        cdef Query* query
        for query in queries[:count]:
            self.count_answer(query)
            at += query.collector.count
        indices, values = empty(at, INDEX_TYPE), empty(at, VALUE_TYPES[2 * (parts - 1) + wide])
        cdef int64_t* index = <int64_t*>address(indices)
        cdef char* value = <char*>address(values)
        for query in queries[:count]:
            copy_hits(query, query.collector.count, index, value, parts, wide)
            index += query.collector.count
            value += query.collector.count * parts * (8 if wide else 4)
        return indices, values

    cdef tuple answer_of(self, Query* query):
        cdef const Stats* stats = &query.stats
        indices, values = self.hits_of(&query, 1)
        return indices, values, (stats.table_rows, stats.matrix_rows, stats.dense, stats.certified)

    def query(self, x, eps, k, bint by_value, tuple estimator, int workers, where):
        """(indices, values, stats), or None if x or `where` is not yet a plain vector that fits.

        `eps` is a float, m of them as float64, or None. `k` may be None. No `workers` means all.
        """
        return self.ask(x, eps, k, by_value, estimator, workers, where, None)

    def explain(self, x, eps, k, bint by_value, tuple estimator, int workers, where):
        """What `query` gives, and a dict of what it did."""
        details = {}
        return self.ask(x, eps, k, by_value, estimator, workers, where, details), details

    cdef tuple ask(self, x, eps, k, bint by_value, tuple estimator, int workers, where,
                   dict details):
        cdef double threshold
        cdef Request request = self.request_for(eps, k, by_value, &threshold)
        cdef Watch watch
        if not set_vectors(&request, self.index, x, where):
            return None
        cdef Workspace workspace = self.checkout(estimator, workers)
        cdef Query* query = &workspace.query
        try:
            with nogil:
                watch_signals(&watch)
                answer(&query, &request, 1, &watch)
            raise_if_set()
            if details is not None:
                details.update(query.stats, reason=REASON_NAMES[<int>query.stats.reason])
            return self.answer_of(query)
        finally:
            self.idle.append(workspace)

    def queries(self, X, eps, k, bint by_value, list estimators, int workers, list wheres,
                bint in_large_batch, int64_t most_hits, after=None):
        """`query` for each row of X, with its estimator and `where`: a group for each thread.

        An answer of more than `most_hits`, unless that is 0, may be incomplete. For pairs, each
        query asks only about the rows `after` a stored one. The answers are then joined: the result
        is the number of each one's hits, and all the indices and values.
        """
        cdef double threshold
        cdef Request request = self.request_for(eps, k, by_value, &threshold)
        request.in_large_batch, request.most_hits = in_large_batch, most_hits
        cdef Block block = Block(self, len(X), workers)
        cdef Query** queries = block.groups.queries
        try:
            block.run(&request, X, estimators, wheres, <const int64_t*>address(after))
            if after is None:
                return [self.answer_of(queries[i]) for i in range(len(X))]
            counts = [queries[i].collector.count for i in range(len(X))]
            return counts, *self.hits_of(queries, len(X))
        finally:
            block.close()

    def end_batch(self):
        """Give back the memory of the last batch, and that of this one beyond SPARE_BYTES."""
        global last_to_batch
        cdef Engine other = last_to_batch() if last_to_batch else None
        cdef int64_t kept = 0, size = 0
        if other is not None and other is not self:
            other.idle.clear()
        last_to_batch = weakref.ref(self)
        for workspace in reversed(self.idle):
            size += (<Workspace>workspace).touched
            kept += size <= SPARE_BYTES
        del self.idle[:len(self.idle) - kept]

    def estimate(self, x, tuple estimator):
        """Every entry's estimate, as float64 or complex128."""
        cdef Request request = self.request_for(None, 0, False, NULL)
        check(OK if set_vectors(&request, self.index, x, None) else BAD_ARGUMENT)
        cdef Workspace workspace = self.checkout(estimator, 0)
        pairs = self.index.complex_values or request.x_is_complex
        result = np.zeros(self.index.m, "c16" if pairs else "f8")
        cdef double* out = <double*>address(result)
        cdef Watch watch
        try:
            with nogil:
                watch_signals(&watch)
                estimate(&workspace.query, &request, out, &watch)
            raise_if_set()
            check(workspace.query.status)
            return result
        finally:
            self.idle.append(workspace)
