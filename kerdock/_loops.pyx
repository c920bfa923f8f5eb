"""Chooses the instruction set whose loops every other module calls."""

import os

cdef extern from "_simd/loops.h":
    int kd_available_loops(const Loops** out)

cdef const Loops* tables[4]
cdef int table_count = kd_available_loops(tables)

# In the order of kd_kind.
cdef tuple KIND_NAMES = (
    "float16", "bfloat16", "float32", "float64", "int8", "uint8", "int16", "uint16",
    "int32", "uint32", "int64", "uint64", "int4",
)


cdef Kind kind_named(str name) except *:
    return <Kind><int>KIND_NAMES.index(name)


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


use(os.environ.get("KERDOCK_ISA", "").lower() or available()[0])
