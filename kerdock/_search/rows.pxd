from libc.stdint cimport int64_t

from kerdock._search.state cimport Query


cdef void compute(Query* query, int64_t count) noexcept nogil
cdef void compute_dense(Query** queries, int count) noexcept nogil
