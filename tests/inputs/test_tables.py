"""Tables of Parquet and Arrow, and folders of parts."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import kerdock

pa = pytest.importorskip("pyarrow")
pq = pytest.importorskip("pyarrow.parquet")
feather = pytest.importorskip("pyarrow.feather")

A = np.random.default_rng(0).standard_normal((12, 6)).round(5)
ROWS, COUNTS = A.tolist(), [31, 7, 52, 18, 44, 9, 60, 23, 12, 38, 5, 27]
UUID = "0a1b2c3d-0000-4000-8000-00000000000"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def same(found, wanted=A):
    np.testing.assert_array_equal(np.asarray(found), wanted)


def refused(message, path=".", key=None):
    with pytest.raises(ValueError, match=message):
        np.asarray(kerdock.read(path, key))


def save(name, rows=None, **columns):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    if name.endswith(".npy"):
        return np.save(name, rows)
    table = pa.table(columns or {"v": list(rows)})
    (pq.write_table if name.endswith(".parquet") else feather.write_feather)(table, name)


def save_parts(*names):
    for name, rows in zip(names, np.array_split(A, len(names)), strict=True):
        save(name, rows)


@pytest.mark.parametrize("name", ["a.parquet", "a.feather"])
@pytest.mark.parametrize(
    "cell", [str, lambda row: [row], lambda row: {"type": 1, "indices": None, "values": row}]
)
def test_vectors_in_other_forms(name, cell):
    save(name, v=list(map(cell, ROWS)), n=COUNTS, kind=pa.array(["a"] * 12).dictionary_encode())
    same(kerdock.read(name))
    same(kerdock.read(name, "v"))
    assert kerdock.read(name).skipped == ("the columns 'n', 'kind'",)


@pytest.mark.parametrize(
    "columns, message",
    [
        ({"v": [row.tobytes() for row in A]}, "'v' .* may hold vectors.*label_columns=0"),
        ({"v": [[{"x": x} for x in row] for row in ROWS]}, "may hold vectors"),
        ({"v": [[row, row] for row in ROWS]}, "no single vector of length 6 in row 0"),
        ({"v": [{"indices": [0, 9], "values": row[:2]} for row in ROWS]}, "sparse vectors"),
        ({"v": list(map(str, ROWS)), "ids": [[1, 2]] * 12}, r"keys ids \(12×2\), v \(12×6\)"),
        ({"a": A[:, 0], "b": A[:, 1], "ids": [[1, 2]] * 12}, r"keys a:b \(12×2\), ids"),
        ({f"e{j}": A[:, j] for j in range(6)}, 'key="e0:e5" to read only the vectors'),
    ],
)
def test_a_side_column_is_not_taken_for_the_matrix(columns, message):
    save("a.parquet", **columns, n=COUNTS)
    refused(message, "a.parquet")
    same(kerdock.read("a.parquet", "n"), np.c_[COUNTS])


def test_a_table_of_no_rows_has_its_width():
    save("a.parquet", a=A[:0, 0], b=A[:0, 1], text=pa.array([], pa.string()))
    refused("0×2", "a.parquet")
    save("b.parquet", v=pa.array([], pa.list_(pa.float32())))
    refused("at least one row", "b.parquet")


def test_an_arrow_stream_must_end_where_its_file_does():
    table = pa.table({"v": ROWS})
    with pa.ipc.new_stream("a.arrow", table.schema) as writer:
        writer.write_table(table, 4)
    data = Path("a.arrow").read_bytes()
    for name, damaged in ("twice.arrow", 2 * data), ("cut.arrow", data[:-8]):
        Path(name).write_bytes(damaged)
        refused(f"{name} is a damaged", name)


def test_arrow_keeps_within_memory():
    W = np.random.default_rng(0).standard_normal((10000, 200), np.float32)
    save("wide.parquet", **{f"c{j}": column for j, column in enumerate(W.T)})
    save("vectors.feather", W)
    save("short.parquet", **{f"c{j}": column for j, column in enumerate(W.reshape(-1, 10)[:4000])})
    np.save("W.npy", W)
    program = """if True:
        import numpy, pyarrow, kerdock._inputs as inputs
        for path in "wide.parquet", "vectors.feather":
            rows = numpy.concatenate(list(inputs.as_source(path).arrays(2 << 20)))
            assert (rows == numpy.load("W.npy")).all()
        assert sum(map(len, inputs.as_source("short.parquet").arrays(2 << 20))) == 10
        print(pyarrow.default_memory_pool().max_memory())
    """
    assert int(subprocess.check_output([sys.executable, "-c", program])) < 2 << 20


@pytest.mark.parametrize(
    "names",
    [
        ["emb_9.npy", "emb_10.npy", "emb_11.npy"],
        [f"data/train-0000{k}-of-00002-{k}123456789abcdef.parquet" for k in (0, 1)],
        [f"part-0000{k}-{UUID}{k}-c000.snappy.parquet" for k in (0, 1)],
        ["year=2020/part-0.parquet", "year=2020/part-1.parquet", "year=2024/part-0.parquet"],
        ["r0_p0.npy", "r0_p1.npy", "r1_p0.npy"],
        ["run007_2020.npy", "run007_2021.npy"],
        ["shard_1/x.feather", "shard_2/x.feather"],
    ],
)
def test_parts_of_one_table(names):
    save_parts(*names)
    for hidden in ".cache/x.parquet", "_temporary/0.npy", "._" + Path(names[0]).name:
        save(hidden, -A)
    same(kerdock.read("."))


def test_parts_named_after_their_first_rows():
    for start in 0, 12, 24:
        save(f"rows_{start}.npy", A)
    same(kerdock.read("."), np.tile(A, (3, 1)))
    Path("rows_12.npy").unlink()
    refused("missing between rows_0.npy and rows_24.npy")


@pytest.mark.parametrize("suffix", [".npy", ".parquet"])
def test_empty_parts_are_harmless(suffix):
    save_parts(f"p0{suffix}", f"p3{suffix}")
    save(f"p1{suffix}", A[:0])
    save(f"nothing{suffix}", A[:0])
    Path(f"p2{suffix}").touch()
    same(kerdock.read("."))
    assert kerdock.read(".").skipped == (f"the empty file 'p2{suffix}'",)


@pytest.mark.parametrize(
    "names, message",
    [
        (["p0.npy", "p2.npy"], "missing between p0.npy and p2.npy"),
        (["r0_p0.npy", "r0_p1.npy", "r1_p1.npy"], "missing between r0_p1.npy and r1_p1.npy"),
        (["p-00003.parquet", "p-00004.parquet"], "parts before p-00003.parquet are missing"),
        (["a-0-of-3.parquet", "a-1-of-3.parquet"], "promise 3 parts, and 2 are there"),
        (["a-1-of-3.parquet", "a-2-of-3.parquet"], "promise 3 parts"),
        ([f"part-0-{UUID}{k}.parquet" for k in (0, 1)], "the same number"),
    ],
)
def test_a_gap_is_refused_unless_a_pattern_joins_the_parts(names, message):
    save_parts(*names)
    with pytest.raises(ValueError, match=message) as error:
        kerdock.read(".")
    same(kerdock.read(".", str(error.value).split('"')[1]))


@pytest.mark.parametrize(
    "wanted, other, key",
    [
        ("data/train-0-of-1.parquet", "data/test-0-of-1.parquet", "train"),
        ("train/data-0.arrow", "test/data-0.arrow", "train/v"),
        ("split=train/0.parquet", "split=test/0.parquet", "split=train"),
        (f"snapshots/{'a' * 40}/0.parquet", f"snapshots/{'b' * 40}/0.parquet", "a" * 40),
        ("emb_v1.npy", "emb_v2.npy", "emb_v1"),
        ("img_emb/img_emb_0.npy", "metadata/metadata_0.parquet", "img_emb"),
    ],
)
def test_the_key_chooses_among_tables(wanted, other, key):
    save(wanted, A)
    save(other, -A)
    refused("is a folder of 2 tables; choose one of the keys")
    same(kerdock.read(".", key))
    same(kerdock.read(".", wanted))


def test_a_key_names_a_column_of_the_only_table():
    save("v/v_0.parquet", v=ROWS, u=(-A).tolist())
    same(kerdock.read(".", "v"))
    save("ids.npy", np.arange(12))
    same(kerdock.read(".", "u"), -A)


def test_parts_have_one_schema():
    save("t/0.parquet", a=A[:, 0], b=A[:, 1])
    save("t/1.parquet", a=A[:, 0], b=A[:, 1], c=A[:, 2])
    refused(r"1\.parquet .*column 'c'", "t")
    save("n/0.npy", A)
    save("n/1.npy", A[:, 1:])
    refused("rows of 6 float64.*rows of 5 float64", "n")


def test_a_delta_table_is_what_its_log_says():
    save_parts("b.parquet", "a.parquet")
    save("old.parquet", -A)
    Path("_delta_log").mkdir()

    def commit(version, *actions):
        lines = (json.dumps({verb: details}) + "\n" for verb, details in actions)
        Path(f"_delta_log/{version:020}.json").write_text("".join(lines))

    commit(0, ("add", {"path": "old.parquet"}))
    commit(1, ("add", {"path": "b.parquet"}), ("remove", {"path": "old.parquet"}))
    commit(2, ("add", {"path": "a.parquet"}))
    same(kerdock.read("."))
    commit(3, ("add", {"path": "a.parquet", "deletionVector": {"cardinality": 1}}))
    refused("Delta table with deleted rows")
