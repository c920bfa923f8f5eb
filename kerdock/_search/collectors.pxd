from libc.stdint cimport int64_t

from kerdock._search.state cimport Collector
from kerdock._search.types cimport Index, Request, Status


cdef Status start_collector(Collector* collector, const Index* index,
                            const Request* request) noexcept nogil
cdef void start_top(Collector* collector, int64_t k) noexcept nogil
