from libc.stdint cimport int64_t

from kerdock._types cimport Query


cdef double peel(Query* query, int64_t rows) noexcept nogil
cdef void certify(Query* query) noexcept nogil
