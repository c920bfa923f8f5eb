"""The processor and the operating system.

`loops` holds the innermost loops, with one C file in simd/ for each instruction set. `native` gives
compiled code its threads and memory. `system` holds every call that differs between systems, and
`cgroups` reads a container's limits for it.
"""

from . import loops, system

__all__ = ["loops", "system"]
