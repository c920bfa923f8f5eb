from libc.math cimport log, sqrt
from libc.stdint cimport int64_t

from kerdock._search.state cimport Part, Pursuit
from kerdock._search.types cimport Design


cdef void start_pursuit(Pursuit* pursuit) noexcept nogil
cdef void pursue(Pursuit* pursuit, const Design* design, const Part* part, int64_t rows,
                 double step_rows, bint equal) noexcept nogil


cdef inline double quantile(double tails) noexcept nogil:
    """About the z at which a standard normal has probability `tails` beyond -z and z."""
    cdef double u = -2 * log(min(tails, 0.3))
    return sqrt(u - log(u) - 0.45)
