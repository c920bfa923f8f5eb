from libc.stdint cimport int64_t

from kerdock._core cimport Entry
from kerdock._machine.loops cimport Kind
from kerdock._search.state cimport Query
from kerdock._search.types cimport Index

cdef void multiply(double* out, int64_t stride, const Index* index, Kind kind, const char** rows,
                   int64_t count, const void** xs, int64_t vectors) noexcept nogil
cdef int add_vectors(const void** xs, const Query* query) noexcept nogil
cdef void offer(Query* query, const int64_t* positions, const double* products, int64_t stride,
                int64_t count) noexcept nogil
cdef bint multiply_listed(Query* query, int64_t count) noexcept nogil
cdef void compute(Query* query, int64_t count) noexcept nogil
cdef void compute_entries(Query* query, const Entry* entries, int64_t count) noexcept nogil
