from libc.stdint cimport int64_t

from kerdock._search.state cimport Part, Pursuit
from kerdock._search.types cimport Design


cdef void start_pursuit(Pursuit* pursuit) noexcept nogil
cdef void pursue(Pursuit* pursuit, const Design* design, const Part* part, int64_t rows,
                 double step_rows) noexcept nogil
cdef double expected_variance(const Design* design, double rows, double step_rows) noexcept nogil
cdef double quantile(double tails) noexcept nogil
