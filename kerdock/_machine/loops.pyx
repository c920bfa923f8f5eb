"""Chooses the instruction set whose loops every other module calls."""

import os
import zlib

from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer

cdef extern from "_machine/simd/loops.h":
    int kd_available_loops(const Loops** out)

cdef const Loops* tables[4]
cdef int table_count = kd_available_loops(tables)

# In the order of kd_kind.
cdef tuple KIND_NAMES = (
    "float16", "bfloat16", "float32", "float64", "int8", "uint8", "int16", "uint16",
    "int32", "uint32", "int64", "uint64", "int4",
)
cdef dict PARTS_OF = {"complex64": "float32", "complex128": "float64"}


cdef Kind kind_named(str name) except *:
    """A complex type has the kind of its parts."""
    return <Kind><int>KIND_NAMES.index(PARTS_OF.get(name, name))


def available():
    """The instruction sets that this processor can run, best first."""
    return [tables[i].name.decode() for i in range(table_count)]


def active():
    return loops.name.decode()


def use(str name):
    global loops
    if name not in available():
        raise ValueError(
            f"KERDOCK_ISA is {name!r}, but this processor runs only {', '.join(available())}"
        )
    loops = tables[<int>available().index(name)]


def crc32(data, uint32_t crc):
    """As `zlib.crc32`, which alone would take longer over A than all the transforms of a build."""
    cdef uint64_t folded[FOLDED]
    cdef Py_buffer buffer
    PyObject_GetBuffer(data, &buffer, PyBUF_SIMPLE)
    cdef const char* message = <const char*>buffer.buf
    try:
        if buffer.len < 16 * FOLDED:
            return zlib.crc32(data, crc)
        with nogil:
            loops.fold(folded, message, buffer.len // 8, crc)
        rest = (<char*>folded)[:8 * FOLDED] + message[buffer.len // 8 * 8:buffer.len]
        return zlib.crc32(rest, 0xFFFFFFFF)
    finally:
        PyBuffer_Release(&buffer)


use(os.environ.get("KERDOCK_ISA", "").lower() or available()[0])
