"""The Cython API: checks a caller's pointers and sizes, and passes them on. See capi.pxd."""

from cpython.ref cimport Py_DECREF, Py_INCREF, PyObject
from libc.math cimport isfinite, isnan
from libc.stdint cimport INT64_MAX, uintptr_t
from libc.stdlib cimport calloc, free

from kerdock cimport _core
from kerdock._core cimport Entry
from kerdock._machine.loops cimport loops
from kerdock._search cimport types
from kerdock._search.engine cimport Engine
from kerdock._search.query cimport answer, copy_hits
from kerdock._search.state cimport Query
from kerdock._search.types cimport Estimator, Index, Request, Where
from kerdock._search.workspace cimport close_query, open_query, set_estimator

from kerdock._online import MAX_COUNT as _MAX_COUNT, Greedy, Sketch

cdef extern from * nogil:
    """
    #define kd_add_atomically(total, step) __atomic_add_fetch(total, step, __ATOMIC_ACQ_REL)
    """
    int64_t add_atomically "kd_add_atomically"(int64_t* total, int64_t step)

cdef double DEFAULT_MISS_RATE = Greedy().miss_rate
cdef int64_t MAX_COUNT = _MAX_COUNT

# Behind a Handle. It has its own count, so that a thread can make a scratch without the GIL.
cdef struct Owner:
    PyObject* engine
    const Index* index
    int64_t references

# Behind a Scratch.
cdef struct Worker:
    Query query
    Owner* owner
    int readiness  # OK, or why there is no estimator
    bint answered
    Where where

# Where a query's hits go. Each has `parts` values.
cdef struct Room:
    int64_t* indices
    double* values
    int parts
    int64_t capacity
    int64_t* count


cdef inline bint usable(const void* pointer, size_t alignment) noexcept nogil:
    return pointer != NULL and <uintptr_t>pointer % alignment == 0


cdef int published(types.Status status) noexcept nogil:
    """The private numbers are free to change."""
    if status == types.OK:
        return OK
    if status == types.BAD_X:
        return NOT_FINITE
    if status == types.BAD_EPS:
        return BAD_EPS
    if status == types.UNROTATED:
        return UNROTATED
    if status == types.OVERFLOW:
        return OUT_OF_RANGE
    if status == types.CHANGED:
        return SOURCE_CHANGED
    return NO_MEMORY if status == types.NO_MEMORY else BAD_ARGUMENT


cdef const char* message(int status) noexcept nogil:
    if status == OK:
        return "success"
    if status == TOO_SMALL:
        return "a buffer is too small; pass a larger one"
    if status == BAD_ARGUMENT:
        return "a pointer is NULL or misaligned, or a number is outside its range"
    if status == BAD_LENGTH:
        return "an array has the wrong length; kerdock/capi.pxd gives the length that each needs"
    if status == NOT_FINITE:
        return "the input holds NaN or infinity"
    if status == BAD_EPS:
        return "eps must be finite, positive with BY_MAGNITUDE, and not negative for a distance"
    if status == UNROTATED:
        return "Greedy needs a rotated sketch: build one, or call use_median_of_means"
    if status == OUT_OF_RANGE:
        return "an entry of Ax is beyond the range of the sketch's values; scale x"
    if status == SOURCE_CHANGED:
        return "the file that holds A has changed since the build; build again"
    if status == NO_MEMORY:
        return "not enough memory"
    if status == COMPLEX_ANSWER:
        return "the sketch's values are complex: call apply_complex or topk_complex"
    if status == BAD_METRIC:
        return "a sketch with a metric needs a real x and BY_VALUE"
    return "unknown status"


# Handles

cdef Handle* acquire(object sketch) except NULL:
    if not isinstance(sketch, Sketch):
        raise TypeError(f"acquire needs a kerdock.Sketch, not {type(sketch).__name__}")
    cdef Engine engine = sketch._started()
    cdef Owner* owner = <Owner*>calloc(1, sizeof(Owner))
    if not owner:
        raise MemoryError
    Py_INCREF(engine)
    owner[0] = Owner(<PyObject*>engine, engine.index, 1)
    return <Handle*>owner


cdef void discard(Owner* owner) noexcept with gil:
    Py_DECREF(<object>owner.engine)
    free(owner)


