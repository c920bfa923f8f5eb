from libc.stdint cimport int64_t

from kerdock._search.state cimport Query

cdef enum:
    RUN = 64  # the blocks that one call of `reach` takes

cdef double count_reaching(const Query* query, float cut) noexcept nogil
cdef float floor_of_largest(const float* values, int64_t size, int64_t count,
                            double step) noexcept nogil
cdef float cut_of(const Query* query) noexcept nogil
cdef void resolve_listed(Query* query, int64_t count) noexcept nogil
cdef int64_t resolve(Query* query, float floor) noexcept nogil
cdef int64_t resolve_best(Query* query, double count) noexcept nogil
cdef double count_survivors(Query* query, double candidates) noexcept nogil
cdef void compute_open(Query* query) noexcept nogil
