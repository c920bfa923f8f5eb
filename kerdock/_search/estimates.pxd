from kerdock._search.state cimport Query


cdef void estimate_all(Query* query) noexcept nogil
cdef void write_estimates(const Query* query, double* out) noexcept nogil
cdef bint compute_largest(Query* query) noexcept nogil
