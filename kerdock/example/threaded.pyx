# cython: language_level=3, boundscheck=False, wraparound=False
"""An example of kerdock's Cython API: threads that share a handle and query without the GIL."""

from libc.stdint cimport int64_t

from kerdock cimport capi

from concurrent.futures import ThreadPoolExecutor

import numpy as np


def apply(sketch, X, double eps, int64_t capacity, int threads):
    """(counts, indices, values) of the entries that reach `eps`, for each row of X.

    A row of `indices` and `values` holds the first `capacity` hits, and then -1 and 0. `counts`
    has the number of all hits, so it shows where some were left out.
    """
    X = np.ascontiguousarray(X, np.float32)
    counts = np.zeros(len(X), np.int64)
    indices = np.full((len(X), capacity), -1, np.int64)
    values = np.zeros((len(X), capacity))
    cdef capi.Handle* handle = capi.acquire(sketch)

    def work(first):
        rows = slice(first, None, threads)
        apply_rows(handle, X[rows], eps, counts[rows], indices[rows], values[rows])

    try:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(work, range(threads)))
    finally:
        capi.release(handle)
    return counts, indices, values


cdef apply_rows(capi.Handle* handle, const float[:, :] X, double eps, int64_t[:] counts,
                int64_t[:, :] indices, double[:, :] values):
    """One thread's share. Within a row, each array is contiguous."""
    cdef capi.Scratch* scratch
    cdef int64_t i = 0
    cdef int status
    with nogil:
        status = capi.new_scratch(handle, &scratch)
        while status == capi.OK and i < X.shape[0]:
            status = capi.apply_f32(
                scratch, &X[i, 0], X.shape[1], &eps, 1, capi.BY_MAGNITUDE,
                &indices[i, 0], &values[i, 0], indices.shape[1], &counts[i],
            )
            if status == capi.TOO_SMALL:
                status = capi.OK
            i += 1
        capi.free_scratch(scratch)
    if status != capi.OK:
        raise ValueError(capi.message(status).decode())
