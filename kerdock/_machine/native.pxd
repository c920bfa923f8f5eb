from libc.stdint cimport int64_t, uint64_t

cdef extern from "_machine/floats.h" nogil:
    uint64_t default_floats "kd_default_floats"()
    void restore_floats "kd_restore_floats"(uint64_t mode)

cdef extern from "_machine/pool.h":
    ctypedef struct Watch "kd_watch":
        pass

ctypedef void (*Task)(void* context, int64_t task, int worker) noexcept nogil

# What is known of whether one array is in memory.
cdef struct Probe:
    int64_t calm_runs  # of rows, since the last that meant waiting for a disk

# A file that is not ours, and how it looked when it was opened.
cdef struct Stamp:
    int descriptor
    int64_t size, modified

cdef void parallel(Task run, void* context, int64_t count, int workers, Watch* watch) noexcept nogil
cdef void watch_signals(Watch* watch) noexcept nogil
cdef bint stopped(Watch* watch) noexcept nogil
cdef bint any_on_disk(Probe* probe, const char** rows, int64_t count, int64_t size) noexcept nogil
cdef void announce(const char* row, int64_t size) noexcept nogil
cdef bint unchanged(const Stamp* stamp) noexcept nogil
cdef void* allocate(size_t size) noexcept nogil
cdef void* reserve(size_t size) noexcept nogil
cdef void unreserve(void* memory, size_t size) noexcept nogil
cdef void* address(array) except? NULL
