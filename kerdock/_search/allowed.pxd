from libc.stdint cimport int64_t, uint64_t

from kerdock._search.state cimport Masked, RowSets
from kerdock._search.types cimport Index, Where, has


cdef int64_t position_of(const Index* index, int64_t row) noexcept nogil
cdef bint in_bounds(const Index* index, const Where* where) noexcept nogil
cdef void allow_rows(RowSets* sets, const Index* index, const Where* where,
                     Masked* masked) noexcept nogil
cdef void open_rows(RowSets* sets, const Index* index) noexcept nogil
cdef int64_t list_named(RowSets* sets, const Index* index, const Where* where,
                        int64_t* positions) noexcept nogil
cdef int64_t list_open(const RowSets* sets, const Index* index, int64_t* block,
                       int64_t* positions) noexcept nogil
cdef int64_t list_spread(const RowSets* sets, const Index* index, int64_t wanted,
                         int64_t* positions) noexcept nogil


cdef inline bint allows(const RowSets* sets, int64_t position) noexcept nogil:
    return has(sets.allowed, position) & (position >= sets.first)


cdef inline void close_row(RowSets* sets, int64_t position) noexcept nogil:
    sets.open_count -= has(sets.open, position)
    sets.open[position >> 6] &= ~(<uint64_t>1 << (position & 63))
