"""Picks the reader for a matrix, whatever holds it."""

import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._numbers import as_array, is_frame, is_sparse, is_tensor
from .files import open_matrix
from .reading import FileMatrix
from .tiles import ArraySource, SlicedSource, Source, SparseSource


class _Converted:
    """Row slices, each converted on its own. The first gives the type and the width."""

    def __init__(self, rows: Any, count: int, name: str) -> None:
        self._rows, self._name = rows, name
        first = self[:1]
        self.shape, self.dtype = (count, *first.shape[1:]), first.dtype

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        return as_array(self._rows[rows], self._name)


def as_source(A: Any, name: str = "A", vector: bool = False) -> Source:
    """Any matrix, or the path of one, ready to be read in tiles. NaN and infinity pass.

    With `vector`, a 1-D array in a file is taken as one row.
    """
    if isinstance(A, Source):
        return A
    if isinstance(A, str | os.PathLike):
        return open_matrix(A, vector=vector)
    if isinstance(A, FileMatrix):
        if not vector:
            A._source.require_matrix()
        return A._source
    if is_frame(A):
        return SlicedSource(_Converted(A.iloc, len(A), name), name)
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
        column = len(A.shape) == 1 and isinstance(A.shape[0], int)  # its cells may be vectors
        return SlicedSource(_Converted(A, A.shape[0], name) if column else A, name)
    return ArraySource(as_array(A, name), name)
