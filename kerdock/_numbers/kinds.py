"""What counts as numbers, and how any container of them becomes a NumPy array.

SciPy, pandas and torch are looked up in ``sys.modules`` and never imported: whoever holds one of
their objects has imported them already.
"""

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

#: The types in which rows are stored. bfloat16 is kept as its bits.
KINDS: dict[str, np.dtype[Any]] = {
    "float16": np.dtype("<f2"),
    "bfloat16": np.dtype("<u2"),
    "float32": np.dtype("<f4"),
    "float64": np.dtype("<f8"),
    "int8": np.dtype("i1"),
    "uint8": np.dtype("u1"),
    "int16": np.dtype("<i2"),
    "uint16": np.dtype("<u2"),
    "int32": np.dtype("<i4"),
    "uint32": np.dtype("<u4"),
    "int64": np.dtype("<i8"),
    "uint64": np.dtype("<u8"),
    "complex64": np.dtype("<c8"),
    "complex128": np.dtype("<c16"),
}

#: NumPy has no bfloat16, so a record of one field tells its bits from true integers.
BFLOAT16 = np.dtype([("bfloat16", "<u2")])


def kind_of(dtype: np.dtype[Any], name: str) -> str:
    """The key of `KINDS` that holds values of `dtype`; TypeError unless they are numbers."""
    if dtype.kind in "iuf" and dtype.type.__module__ == "numpy":
        return dtype.name if dtype.itemsize <= 8 else "float64"
    if dtype.kind == "b":
        return "uint8"
    if dtype == BFLOAT16 or dtype.name == "bfloat16":
        return "bfloat16"
    if dtype.kind == "c" or "complex" in dtype.name:
        return "complex64" if dtype.itemsize <= 8 else "complex128"
    if dtype.type.__module__.startswith("ml_dtypes"):
        return "float32"
    if dtype == "V2":
        raise TypeError(
            f"{name} has dtype V2, which is what np.save makes of bfloat16; if that is what it "
            "holds, load it and pass .view(ml_dtypes.bfloat16), or save it as safetensors"
        )
    held = {"O": "Python objects", "S": "strings", "U": "strings", "T": "strings"}
    raise TypeError(
        f"{name} must hold real numbers or complex ones, not {held.get(dtype.kind, 'other data')} "
        f"(dtype {dtype}); convert it to a float type first"
    )


def is_sparse(value: object) -> bool:
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and bool(sparse.issparse(value))


def is_tensor(value: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.Tensor)


def is_frame(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)


def as_array(value: Any, name: str) -> NDArray[Any]:
    """`value` as a plain ndarray of numbers in their own type; a view where possible."""
    if is_tensor(value):
        value = _from_tensor(value, name)
    elif is_sparse(value):
        value = value.toarray()
    elif is_frame(value):
        value = _from_frame(value, name)
    elif hasattr(value, "__dask_graph__"):
        value = value.compute()  # np.asarray would drop a mask
    elif isinstance(value, list | tuple) and not set(map(type, value)) <= {float, int}:
        # The items may be tensors, or carry masks that np.asarray would drop.
        value = [widen_bfloat16(as_array(item, name)) for item in value]
    if hasattr(value, "mask") and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; give them a value first, as with .filled(0)")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    if array.dtype == object:
        array = _from_objects(array, name)
    kind_of(array.dtype, name)
    return array.view(BFLOAT16) if array.dtype.name == "bfloat16" else array


def _from_frame(frame: Any, name: str) -> Any:
    """NumPy would make objects of nullable, Arrow and mixed columns."""
    kinds = set(frame.dtypes) if frame.ndim == 2 else {frame.dtype}
    dtypes = [getattr(kind, "numpy_dtype", kind) for kind in kinds]
    if not dtypes or not all(isinstance(t, np.dtype) and t.kind in "biufc" for t in dtypes):
        return frame
    if not all(isinstance(kind, np.dtype) for kind in kinds) and frame.isna().to_numpy().any():
        raise ValueError(f"{name} has missing values; give them a value first, as with .fillna(0)")
    return frame.to_numpy(np.result_type(*dtypes))


