from kerdock._search.state cimport Query
from kerdock._search.types cimport Estimator, Index, Status


cdef Status open_query(Query* query, const Index* index) noexcept nogil
cdef size_t lay_out_scratch(Query* query, char* memory) noexcept nogil
cdef size_t touched_bytes(const Query* query) noexcept nogil
cdef Status set_estimator(Query* query, const Estimator* estimator) noexcept nogil
cdef void close_query(Query* query) noexcept nogil
