from kerdock._search.state cimport Query


cdef void search_together(Query** queries, int count) noexcept nogil
