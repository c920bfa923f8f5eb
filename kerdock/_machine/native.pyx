"""What compiled code needs of the system: threads, memory, and mapped files."""

import os

from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_FillInfo, PyBuffer_Release, PyObject_GetBuffer
from libc.errno cimport errno as last_error
from libc.stdint cimport uintptr_t
from posix.mman cimport (
    MADV_RANDOM, MADV_WILLNEED, MAP_FAILED, MAP_SHARED, PROT_READ, madvise, mmap, munmap
)
from posix.stdlib cimport posix_memalign

cdef extern from "_machine/pool.h" nogil:
    void kd_parallel(Task run, void* context, int64_t count, int workers)
    double kd_now()

cdef extern from * nogil:
    """
    #include <sys/stat.h>
    #ifdef __APPLE__
    #define st_mtim st_mtimespec
    #endif
    static int kd_matches(int descriptor, int64_t size, int64_t modified) {
        struct stat now;
        return !fstat(descriptor, &now) && now.st_size == size &&
               now.st_mtim.tv_sec * (int64_t)1000000000 + now.st_mtim.tv_nsec == modified;
    }
    #ifdef __linux__
    #include <fcntl.h>
    #define kd_write_back(file, at, size) sync_file_range(file, at, size, SYNC_FILE_RANGE_WRITE)
    #else
    #define kd_write_back(file, at, size) ((void)0)
    #endif
    #define kd_touch(address) ((void)*(const volatile char *)(address))
    """
    bint kd_matches(int descriptor, int64_t size, int64_t modified)
    void kd_write_back(int descriptor, int64_t start, int64_t size)
    void kd_touch(const char* address)

cdef uintptr_t PAGE = os.sysconf("SC_PAGE_SIZE")
# Linux cuts each request down to the device's read-ahead window, which may be this small.
cdef uintptr_t REQUEST = 128 * 1024


cdef void parallel(Task run, void* context, int64_t count, int workers) noexcept nogil:
    kd_parallel(run, context, count, workers)


cdef void start_probe(Probe* probe) noexcept nogil:
    probe.started = kd_now()
    probe.touched = probe.checked = probe.satisfied = 0
    probe.calm_runs += 1


cdef bint stalls(Probe* probe, const char* row, int64_t size, bint last) noexcept nogil:
    """Touch a row that is about to be read, and say whether that has meant waiting for a disk.

    Asking the kernel would cost a warm query a system call. The clock costs next to nothing when
    it is read after rows 1, 3, 7, 15 ..., and it decides only how rows are fetched, never which.
    After many runs without a wait, three rows of a run are enough.
    """
    kd_touch(row + size // 2)  # the ends share their pages with other rows
    probe.touched += 1
    if probe.touched <= max(2 * probe.checked, 2 * (probe.calm_runs > 32)) and not last:
        return False
    probe.checked = probe.touched
    if kd_now() - probe.started > 30e-6 + 1.5e-6 * probe.touched:  # a disk takes 80e-6 a row
        probe.calm_runs = 0
    probe.satisfied = probe.calm_runs > 32 and probe.touched >= 3
    return not probe.calm_runs


cdef void announce(const char* row, int64_t size) noexcept nogil:
    """Start reading a mapped row from disk, without waiting for it."""
    cdef uintptr_t start = <uintptr_t>row // PAGE * PAGE, stop = <uintptr_t>row + size
    while start < stop:
        madvise(<void*>start, min(REQUEST, stop - start), MADV_WILLNEED)
        start += REQUEST


cdef bint unchanged(const Stamp* stamp) noexcept nogil:
    return kd_matches(stamp.descriptor, stamp.size, stamp.modified)


cdef void* allocate(size_t size) noexcept nogil:
    """Memory that starts on a cache line, to be released with `free`; NULL if there is none."""
    cdef void* memory = NULL
    return NULL if posix_memalign(&memory, 64, size) else memory


cdef void* address(array) except? NULL:
    """Of a C-ordered array, which the caller must keep alive."""
    cdef Py_buffer buffer
    if array is None:
        return NULL
    PyObject_GetBuffer(array, &buffer, PyBUF_SIMPLE)
    PyBuffer_Release(&buffer)
    return buffer.buf


cdef class Mapping:
    """A whole file as a read-only buffer.

    Python's own mmap keeps a descriptor open, and a store of many shards would run out of them.
    `scattered` turns read-ahead off.
    """

    cdef void* address
    cdef Py_ssize_t size

    def __cinit__(self, int descriptor, Py_ssize_t size, bint scattered):
        cdef void* address = mmap(NULL, size, PROT_READ, MAP_SHARED, descriptor, 0)
        cdef int code = last_error
        if address == MAP_FAILED:
            raise OSError(code, os.strerror(code))
        self.address, self.size = address, size
        if scattered:
            madvise(address, size, MADV_RANDOM)

    def __getbuffer__(self, Py_buffer* view, int flags):
        PyBuffer_FillInfo(view, self, self.address, self.size, True, flags)

    def __dealloc__(self):
        if self.address:
            munmap(self.address, self.size)


def prefetch(uintptr_t start, int64_t size):
    """Start reading the pages at this address, if they are mapped from a file."""
    announce(<const char*>start, size)


def start_sync(int descriptor, int64_t start, int64_t size):
    """On Linux, send this part of a file to the disk. A hint: `sync` reports any failure."""
    with nogil:
        kd_write_back(descriptor, start, size)
