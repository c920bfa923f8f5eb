from libc.stdint cimport int64_t

from kerdock._search.types cimport Index, Query, Shard


cdef const Shard* shard_of(const Index* index, int64_t row) noexcept nogil
cdef void sum_picks(Query* query) noexcept nogil
cdef void count_votes(Query* query) noexcept nogil
cdef void look(Query* query, double sigmas, bint bare, bint magnitude) noexcept nogil
cdef float score_of(const Query* query, double key) noexcept nogil
cdef int64_t count_candidates(const Query* query, float cut) noexcept nogil
cdef int64_t gather(Query* query, float cut, bint magnitude=*) noexcept nogil
cdef void compute(Query* query, int64_t count) noexcept nogil
cdef void compute_all(Query* query) noexcept nogil
cdef int64_t best_candidates(Query* query, int64_t count, float floor) noexcept nogil
