"""The processor and the operating system.

`loops` holds the innermost loops, with one C file in simd/ for each instruction set. `system` holds
every call that differs between systems, and a pool of threads that survives `fork`.
"""

from . import loops, system

__all__ = ["loops", "system"]
