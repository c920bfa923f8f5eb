from libc.stdint cimport int16_t, int64_t

from kerdock._machine.loops cimport TILE, Bounds, Filter, Picks
from kerdock._search.state cimport Query
from kerdock._search.types cimport Index, Shard

cdef enum:
    WIDE = 4 * TILE
    PASSING_SHIFT = 7  # if over one row in 128 passes a filter, bounds cost less than the screen
    MOST_PASSING = WIDE >> PASSING_SHIFT

cdef enum Table:
    CODES
    BITS

# Some columns of one shard's table, and the buffers of the thread that has them.
cdef struct Tile:
    const Shard* shard
    int64_t offset, width
    int16_t* words[2]
    float* sum[2]
    float* low[2]
    double* eps

ctypedef void (*TileTask)(const void* context, const Tile* tile) noexcept nogil

cdef size_t lane_bytes(const Index* index) noexcept nogil
cdef void each_tile(const Query* query, TileTask task, const void* context, double cost,
                    bint wide, int64_t first) noexcept nogil
cdef void bound_tile(const Query* query, const Tile* tile, const Bounds* bounds,
                     const Picks* then) noexcept nogil
cdef void filter_tile(Filter* filters, int64_t count, const Tile* tile, int64_t copied_rows,
                      char* copies) noexcept nogil
cdef void close_blocks(float* peaks, int64_t count) noexcept nogil
cdef double start_look(Query* query) noexcept nogil
cdef void look(Query* query) noexcept nogil
cdef void add_picks(Query* query, Table table, const Picks* picks, double factor,
                    float* total) noexcept nogil
cdef void turn_into_estimates(Query* query) noexcept nogil
