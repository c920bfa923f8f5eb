from libc.stdint cimport int64_t, uint64_t

from kerdock._search.state cimport Choice
from kerdock._search.types cimport Index, Where, has


cdef int64_t position_of(const Index* index, int64_t row) noexcept nogil
cdef bint in_bounds(const Index* index, const Where* where) noexcept nogil
cdef void choose(Choice* choice, const Index* index, const Where* where) noexcept nogil
cdef int64_t list_named(Choice* choice, const Index* index, const Where* where,
                        int64_t* positions) noexcept nogil
cdef int64_t list_open(const Choice* choice, const Index* index, int64_t* block,
                       int64_t* positions) noexcept nogil


cdef inline void close_row(Choice* choice, int64_t position) noexcept nogil:
    choice.open_count -= has(choice.open, position)
    choice.open[position >> 6] &= ~(<uint64_t>1 << (position & 63))
