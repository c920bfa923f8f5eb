"""Tells which format a file or folder has, mostly from its content, and opens it."""

import os
import re
from collections.abc import Callable
from pathlib import Path

from . import formats
from .formats import Request
from .text import is_text, unpacked
from .tiles import EmptyMatrixError, Source

Reader = Callable[[Request], Source]

FORMATS = (
    ".npy, .npz, safetensors and Hugging Face checkpoints, .fvecs, .fbin and their kin, HDF5, "
    "zarr, MATLAB, Parquet, Matrix Market, and text, also under gzip"
)

_SIGNATURES: list[tuple[bytes, Reader]] = [
    (rb"\x93NUMPY", formats.open_npy),
    (rb"PK(\x03\x04|\x05\x06)", formats.open_npz),
    (rb".{6}\0\0\{", formats.open_safetensors),
    (rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n|MATLAB 7\.3 MAT-file", formats.open_hdf5),
    (rb".{124}(\0\x01IM|\x01\0MI)|MATLAB 5\.0 MAT-file", formats.open_matlab),
    (rb"PAR1[^ -~]", formats.open_parquet),
]
#: A file of such a name is damaged if it lacks the signature, and its reader says how.
_SUFFIXES: dict[str, Reader] = {
    ".npy": formats.open_npy,
    ".npz": formats.open_npz,
    ".safetensors": formats.open_safetensors,
    ".h5": formats.open_hdf5,
    ".hdf5": formats.open_hdf5,
    ".parquet": formats.open_parquet,
}
_NOT_READ = {
    rb"version https://git-lfs": "a Git LFS pointer, whose file `git lfs pull` fetches",
    rb"GGUF[^ -~]": "a GGUF model",
    rb"\x80[\x02-\x05]": "a pickle",
    rb"ARROW1\0|FEA1\0|\xff\xff\xff\xff": "an Arrow or Feather file",
    rb"CDF[\x01\x02\x05]": "a classic NetCDF file",
    rb"SIMPLE  =": "a FITS file",
    rb"SQLite format 3\0": "an SQLite database",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook",
    rb"RD[XA]\d\n|X\n\0\0": "a file of R",
    rb"BZh\d1AY": "compressed with bzip2",
    rb"\xfd7zXZ": "compressed with xz",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd",
    rb"\x1f\x8b": "compressed twice",
    rb".{257}ustar": "a tar archive",
    rb"\d+ \d+\n\S+ [^\n]{0,64}[\0-\x08\x0e-\x1f]": "in the binary format of word2vec",
    rb'\s*(\[\s*)?\{\s*"': "JSON with objects",
}


def open_matrix(
    path: str | os.PathLike[str],
    key: str | None = None,
    transpose: bool = False,
    *,
    vector: bool = False,
    header_lines: int | None = None,
    label_columns: int | None = None,
) -> Source:
    """The matrix in a file or folder, or its transpose, without loading it.

    With `vector`, a 1-D array is taken as one row.
    """
    name = os.fsdecode(path)
    request = Request(str(Path(name).absolute()), name, key, header_lines, label_columns)
    try:
        source = _open(request)
    except EmptyMatrixError as error:
        error.shape = error.shape[::-1] if transpose else error.shape
        raise
    if not vector:
        source.require_matrix()
    if transpose and not source.vector:
        skipped, source = source.skipped, source.transposed()
        source.skipped = skipped
    return source


def _open(request: Request) -> Source:
    name, suffix = request.name, os.path.splitext(request.name)[1].lower()
    if os.path.isdir(name):
        return _read_with(_folder_reader(Path(name)), request)
    with open(name, "rb") as file:
        # The first bytes of a vector set are sizes, which may look like any signature.
        stream = file if suffix in formats.VECTOR_TYPES else unpacked(file, name)
        head = stream.peek(1)  # a whole buffer, unless it is a pipe
        reader = _file_reader(head, suffix, name)
        if reader is None:
            return formats.open_text(request, stream)
        if stream is not file:
            raise ValueError(f"{name} is a binary file under gzip; unpack it first")
        if not file.seekable():
            raise ValueError(f"{name} is a pipe, which can only carry text; save it to a file")
    return _read_with(reader, request)


def _read_with(reader: Reader, request: Request) -> Source:
    if reader is not formats.open_parquet:
        request.require_no_labels()
    return reader(request)


def _not_read(name: object, what: str) -> ValueError:
    return ValueError(f"{name} is {what}, and is not read; the formats are {FORMATS}")


def _file_reader(head: bytes, suffix: str, name: str) -> Reader | None:
    """None for text."""
    if suffix in formats.VECTOR_TYPES:
        return formats.open_vectors
    if os.path.splitext(name.lower().removesuffix(".gz"))[1] in formats.VECTOR_TYPES:
        raise ValueError(f"{name} is a binary file under gzip; unpack it first")
    for signature, reader in _SIGNATURES:
        if re.match(signature, head, re.DOTALL):
            return reader
    if re.search(r"index(\.\w+)?\.json$", name) or re.match(rb'(?s)\s*\{.*"weight_map"', head):
        return formats.open_checkpoint
    for signature, what in _NOT_READ.items():
        if re.match(signature, head, re.DOTALL):
            raise _not_read(name, what)
    if suffix == ".mat" and b"\0" in head[:4]:  # MATLAB also gives that name to text
        return formats.open_matlab_4
    if suffix in _SUFFIXES:
        return _SUFFIXES[suffix]
    if suffix == ".onnx" or not is_text(head):
        raise _not_read(name, "an ONNX model" if suffix == ".onnx" else "of no known format")
    return None


def _folder_reader(folder: Path) -> Reader:
    if any((folder / mark).exists() for mark in ("zarr.json", ".zarray", ".zgroup")):
        return formats.open_zarr
    if any(folder.glob("*.safetensors")) or any(folder.glob("*.safetensors.index*.json")):
        return formats.open_checkpoint
    if any(folder.glob("pytorch_model*.bin")):
        raise _not_read(folder, "a checkpoint of PyTorch pickles rather than safetensors")
    if formats.parts_of(folder):
        return formats.open_parquet
    raise _not_read(folder, "a folder with no checkpoint, zarr array or Parquet file in it")
