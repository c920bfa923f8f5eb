"""HDF5 files, which include MATLAB's from version 7.3 on and NetCDF's, and zarr folders."""

import os
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..doubts import require_no_scale
from ..request import Request, Shape, choose
from ..tiles import SlicedSource, Source
from . import sparse
from .common import Layout, array_source, damage, library, map_file, require_matrix
from .packing import CheckedSource, Packing, unknown_scales

_MATLAB_NUMBERS = (b"double", b"single", b"logical", b"int", b"uint")


class _Dataset:
    """The values of a library's array, with our errors. Pairs of parts are complex numbers."""

    def __init__(self, array: Any, name: str, what: str, fill: Any = None) -> None:
        self._array, self._name, self._what = array, name, what
        with damage(name, what):
            self.shape, self.dtype = tuple(array.shape), np.dtype(array.dtype)
            self.packing = Packing(getattr(array, "attrs", {}), self.dtype, fill)
            with suppress(AttributeError, NotImplementedError):  # zarr's grid may not be regular
                self.chunks = array.chunks
            if 0 in (getattr(self, "chunks", None) or ()) and 0 not in self.shape:
                raise ValueError(f"its chunks have the shape {self.chunks}")
        self._paired = self.dtype.names == ("real", "imag")
        self.dtype = self.packing.dtype
        if self._paired:
            self.dtype = np.result_type(self.dtype[0], np.complex64)

    def __getitem__(self, place: Any) -> NDArray[Any]:
        with damage(self._name, self._what):
            block = np.asarray(self._array[place])
        if not self._paired:
            return self.packing.values(block, self._name)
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


def _require_values(item: Any, group: Any, request: Request, what: str) -> None:
    """Refuse a matrix of integers that has a scale which is not applied."""
    with damage(request.name, what):
        if item.dtype.kind not in "iu" or item.ndim < 2:
            return
        own, beside = list(unknown_scales(item.attrs)), []
        if group is not None and "scale_factor" not in item.attrs:
            beside = [*group.attrs, *group.keys()]
    require_no_scale(item.name.lstrip("/") or "the array", beside, request.name, own)


def _sparse_form(item: Any) -> tuple[str, Shape] | None:
    """The format and shape of a group that holds a sparse matrix, as AnnData writes one."""
    for form, shape in ("encoding-type", "shape"), ("h5sparse_format", "h5sparse_shape"):
        value = item.attrs.get(form, "")
        value = value.decode() if isinstance(value, bytes) else str(value)
        if value.removesuffix("_matrix") in ("csr", "csc"):
            m, n = map(int, item.attrs[shape])
            return value[:3], (m, n)
    return None


def _sparse(parts: list[Any], by_rows: bool, shape: Shape, name: str, what: str) -> Source:
    pointers, indices, values = (_Dataset(part, name, what) for part in parts)
    entries = sparse.compressed(pointers, indices, values, shape[not by_rows], name)
    return sparse.EntrySource(
        shape, values.dtype, name, entries if by_rows else sparse.swapped(entries)
    )


def _anndata_sparse(item: Any, name: str, what: str) -> Source | None:
    with damage(name, what):
        if (found := _sparse_form(item)) is None:
            return None
        parts = [item[part] for part in ("indptr", "indices", "data")]
    return _sparse(parts, found[0] == "csr", found[1], name, what)


