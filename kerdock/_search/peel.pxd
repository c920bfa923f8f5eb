from libc.stdint cimport int64_t

from kerdock._search.types cimport Query


cdef void peel(Query* query, int64_t rows, bint thorough) noexcept nogil
cdef void subtract(Query* query) noexcept nogil
cdef void certify(Query* query) noexcept nogil
