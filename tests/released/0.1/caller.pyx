# cython: language_level=3
"""A user's module, for the capi.pxd of version 0.1. Importing it checks each signature in use."""

from libc.stdint cimport int8_t, int64_t

from kerdock cimport capi


def ask(sketch, x):
    """The index and value of the one large entry, from each of the four queries."""
    cdef float narrow[64]
    cdef double wide[64]
    cdef double eps = 0.7, value
    cdef int64_t m, n, index, count, rows
    cdef capi.Scratch* scratch
    cdef capi.Handle* handle = capi.acquire(sketch)
    narrow, wide, answers = x, x, []
    assert capi.get_shape(handle, &m, &n) == capi.OK and (m, n) == sketch.shape
    assert capi.new_scratch(handle, &scratch) == capi.OK
    assert capi.use_workers(scratch, 2) == capi.use_greedy(scratch, 1e-7) == capi.OK
    assert not capi.apply_f32(scratch, narrow, n, &eps, 1, capi.BY_VALUE, &index, &value, 1, &count)
    answers.append((index, value))
    assert not capi.apply_f64(scratch, wide, n, &eps, 1, capi.BY_VALUE, &index, &value, 1, &count)
    answers.append((index, value))
    assert not capi.topk_f32(scratch, narrow, n, 1, capi.BY_MAGNITUDE, &index, &value, 1, &count)
    answers.append((index, value))
    assert not capi.use_median_of_means(scratch, 1, 500, 3, 10, 0)
    assert not capi.topk_f64(scratch, wide, n, 1, capi.BY_MAGNITUDE, &index, &value, 1, &count)
    answers.append((index, value))
    assert not capi.get_stat(scratch, capi.MATRIX_ROWS, &rows) and rows == 10
    assert capi.topk_f64(scratch, wide, 3, 1, 0, &index, &value, 1, &count) == capi.BAD_LENGTH
    assert capi.message(capi.OK) == b"success"
    capi.free_scratch(scratch)
    capi.release(handle)
    return answers


def blocks():
    cdef float narrow[4]
    cdef double wide[4]
    cdef double work[64]
    cdef double median
    cdef int8_t signs[4]
    cdef int64_t largest
    narrow, wide = [1, 2, 3, 4], [1, 2, 3, 4]
    assert capi.work_size(4) <= 512
    assert not capi.select_largest(wide, 4, 1, &largest, work, 512)
    assert not capi.median_of_means(wide, 1, 4, 1, &median, work, 512)
    assert not (capi.fwht_f32(narrow, 4) or capi.fwht_f64(wide, 4) or capi.sign_vector(signs, 4, 0))
    return largest, median, narrow, wide, [signs[i] for i in range(4)]
