from libc.stdint cimport int64_t

from kerdock._search.types cimport Index, Query


cdef void decompose(Query* query, bint whole) noexcept nogil
cdef void pursue(Query* query, int64_t rows) noexcept nogil
cdef double expected_variance(const Index* index, double rows) noexcept nogil
cdef double quantile(double tails) noexcept nogil
