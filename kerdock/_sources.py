"""The way in for every matrix and vector. The rest of the package imports readers from here.

`_numbers` settles types, `_tiles` reads containers, and `_files` and `_text` read files.
"""

import os
from typing import Any

import numpy as np

from ._files import open_matrix
from ._numbers import KINDS, as_array, as_floats, is_sparse, is_tensor
from ._tiles import ArraySource, SlicedSource, Source, SparseSource

__all__ = ["KINDS", "Source", "as_floats", "as_source", "open_matrix"]


def as_source(A: Any, name: str = "A") -> Source:
    """Any matrix, or the path of one, ready to be read in tiles. NaN and infinity pass."""
    if isinstance(A, Source):
        return A
    if isinstance(A, str | os.PathLike):
        return open_matrix(A)
    if is_sparse(A):
        return SparseSource(A, name)
    if is_tensor(A):
        if str(A.layout) != "torch.strided":
            raise TypeError(f"{name} is a {A.layout} tensor; convert it to scipy.sparse first")
        # NumPy can view a tensor, unless it is of 8-bit floats, which must be converted.
        sliced = A.element_size() == 1 and A.is_floating_point()
    else:
        sliced = hasattr(A, "shape") and hasattr(A, "__getitem__")
    if sliced and not isinstance(A, np.ndarray | np.generic | memoryview):
        return SlicedSource(A, name)
    return ArraySource(as_array(A, name), name)
