"""No writer publishes a store that `open` would refuse."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
from store_helpers import assert_answers, files_of, read_manifest, unit_rows
from systems import changes_mapped_files

import kerdock
from kerdock._machine import system
from kerdock._store import Transaction

A = unit_rows(400, 16)


@pytest.fixture
def store(tmp_path):
    kerdock.build(A, tmp_path / "store", bias=np.zeros(len(A))).close()
    return tmp_path / "store"


@pytest.mark.parametrize(
    "change",
    [{"m": 401}, {"kind": "float64"}, {"tag": "ffff"}, {"unit": 0.0}],
    ids=str,
)
def test_records_that_do_not_match_the_files(change, store):
    before, manifest = files_of(store), read_manifest(store)
    shards = [manifest["shards"][0] | change]
    with pytest.raises((ValueError, kerdock.StoreError)), Transaction(store, "overwrite") as writer:
        writer.commit(manifest["design"], shards)
    assert files_of(store) == before


@changes_mapped_files
def test_a_file_that_is_lost_before_the_end_of_a_build(store, monkeypatch):
    commit, before = Transaction.commit, files_of(store)

    def lose_a_file(self, design, shards):
        (self.folder / f"kerdock-{shards[-1]['tag']}-table.npy").unlink()
        commit(self, design, shards)

    monkeypatch.setattr(Transaction, "commit", lose_a_file)
    for path in (store, store.with_name("new")):
        with pytest.raises(kerdock.StoreError, match=r"table\.npy cannot be read"):
            kerdock.build(-A, path, overwrite=True)
    assert files_of(store) == before and os.listdir(store.parent) == [store.name]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits the number of maps")
def test_appends_stop_at_the_shards_that_a_process_can_map(store, monkeypatch):
    def maps():
        with kerdock.open(store):
            return Path("/proc/self/maps").read_text().count(f"{store}/")

    assert system.map_limit() > 1000
    one = maps()
    kerdock.append(store, A, bias=np.zeros(len(A))).close()
    each = maps() - one
    # A process with so low a limit keeps half of it for other things.
    monkeypatch.setattr(system, "map_limit", lambda: 2 * 3 * each)
    kerdock.append(store, A, bias=np.zeros(len(A))).close()
    before = files_of(store)
    with pytest.raises(ValueError, match=f"4 shards takes {4 * each} memory maps"):
        kerdock.append(store, A, bias=np.zeros(len(A)))
    assert files_of(store) == before
    assert_answers(kerdock.open(store), np.tile(A, (3, 1)))
