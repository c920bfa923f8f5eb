from libc.stdint cimport int64_t

from kerdock._search.types cimport Estimator, Index, Query, Request, Status


cdef Status open_query(Query* query, const Index* index) noexcept nogil
cdef Status set_estimator(Query* query, const Estimator* estimator) noexcept nogil
cdef void close_query(Query* query) noexcept nogil
cdef Status run(Query* query, const Request* request) noexcept nogil
cdef Status estimate(Query* query, const Request* request, double* out) noexcept nogil
cdef Status products(Query* query, const Request* request, const int64_t* rows,
                     int64_t count) noexcept nogil
cdef void copy_hits(const Query* query, int64_t count, int64_t* indices, void* values,
                    bint doubles) noexcept nogil
