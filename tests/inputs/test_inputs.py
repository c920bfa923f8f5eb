"""Every kind of container, layout and number type gives the hits of the float64 product."""

import sys
import types

import numpy as np
import pytest

import kerdock

M, N = 300, 70
rng = np.random.default_rng(0)
# Small whole numbers are exact in every type, so one product is the truth for all of them.
A = rng.integers(-3, 4, (M, N)).astype(np.float32)
X = A[[5, 100, 299]] + A[[7, 8, 9]]
EPS = 150.5


def check(sketch, matrix=A, x=X, eps=EPS, given=None):
    """`given` is how `x` is handed over."""
    Y = np.atleast_2d(x).astype(np.float64) @ matrix.astype(np.float64).T
    answer = sketch.apply(x if given is None else given, eps)
    assert 0 < (np.abs(Y) >= eps).sum() < Y.size
    for row, y in enumerate(Y):
        indices, values = answer[row] if x.ndim == 2 else answer
        np.testing.assert_array_equal(indices, np.flatnonzero(np.abs(y) >= eps))
        np.testing.assert_allclose(values, y[indices], rtol=1e-5)


def read_only(a):
    a = a.copy()
    a.flags.writeable = False
    return a


def unaligned(a):
    return np.frombuffer(bytearray(b"\0" + a.tobytes()), a.dtype, offset=1).reshape(a.shape)


def torch_tensor(a, dtype="float32"):
    torch = pytest.importorskip("torch")
    return torch.tensor(a).to(getattr(torch, dtype))


def sparse(a, form="csr"):
    return pytest.importorskip("scipy.sparse").coo_matrix(a).asformat(form)


def dask_array(a, chunks=32):
    return pytest.importorskip("dask.array").from_array(a, chunks=chunks, asarray=False)


def frame(a, dtype):
    pd = pytest.importorskip("pandas")
    pytest.importorskip("pyarrow")
    index = np.arange(len(a))[::-1] / 2
    return (pd.DataFrame if a.ndim == 2 else pd.Series)(a, index).astype(dtype)


def column_of_vectors(a):
    return pytest.importorskip("pandas").Series(list(a))


class OnlyDLPack:
    def __init__(self, a):
        self.__dlpack__, self.__dlpack_device__ = a.__dlpack__, a.__dlpack_device__


CONTAINERS = {
    "frame": lambda a: frame(a, "f4"),
    "nullable frame": lambda a: frame(a, "Int32"),
    "Arrow frame": lambda a: frame(a, "float[pyarrow]"),
    "column of vectors": column_of_vectors,
    "frame of vectors": lambda a: column_of_vectors(a).to_frame() if a.ndim == 2 else a,
    "Arrow vectors": lambda a: pytest.importorskip("pyarrow").chunked_array([list(a)]),
    "DLPack": OnlyDLPack,
    "read-only": read_only,
    "strided": lambda a: np.repeat(a, 3, axis=-1)[..., ::3],
    "reversed": lambda a: np.flip(np.flip(a).copy()),
    "fortran": np.asfortranarray,
    "unaligned": unaligned,
    "big-endian": lambda a: a.astype(">f4"),
    "big-endian fortran float64": lambda a: np.asfortranarray(a.astype(">f8")),
    "float16": lambda a: a.astype(np.float16),
    "longdouble": lambda a: a.astype(np.longdouble),
    "int8": lambda a: a.astype(np.int8),
    "bfloat16": lambda a: a.astype(pytest.importorskip("ml_dtypes").bfloat16),
    "strided bfloat16": lambda a: np.asfortranarray(CONTAINERS["bfloat16"](a)),
    "float8": lambda a: a.astype(pytest.importorskip("ml_dtypes").float8_e4m3fn),
    "list": lambda a: a.tolist(),
    "tuple of arrays": tuple,
    "memoryview": memoryview,
    "masked, but nowhere": lambda a: np.ma.array(a, mask=False),
    "dask": dask_array,
    "torch": torch_tensor,
    "torch with grad": lambda a: torch_tensor(a).requires_grad_(),
    "torch bfloat16": lambda a: torch_tensor(a.T.copy(), "bfloat16").t(),
    "torch float8": lambda a: torch_tensor(a, "float8_e4m3fn"),
    "list of tensors": lambda a: list(torch_tensor(a, "bfloat16").requires_grad_()),
}


@pytest.fixture(scope="module")
def sketch():
    return kerdock.build(A)


