from kerdock._core cimport DesignView
from kerdock._types cimport Index, Shard, Span


cdef class Engine:
    cdef Index index
    cdef Shard* shards
    cdef Span* spans
    cdef DesignView view
    cdef object contents, value_type
    cdef list idle
    cdef int cores

    cdef void fill_shard(self, Shard* shard, source) except *
    cdef void summarise(self) except *
    cdef object checkout(self, tuple estimator, int workers)
