from kerdock._search.types cimport Query


cdef void greedy(Query* query) noexcept nogil
cdef bint in_range(const Query* query) noexcept nogil
