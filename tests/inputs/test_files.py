"""The readers on their own: tiles, files, text, damaged input and working memory."""

import io
import json
import os
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from store_helpers import traced_peak
from systems import changes_mapped_files

from kerdock._inputs import as_source, open_matrix
from kerdock._inputs import tiles as tiling
from kerdock._numbers import KINDS, as_floats

A = np.random.default_rng(0).standard_normal((37, 11)).astype(np.float32)


def assemble(source, memory=1 << 20):
    """The matrix that the tiles make up, after checking all that is promised of them."""
    whole = np.zeros(source.shape, KINDS[source.kind])
    covered = np.zeros(source.shape, int)
    for row, column, tile in source.tiles(memory):
        assert tile.dtype == KINDS[source.kind]
        assert tile.flags.c_contiguous and tile.flags.aligned
        place = np.s_[row : row + tile.shape[0], column : column + tile.shape[1]]
        whole[place] = tile
        covered[place] += 1
    assert (covered == 1).all()
    return whole


def rows_in_file(source):
    path, offset = source.file
    assert path.is_absolute()
    m, n = source.shape
    return np.fromfile(path, KINDS[source.kind], m * n, offset=offset).reshape(m, n)


def save(folder, form, **arrays):
    path = folder / f"a ü.{form.removesuffix('-deflated')}"
    if form == "npy":
        np.save(path, *arrays.values())
    elif form == "safetensors":
        library = pytest.importorskip("safetensors.numpy")
        library.save_file(arrays, path, metadata={"made by": "a test"})
    elif form == "csv":
        np.savetxt(path, *arrays.values(), delimiter=",")
    else:
        (np.savez if form == "npz" else np.savez_compressed)(path, **arrays)
    return path


BINARY = ["npy", "npz", "npz-deflated", "safetensors"]


@pytest.mark.parametrize("memory", [1, 2000, 1 << 20])
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("form", [*BINARY, "csv"])
def test_each_format_gives_the_matrix(tmp_path, form, transpose, memory):
    source = open_matrix(save(tmp_path, form, w=A), transpose=transpose)
    np.testing.assert_array_equal(assemble(source, memory), A.T if transpose else A)


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("form", ["npy", "npz", "npz-deflated"])
def test_fortran_order_and_big_endian_files(tmp_path, form, transpose):
    path = save(tmp_path, form, w=np.asfortranarray(A.astype(">f4")))
    source = open_matrix(path, transpose=transpose)
    np.testing.assert_array_equal(assemble(source, 2000), A.T if transpose else A)
    assert source.file is None


@pytest.mark.parametrize("version", [(1, 0), (2, 0), (3, 0)])
def test_npy_versions_are_told_by_content(tmp_path, version):
    with open(tmp_path / "weights", "wb") as file:
        np.lib.format.write_array(file, A, version)
    np.testing.assert_array_equal(assemble(open_matrix(tmp_path / "weights")), A)


@pytest.mark.parametrize("kind", [*(kind for kind in KINDS if kind != "complex128"), "bool"])
def test_safetensors_types(tmp_path, kind):
    dtype = pytest.importorskip("ml_dtypes").bfloat16 if kind == "bfloat16" else kind
    values = np.abs(4 * A).astype(dtype)
    source = open_matrix(save(tmp_path, "safetensors", v=A, w=values), "w")
    assert source.kind == ("uint8" if kind == "bool" else kind)
    assert assemble(source).tobytes() == values.tobytes()
    if kind != "bool":
        assert rows_in_file(source).tobytes() == values.tobytes()


@pytest.mark.parametrize("form", ["npz", "npz-deflated", "safetensors"])
def test_keys(tmp_path, form):
    path = save(tmp_path, form, first=A, second=2 * A)
    np.testing.assert_array_equal(assemble(open_matrix(path, "second")), 2 * A)
    with pytest.raises(ValueError, match=r"no array 'third'.*first .*, second"):
        open_matrix(path, "third")
    with pytest.raises(ValueError, match=r"2 arrays.*first .*, second"):
        open_matrix(path)


@pytest.mark.parametrize("form", ["npy", "csv"])
def test_a_needless_key_is_refused(tmp_path, form):
    with pytest.raises(ValueError, match="leave out the key 'w'"):
        open_matrix(save(tmp_path, form, w=A), "w")