cdef void release(Handle* handle) noexcept nogil:
    if handle and add_atomically(&(<Owner*>handle).references, -1) == 0:
        discard(<Owner*>handle)


cdef int get_shape(const Handle* handle, int64_t* m, int64_t* n) noexcept nogil:
    if not (handle and usable(m, 8) and usable(n, 8)):
        return BAD_ARGUMENT
    cdef const Index* index = (<const Owner*>handle).index
    m[0], n[0] = index.m, index.design.n >> index.design.is_complex
    return OK


cdef int get_metric(const Handle* handle, int* metric) noexcept nogil:
    if not (handle and usable(metric, sizeof(int))):
        return BAD_ARGUMENT
    cdef types.Metric own = (<const Owner*>handle).index.design.metric
    metric[0] = METRIC_EUCLIDEAN if own == types.EUCLIDEAN else METRIC_COSINE if own else METRIC_DOT
    return OK


# Scratch

cdef int new_scratch(Handle* handle, Scratch** scratch) noexcept nogil:
    if not usable(scratch, sizeof(void*)):
        return BAD_ARGUMENT
    scratch[0] = NULL
    if not handle:
        return BAD_ARGUMENT
    cdef Worker* worker = <Worker*>calloc(1, sizeof(Worker))
    if not worker or open_query(&worker.query, (<Owner*>handle).index) != types.OK:
        free(worker)
        return NO_MEMORY
    worker.owner = <Owner*>handle
    add_atomically(&worker.owner.references, 1)
    scratch[0] = <Scratch*>worker
    worker.readiness = use_greedy(scratch[0], DEFAULT_MISS_RATE)
    return OK


cdef void free_scratch(Scratch* scratch) noexcept nogil:
    cdef Worker* worker = <Worker*>scratch
    if worker:
        close_query(&worker.query)
        release(<Handle*>worker.owner)
        free(worker)


cdef int use(Worker* worker, Estimator estimator) noexcept nogil:
    if not worker:
        return BAD_ARGUMENT
    cdef int status = published(set_estimator(&worker.query, &estimator))
    if status == OK:
        worker.readiness = OK
    return status


cdef int use_greedy(Scratch* scratch, double miss_rate) noexcept nogil:
    return use(<Worker*>scratch, Estimator(miss_rate, 0, 0, 0, 0, 0))


cdef int use_median_of_means(Scratch* scratch, int64_t sparsity, int64_t batch_size,
                             int64_t batches, int64_t oversample, uint64_t seed) noexcept nogil:
    if max(sparsity, batch_size, batches, oversample) > MAX_COUNT:
        return BAD_ARGUMENT
    return use(<Worker*>scratch, Estimator(0, sparsity, batch_size, batches, oversample, seed))


cdef int use_workers(Scratch* scratch, int workers) noexcept nogil:
    if not scratch or workers < 1:
        return BAD_ARGUMENT
    (<Worker*>scratch).query.own_threads.workers = workers
    return OK


cdef int use_mask(Scratch* scratch, const uint8_t* mask, int64_t m) noexcept nogil:
    if not scratch:
        return BAD_ARGUMENT
    if mask and m != (<Worker*>scratch).query.index.m:
        return BAD_LENGTH
    (<Worker*>scratch).where = Where(mask, NULL, 0)
    return OK


cdef int use_rows(Scratch* scratch, const int64_t* rows, int64_t count) noexcept nogil:
    if not scratch or count < 0 or ((rows or count) and not usable(rows, 8)):
        return BAD_ARGUMENT
    (<Worker*>scratch).where = Where(NULL, rows, count)
    return OK


# Queries

