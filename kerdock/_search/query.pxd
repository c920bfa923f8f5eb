from libc.stdint cimport int64_t

from kerdock._machine.native cimport Watch
from kerdock._search.state cimport Query
from kerdock._search.types cimport Request


cdef void answer(Query** queries, const Request* requests, int count, Watch* watch) noexcept nogil
cdef void estimate(Query* query, const Request* request, double* out, Watch* watch) noexcept nogil
cdef void copy_hits(const Query* query, int64_t count, int64_t* indices, void* values, int parts,
                    bint doubles) noexcept nogil
