from kerdock._search.state cimport Query


cdef bint peel(Query* query) noexcept nogil
cdef void certify(Query* query) noexcept nogil