cdef int ask(Scratch* scratch, const void* x, int x_type, int64_t n, const double* eps,
             int64_t eps_count, int64_t k, int by, Room room, bint both=False) noexcept nogil:
    """A threshold query has k = -1, and a top k no eps, unless the caller has to give `both`."""
    cdef Worker* worker = <Worker*>scratch
    cdef bint doubles = x_type in (X_FLOAT64, X_COMPLEX128)
    if worker:
        worker.answered = False
    if not usable(room.count, 8):
        return BAD_ARGUMENT
    room.count[0] = 0
    if not (
        worker and usable(x, 8 if doubles else 4) and X_FLOAT32 <= x_type <= X_COMPLEX128
        and usable(eps, 8) + (k >= 0) == 1 + both
        and by in (BY_MAGNITUDE, BY_VALUE) and room.capacity >= 0
        and (room.capacity == 0 or usable(room.indices, 8) and usable(room.values, 8))
    ):
        return BAD_ARGUMENT
    cdef Query* query = &worker.query
    cdef const Index* index = query.index
    if n != index.design.n >> index.design.is_complex or eps_count not in (1, index.m):
        return BAD_LENGTH
    if index.complex_values and room.parts == 1:
        return COMPLEX_ANSWER
    if index.design.metric and by != BY_VALUE:
        return BAD_METRIC
    if worker.readiness != OK:
        return worker.readiness
    cdef Request request = Request(
        x=x, x_is_double=doubles, x_is_complex=x_type >= X_COMPLEX64, eps=eps,
        eps_per_row=eps_count > 1, k=k, by_value=by == BY_VALUE, where=worker.where,
        in_large_batch=False, forced_look=0, first=0, most_hits=0,
    )
    answer(&query, &request, 1, NULL)
    if query.status != types.OK:
        return published(query.status)
    worker.answered, room.count[0] = True, query.collector.count
    copy_hits(query, min(room.count[0], room.capacity), room.indices, room.values, room.parts, True)
    return OK if room.count[0] <= room.capacity else TOO_SMALL


cdef int apply_f32(Scratch* scratch, const float* x, int64_t n, const double* eps,
                   int64_t eps_count, int by, int64_t* indices, double* values, int64_t capacity,
                   int64_t* count) noexcept nogil:
    return ask(scratch, x, X_FLOAT32, n, eps, eps_count, -1, by,
               Room(indices, values, 1, capacity, count))


cdef int apply_f64(Scratch* scratch, const double* x, int64_t n, const double* eps,
                   int64_t eps_count, int by, int64_t* indices, double* values, int64_t capacity,
                   int64_t* count) noexcept nogil:
    return ask(scratch, x, X_FLOAT64, n, eps, eps_count, -1, by,
               Room(indices, values, 1, capacity, count))


cdef int apply_complex(Scratch* scratch, const void* x, int x_type, int64_t n, const double* eps,
                       int64_t eps_count, int64_t* indices, double* values, int64_t capacity,
                       int64_t* count) noexcept nogil:
    return ask(scratch, x, x_type, n, eps, eps_count, -1, BY_MAGNITUDE,
               Room(indices, values, 2, capacity, count))


cdef int topk_f32(Scratch* scratch, const float* x, int64_t n, int64_t k, int by, int64_t* indices,
                  double* values, int64_t capacity, int64_t* count) noexcept nogil:
    return ask(scratch, x, X_FLOAT32, n, NULL, 1, k, by, Room(indices, values, 1, capacity, count))


cdef int topk_f64(Scratch* scratch, const double* x, int64_t n, int64_t k, int by, int64_t* indices,
                  double* values, int64_t capacity, int64_t* count) noexcept nogil:
    return ask(scratch, x, X_FLOAT64, n, NULL, 1, k, by, Room(indices, values, 1, capacity, count))


cdef int topk_complex(Scratch* scratch, const void* x, int x_type, int64_t n, int64_t k,
                      int64_t* indices, double* values, int64_t capacity,
                      int64_t* count) noexcept nogil:
    return ask(scratch, x, x_type, n, NULL, 1, k, BY_MAGNITUDE,
               Room(indices, values, 2, capacity, count))


cdef int topk_eps_f32(Scratch* scratch, const float* x, int64_t n, int64_t k, const double* eps,
                      int64_t eps_count, int by, int64_t* indices, double* values,
                      int64_t capacity, int64_t* count) noexcept nogil:
    return ask(scratch, x, X_FLOAT32, n, eps, eps_count, k, by,
               Room(indices, values, 1, capacity, count), True)


cdef int topk_eps_f64(Scratch* scratch, const double* x, int64_t n, int64_t k, const double* eps,
                      int64_t eps_count, int by, int64_t* indices, double* values,
                      int64_t capacity, int64_t* count) noexcept nogil:
    return ask(scratch, x, X_FLOAT64, n, eps, eps_count, k, by,
               Room(indices, values, 1, capacity, count), True)


