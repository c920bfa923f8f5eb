"""Windows does not delete a mapped file, or rename the folder of one. Writers work all the same.

Linux is made to refuse here too. Wine refuses less than Windows does, so that is the harder test.
"""

import errno
import os
from pathlib import Path

import numpy as np
import pytest
from store_helpers import PausingMatrix, assert_answers, listed_files, unit_rows
from systems import WINDOWS, lists_maps

import kerdock
from kerdock._machine import system

pytestmark = lists_maps

A, B = unit_rows(200, 64, seed=1), unit_rows(300, 64, seed=2)
CHANGES = {
    "overwrite": lambda store: kerdock.build(B, store, overwrite=True),
    "append": lambda store: kerdock.append(store, B, compact="auto"),
    "remove": lambda store: kerdock.remove(store, np.arange(len(os.listdir(store)) + 20)),
    "compact": kerdock.compact,
}


@pytest.fixture(autouse=True)
def refusing(monkeypatch):
    if WINDOWS:
        return
    remove, rename = system.remove, os.rename

    def mapped(path):
        return str(path) in Path("/proc/self/maps").read_text()

    def rename_unless_mapped(source, target):
        if mapped(f"{source}/"):
            raise PermissionError(errno.EACCES, "a file in it is mapped", source)
        rename(source, target)

    monkeypatch.setattr(system, "remove", lambda path: mapped(path) or remove(path))
    monkeypatch.setattr(os, "rename", rename_unless_mapped)


@pytest.fixture
def store(tmp_path):
    kerdock.build(A, tmp_path / "store").close()
    kerdock.remove(tmp_path / "store", 5).close()
    return tmp_path / "store"


def leftovers(store):
    return set(os.listdir(store)) - listed_files(store)


@pytest.mark.parametrize("change", CHANGES)
def test_a_writer_alone_leaves_nothing(change, store):
    with CHANGES[change](store):
        assert not leftovers(store)


@pytest.mark.parametrize("change", CHANGES)
def test_readers_keep_their_answers_and_a_later_writer_clears_up(change, store):
    reader = kerdock.open(store)
    for _ in range(3):  # the names of the files that stay must not be taken again
        with CHANGES[change](store) as changed:
            changed.verify()
        assert_answers(reader, A)
    assert leftovers(store)
    reader.close()
    kerdock.append(store, B[:1]).close()
    assert not leftovers(store)


@pytest.mark.parametrize("path", ["store", "new"])
def test_a_failed_build_leaves_nothing_while_its_error_lives_on(path, store):
    def interrupt():
        if len(list(store.parent.glob("*/*-rows.npy"))) > 1:
            raise KeyboardInterrupt

    for rows in PausingMatrix(B, interrupt), np.vstack([B, B * np.nan]):
        with pytest.raises((KeyboardInterrupt, ValueError)) as caught:
            kerdock.build(rows, store.with_name(path), overwrite=True)
        assert caught.tb and not leftovers(store) and os.listdir(store.parent) == ["store"]