@pytest.mark.parametrize("container", CONTAINERS)
def test_containers_of_A(container):
    matrix = CONTAINERS[container](A.copy())
    check(kerdock.build(matrix, memory=1 << 20))
    if isinstance(matrix, np.ndarray):
        np.testing.assert_array_equal(matrix.astype(np.float32), A)


@pytest.mark.parametrize("x", [X, X[0]], ids=["batch", "single"])
@pytest.mark.parametrize("container", CONTAINERS)
def test_containers_of_x(sketch, container, x):
    given = CONTAINERS[container](x.copy())
    check(sketch, x=x, given=given)
    if isinstance(given, np.ndarray):
        np.testing.assert_array_equal(given.astype(np.float32), x)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_numpy_matrix_and_sparse_queries():
    sketch = kerdock.build(np.matrix(A))
    check(sketch, given=np.matrix(X))
    check(sketch, given=sparse(X))


def test_a_broadcast_row():
    matrix = np.broadcast_to(A[5], (M, N))
    check(kerdock.build(matrix), matrix)


def test_tensors_need_only_torchs_interface(monkeypatch):
    """Runs where torch is not installed."""

    class Tensor:
        layout, is_quantized = "torch.strided", False

        def __init__(self, data, dtype="bfloat16", device="cpu"):
            self.data, self.dtype = data, dtype
            self.device = types.SimpleNamespace(type=device)

        detach = to_dense = resolve_neg = lambda self: self
        element_size, is_complex = lambda self: 2, lambda self: False

        def view(self, dtype):
            return Tensor((self.data.view(np.uint32) >> 16).astype(dtype), dtype)

        def numpy(self):
            return self.data

    torch = types.SimpleNamespace(Tensor=Tensor, bfloat16="bfloat16", int16="int16")
    monkeypatch.setitem(sys.modules, "torch", torch)
    check(kerdock.build(Tensor(A)), given=Tensor(X))
    with pytest.raises(TypeError, match=r"\.cpu\(\)"):
        kerdock.build(Tensor(A, device="cuda"))


@pytest.mark.parametrize("dtype", ["?", *(f"{sign}{size}" for sign in "iu" for size in "1248")])
def test_integer_and_boolean_rows_keep_their_values(dtype):
    top = 1 if dtype == "?" else int(np.iinfo(dtype).max)
    matrix = (A > 0).astype(dtype) * np.array(top, dtype)
    check(kerdock.build(matrix), matrix, np.sign(A[5]), top * 15.5)


@pytest.mark.parametrize("container", ["float16", "bfloat16", "torch bfloat16"])
def test_16_bit_rows_stay_16_bit_on_disk(tmp_path, container):
    kerdock.build(CONTAINERS[container](A), tmp_path / "store").close()
    arrays = [np.load(path, mmap_mode="r") for path in (tmp_path / "store").rglob("*.npy")]
    assert [a.itemsize for a in arrays if a.shape == (M, N)] == [2]
    check(kerdock.open(tmp_path / "store"))


@pytest.mark.filterwarnings("ignore:Constructing a DIA")
@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "lil", "dok", "dia"])
def test_sparse(form):
    check(kerdock.build(sparse(A, form), memory=1 << 16))


def test_repeated_sparse_entries_add_up_and_stay_in_the_input():
    half = sparse(A / 2, "coo")
    twice = type(half)((np.tile(half.data, 2), (np.tile(half.row, 2), np.tile(half.col, 2))))
    check(kerdock.build(twice))
    assert twice.nnz == 2 * half.nnz


@pytest.mark.parametrize("chunks", [(16, N), (M, 3), (50, 20)])
@pytest.mark.parametrize("library", ["h5py", "zarr", "dask"])
def test_chunked_arrays(tmp_path, library, chunks):
    module = pytest.importorskip(library)
    if library == "h5py":
        file = module.File(tmp_path / "a.h5", "w")
        matrix = file.create_dataset("a", data=A.astype(">f4"), chunks=chunks, compression="gzip")
    else:
        matrix = module.array(A, chunks=chunks) if library == "zarr" else dask_array(A, chunks)
    check(kerdock.build(matrix, tmp_path / "store", memory=1 << 16))


class RowsOnly:
    """The least that a matrix must offer."""

    def __init__(self, rows):
        self.rows, self.shape, self.tallest = rows, (len(rows), len(rows[0])), 0

    def __getitem__(self, span):
        self.tallest = max(self.tallest, len(self.rows[span]))
        return self.rows[span]


def test_anything_with_a_shape_and_row_slices():
    matrix = RowsOnly(A.tolist())
    check(kerdock.build(matrix, memory=1 << 16))
    assert matrix.tallest < M


