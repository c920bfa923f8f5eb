"""`remove`, `compact` and `apply --where`, and what `info` and `bench` make of such stores."""

import gc
import io
import json
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from store_helpers import files_of, unit_rows
from systems import needs_links

import kerdock
from kerdock._cli import bench, main

A = unit_rows(200, 64)
X = A[[3, 50]] + A[[7, 199]]


@pytest.fixture(autouse=True)
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(bench, "_PAUSE", 0)
    np.save("x.npy", X)
    kerdock.build(A, "store")

    def run(line, status=0):
        assert main(line.split()) == status
        out, err = capsys.readouterr()
        assert re.fullmatch(r"(kerdock: .+\n)?", err)
        return err if status else out + err

    return run


def hits(run, options=""):
    lines = run(f"apply store x.npy --eps 0.7 {options}").splitlines()[1:]
    return [tuple(map(int, line.split(",")[:2])) for line in lines]


def test_remove_info_and_compact(run):
    assert "200 x 64 less 2 removed" in run("remove store 3 199")
    assert hits(run) == [(0, 7), (1, 50)]
    assert "advice" not in run("info store")
    np.savetxt("rows.txt", np.arange(10, 60))
    Path("none.txt").touch()
    run("remove store rows.txt none.txt 0")
    assert re.search(r"removed rows +53\nadvice .*speed it up: 53 removed", run("info store"))
    assert "less 53 removed" in run("compact store --queries x.npy")
    facts = json.loads(run("info store --json"))
    assert (facts["removed_rows"], facts["sample_queries"]) == (53, 2)
    assert not facts["reasons_to_compact"]
    assert hits(run) == [(0, 7)]


@pytest.mark.parametrize("copy", [True, False])
def test_info_accounts_for_every_file(run, copy):
    np.save("a.npy", A)
    kerdock.build("a.npy", "store", rank=2, bias=A[:, 0], copy=copy, overwrite=True)
    kerdock.append("store", A[:9])
    kerdock.remove("store", 3)
    Path("store/old").mkdir()
    unlisted = {"kerdock-ffff-table.npy": 5, "old/notes.txt": 1200}
    for name, size in unlisted.items():
        Path("store", name).write_bytes(bytes(size))

    def size_of(pattern):
        return sum(path.stat().st_size for path in Path("store").rglob(pattern) if path.is_file())

    facts, text = json.loads(run("info store --json")), run("info store")
    parts = facts["bytes_by_part"]
    assert facts["unlisted_files"] == unlisted
    assert facts["total_bytes"] == size_of("*") == sum([*parts.values(), *unlisted.values()])
    assert (parts["rows"], parts["table"]) == (size_of("*-rows.npy"), size_of("*-table.npy") - 5)
    assert facts["rows_bytes"] == A.nbytes + A[:9].nbytes
    counts = re.findall(r"(?m)^[a-z ]+ size .* ([\d,]+) bytes", text)
    *listed, total = (int(count.replace(",", "")) for count in counts)
    assert sum(listed) == total == size_of("*") and re.search(r"\ntotal size .*\n$", text)
    assert "'old/notes.txt', which the manifest does not list" in text
    assert ("outside the store" in text) != copy


@needs_links
def test_info_lists_a_link_to_a_folder_and_does_not_follow_it(run):
    Path("store/up").symlink_to("..", target_is_directory=True)
    assert list(json.loads(run("info store --json"))["unlisted_files"]) == ["up"]


@pytest.mark.parametrize(
    ("rows", "message"),
    [("1 200", "no row 200"), ("-1", "no row -1"), ("1 x.npy", "one line"), ("1.5", "1.5")],
)
def test_a_refused_removal_changes_nothing(run, rows, message):
    before = files_of(Path("store"))
    assert message in run(f"remove store {rows}", 1)
    assert files_of(Path("store")) == before


def test_the_warning_about_shards_is_one_line(run, monkeypatch):
    monkeypatch.setattr("kerdock._store.contents.FEW_SHARDS", 1)
    assert "kerdock compact STORE joins them" in run("append store x.npy")