@pytest.mark.parametrize("form", BINARY)
@pytest.mark.parametrize(
    "shape, message", [((0, 3), "0×3"), ((3, 0), "3×0"), ((3,), r"\(3,\)"), ((1, 2, 3), "2-D")]
)
def test_files_that_hold_no_matrix(tmp_path, form, shape, message):
    with pytest.raises(ValueError, match=message):
        open_matrix(save(tmp_path, form, w=np.ones(shape)))


@pytest.mark.parametrize("form", ["npy", "npz", "npz-deflated"])
def test_pickles_are_refused(tmp_path, form):
    with pytest.raises(TypeError, match="Python objects"):
        open_matrix(save(tmp_path, form, w=A.astype(object)))


@pytest.mark.parametrize("form", BINARY)
def test_every_truncation_names_the_file(tmp_path, form):
    path = save(tmp_path, form, w=A[:3])
    for size in reversed(range(path.stat().st_size)):
        os.truncate(path, size)
        with pytest.raises(ValueError, match=path.name):
            open_matrix(path)


@pytest.mark.parametrize("shape", [(2**40, 2**40), (2**20, 2**10), (-1, 4), (-2, -2), (0, 2**70)])
@pytest.mark.parametrize("form", BINARY)
def test_a_header_that_lies_about_the_shape(tmp_path, form, shape):
    path, stream = tmp_path / "lie", io.BytesIO()
    np.lib.format.write_array_header_1_0(
        stream, {"descr": "<f4", "fortran_order": False, "shape": shape}
    )
    if form == "npy":
        path.write_bytes(stream.getvalue() + bytes(16))
    elif form == "safetensors":
        text = json.dumps({"w": {"dtype": "F32", "shape": shape, "data_offsets": [0, 16]}})
        path.write_bytes(len(text).to_bytes(8, "little") + text.encode() + bytes(16))
    else:
        method = zipfile.ZIP_STORED if form == "npz" else zipfile.ZIP_DEFLATED
        with zipfile.ZipFile(path, "w", method) as archive:
            archive.writestr("w.npy", stream.getvalue() + bytes(16))

    def refuse():
        with pytest.raises(ValueError, match=r"[/\\]lie\b"):
            open_matrix(path)

    assert traced_peak(refuse) < 1 << 20


@pytest.mark.parametrize(
    "header",
    [
        "[]",
        '{"w": 1}',
        '{"w": {"dtype": "F32", "shape": [2, 2]}}',
        '{"w": {"dtype": "F32", "shape": [2, 2], "data_offsets": [-16, 0]}}',
        '{"w": {"dtype": "F32", "shape": [2, 2], "data_offsets": [0, 12]}}',
        '{"w": {"dtype": "F32", "shape": [2, 2], "data_offsets": [0.0, 16.0]}}',
        '{"w": {"dtype": "F32", "shape": ["2", 2], "data_offsets": [0, 16]}}',
        pytest.param('{"w": ' + "[" * 100_000, id="deep"),
    ],
)
def test_bad_safetensors_headers(tmp_path, header):
    path = tmp_path / "bad.safetensors"
    path.write_bytes(len(header).to_bytes(8, "little") + header.encode() + bytes(16))
    with pytest.raises(ValueError, match=r"bad\.safetensors.*damaged"):
        open_matrix(path)


def test_rows_are_located_in_their_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", A)
    np.savez("a.npz", ab=A)  # the length of the name decides whether the data are aligned
    np.savez("b.npz", abc=A)
    mapped = np.load("a.npy", mmap_mode="r")
    for matrix, rows in [
        ("a.npy", A),
        ("a.npz", A),
        (mapped, A),
        (mapped[10:], A[10:]),
        (np.asarray(mapped)[3:][4:9], A[7:12]),
        (np.memmap("a.npy", "<f4", "r", offset=128 + 44)[44:].reshape(-1, 11), A[5:]),
    ]:
        np.testing.assert_array_equal(rows_in_file(as_source(matrix)), rows)
    copy_on_write = np.load("a.npy", mmap_mode="c")
    for matrix in [A, mapped.T, mapped[::2], mapped[:, 1:], mapped.copy(), copy_on_write, "b.npz"]:
        assert as_source(matrix).file is None