def test_slices_that_break_their_promise():
    with pytest.raises(TypeError, match=r"int64.*float64"):
        kerdock.build(RowsOnly([[1, 2], [0.5, 1]]))
    matrix = RowsOnly(A)
    matrix.shape = (M + 1, N)
    with pytest.raises(ValueError, match="slice of A has shape"):
        kerdock.build(matrix)


@pytest.mark.parametrize("copy", [True, False])
def test_a_headerless_memmap_and_a_slice_of_it(tmp_path, copy):
    A.tofile(tmp_path / "raw")
    mapped = np.memmap(tmp_path / "raw", np.float32, "r", shape=(M, N))
    check(kerdock.build(mapped, tmp_path / "whole", copy=copy))
    check(kerdock.build(mapped[6:], tmp_path / "part", copy=copy), A[6:])


def test_weights_stored_transposed(tmp_path):
    np.save(tmp_path / "w.npy", A.T.copy())
    W = np.load(tmp_path / "w.npy", mmap_mode="r")
    check(kerdock.build(W.T, tmp_path / "store", memory=1 << 16))
    with pytest.raises(ValueError, match="copy"):
        kerdock.build(W.T, tmp_path / "other", copy=False)


@pytest.mark.parametrize("as_path", [str, lambda path: path], ids=["str", "Path"])
@pytest.mark.parametrize("suffix", ["npy", "npz", "safetensors", "txt"])
def test_paths(tmp_path, suffix, as_path):
    path = tmp_path / f"größe 1.{suffix}"
    if suffix == "safetensors":
        pytest.importorskip("safetensors.numpy").save_file({"w": A}, path)
    else:
        {"npy": np.save, "npz": np.savez_compressed, "txt": np.savetxt}[suffix](path, A)
    check(kerdock.build(as_path(path)))


def test_a_missing_file(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"):
        kerdock.build(tmp_path / "absent.npy")


def last_masked(a):
    return np.ma.array(a, mask=np.arange(a.size).reshape(a.shape) == a.size - 1)


REFUSED = {
    "object": (lambda a: a.astype(object), TypeError, "objects"),
    "None": (lambda a: None, TypeError, "objects"),
    "strings": (lambda a: a.astype(str), TypeError, "strings"),
    "list of strings": (lambda a: a.astype(str).tolist(), TypeError, "strings"),
    "durations": (lambda a: a.astype(int).astype("m8[s]"), TypeError, "timedelta"),
    "ragged": (lambda a: [[1.0], [1.0, 2.0]], ValueError, "rectangular"),
    "missing": (lambda a: frame(last_masked(a).filled(np.nan), "Float32"), ValueError, "missing"),
    "masked": (last_masked, ValueError, "masked"),
    "masked in a list": (lambda a: list(last_masked(a)), ValueError, "masked"),
    "masked in dask": (lambda a: dask_array(last_masked(a)), ValueError, "masked"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_is_not_real_numbers_is_refused_by_name(tmp_path, sketch, case):
    spoil, error, message = REFUSED[case]
    with pytest.raises(error, match=rf"\bA .*{message}"):
        kerdock.build(spoil(A), tmp_path / "store")
    assert not (tmp_path / "store").exists()
    with pytest.raises(error, match=rf"\bx .*{message}"):
        sketch.apply(spoil(X[0]), EPS)
    if case != "None":  # which means no bias
        with pytest.raises(error, match=rf"\bbias .*{message}"):
            kerdock.build(A, bias=spoil(A[:, 0]))


@pytest.mark.parametrize("shape", [(), (5,), (2, 3, 4)])
def test_A_must_be_a_matrix(shape):
    with pytest.raises(ValueError, match="2-D") as error:
        kerdock.build(np.ones(shape))
    assert str(shape) in str(error.value)


def test_a_dask_array_of_unknown_height():
    matrix = dask_array(A)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        kerdock.build(matrix[matrix[:, 0] > 0])


def test_a_sparse_tensor_is_not_made_dense():
    with pytest.raises(TypeError, match=r"scipy\.sparse"):
        kerdock.build(torch_tensor(A).to_sparse())


@pytest.mark.skipif(np.finfo(np.longdouble).maxexp <= 1024, reason="long double is double here")
def test_long_doubles_beyond_float64(sketch):
    huge = np.longdouble("1e400")
    with pytest.raises(ValueError, match="A has values beyond the range of float64"):
        kerdock.build(A.astype(np.longdouble) * huge)
    with pytest.raises(ValueError, match="x has values beyond the range of float64"):
        sketch.apply(X.astype(np.longdouble) * huge, EPS)
