from kerdock._search.state cimport Operand, Target
from kerdock._search.types cimport Index, Request, Status

# The table takes a vector without its low-rank part, and the bit table takes it whole.
cdef enum Reader:
    TABLE
    BIT_TABLE

cdef Status load_x(Operand* x, const Index* index, const Request* request) noexcept nogil
cdef void aim_at_x(Target* target, const Index* index, Operand* x, Reader reader) noexcept nogil
cdef void aim_at_remainder(Target* target, const Index* index, double** remainder, const Operand* x,
                           Reader reader) noexcept nogil
cdef bint in_range(const Target* target, const Index* index, int parts) noexcept nogil
