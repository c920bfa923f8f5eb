from libc.stdint cimport int64_t

from kerdock._machine.loops cimport Picks
from kerdock._search.state cimport Pursuit, Query
from kerdock._search.types cimport Design

cdef int64_t fitting(const Picks* picks) noexcept nogil
cdef double code_shift(const Design* design, const Picks* picks) noexcept nogil
cdef (double, double) weigh_directions(Query* query, int p) noexcept nogil
cdef double table_part_needed(const Query* query, double least) noexcept nogil
cdef void weigh(Query* query, double share) noexcept nogil


cdef inline Picks new_picks(const Pursuit* pursuit) noexcept nogil:
    """The picks whose sum an earlier look has not kept."""
    cdef int64_t first = pursuit.summed
    return Picks(pursuit.rows + first, pursuit.weights + first, pursuit.picked - first, NULL)
