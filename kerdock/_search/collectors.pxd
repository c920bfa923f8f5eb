from kerdock._search.state cimport Collector
from kerdock._search.types cimport Index, Request, Status


cdef Status start_collector(Collector* collector, const Index* index,
                            const Request* request) noexcept nogil
