from libc.stdint cimport int64_t

from kerdock._core cimport Entry
from kerdock._search.state cimport Query


cdef void compute(Query* query, int64_t count) noexcept nogil
cdef void compute_entries(Query* query, const Entry* entries, int64_t count) noexcept nogil
cdef void compute_dense(Query** queries, int count) noexcept nogil