cdef int topk_eps_complex(Scratch* scratch, const void* x, int x_type, int64_t n, int64_t k,
                          const double* eps, int64_t eps_count, int64_t* indices, double* values,
                          int64_t capacity, int64_t* count) noexcept nogil:
    return ask(scratch, x, x_type, n, eps, eps_count, k, BY_MAGNITUDE,
               Room(indices, values, 2, capacity, count), True)


cdef int get_stat(const Scratch* scratch, int which, int64_t* value) noexcept nogil:
    cdef const Worker* worker = <const Worker*>scratch
    if not (worker and worker.answered and usable(value, 8)):
        return BAD_ARGUMENT
    if which == TABLE_ROWS:
        value[0] = worker.query.stats.table_rows
    elif which == MATRIX_ROWS:
        value[0] = worker.query.stats.matrix_rows
    elif which == DENSE:
        value[0] = worker.query.stats.dense != 0
    elif which == CERTIFIED:
        value[0] = worker.query.stats.certified != 0
    else:
        return BAD_ARGUMENT
    return OK


# Building blocks

cdef int check_transform(const void* vector, size_t alignment, int64_t d) noexcept nogil:
    if not usable(vector, alignment):
        return BAD_ARGUMENT
    return BAD_LENGTH if d < 1 or d & (d - 1) else OK


cdef int fwht_f32(float* vector, int64_t d) noexcept nogil:
    cdef int status = check_transform(vector, 4, d)
    if status == OK:
        loops.fwht_f32(vector, vector, NULL, d)
    return status


cdef int fwht_f64(double* vector, int64_t d) noexcept nogil:
    cdef int status = check_transform(vector, 8, d)
    if status == OK:
        loops.fwht_f64(vector, vector, NULL, d)
    return status


cdef int sign_vector(int8_t* signs, int64_t d, int64_t which) noexcept nogil:
    if not 4 <= d <= 1 << _core.MOST_BITS or d & (d - 1) or d % 3 != 1:
        return BAD_LENGTH
    if not signs or not 0 <= which < d // 2:
        return BAD_ARGUMENT
    _core.sign_vector(signs, d, which, 0)
    return OK


cdef int64_t work_size(int64_t count) noexcept nogil:
    cdef int64_t each = sizeof(Entry)
    return max(count, 1) * each if count < INT64_MAX // each else INT64_MAX


cdef int select_largest(const double* keys, int64_t count, int64_t k, int64_t* indices, void* work,
                        int64_t work_bytes) noexcept nogil:
    cdef Entry* entries = <Entry*>work
    cdef int64_t i
    if not (usable(keys, 8) and usable(indices, 8) and usable(work, 8) and 0 <= k <= count):
        return BAD_ARGUMENT
    if work_bytes < work_size(count):
        return TOO_SMALL
    for i in range(count):
        if isnan(keys[i]):
            return NOT_FINITE
        entries[i] = Entry(keys[i], 0, 0, i)
    _core.select(entries, count, k)
    _core.sort(entries, k)
    for i in range(k):
        indices[i] = entries[i].index
    return OK


cdef int median_of_means(const double* samples, int64_t batch_size, int64_t batches, int64_t width,
                         double* result, void* work, int64_t work_bytes) noexcept nogil:
    cdef Entry* means = <Entry*>work
    cdef int64_t column, batch, j
    cdef double mean
    if not (usable(samples, 8) and usable(result, 8) and usable(work, 8)):
        return BAD_ARGUMENT
    if min(batch_size, batches, width) < 1 or <double>batch_size * batches * width > 2.0 ** 60:
        return BAD_ARGUMENT
    if work_bytes < work_size(batches):
        return TOO_SMALL
    for column in range(width):
        for batch in range(batches):
            mean = 0
            for j in range(batch * batch_size, (batch + 1) * batch_size):
                mean += samples[j * width + column] / batch_size  # a sum could overflow
            if not isfinite(mean):
                return NOT_FINITE
            means[batch] = Entry(mean, 0, 0, batch)
        result[column] = _core.median(means, batches)
    return OK
