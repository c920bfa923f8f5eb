"""The floating-point mode, for code that computes with NumPy."""

from collections.abc import Iterator
from contextlib import contextmanager

from . import native


@contextmanager
def default_floats() -> Iterator[None]:
    """Within this context or decorated function, subnormals count and rounding is to nearest."""
    mode = native.enter_default_floats()
    try:
        yield
    finally:
        native.leave_default_floats(mode)