def _find(
    request: Request,
    what: str,
    root: Any,
    shape_of: Callable[[Any], Shape | None],
    keys: Callable[[], list[str]],
) -> tuple[Any, Shape]:
    """Listing a file takes long, so it is done only when the key names no array."""

    def get(key: str) -> tuple[Any, Shape] | None:
        item = root.get(key)
        return None if item is None or (shape := shape_of(item)) is None else (item, shape)

    with damage(request.name, what):
        if request.key and (found := get(request.key) or get(request.key.replace(".", "/"))):
            return found
        listed = {key: pair for key in keys() if (pair := get(key))}
        annotated = "obs" in root and "var" in root  # AnnData, whose labels are 1-D arrays
    shapes = {
        key: shape
        for key, (_, shape) in listed.items()
        if key.rpartition("/")[0] not in listed and not (annotated and len(shape) < 2)
    }
    return listed[choose(shapes, request.key, request.name)]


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
        if not isinstance(item, h5py.Dataset):
            return (_sparse_form(item) or (None, None))[1]
        if item.shape is None or not _is_numbers(item.dtype):
            return None
        if matlab and item.attrs.get("MATLAB_empty"):  # what it holds is its size
            return 0, 0
        return tuple(item.shape[::-1] if matlab else item.shape)

    def keys() -> list[str]:
        found: list[str] = []
        file.visit(found.append)
        return [key for key in found if not (matlab and key.startswith("#"))]

    item, shape = _find(request, what, file, shape_of, keys)
    require_matrix(shape, name)
    if 0 in shape:
        return array_source(np.empty(shape), name)
    if not isinstance(item, h5py.Dataset):
        with damage(name, what):
            parts = [item.get(part, np.empty(0)) for part in ("jc", "ir", "data")]
        return _anndata_sparse(item, name, what) or _sparse(parts, False, shape, name, what)
    with damage(name, what):
        fault = _lost_source(h5py, item) or _lost_filter(h5py, item)
        # The type in the file may be one that the library converts, such as a 12-bit integer.
        plain = item.dtype.kind in "iufc" and item.id.get_type() == h5py.h5t.py_create(item.dtype)
        offset = item.id.get_offset() if plain and item.id.get_storage_size() else None
        path = item.file.filename  # a link may lead to another file
        # NetCDF fills what was never written. Its conventions have no such mark for bytes.
        netcdf = "DIMENSION_LIST" in item.attrs and plain and item.dtype.itemsize > 1
        fill = item.fillvalue if netcdf else None
    if fault:
        raise ValueError(f"{name} {fault}")
    _require_values(item, item.parent, request, what)
    dataset = _Dataset(item, name, what, fill)
    if offset is None or dataset.packing.changes:
        source = _source(dataset, name)
    else:
        array = Layout(item.shape, np.dtype(item.dtype.str), offset).within(map_file(path), name)
        source = array_source(array, name, direct=True)
        if dataset.packing.checks:
            source = CheckedSource(array, name, dataset.packing)
    return source.transposed() if matlab and not source.vector else source


def _lost_source(h5py: Any, item: Any) -> str | None:
    """HDF5 silently fills the parts of a virtual data set that it cannot find."""
    if not item.is_virtual:
        return None
    folder, covered = os.path.dirname(item.file.filename), 0
    for place, path, key, _ in item.virtual_sources():
        # These are the places where HDF5 looks, in its order.
        near = os.path.basename(path) if os.path.isabs(path) else path
        paths = (
            [item.file.filename]
            if path == "."
            else [os.path.join(folder, path), os.path.join(folder, near), near]
        )
        lost = f"is a virtual data set, whose source {key!r} in {path} is missing"
        if (found := next(filter(os.path.isfile, paths), None)) is None:
            return lost
        with h5py.File(found, "r", locking="best-effort") as file:
            if key not in file or file[key].size < place.get_select_npoints():
                return lost
            if (
                Packing(file[key].attrs, file[key].dtype, None).changes
                and "scale_factor" not in item.attrs
            ):
                return f"is a virtual data set, which leaves out the scale of {key!r} in {path}"
            if fault := _lost_source(h5py, file[key]):
                return fault
        covered += place.get_select_npoints()
    return None if covered >= item.size else "is a virtual data set, of which a part has no source"


def _lost_filter(h5py: Any, item: Any) -> str | None:
    settings = item.id.get_create_plist()
    for code in (settings.get_filter(index)[0] for index in range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            with suppress(ImportError):
                import_module("hdf5plugin")  # which registers its filters
        if not h5py.h5z.filter_avail(code):
            try:
                item[(0,) * item.ndim]  # an optional filter may never have been applied
            except OSError:
                return (
                    f"needs the HDF5 filter {code}, which is not installed; pip install hdf5plugin"
                )
    return None


def open_zarr(request: Request) -> Source:
    zarr, name, what = library("zarr", "zarr", request.name), request.name, "zarr folder"
    with damage(name, what):
        item = root = zarr.open(zarr.storage.LocalStore(request.path, read_only=True), mode="r")

    def shape_of(item: Any) -> Shape | None:
        if isinstance(item, zarr.Array):
            return tuple(item.shape) if _is_numbers(item.dtype) else None
        return (_sparse_form(item) or (None, None))[1]

    def keys() -> list[str]:
        return [key for key, _ in root.members(max_depth=None)]

    if isinstance(root, zarr.Array):
        request.require_no_key()
    else:
        item, _ = _find(request, what, root, shape_of, keys)
    if isinstance(item, zarr.Array):
        folder = item.path.rpartition("/")[0]
        group = None if item is root else root.get(folder) if folder else root
        _require_values(item, group, request, what)
    # In version 2, xarray keeps the mark of a missing entry as the array's own fill value.
    fill = item.fill_value if "_ARRAY_DIMENSIONS" in item.attrs else None
    return _anndata_sparse(item, name, what) or _source(_Dataset(item, name, what, fill), name)
