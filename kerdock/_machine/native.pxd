from libc.stdint cimport int64_t

ctypedef void (*Task)(void* context, int64_t task, int worker) noexcept nogil

# Watches runs of rows for a wait on the disk.
cdef struct Probe:
    double started
    int64_t touched, checked
    int64_t calm_runs
    bint satisfied  # the rest of this run need not be touched

# A file that is not ours, and how it looked when it was opened.
cdef struct Stamp:
    int descriptor
    int64_t size, modified

cdef void parallel(Task run, void* context, int64_t count, int workers) noexcept nogil
cdef void start_probe(Probe* probe) noexcept nogil
cdef bint stalls(Probe* probe, const char* row, int64_t size, bint last) noexcept nogil
cdef void announce(const char* row, int64_t size) noexcept nogil
cdef bint unchanged(const Stamp* stamp) noexcept nogil
cdef void* allocate(size_t size) noexcept nogil
cdef void* address(array) except? NULL
