"""What network, FUSE and container file systems answer, mocked at the calls to the system."""

import errno
import fcntl
import itertools
import os
import pickle
import stat

import numpy as np
import pytest
from store_helpers import PausingMatrix, assert_answers, files_of, listed_files, unit_rows

import kerdock
from kerdock._machine import system

A, B = unit_rows(20, 16, seed=1), unit_rows(30, 16, seed=2)


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


@pytest.fixture
def store(tmp_path):
    kerdock.build(A, tmp_path / "store").close()
    return tmp_path / "store"


def failing(code, when=lambda *arguments: True):
    def call(*arguments):
        if when(*arguments):
            raise OSError(code, os.strerror(code))

    return call


def is_folder(descriptor):
    return stat.S_ISDIR(os.fstat(descriptor).st_mode)


def assert_every_writer_works(store):
    assert_answers(kerdock.build(A, store.with_name("new")), A)
    assert_answers(kerdock.append(store, B), np.vstack([A, B]))
    assert_answers(kerdock.build(B, store, overwrite=True), B)
    kerdock.open(store).verify()
    assert set(os.listdir(store)) == listed_files(store)


def assert_every_writer_is_refused(store, message):
    """Before it reads a row, and leaving nothing behind."""
    before, unread = files_of(store), PausingMatrix(B, pytest.fail)
    for write in (
        lambda: kerdock.build(unread, store.with_name("new")),
        lambda: kerdock.build(unread, store, overwrite=True),
        lambda: kerdock.append(store, unread),
    ):
        with pytest.raises((OSError, kerdock.StoreError), match=message):
            write()
        assert files_of(store) == before and os.listdir(store.parent) == [store.name]


def sizes(block, total, free):
    return lambda path: os.statvfs_result((4096, block, total, free, free, 0, 0, 0, 0, 255))


WORKABLE = {
    "no blocks": ("statvfs", sizes(4096, 0, 0)),
    "no block size": ("statvfs", sizes(0, 1000, 1000)),
    "only a free size": ("statvfs", sizes(4096, 0, 10**6)),
    "no statvfs": ("statvfs", failing(errno.ENOSYS)),
    **{
        f"fallocate {name}": ("posix_fallocate", failing(getattr(errno, name)))
        for name in ("EOPNOTSUPP", "EINVAL", "ENOSYS", "EPERM", "ENODEV")
    },
    **{
        f"a folder's fsync {name}": ("fsync", failing(getattr(errno, name), is_folder))
        for name in ("EINVAL", "ENOTSUP", "EBADF", "EACCES")
    },
}


@pytest.mark.parametrize("case", WORKABLE)
def test_what_a_store_can_do_without(case, store, monkeypatch):
    monkeypatch.setattr(os, *WORKABLE[case], raising=False)
    assert_every_writer_works(store)


UNWORKABLE = {
    "full": (os, "statvfs", sizes(4096, 1000, 0), "disk has 0.0 bytes free"),
    "quota": (os, "posix_fallocate", failing(errno.EDQUOT), "(?i)quota"),
    "no fsync": (os, "fsync", failing(errno.EINVAL), r"cannot sync a file \(fsync\)"),
    "a failed disk": (os, "fsync", failing(errno.EIO), "Input/output"),
    "no lock daemon": (fcntl, "flock", failing(errno.ENOLCK), r"cannot lock a file \(flock\)"),
    "no flock": (fcntl, "flock", failing(errno.ENOSYS), r"cannot lock a file \(flock\)"),
    "no mmap": (system, "Mapping", failing(errno.ENODEV), r"cannot map a file \(mmap\)"),
    "out of maps": (system, "Mapping", failing(errno.ENOMEM), "vm.max_map_count"),
    "unsteady inodes": (os.path, "samestat", lambda *both: False, "no steady identity"),
}


@pytest.mark.parametrize("case", UNWORKABLE)
def test_what_it_cannot_is_named(case, store, monkeypatch):
    *patch, message = UNWORKABLE[case]
    monkeypatch.setattr(*patch, raising=False)
    monkeypatch.setattr(kerdock._store.publish, "LOCK_ATTEMPTS", 5)
    assert_every_writer_is_refused(store, message)


def test_a_failed_sync_of_a_folder_is_not_passed_over(store, monkeypatch):
    monkeypatch.setattr(os, "fsync", failing(errno.EIO, is_folder))
    with pytest.raises(OSError, match="Input/output"):
        kerdock.append(store, B)
    assert_answers(kerdock.open(store), A)


