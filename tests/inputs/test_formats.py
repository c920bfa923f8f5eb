"""Each format, as its own tools write it."""

import gzip
import json
import os
import pickle
import struct
import sys
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest
from format_writers import WRITERS, write
from store_helpers import traced_peak

import kerdock
from kerdock._inputs import as_source
from kerdock._numbers import checks, widen_bfloat16

rng = np.random.default_rng(0)
# Small whole numbers are exact in every type.
A = (rng.integers(1, 100, (37, 11)) * (rng.random((37, 11)) < 0.6)).astype(np.float32)
Z = A + 1j * A[::-1]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def same(found, wanted):
    assert found.shape == wanted.shape
    np.testing.assert_array_equal(np.asarray(found), wanted)


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("form", WRITERS)
def test_each_format_gives_the_matrix(form, transpose):
    matrix, wanted = kerdock.read(write(form, A), transpose=transpose), A.T if transpose else A
    os.chdir("/")
    same(matrix, wanted)
    same(pickle.loads(pickle.dumps(matrix)), wanted)
    source = as_source(matrix)
    for memory in 1, 2000:
        same(widen_bfloat16(np.concatenate(list(source.arrays(memory)))), wanted)
    if source.direct:
        same(widen_bfloat16(source.rows(3, 9)), wanted[3:9])


@pytest.mark.parametrize(
    "form", [form for form in WRITERS if form.startswith(("np", "h5", "zarr", "mat", "mtx", "sp"))]
)
def test_complex_numbers(form):
    same(kerdock.read(write(form, Z)), Z)


@pytest.mark.parametrize("form", ["npy", "checkpoint-sharded", "fbin", "h5", "mat5"])
def test_what_lies_in_order_is_used_in_place(form):
    transpose = form == "mat5"
    path = write(form, A.T if transpose else A)
    with kerdock.build(kerdock.read(path, transpose=transpose), "store", copy=False) as sketch:
        assert sketch._describe()["rows_file"]
        assert sketch.topk(A[5], 1).values[0] == (A @ A[5]).max()


def test_every_argument_that_takes_a_matrix():
    np.savez_compressed("all.npz", W=A.T, more=A[:9], x=A[5], b=A[:, 0])
    W, more, x, b = (
        kerdock.read("all.npz", k, transpose=k == "W") for k in ["W", "more", "x", "b"]
    )
    assert (W.shape, x.shape, repr(more)) == (A.shape, (11,), "<9 x 11 float32 in all.npz>")
    sketch = kerdock.build(W, "store", queries=more, bias=b, memory="1M")
    assert sketch._describe()["sample_queries"] == 9
    Y = A[:9] @ A.T + A[:, 0]
    assert [hits.values[0] for hits in sketch.topk(more, 1)] == Y.max(1).tolist()
    assert sketch.topk(x, 1).values[0] == Y[5].max()
    kerdock.append("store", more)
    assert kerdock.append("store", x).shape == (47, 11)
    with pytest.raises(ValueError, match=r"2-D matrix, but has shape \(11,\)"):
        kerdock.build(x)


@pytest.mark.parametrize(
    "form", ["npy", "h5-chunked", "fvecs", "parquet-vectors", "txt.gz", "bf16"]
)
def test_a_build_on_dask(form, client):
    import dask

    import kerdock.dask

    path = write(form, A.T)
    with dask.config.set({"array.chunk-size": 15 * 11 * 4}):
        sketch = kerdock.dask.build(kerdock.read(path, transpose=True), "new/store", client=client)
    assert len(sketch._shards) > 1
    same(sketch.apply(A[5], 0.5).toarray(), A @ A[5])
    assert sorted(os.listdir()) == sorted([path, "new"])


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "n_workers": 1, "dashboard_address": None}
    with distributed.Client(**options) as client:
        yield client


@pytest.mark.parametrize(
    "given, count", [("2G", 2 << 30), ("1.5 MiB", 3 << 19), ("1e9", 10**9), (1e9, 10**9), (7, 7)]
)
def test_sizes_of_memory(given, count):
    assert checks.byte_count(given, "memory") == count


@pytest.mark.parametrize("given", ["lots", "-1G", "", 0.5, np.inf, True, [1]])
def test_bad_sizes_of_memory(given):
    with pytest.raises((ValueError, TypeError), match="memory must be"):
        kerdock.build(A, memory=given)


def test_bad_arguments():
    path = write("npy", A)
    for options, message in [
        ({"key": 0}, "key must be a string"),
        ({"transpose": "yes"}, "transpose must be"),
        ({"header_lines": -1}, "header_lines must be at least 0"),
        ({"label_columns": 1}, "no header lines or label columns"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            kerdock.read(path, **options)


@pytest.mark.parametrize(
    "form, extra", [("h5", "hdf5"), ("zarr", "zarr"), ("parquet-vectors", "parquet")]
)
def test_a_missing_library_names_the_extra(form, extra, monkeypatch):
    path = write(form, A)
    for module in "h5py", "zarr", "pyarrow.parquet":
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"kerdock\[{extra}\]"):
        kerdock.read(path)


@pytest.mark.parametrize(
    "data, what",
    [
        (pickle.dumps(A), "a pickle"),
        (b"GGUF\3\0\0\0", "GGUF"),
        (b"version https://git-lfs.github.com/spec/v1\nsize 5\n", "Git LFS"),
        (b"37 11\nthe " + A[0].tobytes(), "word2vec"),
        (b"\1\2\0\0\3", "no known format"),
    ],
)
def test_a_format_that_is_not_read_is_named(data, what):
    Path("a.bin").write_bytes(data)
    with pytest.raises(ValueError, match=rf"a\.bin is .*{what}.*the formats are .*Parquet"):
        kerdock.read("a.bin", "key")


def test_archives_that_are_not_read():
    with zipfile.ZipFile("a.pt", "w") as archive:
        archive.writestr("archive/data.pkl", b"")
    Path("a.gz").write_bytes(gzip.compress(Path(write("npy", A)).read_bytes()))
    np.save("v.npy", np.zeros((2, 2), "V2"))
    for path, message in (
        ("a.pt", "PyTorch"),
        ("a.gz", "unpack"),
        (".", "folder"),
        ("v.npy", "bfloat"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            kerdock.read(path)


def test_of_many_keys_the_likely_ones_are_listed():
    save_file = pytest.importorskip("safetensors.numpy").save_file
    layers = {f"layers.{i}.{part}.weight": A[:4] for i in range(200) for part in ("up", "down")}
    save_file({**layers, "wte.weight": A, "norm.bias": A[0]}, "model.safetensors")
    with pytest.raises(ValueError, match=r"402 arrays.* keys wte\.weight \(37×11\).*394 others$"):
        kerdock.read(".")
    with pytest.raises(ValueError, match=r"keys norm\.bias \(11\)") as error:
        kerdock.read(".", "norm.bais")
    assert len(str(error.value)) < 400


def test_checkpoints():
    save_file = pytest.importorskip("safetensors.numpy").save_file
    shards = {"model.embed_tokens.weight": "one.safetensors", "other": "two.safetensors"}
    for key, shard in shards.items():
        save_file({key: A * len(key)}, shard)
    same(kerdock.read(".", "other"), 5 * A)
    index = Path("model.safetensors.index.json")
    index.write_text(json.dumps({"weight_map": shards}))
    for path in ".", index, "one.safetensors":
        with pytest.raises(ValueError, match=r"tied to 'model\.embed_tokens\.weight' \(37×11\)"):
            kerdock.read(path, "lm_head.weight")
    Path("config.json").write_text('{"tie_word_embeddings": false}')
    with pytest.raises(ValueError, match=r"no array 'lm_head\.weight'; choose"):
        kerdock.read(".", "lm_head.weight")
    os.rename("one.safetensors", "three.safetensors")
    same(kerdock.read(index, "other"), 5 * A)
    with pytest.raises(ValueError, match=r"one\.safetensors is missing"):
        kerdock.read(".", "model.embed_tokens.weight")
    index.unlink()
    save_file({"other": A}, "four.safetensors")
    with pytest.raises(ValueError, match="more than one checkpoint"):
        kerdock.read(".", "other")


@pytest.mark.parametrize("library", ["h5py", "zarr"])
def test_groups(library):
    module = pytest.importorskip(library)
    root = module.File("a", "w") if library == "h5py" else module.open_group("a", mode="w")
    create = root.create_dataset if library == "h5py" else root.create_array
    for key, array in ("train", A), ("in/test", A[:3]), ("in/bias", A[0]):
        create(key, data=array, chunks=(2,) * array.ndim)
    getattr(root, "close", int)()
    same(kerdock.read("a", "in/test"), A[:3])
    same(kerdock.read("a", "in/bias"), A[0])
    for key in None, "in", "absent":
        with pytest.raises(ValueError, match=r"in/bias \(11\), in/test \(3×11\), train \(37×11\)"):
            kerdock.read("a", key)


def test_a_source_whose_chunks_raise():
    class Irregular:
        shape, dtype, __getitem__ = A.shape, A.dtype, staticmethod(A.__getitem__)

        @property
        def chunks(self):
            raise NotImplementedError("the grid is not regular")

    same(np.concatenate(list(as_source(Irregular()).arrays(2000))), A)


def test_files_that_matlab_wrote():
    """SciPy ships them: from version 4 on, of both byte orders, and some of them damaged."""
    io, sparse = pytest.importorskip("scipy.io"), pytest.importorskip("scipy.sparse")
    folder, compared = Path(io.__file__).parent / "matlab/tests/data", 0
    if not folder.is_dir():
        pytest.skip("this SciPy has no test data")
    for path in [*folder.glob("test*_[4-7].*.mat"), folder / "logical_sparse.mat"]:
        if "hdf5" in path.name or ("sparse" in path.name and "_4." in path.name):
            continue
        for key, value in io.loadmat(path).items():
            value = value.toarray() if sparse.issparse(value) else np.asarray(value)
            if value.dtype.kind in "biufc" and value.ndim == 2 and key[0] != "_":
                same(kerdock.read(path, key), value)
                compared += 1
    assert compared > 30
    pytest.importorskip("h5py")
    old, new = (kerdock.read(folder / f"test{n}_7.4_GLNX86.mat") for n in ("double", "hdf5"))
    same(new, np.asarray(old))


def test_only_matlabs_numbers_have_keys():
    io = pytest.importorskip("scipy.io")
    io.savemat("a.mat", {"note": "text", "A": A, "options": {"B": A}})
    same(kerdock.read("a.mat"), A)
    np.savetxt("b.mat", A)
    same(kerdock.read("b.mat"), A)


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("symmetry", ["symmetric", "skew-symmetric", "hermitian"])
def test_matrix_market_symmetries(symmetry, dense, monkeypatch):
    io, sparse = pytest.importorskip("scipy.io"), pytest.importorskip("scipy.sparse")
    monkeypatch.setattr("kerdock._inputs.formats.market.RUN", 28)
    S = Z[:11] if symmetry == "hermitian" else A[:11].astype(int)
    S = S + (-1 if "skew" in symmetry else 1) * S.conj().T
    io.mmwrite("a.mtx", S if dense else sparse.coo_array(S), symmetry=symmetry, comment="a\nb")
    same(kerdock.read("a.mtx"), S)


def test_matrix_market_patterns_and_repeats():
    head = "%%MatrixMarket matrix coordinate pattern general\n% note\n\n"
    Path("a.txt").write_text(head + "2 3 301\n" + "2 3\n" * 300 + "1 1\n")
    same(kerdock.read("a.txt"), np.array([[1, 0, 0], [0, 0, 300]]))
    Path("a.txt").write_text(head + "2 3 0\n")
    same(kerdock.read("a.txt"), np.zeros((2, 3)))


def test_parquet_tables():
    pd, _ = pytest.importorskip("pandas"), pytest.importorskip("pyarrow")
    frame = pd.DataFrame(A, index=rng.permutation(37)).add_prefix("c")
    frame.assign(text="a").to_parquet("a.parquet")
    same(kerdock.read("a.parquet"), A)
    assert "'text'" in kerdock.read("a.parquet").skipped[0]
    same(kerdock.read("a.parquet", "c3"), A[:, 3:4])
    frame.insert(0, "n", range(37))
    frame.to_parquet("a.parquet")
    with pytest.raises(ValueError, match="label_columns=1 if it does, or label_columns=0"):
        kerdock.read("a.parquet")
    same(kerdock.read("a.parquet", label_columns=1), A)
    same(kerdock.read("a.parquet", label_columns=0), frame.to_numpy())
    frame.assign(u=list(A), v=list(A[:, :3])).to_parquet("a.parquet")
    same(kerdock.read("a.parquet", "v"), A[:, :3])
    with pytest.raises(ValueError, match=r"keys u \(37×11\), v \(37×3\)"):
        kerdock.read("a.parquet")
    for cell, message in (None, "row 9"), (A[0, 1:], "row 9"), ([None] * 11, "missing values"):
        pd.DataFrame({"u": [*A[:9].tolist(), cell if cell is None else list(cell)]}).to_parquet("b")
        with pytest.raises(ValueError, match=message):
            kerdock.build("b")


CHECKSUMMED = ["npz", "npz-fortran", "npz-deflated", "h5-chunked", "zarr", "mat5-compressed"]


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("form", [*CHECKSUMMED, "parquet-vectors", "txt.gz", "sparse-coo"])
def test_a_flipped_bit_is_noticed_where_there_is_a_checksum(form, transpose):
    path = write(form, rng.random((200, 100), np.float32))
    file = max([Path(path), *Path(path).rglob("*")], key=lambda f: f.is_file() * f.stat().st_size)
    data = bytearray(file.read_bytes())
    data[len(data) * 4 // 5] ^= 1
    file.write_bytes(data)
    for use in np.asarray, lambda A: kerdock.build(A, "store", memory=1 << 16):
        with pytest.raises(ValueError, match=path if "txt" in form else f"{path}.* damaged"):
            use(kerdock.read(path, transpose=transpose))
    assert not os.path.exists("store")


@pytest.mark.parametrize("store", [None, "store"])
def test_rows_that_are_not_copied_are_checked_too(store):
    np.savez("a.npz", ab=np.tile(A, (20, 1)))
    kerdock.build("a.npz", copy=False).close()
    data = Path("a.npz").read_bytes()
    Path("b.npz").write_bytes(data.replace(A[30].tobytes(), A[31].tobytes()))
    with pytest.raises(ValueError, match=r"b\.npz is damaged"):
        kerdock.build("b.npz", store, copy=False)


OWN_PARSERS = [
    form
    for form in WRITERS
    if not form.startswith(("h5", "mat73", "zarr", "parquet", "checkpoint", "folder"))
]


@pytest.mark.parametrize("form", [*OWN_PARSERS, "h5", "mat73", "parquet-vectors"])
def test_a_truncated_file_is_refused_by_name(form):
    path = write(form, A[:5, :4] + 1)
    size = os.path.getsize(path)
    # Text that is cut within its last number, and records cut between two, are sound files.
    for cut in (
        range(size - 20, 8, -max(1, size // 25)) if form not in ("txt", "glove", "jsonl") else ()
    ):
        os.truncate(path, cut)
        if not (form.endswith("vecs") and cut % (size // 5) == 0):
            with pytest.raises(ValueError, match=path):
                np.asarray(kerdock.read(path))


@pytest.mark.parametrize("form", OWN_PARSERS)
def test_fuzzed_files_are_read_or_refused_by_name(form):
    path = Path(write(form, A[:4, :3] + 1))
    original, rng, refused = path.read_bytes(), np.random.default_rng(1), 0
    rounds = int(os.environ.get("KERDOCK_FUZZ_ROUNDS", 60))
    splices = [
        b"\xff" * 4,
        b"\0" * 4,
        b"9" * 20,
        b"\xff\xfe",
        b"",
        *(bytes([c]) for c in b'-("\n, [#'),
    ]

    def spoiled(data):
        data = bytearray(data)
        for at in rng.integers(len(data), size=rng.integers(1, 4)):
            new = splices[rng.integers(len(splices))] if rng.random() < 0.5 else rng.bytes(1)
            data[at : at + (len(new) if rng.random() < 0.8 else 1)] = new
        return bytes(data)

    members = {}
    if form.startswith("sparse"):  # the archive's checksums would stop nearly all damage early
        with zipfile.ZipFile(path) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
    for number in range(rounds):
        path = Path(str(number), path.name)  # an earlier file may still be mapped
        path.parent.mkdir()
        if members:
            victim = rng.choice(list(members))
            with zipfile.ZipFile(path, "w") as archive:
                for name, data in members.items():
                    cut = 128 * int(rng.random() < 0.7)
                    archive.writestr(
                        name, data[:cut] + spoiled(data[cut:]) if name == victim else data
                    )
        else:
            path.write_bytes(spoiled(original))
        try:
            matrix = kerdock.read(path, transpose=bool(rng.integers(2)))
            if np.prod(matrix.shape, dtype=float) < 1e6:  # a sparse one may be of any size
                np.asarray(matrix)
        except (ValueError, TypeError) as error:
            assert path.name in str(error), path.read_bytes()
            refused += 1
    assert refused > 0


def matlab_element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def lying_matlab(compressed):
    parts = [(6, struct.pack("<II", 6, 0)), (5, struct.pack("<ii", 2**30, 2**30)), (1, b"A")]
    body = matlab_element(14, b"".join(matlab_element(*p) for p in [*parts, (9, bytes(64))]))
    body = struct.pack("<II", 15, len(z := zlib.compress(body))) + z if compressed else body
    return bytes(124).replace(b"\0", b" ") + b"\0\1IM" + body


@pytest.mark.parametrize(
    "path, data",
    [
        ("a.fvecs", struct.pack("<i", 2**31 - 1) + bytes(64)),
        ("a.fvecs", struct.pack("<iffiff", 2, 1, 1, 3, 1, 1)),
        ("a.fbin", struct.pack("<II", 2**31, 2**20) + bytes(64)),
        ("a.u8bin", struct.pack("<II", 2, 2) + bytes(16)),
        ("a.mat", lying_matlab(False)),
        ("a.mat", lying_matlab(True)),
        ("a.mat", struct.pack("<5i", 0, 2**30, 2**30, 0, 2) + b"A\0" + bytes(64)),
        ("a.mtx", b"%%MatrixMarket matrix array real symmetric\n99999999999 99999999999\n1\n"),
        ("a.mtx", b"%%MatrixMarket matrix coordinate real general\n9 9 99999999999\n1 1 1\n"),
        ("a.mtx", b"%%MatrixMarket matrix coordinate real general\n9 9 1\n0 1 1\n"),
        ("a.txt", b"99999999999 2\nthe 0.5 1\nof 1.5 2\n"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_header_that_lies(path, data):
    Path(path).write_bytes(data)

    def refuse():
        with pytest.raises(ValueError, match=rf"{path} is .*(damaged|truncated)"):
            np.asarray(kerdock.read(path))

    assert traced_peak(refuse) < 1 << 20


@pytest.mark.parametrize(
    "form",
    ["npz", "fvecs", "mat5-compressed", "mat73", "sparse-csc", "parquet-vectors", "feather"],
)
def test_working_memory_is_bounded(form):
    big = np.ones((2000, 1000), np.float32)
    path = write(form, big * 1j if "mat" in form else big)
    kerdock.read(write(form, A, "small"))  # its library is imported

    def read():
        tiles = as_source(path).tiles(1 << 20)
        assert sum(int(abs(tile.sum())) for _, _, tile in tiles) == big.size

    assert traced_peak(read) <= 2 << 20
