from cython cimport floating
from libc.stdint cimport int8_t, int64_t, uint64_t

from kerdock._loops cimport Kind
from kerdock._types cimport Design, Entry, Query


cdef class DesignView:
    cdef Design design
    cdef object arrays


cdef void sign_vector(int8_t* out, int64_t d, int64_t basis, int64_t walsh) noexcept nogil
cdef void rotate(const Design* design, floating* out, const floating* vector) noexcept nogil
cdef double normalise(double* out, Kind kind, const char* row, int64_t n) noexcept nogil
cdef double split(const Design* design, double* vector, double* coefficients) noexcept nogil
cdef void select(Entry* entries, int64_t count, int64_t k) noexcept nogil
cdef void sort(Entry* entries, int64_t count) noexcept nogil
cdef double median(Entry* entries, int64_t count) noexcept nogil
cdef int64_t best_candidates(Query* query, int64_t count, float floor) noexcept nogil
cdef void median_of_means(Query* query) noexcept nogil


cdef inline uint64_t next_random(uint64_t* state) noexcept nogil:
    """SplitMix64."""
    state[0] += 0x9E3779B97F4A7C15ULL
    cdef uint64_t bits = state[0]
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9ULL
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBULL
    return bits ^ (bits >> 31)