def test_a_store_grows_from_an_empty_file(run):
    np.save("none.npy", A[:0])
    np.save("all.npy", A)
    assert "0 x 64" in run("build none.npy store --overwrite") and "0 x 64" in run("info store")
    assert hits(run) == [] and "no rows" in run("bench store x.npy --top-k 1", 1)
    run("append store all.npy")
    run("append store x.npy --compact auto")
    run("append store x.npy --compact")
    assert re.search(r"shards +2\n", run("info store"))
    assert hits(run, "--by value")[:4] == [(0, 3), (0, 7), (0, 200), (0, 202)]


def test_append_and_info_say_that_the_design_is_outgrown(run):
    np.save("many.npy", unit_rows(2000, 64))
    assert "kerdock compact STORE fits it anew, and --compact auto" in run("append store many.npy")
    assert "compact would speed it up: it has outgrown" in run("info store")


@pytest.mark.parametrize("save", [np.save, np.savetxt])
def test_where_takes_indices_or_a_mask_for_all_queries_or_for_each(run, save):
    def limited(where, status=0):
        gc.collect()  # an earlier error may still have the file mapped
        with open("where", "wb") as file:
            save(file, where)
        return (
            run("apply store x.npy --eps 0.7 --where where", 1)
            if status
            else hits(run, "--where where")
        )

    mask = np.isin(np.arange(200), [7, 50])
    assert limited([50, 7, 50]) == limited(mask) == limited(mask[None]) == [(0, 7), (1, 50)]
    assert limited([mask, ~mask]) == [(0, 7), (1, 199)]
    assert limited([[7, 50, 9], [3, 199, 199]]) == [(0, 7), (1, 199)]
    assert limited([0, 1]) == limited([]) == []
    for where, message in [
        ([200], "index 200"),
        ([0.5], "has 0.5"),
        ([np.nan], "nan"),
        (mask[1:], "needs 200 entries"),
        ([mask[1:]] * 2, "needs 200 entries"),
        ([[1, 2], [3, 200]], "index 200"),
        ([mask] * 3, "3 rows, for 2 queries"),
    ]:
        assert message in limited(where, 1)


def test_queries_and_their_masks_stay_together_across_blocks(run, monkeypatch):
    monkeypatch.setattr("kerdock._cli.streams._CONVERTED_ENTRIES", 450)
    np.save("x.npy", A[:30].astype(np.float16))
    scipy.sparse.save_npz(
        "masks.npz", scipy.sparse.diags_array(np.arange(30.0) % 2, shape=(30, 200))
    )
    assert hits(run, "--where masks.npz") == [(row, row) for row in range(1, 30, 2)]


def test_masks_run_out_on_standard_input(run, monkeypatch):
    np.save("masks.npy", np.ones((2, 200), bool))
    text = io.BytesIO()
    np.savetxt(text, A[:3])
    stream = io.TextIOWrapper(io.BufferedReader(io.BytesIO(text.getvalue())))
    monkeypatch.setattr("sys.stdin", stream)
    assert "only 2 queries" in run("apply store - --top-k 1 --where masks.npy", 1)


@pytest.mark.parametrize("copy", [True, False])
@pytest.mark.parametrize("turn", [1, 1j])
def test_bench_counts_no_removed_row_as_missed(run, copy, turn, monkeypatch):
    np.save("a.npy", A * turn)
    np.save("eps.npy", np.where(np.arange(200) == 199, 9, 0.7))
    kerdock.build("a.npy", "store", copy=copy, bias=np.arange(200) / 1e3 * turn, overwrite=True)
    for line in ("remove store 3", "compact store", "remove store 7"):
        run(line)
    for question in ("--eps eps.npy", "--top-k 3"):
        assert re.search("missed entries +0;", run(f"bench store x.npy {question}"))
    ask = bench.Question.ask
    monkeypatch.setattr(bench.Question, "ask", lambda self, sketch, x: ask(self, sketch, 0 * x))
    assert re.search("missed entries +1;", run("bench store x.npy --eps eps.npy"))
