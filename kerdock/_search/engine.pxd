from libc.stdint cimport int64_t

from kerdock._search.index cimport IndexView
from kerdock._search.state cimport REASONS, Query
from kerdock._search.types cimport Index, Request


cdef class Engine:
    cdef IndexView view
    cdef const Index* index
    cdef object __weakref__
    cdef list idle
    cdef int cores
    cdef int64_t counts[REASONS]  # of the queries that have been answered
    cdef readonly int64_t answered, fallbacks
    cdef readonly int64_t shared  # the queries that have shared a look
    cdef public int64_t forced_look  # as in a request
    cdef readonly double unvouched_rate  # the last miss rate that the rotation is not known to keep

    cdef object checkout(self, tuple estimator, int workers)
    cdef Request request_for(self, eps, k, bint by_value, double* threshold) except *
    cdef tuple ask(self, x, eps, k, bint by_value, tuple estimator, int workers, where,
                   dict details)
    cdef void count_answer(self, const Query* query) except *
    cdef tuple hits_of(self, Query** queries, int64_t count)
    cdef tuple answer_of(self, Query* query)
