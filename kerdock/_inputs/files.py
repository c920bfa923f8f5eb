"""Tells which format a file or folder has, mostly from its content, and opens it."""

import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

from .._core import MAX_DIMENSION
from . import formats
from .folders import TABLE_SUFFIXES, Folder
from .request import LONGEST_ROW, Request, listing, not_read
from .text import is_text, unpacked
from .tiles import EmptyMatrixError, Source, stacked

Reader = Callable[[Request], Source]

_SIGNATURES: list[tuple[bytes, Reader]] = [
    (rb"\x93NUMPY", formats.open_npy),
    (rb"PK(\x03\x04|\x05\x06)", formats.open_npz),
    (rb".{6}\0\0\{", formats.open_safetensors),
    (rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n|MATLAB 7\.3 MAT-file", formats.open_hdf5),
    (rb".{124}(\0\x01IM|\x01\0MI)|MATLAB 5\.0 MAT-file", formats.open_matlab),
    (rb"PAR1[^ -~]", formats.open_parquet),
    (rb"ARROW1\0|\xff\xff\xff\xff", formats.open_arrow),
]
#: A file of such a name is damaged if it lacks the signature, and its reader says how.
_SUFFIXES: dict[str, Reader] = {
    ".npy": formats.open_npy,
    ".npz": formats.open_npz,
    ".safetensors": formats.open_safetensors,
    ".h5": formats.open_hdf5,
    ".hdf5": formats.open_hdf5,
    ".h5ad": formats.open_hdf5,
    **dict.fromkeys(TABLE_SUFFIXES, formats.open_arrow),
    ".parquet": formats.open_parquet,
}
_NOT_READ = {
    rb"GGUF[^ -~]": "a GGUF model",
    rb"\x80[\x02-\x05]": "a pickle",
    rb"FEA1[^ -~]": "a Feather file of version 1",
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
}


def open_matrix(
    path: str | os.PathLike[str],
    key: str | None = None,
    transpose: bool = False,
    *,
    vector: bool = False,
    header_lines: int | None = None,
    label_columns: int | None = None,
    comments: bool | None = None,
) -> Source:
    """The matrix in a file or folder, or its transpose, without loading it.

    With `vector`, a 1-D array is taken as one row.
    """
    name = os.fsdecode(path)
    most = LONGEST_ROW if vector or transpose else MAX_DIMENSION
    place = str(Path(name).absolute())
    request = Request(place, name, key, header_lines, label_columns, comments, most)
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
    if os.path.isdir(request.path):
        return _read_with(_folder_reader(request), request)
    # A part of a folder is opened again later, perhaps from another working directory.
    with open(request.path if os.path.exists(request.path) else name, "rb") as file:
        # The first bytes of a vector set are sizes, which may look like any signature.
        stream = file if suffix in formats.VECTOR_TYPES else unpacked(file, name)
        head = stream.peek(1)  # a whole buffer, unless it is a pipe
        formats.require_content(head, name)
        reader = _file_reader(head, os.fstat(file.fileno()).st_size, suffix, name)
        if reader is None:
            return formats.open_text(request, stream)
        if stream is not file:
            raise ValueError(f"{name} is a binary file under gzip; unpack it first")
        if not file.seekable():
            raise ValueError(f"{name} is a pipe, which can only carry text; save it to a file")
    return _read_with(reader, request)


def _read_with(reader: Reader, request: Request) -> Source:
    if reader not in (formats.open_parquet, formats.open_arrow, _open_parts):
        request.require_no_labels()
    return reader(request)


def _file_reader(head: bytes, size: int, suffix: str, name: str) -> Reader | None:
    """None for text."""
    if suffix in formats.VECTOR_TYPES:
        return formats.open_vectors
    if os.path.splitext(name.lower().removesuffix(".gz"))[1] in formats.VECTOR_TYPES:
        raise ValueError(f"{name} is a binary file under gzip; unpack it first")
    for signature, reader in _SIGNATURES:
        if re.match(signature, head, re.DOTALL):
            return reader
    if re.search(r"\.index(\.\w+)?\.json$", name) or re.match(rb'(?s)\s*\{.*"weight_map"', head):
        return formats.open_checkpoint
    for signature, what in _NOT_READ.items():
        if re.match(signature, head, re.DOTALL):
            raise not_read(name, what)
    if suffix == ".mat" and b"\0" in head[:4]:  # MATLAB also gives that name to text
        return formats.open_matlab_4
    if suffix in _SUFFIXES:
        return _SUFFIXES[suffix]
    if b"\0" in head[:8] and (needed := formats.likely_suffix(head, size)):
        raise ValueError(
            f"{name} seems to be a set of vectors whose type only its name can tell; "
            f"rename it to end in {needed}"
        )
    if suffix == ".onnx" or not is_text(head):
        raise not_read(name, "an ONNX model" if suffix == ".onnx" else "of no known format")
    return None


def _folder_reader(request: Request) -> Reader:
    folder = Path(request.path)
    if any((folder / mark).exists() for mark in ("zarr.json", ".zarray", ".zgroup")):
        return formats.open_zarr
    if any(folder.glob("*.safetensors")) or any(folder.glob("*.safetensors.index*.json")):
        return formats.open_checkpoint
    if any(folder.glob("pytorch_model*.bin")):
        raise not_read(request.name, "a checkpoint of PyTorch pickles rather than safetensors")
    return _open_parts


def _open_parts(request: Request) -> Source:
    """The table or the matrix whose parts are the files of a folder."""

    def of(file: Path, key: str | None = None) -> Request:
        path, name = (os.path.join(folder, file) for folder in (request.path, request.name))
        return request._replace(path=path, name=name, key=key)

    def table_part(file: Path) -> formats.Part:
        path, name = of(file)[:2]
        with open(path, "rb") as stream:
            formats.require_content(stream.read(64), name)
        return formats.Part(Path(path), name, parquet=file.suffix.lower() == ".parquet")

    def height(file: Path) -> int:
        """A file that cannot be read is not empty."""
        try:
            if file.suffix.lower() in TABLE_SUFFIXES and os.path.getsize(of(file).path):
                return int(table_part(file).height)
            return (
                _open(of(file)).shape[0]
                if file.suffix == ".npy"
                else os.path.getsize(of(file).path)
            )
        except (ValueError, TypeError, ImportError) as error:
            return int(not isinstance(error, EmptyMatrixError))

    def read(files: list[Path], key: str | None) -> Source:
        if all(file.suffix.lower() in TABLE_SUFFIXES for file in files):
            parts = list(map(table_part, files))
            if any(request.key in part.types for part in parts):  # a column named like its table
                key = request.key
            return formats.open_table(request._replace(key=key), parts)
        return stacked([partial(_open, of(file, key)) for file in files], request.name)

    folder = Folder(request, height)
    if not folder.files:
        what = "a folder with no checkpoint, zarr array or table (files of CSV are not joined)"
        raise not_read(request.name, what)
    chosen, key = folder.choose(request.key)
    sizes = {file: os.path.getsize(of(file).path) for file in chosen}
    source = read([file for file in chosen if sizes[file]], key)
    if left := [file.as_posix() for file in chosen if not sizes[file]]:
        source.skipped = [*source.skipped, listing("empty file", left)]
    return source
