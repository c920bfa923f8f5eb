"""Where a store may be built, what it may replace, and where it and its rows may be moved."""

import os
import pickle
import shutil
import weakref

import numpy as np
import pytest
from store_helpers import EPS, PausingMatrix, assert_answers, files_of, listed_files, unit_rows
from systems import WINDOWS, changes_mapped_files, needs_links

import kerdock
from kerdock._offline import strips

A, B = unit_rows(seed=1), unit_rows(1400, seed=2)


@pytest.fixture
def store(tmp_path):
    kerdock.build(A, tmp_path / "store")
    return tmp_path / "store"


def test_a_path_that_exists_is_refused(store, tmp_path):
    (tmp_path / "empty").mkdir()
    for path in (store, tmp_path / "empty", store / "manifest.json"):
        with pytest.raises(FileExistsError, match="overwrite=True"):
            kerdock.build(B, path)
    assert_answers(kerdock.open(store), A)


@pytest.mark.parametrize(
    "files",
    [
        {"notes.txt": b"mine"},
        {"manifest.json": b'{"name": "an app"}'},
        {"manifest.json": b"not JSON"},
        {"kerdock-0000-table.npy": b"", "table.npy": b"mine"},
    ],
)
def test_overwrite_replaces_nothing_but_a_store(files, tmp_path):
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    for path in (tmp_path, tmp_path / name):
        with pytest.raises(FileExistsError, match="not a kerdock store"):
            kerdock.build(A, path, overwrite=True)
    assert files_of(tmp_path) == files


def test_overwrite_keeps_other_files_in_a_store(store):
    (store / "notes.txt").write_text("mine")
    assert_answers(kerdock.build(B, store, overwrite=True), B)
    assert set(os.listdir(store)) == listed_files(store) | {"notes.txt"}


def test_what_a_system_puts_in_a_folder_leaves_it_empty(tmp_path):
    theirs = {"lost+found", ".nfs000000000a3f0001", ".DS_Store", "$RECYCLE.BIN", "desktop.ini"}
    for name in theirs:
        (tmp_path / name).touch()
    assert_answers(kerdock.build(A, tmp_path, overwrite=True), A)
    assert set(os.listdir(tmp_path)) - listed_files(tmp_path) == theirs


@pytest.mark.parametrize("manifest", [None, "{", '{"format": "kerdock", "version": 99}'])
def test_overwrite_replaces_a_store_that_does_not_open(manifest, store):
    (store / "manifest.json").unlink()
    if manifest:
        (store / "manifest.json").write_text(manifest)
        before = files_of(store)
        with pytest.raises(ValueError, match="nan"):
            kerdock.build(B * np.nan, store, overwrite=True)
        assert files_of(store) == before
    assert_answers(kerdock.build(B, store, overwrite=True), B)
    assert set(os.listdir(store)) == listed_files(store)


def test_a_store_is_rebuilt_from_its_own_rows_only_with_a_copy(store):
    rows = store / "kerdock-0000-rows.npy"
    with pytest.raises(ValueError, match="inside the store"):
        kerdock.build(rows, store, copy=False, overwrite=True)
    assert_answers(kerdock.build(rows, store, dtype="int8", overwrite=True), A)


ODD_NAMES = ["with space", "größe 行列 🙂", "-dash", "[a]{b}%s", "new/parents/s"]
ODD_NAMES += ["x" * 60] if WINDOWS else ["a*b", "a\nb", "x" * 255]  # Windows allows no such names


@pytest.mark.parametrize("name", ODD_NAMES)
def test_odd_paths(name, tmp_path):
    kerdock.build(A, tmp_path / name)
    assert_answers(kerdock.open(f"{tmp_path / name}/"), A)


def test_a_relative_path_outlives_a_change_of_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sketch = kerdock.build(A, "store")
    monkeypatch.chdir(tmp_path / "store")
    sketch.verify()
    assert_answers(pickle.loads(pickle.dumps(sketch)), A)


@needs_links
def test_overwrite_follows_a_link(store, tmp_path):
    (tmp_path / "link").symlink_to(store)
    kerdock.build(B, tmp_path / "link", overwrite=True)
    assert (tmp_path / "link").is_symlink()
    assert_answers(kerdock.open(store), B)


@pytest.mark.parametrize("path", ["", 3, ["store"]])
def test_what_is_not_a_path(path):
    with pytest.raises(TypeError, match="path must name a folder"):
        kerdock.build(A, path)


@pytest.mark.parametrize("transfer", [shutil.move, shutil.copytree])
def test_a_store_opens_elsewhere(transfer, store, tmp_path):
    transfer(store, tmp_path / "elsewhere")
    shutil.rmtree(store, ignore_errors=True)
    sketch = kerdock.open(tmp_path / "elsewhere")
    sketch.verify()
    assert_answers(sketch, A)