def _from_objects(array: NDArray[Any], name: str) -> NDArray[Any]:
    """What NumPy leaves as objects, and yet is numbers: DLPack, and a column of vectors."""
    if array.ndim == 0 and hasattr(array[()], "__dlpack__"):
        try:
            return np.from_dlpack(array[()])
        except (BufferError, RuntimeError) as error:
            raise TypeError(f"NumPy cannot take {name} by DLPack: {error}") from None
    if array.ndim and array.shape[1:] in ((), (1,)) and array.size:
        cells = array.ravel().tolist()
        if any(isinstance(cell, list | tuple) or getattr(cell, "shape", ()) for cell in cells):
            if any(cell is None for cell in cells):
                raise ValueError(f"{name} has missing vectors; drop or fill their rows first")
            return as_array(cells, name)
    return array


def _from_tensor(tensor: Any, name: str) -> Any:
    torch = sys.modules["torch"]
    if tensor.device.type != "cpu":
        raise TypeError(f"{name} is a tensor on {tensor.device}; move it with .cpu() first")
    tensor = tensor.detach()
    if tensor.is_quantized:
        tensor = tensor.dequantize()
    tensor = tensor.to_dense().resolve_neg()
    if tensor.is_complex():
        return (tensor.cfloat() if tensor.element_size() < 8 else tensor).resolve_conj().numpy()
    if tensor.dtype == torch.bfloat16:
        return tensor.view(torch.int16).numpy().view(BFLOAT16)
    if tensor.is_floating_point() and tensor.element_size() == 1:
        tensor = tensor.float()
    return tensor.numpy()


def widen_bfloat16(array: NDArray[Any]) -> NDArray[Any]:
    """A `BFLOAT16` array as float32; any other unchanged."""
    if array.dtype != BFLOAT16:
        return array
    bits = array.view("<u2").astype(np.uint32)
    bits <<= np.uint32(16)
    return bits.view(np.float32)


def cast_into(out: NDArray[Any], values: NDArray[Any], name: str) -> None:
    """``out[...] = values``, refusing long doubles that would turn into infinities."""
    try:
        with np.errstate(all="ignore", over="raise"):
            out[...] = values
    except FloatingPointError:
        raise ValueError(f"{name} has values beyond the range of float64; scale it down") from None


def as_numbers(value: Any, name: str) -> NDArray[Any]:
    """`value` as a C-contiguous, aligned, native array of the same shape.

    It is float32 if `value` is float32 or a narrower float, else float64, or the complex type of
    that precision. It is copied only if it has to be. NaN and infinity pass.
    """
    # Every query comes through here, so the usual one must cost next to nothing.
    if type(value) is np.ndarray and value.dtype.char in "fdFD" and value.dtype.byteorder == "=":
        flags = value.flags
        if flags.c_contiguous and flags.aligned:
            return value
    array = widen_bfloat16(as_array(value, name))
    kind = kind_of(array.dtype, name)
    floats = np.float32 if kind in ("float16", "float32") else np.float64
    dtype = np.dtype(kind if kind.startswith("complex") else floats)
    if array.dtype == dtype and array.flags.c_contiguous and array.flags.aligned:
        return array.view(dtype)  # an explicit byte order, though it is ours, has another format
    out = np.empty(array.shape, dtype)
    cast_into(out, array, name)
    return out


def as_floats(value: Any, name: str) -> NDArray[Any]:
    """`as_numbers`, for where complex ones make no sense."""
    array = as_numbers(value, name)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, but is complex ({array.dtype})")
    return array


def floats_of(rows: NDArray[Any], kind: str, dtype: type[np.floating[Any]]) -> NDArray[Any]:
    """Stored rows as reals that NumPy can compute with. A complex entry gives two, side by side."""
    if rows.dtype.kind == "c":
        rows = np.ascontiguousarray(rows).view(rows.real.dtype)
    if kind == "bfloat16":
        rows = (rows.astype(np.uint32) << 16).view(np.float32)
    return np.asarray(rows, dtype)
