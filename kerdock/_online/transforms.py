"""The two building blocks that are useful by themselves."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._core import MAX_DIMENSION, fwht_in_place
from .._core import sign_vectors as _sign_vectors
from .._numbers import as_floats, checks


def fwht(
    a: ArrayLike, *, axis: int = -1, out: NDArray[Any] | None = None, normalize: bool = False
) -> NDArray[Any]:
    """The Walsh-Hadamard transform along one axis, whose length d is a power of 2.

    This is the product with `scipy.linalg.hadamard(d)`; `normalize` divides it by sqrt(d), which
    makes it its own inverse. The result is float32 for floats of up to 32 bits, else float64.
    `out` must have that type and the shape of `a`, and may be `a` itself.
    """
    if axis == -1 and not normalize and out is a and fwht_in_place(a):
        return a
    values = as_floats(a, "a")
    moved = np.moveaxis(values, axis, -1)
    d = moved.shape[-1]
    if d < 1 or d & (d - 1):
        raise ValueError(f"the transform needs a length that is a power of 2, not {d}")
    if out is not None:
        if not isinstance(out, np.ndarray) or out.dtype != values.dtype:
            raise TypeError(f"out must be a {values.dtype} array, not {getattr(out, 'dtype', out)}")
        if out.shape != values.shape:
            raise ValueError(f"out must have shape {values.shape}, not {out.shape}")
    result = np.array(moved, order="C")
    if not fwht_in_place(result):
        raise TypeError(f"cannot transform an array of {result.dtype!r}")
    if normalize:
        result *= d**-0.5
    if out is None:
        return np.moveaxis(result, -1, axis)
    out[...] = np.moveaxis(result, -1, axis)
    return out


def sign_vectors(d: int, which: ArrayLike | None = None) -> NDArray[np.int8]:
    """The d/2 Kerdock sign vectors of length d, a power of 4, or the rows `which` of that array.

    Each one, times the Walsh functions and over sqrt(d), is an orthonormal basis, and any two of
    these bases are unbiased.
    """
    d = checks.whole(d, "d")
    if not 4 <= d <= MAX_DIMENSION or d != 4 ** (d.bit_length() // 2):
        raise ValueError(f"d must be a power of 4 from 4 to {MAX_DIMENSION}, not {d}")
    rows = np.arange(d // 2) if which is None else np.asarray(which)
    if rows.size and rows.dtype.kind not in "iu":
        raise TypeError(f"which must hold integers, not {rows.dtype}")
    outside = rows[(rows < 0) | (rows >= d // 2)]
    if outside.size:
        raise ValueError(f"which must be from 0 to {d // 2 - 1} for d = {d}, not {outside[0]}")
    return _sign_vectors(d, rows.astype(np.int32).ravel()).reshape(*rows.shape, d)
