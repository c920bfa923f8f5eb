from libc.stdint cimport int64_t

from kerdock._search.design cimport DesignView
from kerdock._search.types cimport Index, Request, Shard


cdef class Engine:
    cdef Index index
    cdef Shard* shards
    cdef DesignView view
    cdef object contents, value_type
    cdef list idle
    cdef int cores

    cdef void fill_shard(self, Shard* shard, source) except *
    cdef void summarise(self) except *
    cdef object checkout(self, tuple estimator, int workers)
    cdef Request request_for(self, eps, int64_t k, bint by_value, double* threshold) except *
