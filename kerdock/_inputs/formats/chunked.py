"""HDF5 files, which include MATLAB's from version 7.3 on, and zarr folders."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..tiles import SlicedSource, Source
from . import sparse
from .common import (
    Layout,
    Request,
    Shape,
    array_source,
    choose,
    damage,
    library,
    map_file,
    require_matrix,
)

_MATLAB_NUMBERS = (b"double", b"single", b"logical", b"int", b"uint")


class _Dataset:
    """A library's array, with our errors, and with pairs of parts as complex numbers."""

    def __init__(self, array: Any, name: str, what: str) -> None:
        self._array, self._name, self._what = array, name, what
        with damage(name, what):
            self.shape, self.dtype = tuple(array.shape), np.dtype(array.dtype)
        self._paired = self.dtype.names == ("real", "imag")
        if self._paired:
            self.dtype = np.result_type(self.dtype[0], np.complex64)

    @property
    def chunks(self) -> Any:
        return self._array.chunks

    def __getitem__(self, place: Any) -> NDArray[Any]:
        with damage(self._name, self._what):
            block = np.asarray(self._array[place])
        if not self._paired:
            return block
        joined = np.empty(block.shape, self.dtype)
        joined.real, joined.imag = block["real"], block["imag"]
        return joined


class _Row:
    """A 1-D array as a matrix."""

    def __init__(self, vector: _Dataset) -> None:
        self._vector, self.shape, self.dtype = vector, (1, *vector.shape), vector.dtype

    def __getitem__(self, place: slice | tuple[slice, slice]) -> NDArray[Any]:
        return self._vector[place[1] if isinstance(place, tuple) else slice(None)][None]


def _source(dataset: _Dataset, name: str) -> Source:
    require_matrix(dataset.shape, name)
    if not dataset.shape:
        return array_source(dataset[()], name)
    source = SlicedSource(dataset if len(dataset.shape) == 2 else _Row(dataset), name)
    source.vector, source.direct = len(dataset.shape) < 2, True
    return source


def _is_numbers(dtype: Any) -> bool:
    return dtype.kind in "biufc" or dtype.names == ("real", "imag")


def _find(request: Request, what: str, get: Callable[[str], Any], shapes: Callable[[], Any]) -> Any:
    """Listing a file takes long, so it is done only when `get` finds no array for the key."""
    with damage(request.name, what):
        found = get(request.key) if request.key else None
        listed = shapes() if found is None else None
    if listed is None:
        return found
    key = choose(listed, request.key, request.name)
    with damage(request.name, what):
        return get(key)


def open_hdf5(request: Request) -> Source:
    h5py, name, what = library("h5py", "hdf5", request.name), request.name, "HDF5 file"
    with open(request.path, "rb") as stream:
        matlab = stream.read(6) == b"MATLAB"
    with damage(name, what):
        file = h5py.File(request.path, "r", locking="best-effort")

    def shape_of(item: Any) -> Shape | None:
        if matlab and not item.attrs.get("MATLAB_class", b"").startswith(_MATLAB_NUMBERS):
            return None
        if matlab and "MATLAB_sparse" in item.attrs:
            return int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
        if not isinstance(item, h5py.Dataset) or item.shape is None or not _is_numbers(item.dtype):
            return None
        if matlab and item.attrs.get("MATLAB_empty"):  # what it holds is its size
            return 0, 0
        return tuple(item.shape[::-1] if matlab else item.shape)

    def get(key: str) -> Any:
        item = file.get(key)
        return None if item is None or (shape := shape_of(item)) is None else (item, shape)

    def shapes() -> dict[str, Shape]:
        keys: list[str] = []
        file.visit(keys.append)
        found = ((key, get(key)) for key in keys if not (matlab and key.startswith("#")))
        return {key: pair[1] for key, pair in found if pair}

    item, shape = _find(request, what, get, shapes)
    require_matrix(shape, name)
    if 0 in shape:
        return array_source(np.empty(shape), name)
    if not isinstance(item, h5py.Dataset):
        with damage(name, what):
            parts = [item.get(part, np.empty(0)) for part in ("jc", "ir", "data")]
        pointers, rows, values = (_Dataset(part, name, what) for part in parts)
        entries = sparse.swapped(sparse.compressed(pointers, rows, values, shape[1], name))
        return sparse.EntrySource(shape, values.dtype, name, entries)
    with damage(name, what):
        # The type in the file may be one that the library converts, such as a 12-bit integer.
        plain = item.dtype.kind in "iufc" and item.id.get_type() == h5py.h5t.py_create(item.dtype)
        offset = item.id.get_offset() if plain and item.id.get_storage_size() else None
        path = item.file.filename  # a link may lead to another file
    if offset is None:
        source = _source(_Dataset(item, name, what), name)
    else:
        array = Layout(item.shape, np.dtype(item.dtype.str), offset).within(map_file(path), name)
        source = array_source(array, name, direct=True)
    return source.transposed() if matlab and not source.vector else source


def open_zarr(request: Request) -> Source:
    zarr, name, what = library("zarr", "zarr", request.name), request.name, "zarr folder"
    with damage(name, what):
        root = zarr.open(zarr.storage.LocalStore(request.path, read_only=True), mode="r")
    if isinstance(root, zarr.Array):
        request.require_no_key()
        return _source(_Dataset(root, name, what), name)

    def get(key: str) -> Any:
        item = root.get(key)
        return item if isinstance(item, zarr.Array) else None

    def shapes() -> dict[str, Shape]:
        arrays = (pair for pair in root.members(max_depth=None) if isinstance(pair[1], zarr.Array))
        return {key: array.shape for key, array in arrays if _is_numbers(array.dtype)}

    return _source(_Dataset(_find(request, what, get, shapes), name, what), name)