@pytest.mark.parametrize("has_proc", [True, False])
@changes_mapped_files
def test_a_mapped_file_that_was_replaced_or_deleted(tmp_path, monkeypatch, has_proc):
    if not has_proc:
        monkeypatch.setattr("kerdock._machine.system.mapped_file", lambda address: None)
    path = save(tmp_path, "npy", w=A)
    mapped = np.load(path, mmap_mode="r")
    assert as_source(mapped).file is not None
    path.unlink()
    assert as_source(mapped).file is None
    np.save(path, -A)
    assert as_source(mapped).file is None
    np.testing.assert_array_equal(assemble(as_source(mapped)), A)


def test_a_transposed_memmap_is_read_in_strips(tmp_path, monkeypatch):
    monkeypatch.setattr(tiling, "_PREFETCH_BYTES", 1)
    W = np.arange(70 * 2500, dtype=np.float32).reshape(70, 2500)
    mapped = np.load(save(tmp_path, "npy", w=W), mmap_mode="r")
    for view in [np.s_[:], np.s_[5:, 7:], np.s_[::-1], np.s_[::2, ::2]]:
        np.testing.assert_array_equal(assemble(as_source(mapped[view].T)), W[view].T)


class Chunked:
    """Counts how often each of its chunks is touched."""

    def __init__(self, array, chunks):
        self.array, self.shape, self.dtype, self.chunks = array, array.shape, array.dtype, chunks
        rows, columns = np.indices(array.shape)
        self.chunk_of = rows // chunks[0] * array.shape[1] + columns // chunks[1]
        self.touched = []

    def __getitem__(self, place):
        self.touched.extend(np.unique(self.chunk_of[place]))
        return self.array[place].copy()


@pytest.mark.parametrize("chunks", [(1, 11), (5, 4), (37, 1), (20, 2), (100, 1)])
def test_each_chunk_is_read_once(chunks):
    matrix = Chunked(A, chunks)
    np.testing.assert_array_equal(assemble(as_source(matrix), memory=1200), A)
    assert sorted(matrix.touched) == list(np.unique(matrix.chunk_of))


def test_chunks_larger_than_memory_are_read_in_pieces():
    np.testing.assert_array_equal(assemble(as_source(Chunked(A, (30, 8))), memory=1), A)


@pytest.mark.parametrize(
    "form",
    [
        *("transposed", "big-endian", "longdouble", "csr", "csc", "h5py-rows", "h5py-columns"),
        *("npz-deflated", "npz-deflated-transposed", "csv"),
    ],
)
def test_working_memory_is_bounded(tmp_path, form):
    memory, big = 1 << 20, np.ones((2000, 1000), np.float32)
    if form in ("csr", "csc"):
        matrix = pytest.importorskip("scipy.sparse").csr_array(big).asformat(form)
    elif form.startswith("h5py"):
        file = pytest.importorskip("h5py").File(tmp_path / "a.h5", "w")
        matrix = file.create_dataset(
            "a", data=big, chunks=(9, 1000) if "rows" in form else (2000, 9)
        )
    elif form.startswith("npz"):
        matrix = save(tmp_path, "npz-deflated", w=big.T if "transposed" in form else big)
    elif form == "csv":
        big = big[:, :200]
        matrix = save(tmp_path, "csv", w=big)
    else:
        matrix = big.T if form == "transposed" else big.astype(">f4" if "big" in form else "g")

    def read():
        assert sum(int(tile.sum()) for _, _, tile in as_source(matrix).tiles(memory)) == big.size

    assert traced_peak(read) <= memory


@pytest.mark.parametrize(
    "value, dtype",
    [
        (3, "f8"),
        ([[1, 2.5]], "f8"),
        ([], "f8"),
        (np.float32(3), "f4"),
        (np.ones(3, "f2"), "f4"),
        (np.ones(3, ">f4"), "f4"),
        (np.ones((2, 3, 4), "f4").T, "f4"),
        (np.ones(3, "i1"), "f8"),
        (np.ones(3, bool), "f8"),
        (np.ones(3, "g"), "f8"),
    ],
)
def test_as_floats(value, dtype):
    floats = as_floats(value, "x")
    assert floats.dtype == dtype and floats.shape == np.shape(value) and floats.flags.c_contiguous
    np.testing.assert_array_equal(floats, value)
    assert as_floats(floats, "x") is floats


def test_importing_the_readers_loads_no_optional_library():
    optional = "{'scipy', 'torch', 'dask', 'h5py', 'zarr', 'safetensors', 'ml_dtypes', 'pyarrow'}"
    code = f"import sys, kerdock._inputs; print(*{optional} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == []
