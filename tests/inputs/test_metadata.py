"""What a binary file says about its numbers is applied, or the file is refused for that cause."""

import json
import zlib
from pathlib import Path

import numpy as np
import pytest
from format_writers import sparse, vector_bin, write

import kerdock

A = np.random.default_rng(0).standard_normal((12, 6)).round(2)
CODES = np.rint(100 * A).astype("i2")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def same(found, wanted=A):
    np.testing.assert_allclose(np.asarray(found), wanted, rtol=0, atol=1e-12)


def refused(message, path, key=None):
    with pytest.raises(ValueError, match=message):
        np.asarray(kerdock.read(path, key))


@pytest.fixture(params=["h5py", "zarr"])
def save(request):
    """Writes arrays, and the attributes of the array or group "v"."""
    module = pytest.importorskip(request.param)

    def save(arrays, **attributes):
        is_file = request.param == "h5py"
        root = module.File("a", "w") if is_file else module.open_group("a", mode="w")
        for key, array in arrays.items():
            (root.create_dataset if is_file else root.create_array)(key, data=array)
        root["v"].attrs.update(attributes)
        getattr(root, "close", int)()
        return "a"

    return save


@pytest.mark.parametrize(
    "attributes, wanted",
    [
        ({"scale_factor": 0.01, "add_offset": 5, "_FillValue": -9999}, A + 5),
        ({"add_offset": 0.5}, CODES + 0.5),
        ({"_Unsigned": "true"}, CODES.view("u2")),
        ({"_FillValue": -9999, "valid_range": [-999, 999]}, CODES),
    ],
)
def test_packed_numbers(save, attributes, wanted):
    same(kerdock.read(save({"v": CODES}, **attributes), transpose=True), wanted.T)


@pytest.mark.parametrize("name", ["scale", "ScaleFactor", "v_scale", "zero_point"])
def test_a_scale_that_follows_no_convention(save, name):
    message = f"'v' in a seems to be quantised, since '{name}'"
    refused(message, save({"v": CODES}, **{name: 0.01}))
    refused(message, save({"v": CODES, name: A[0]}), "v")
    same(kerdock.read("a", name), A[0])
    same(kerdock.read(save({"v": A, name: A[0]}), "v"))


@pytest.mark.parametrize("attribute", [{"offset": 5}, {"scale": "0.01"}, {"quantization": "int8"}])
def test_other_attributes_that_change_integers(save, attribute):
    refused("seems to be quantised", save({"v": CODES}, **attribute))


def test_names_that_only_look_like_a_scale(save):
    arrays = {"v": CODES, "scaled": A, "u_scale": A[0], "offset": CODES[0]}
    same(kerdock.read(save(arrays, scale=1.0, offset=0, gain="high"), "v"), CODES)


def test_a_scale_beside_integers_in_other_formats():
    np.savez("a.npz", w=CODES, w_scale=A[:, 0])
    pytest.importorskip("scipy.io").savemat("a.mat", {"w": CODES, "scale": 0.01})
    table = pytest.importorskip("pyarrow").table({"w": list(CODES), "scale": A[:, 0]})
    pytest.importorskip("pyarrow.parquet").write_table(table, "a.parquet")
    Path("a.json").write_text(json.dumps(table.to_pylist()))
    Path("a.csv").write_text('w,scale\n"[1, 2, 3]",0.5\n')
    for path in "a.npz", "a.mat", "a.parquet", "a.json", "a.csv":
        refused("seems to be quantised", path, "w")


@pytest.mark.parametrize("name", ["_FillValue", "missing_value", "valid_max"])
def test_a_missing_entry(save, name):
    path = save({"v": A.astype("f4")}, **{name: float(A[7, 3])})
    refused("a has missing values", path)
    with pytest.raises(ValueError, match="missing values"):
        kerdock.build(path)


@pytest.mark.parametrize("form", ["csr", "csc"])
def test_sparse_anndata(save, form):
    S = sparse(A * (A > 0), form)
    parts = {f"v/{part}": getattr(S, part) for part in ("data", "indices", "indptr")}
    labels = {"obs/count": np.arange(12), "var/count": np.arange(6)}
    path = save(parts | labels, **{"encoding-type": f"{form}_matrix", "shape": [12, 6]})
    same(kerdock.read(path), S.toarray())
    same(kerdock.read(path, "v", transpose=True), S.toarray().T)


def test_virtual_data_sets():
    h5py = pytest.importorskip("h5py")
    for name, count in ("whole.h5", 2), ("half.h5", 1):
        layout = h5py.VirtualLayout(A.shape, "f8")
        for k in range(count):
            with h5py.File(f"{k}.h5", "w") as file:
                file["v"] = A[6 * k : 6 * k + 6]
            layout[6 * k : 6 * k + 6] = h5py.VirtualSource(f"{k}.h5", "v", (6, 6))
        with h5py.File(name, "w") as file:
            file.create_virtual_dataset("v", layout)
    same(kerdock.read("whole.h5"))
    refused("a part has no source", "half.h5")
    Path("1.h5").unlink()
    refused(r"source 'v' in 1\.h5 is missing", "whole.h5")


def test_a_filter_that_is_not_installed():
    with pytest.importorskip("h5py").File("a.h5", "w") as file:
        options = {"chunks": A.shape, "compression": 300, "allow_unknown_filter": True}
        file.create_dataset("a", A.shape, "f8", **options).id.write_direct_chunk((0, 0), bytes(64))
    refused("HDF5 filter 300", "a.h5")


def test_chunks_of_no_size():
    path = Path(write("zarr-2", A), ".zarray")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"chunks": [0, 6]}))
    refused("damaged", path.parent)


@pytest.mark.parametrize("beside", ["weight_scale", "scales", "SCB", "weight.absmax", None])
def test_quantised_weights(beside):
    save_file = pytest.importorskip("safetensors.numpy").save_file
    tensors = {"head.weight": CODES, "wte.weight": A, "other.scales": A[0]}
    save_file(tensors, "plain.safetensors")
    same(kerdock.read("plain.safetensors", "head.weight"), CODES)
    if beside:
        tensors[f"head.{beside}"] = A[0]
    else:
        Path("config.json").write_text('{"quantization_config": {}}')
    save_file(tensors, "model.safetensors")
    refused("'head.weight' in model.safetensors is quantised", "model.safetensors", "head.weight")
    same(kerdock.read("model.safetensors", "wte.weight"))


def test_a_quantised_head_is_not_called_tied():
    save_file = pytest.importorskip("safetensors.numpy").save_file
    save_file({"lm_head.qweight": CODES, "wte.weight": A}, "model.safetensors")
    refused("quantised.*'lm_head.qweight'", ".", "lm_head.weight")


def test_bytes_after_an_array():
    with open("two.npy", "wb") as file:
        np.save(file, A[:5])
        np.save(file, A[5:])
    refused(r'2 arrays.*key="\*".*key="0"', "two.npy")
    for key, rows in ("*", A), ("0", A[:5]), ("1", A[5:]):
        same(kerdock.read("two.npy", key), rows)
    for form in "npy", "safetensors":
        with open(path := write(form, A), "ab") as file:
            file.write(A[0].tobytes())
        refused("48 bytes .*left over", path)
    same(kerdock.read("matrix.npy", "0"))


def test_only_its_checksum_may_follow_an_array():
    for stem, checksum in ("right", zlib.crc32(A)), ("wrong", zlib.crc32(-A)):
        with open(write("npy", A, stem), "ab") as file:
            file.write(checksum.to_bytes(4, "little"))
    same(kerdock.read("right.npy"))
    refused("4 bytes left over", "wrong.npy")


@pytest.mark.parametrize("compressed", [False, True])
def test_matlab_structs(compressed):
    savemat = pytest.importorskip("scipy.io").savemat
    savemat(
        "a.mat", {"P": {"name": "x", "id": 7, "in": {"A": A}}, "v": 1}, do_compression=compressed
    )
    same(kerdock.read("a.mat"))
    assert kerdock.read("a.mat").skipped == ("the variables 'v', 'P.id'",)
    savemat("b.mat", {"P": {"A": sparse(A, "csc"), "b": A[:, :1]}}, do_compression=compressed)
    refused(r"keys P\.A \(12×6\), P\.b \(12×1\)", "b.mat")
    same(kerdock.read("b.mat", "P.A"))


def test_a_stored_false_in_matlab():
    mask = sparse(A > 0, "csc")
    mask.data[0] = False
    pytest.importorskip("scipy.io").savemat("a.mat", {"mask": mask})
    same(kerdock.read("a.mat"), mask.toarray())


@pytest.mark.parametrize("name", ["m/model.safetensors", "d/train.parquet", "v/a.fbin", "n/0.npy"])
def test_a_pointer_of_git_lfs(name):
    Path(name).parent.mkdir()
    Path(name).write_text("version https://git-lfs.github.com/spec/v1\nsize 5\n")
    for path in name, name[0]:
        refused("Git LFS pointer", path)


def test_vectors_whose_name_gives_no_type():
    vector_bin("base.bin", A.astype("f4"))
    refused(r"rename it to end in \.fbin", "base.bin")