def test_reading_needs_no_lock_sync_or_size(store, monkeypatch):
    for module, name in [(fcntl, "flock"), (os, "fsync"), (os, "statvfs")]:
        monkeypatch.setattr(module, name, failing(errno.ENOSYS))
    assert_answers(kerdock.open(store), A)
    np.save(rows := store.with_name("B.npy"), B)
    assert_answers(kerdock.build(rows, copy=False), B)


@pytest.mark.parametrize("code", [errno.EACCES, errno.ENOLCK])
def test_a_lock_that_another_machine_may_hold_is_left_alone(code, store, monkeypatch):
    (store / "kerdock.lock").touch()
    monkeypatch.setattr(fcntl, "flock", failing(code))
    with pytest.raises(OSError, match="another build" if code == errno.EACCES else "flock"):
        kerdock.build(B, store, overwrite=True)
    assert (store / "kerdock.lock").exists()


def test_the_top_of_a_fresh_volume_counts_as_empty(tmp_path):
    (tmp_path / "lost+found").mkdir()
    (tmp_path / ".nfs000000000a3f0001").touch()
    assert_answers(kerdock.build(A, tmp_path, overwrite=True), A)
    assert len(set(os.listdir(tmp_path)) - listed_files(tmp_path)) == 2


@pytest.fixture
def link(tmp_path):
    """`link/..` is `deep`, and not the folder that holds the link."""
    (tmp_path / "deep" / "er").mkdir(parents=True)
    (tmp_path / "link").symlink_to("deep/er")
    return tmp_path / "link"


def test_dots_after_a_link_lead_where_the_system_takes_them(link, tmp_path):
    np.save(tmp_path / "deep" / "A.npy", A)
    np.save(tmp_path / "A.npy", -A)
    kerdock.build(f"{link}/../A.npy", f"{link}/../store", copy=False)
    assert_answers(kerdock.open(tmp_path / "deep" / "store"), A)
    np.savez_compressed(tmp_path / "deep" / "A.npz", A)
    np.savez_compressed(tmp_path / "A.npz", -A)
    assert_answers(kerdock.build(f"{link}/../A.npz"), A)


def test_a_link_to_a_store_that_is_yet_to_be_built(link):
    link.resolve().rmdir()
    kerdock.build(A, link)
    assert link.is_symlink() and set(os.listdir(link)) == listed_files(link)


def test_a_sketch_stays_with_its_store_when_a_link_is_switched(store, link):
    sketch = kerdock.build(B, link, overwrite=True)
    link.unlink()
    link.symlink_to(store)
    assert_answers(pickle.loads(pickle.dumps(sketch)), B)
    assert_answers(kerdock.open(link), A)


def test_rows_and_a_store_behind_links_move_together(link, tmp_path):
    np.save(tmp_path / "deep" / "A.npy", A)
    (tmp_path / "rows.npy").symlink_to("deep/A.npy")
    pickled = pickle.dumps(kerdock.build(tmp_path / "rows.npy", link / "store", copy=False))
    (tmp_path / "deep").rename(tmp_path / "moved")
    assert_answers(kerdock.open(tmp_path / "moved" / "er" / "store"), A)
    (tmp_path / "deep").mkdir()
    (tmp_path / "deep" / "er").symlink_to("../moved/er")
    assert_answers(pickle.loads(pickled), A)


def test_a_store_of_links_to_its_files(store, tmp_path):
    """As caches of downloads and git-annex keep a folder. A writer removes only the links."""
    (view := tmp_path / "view").mkdir()
    before = files_of(store)
    for file in store.iterdir():
        (view / file.name).symlink_to(file)
    assert_answers(kerdock.open(view), A)
    assert_every_writer_works(view)
    assert files_of(store) == before


def test_a_loop_of_links(tmp_path):
    (loop := tmp_path / "loop").symlink_to("loop")
    for path, overwrite in itertools.product([loop, loop / "store"], [False, True]):
        with pytest.raises(OSError, match="loop"):
            kerdock.build(A, path, overwrite=overwrite)
    with pytest.raises(kerdock.StoreError, match="symbolic links"):
        kerdock.open(loop)
    assert os.listdir(tmp_path) == ["loop"]
