"""A design as the compiled code sees it, and the first steps that rows and queries share."""

from libc.math cimport NAN, frexp, isfinite, ldexp, sqrt
from libc.stdint cimport int8_t, int32_t
from libc.string cimport memset

from kerdock._core cimport Bases, basis_signs
from kerdock._machine.loops cimport FLOAT32, inner_f64, kind_named, loops
from kerdock._machine.native cimport address
from kerdock._search.types cimport Metric

import math

import numpy as np

cdef enum:
    RUN = 32  # rows of the uniform rotation in one call of a dot product


cdef class DesignView:
    def __cinit__(self, design):
        geometry, arrays = design.geometry, design.arrays
        cdef Design* view = &self.design
        cdef int64_t b
        view.n, view.d, view.rank = geometry.n, geometry.d, geometry.rank
        view.bases = Bases(geometry.d, geometry.basis_count, <int32_t*>address(arrays["bases"]),
                           <int8_t*>address(arrays.get("rotation")), geometry.rounds)
        view.is_complex, view.screen_bytes = geometry.complex, geometry.screen_bytes
        view.inner, view.uniform = geometry.inner, <float*>address(arrays.get("uniform"))
        mean = design.mean
        view.metric, view.mean = <Metric><int>geometry.metric_number, <double*>address(mean)
        view.mean_length = math.hypot(*mean.tolist()) if "mean" in arrays else 0
        view.least_miss_rate = geometry.least_miss_rate
        view.profile = design.profile or design.default_profile()
        view.table_kind, view.low_kind = kind_named(geometry.dtype), kind_named(geometry.low_dtype)
        view.quantised, view.step = geometry.quantised, design.step
        view.dither = <float*>address(arrays.get("dither"))
        view.dither_period = geometry.dither_period
        if view.rank:
            view.directions = <float*>address(arrays["directions"])
            view.centre = <double*>address(arrays["low_scale"])
            view.reach = view.centre + view.rank
        view.pursuit_bases = geometry.pursuit_bases
        signs = np.empty((view.pursuit_bases, view.d), np.int8)
        view.signs = <int8_t*>address(signs)
        for b in range(view.pursuit_bases):
            basis_signs(&view.bases, <int8_t*>view.signs + b * view.d, b, 0)
        self.arrays = (design, signs, mean)


cdef double normalise(double* out, Kind kind, const char* row, int64_t n) noexcept nogil:
    """Write row / scale, where no square overflows or vanishes, and return that power of two.

    Returns NaN if the row is not finite.
    """
    cdef int exponent
    cdef int64_t i
    memset(out, 0, n * sizeof(double))
    loops.add_row(out, kind, row, n, 1)
    cdef double peak = loops.peak_f64(out, n), factor
    if not isfinite(peak):
        return NAN
    frexp(peak, &exponent)
    if -20 < exponent < 20:
        return 1
    factor = ldexp(1, -max(-1000, min(exponent, 1000)))
    for i in range(n):
        out[i] *= factor
    return 1 / factor


cdef double split(const Design* design, double* vector, double* coefficients) noexcept nogil:
    """Move a vector's low-rank part into `coefficients`; return the norm of what stays."""
    cdef const char* directions[4]  # the dot product takes this many side by side
    cdef int64_t first, count, j
    for first in range(0, design.rank, 4):
        count = min(4, design.rank - first)
        for j in range(count):
            directions[j] = <const char*>(design.directions + (first + j) * design.n)
        loops.dot_f64(coefficients + first, 4, FLOAT32, directions, count,
                      <const double**>&vector, 1, design.n)
        if count == 4:
            loops.subtract_four(vector, <const float*>directions[0], design.n, coefficients + first)
        for j in range(count % 4):
            loops.add_row(vector, FLOAT32, directions[j], design.n, -coefficients[first + j])
    return sqrt(inner_f64(vector, vector, design.n))


cdef void rotate_uniformly(const Design* design, double* out, int64_t stride, Kind kind,
                           const void** vectors, int64_t count) noexcept nogil:
    """Rotate some FLOAT32 or FLOAT64 vectors. Their results lie `stride` apart."""
    cdef const char* rows[RUN]
    cdef int64_t n = design.n, first = 0, size, j
    while first < design.inner:
        size = min(<int64_t>RUN, design.inner - first)
        for j in range(size):
            rows[j] = <const char*>(design.uniform + (first + j) * n)
        if kind == FLOAT32:
            loops.dot_f32(out, stride, FLOAT32, rows, size, <const float**>vectors, count, n)
        else:
            loops.dot_f64(out, stride, FLOAT32, rows, size, <const double**>vectors, count, n)
        first, out = first + size, out + size


cdef void mix(const Design* design, float* vector) noexcept nogil:
    """The screen's rotation, which evens out a vector's n entries without padding them.

    It transforms the first entries, as many as a power of 2 allows, and then the last.
    """
    cdef int64_t length = design.d, turn
    cdef float* run
    while length > design.n:
        length //= 2
    for turn in range(1 + (length < design.n)):
        run = vector + turn * (design.n - length)
        loops.fwht_f32(run, run, design.bases.rotation + turn * design.d, length)
        loops.scale_f32(run, run, length, 1 / sqrt(length))
