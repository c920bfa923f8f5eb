"""Picks the reader for a matrix, whatever holds it."""

import os
from typing import Any

import numpy as np

from .._numbers import as_array, is_sparse, is_tensor
from .files import open_matrix
from .tiles import ArraySource, SlicedSource, Source, SparseSource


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
