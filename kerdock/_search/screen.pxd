from libc.stdint cimport int64_t

from kerdock._search.state cimport Query


cdef void screen(Query* query, int64_t count) noexcept nogil