def test_reading_needs_no_right_to_write(store, monkeypatch):
    for path in [*store.iterdir(), store]:
        path.chmod(0o555)
    before, real_open, flags = store.stat().st_mtime_ns, os.open, []
    # On POSIX, permissions do not stop root, so watch what is asked for as well.
    monkeypatch.setattr(os, "open", lambda path, how: flags.append(how) or real_open(path, how))
    sketch = kerdock.open(store)
    sketch.verify()
    assert_answers(sketch, A)
    monkeypatch.undo()
    assert WINDOWS or {how & os.O_ACCMODE for how in flags} == {os.O_RDONLY}
    assert store.stat().st_mtime_ns == before
    store.chmod(0o755)


@pytest.fixture
def rows(tmp_path):
    """A file of rows, beside a store that refers to it."""
    path = tmp_path / "both" / "A.npy"
    path.parent.mkdir()
    np.save(path, A)
    os.utime(path, (1e9, 1e9))  # so that a write shows, however coarse the file system's clock
    kerdock.build(path, path.with_name("store"), copy=False)
    return path


def change_one_row(path):
    with path.open("r+b") as file:
        file.seek(A.nbytes // 2)
        file.write(b"\1\2\3\4")


CHANGES = [
    change_one_row,
    pytest.param(lambda path: os.truncate(path, 999), marks=changes_mapped_files),
    pytest.param(lambda path: np.save(path, B), marks=changes_mapped_files),
]


def test_rows_stay_in_their_file(rows):
    assert not list(rows.with_name("store").glob("*rows*"))
    sketch = kerdock.append(rows.with_name("store"), B)
    sketch.verify()
    assert_answers(sketch, np.vstack([A, B]))


def test_rows_in_the_middle_of_a_file(rows, tmp_path):
    kerdock.build(np.load(rows, mmap_mode="r")[100:1400], tmp_path / "part", copy=False)
    assert_answers(kerdock.open(tmp_path / "part"), A[100:1400])


def test_rows_that_cannot_be_used_in_place_are_refused(rows, tmp_path):
    for matrix in (A[::2], np.load(rows, mmap_mode="r").T, PausingMatrix(A, pytest.fail)):
        with pytest.raises(ValueError, match="copy=False needs"):
            kerdock.build(matrix, copy=False)
    with pytest.raises(ValueError, match="copy=False needs"):
        kerdock.build(A, tmp_path / "elsewhere", copy=False)


def test_an_array_in_memory_is_used_in_place_and_kept_alive():
    array = A.copy()
    sketch, alive = kerdock.build(array, copy=False), weakref.ref(array)
    assert np.shares_memory(sketch._shards[0].rows, array) and array.flags.writeable
    del array
    assert_answers(sketch, A)
    assert_answers(pickle.loads(pickle.dumps(sketch)), A)
    sketch.close()
    assert alive() is None


@pytest.mark.parametrize("change", CHANGES)
def test_changed_rows_are_noticed(change, rows):
    sketch, in_memory = kerdock.open(rows.with_name("store")), kerdock.build(rows, copy=False)
    assert_answers(sketch, A)
    change(rows)
    for use in (
        lambda: kerdock.open(rows.with_name("store")),
        lambda: sketch.apply(A[0], EPS),
        lambda: sketch.topk(A[:9], 1),
        sketch.verify,
        lambda: in_memory.apply(A[0], EPS),
        in_memory.verify,
        lambda: pickle.dumps(in_memory),
    ):
        with pytest.raises(kerdock.StoreError, match=r"A\.npy has changed"):
            use()


def test_verify_finds_a_change_that_keeps_the_time(rows):
    change_one_row(rows)
    os.utime(rows, (1e9, 1e9))
    sketch = kerdock.open(rows.with_name("store"))
    with pytest.raises(kerdock.StoreError, match=r"A\.npy has changed"):
        sketch.verify()


def test_rows_that_change_during_the_build(rows, tmp_path, monkeypatch):
    write = strips.packing.write_table
    monkeypatch.setattr(strips.packing, "write_table", lambda *a: (write(*a), change_one_row(rows)))
    with pytest.raises(ValueError, match="changed during the build"):
        kerdock.build(rows, tmp_path / "late", copy=False)
    assert os.listdir(tmp_path) == ["both"]


def test_missing_rows_are_named(rows):
    sketch = kerdock.open(rows.with_name("store"))
    rows.rename(rows.with_name("gone.npy")) if WINDOWS else rows.unlink()
    with pytest.raises(kerdock.StoreError, match=r"A\.npy holds the rows"):
        kerdock.open(rows.with_name("store"))
    assert_answers(sketch, A)


@pytest.mark.filterwarnings("error")
def test_a_store_moves_with_its_rows_or_without_them(rows, tmp_path):
    rows.parent.rename(tmp_path / "moved")
    assert_answers(kerdock.open(tmp_path / "moved" / "store"), A)
    (tmp_path / "moved").rename(rows.parent)
    rows.with_name("store").rename(tmp_path / "alone")
    np.save(tmp_path / "A.npy", -A)  # a stranger, where the rows would be if they had moved too
    assert_answers(kerdock.open(tmp_path / "alone"), A)


def test_copied_rows_are_checked_whole(rows):
    os.utime(rows)
    with pytest.warns(UserWarning, match=r"set that time to 1000000000\.0{9}"):
        sketch = kerdock.open(rows.with_name("store"))
    assert_answers(sketch, A)
