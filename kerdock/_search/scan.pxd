from kerdock._machine.loops cimport Picks
from kerdock._search.state cimport Query
from kerdock._search.types cimport Index

cdef enum Table:
    CODES
    BITS

cdef size_t lane_bytes(const Index* index) noexcept nogil
cdef void look(Query* query) noexcept nogil
cdef void look_together(Query** queries, int count) noexcept nogil
cdef void add_picks(Query* query, Table table, const Picks* picks, double factor,
                    float* total) noexcept nogil
cdef void turn_into_estimates(Query* query) noexcept nogil
