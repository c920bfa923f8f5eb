"""Small problems and comparisons that the tests of stores share."""

import json
import os
import tracemalloc
import zlib

import numpy as np
import pytest

import kerdock
from kerdock._machine import system

EPS = 0.75


def skip_syncs(set_attribute=setattr):
    set_attribute(system, "sync", lambda descriptor: None)
    set_attribute(system, "start_sync", lambda descriptor, start, length: None)


def unit_rows(m=1500, n=128, seed=0):
    """At the default size, a query for one of the rows is answered from the table."""
    A = np.random.default_rng(seed).standard_normal((m, n), np.float32)
    return A / np.linalg.norm(A, axis=1, keepdims=True)


def assert_answers(sketch, A):
    assert sketch.shape == A.shape
    for x in A[[0, len(A) // 2, -1]]:
        product = A @ x
        hits = sketch.apply(x, EPS)
        np.testing.assert_array_equal(hits.indices, np.flatnonzero(abs(product) >= EPS))
        np.testing.assert_allclose(hits.values, product[hits.indices], rtol=1e-5)


def as_lists(hits):
    return hits.indices.tolist(), hits.values.tolist(), hits.stats


def files_of(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def rewrite(path, content):
    """As a new file: some file systems wait for the disk when one is truncated and written."""
    path.unlink()
    path.write_bytes(content)


def read_manifest(store):
    return json.loads((store / "manifest.json").read_text())


def write_manifest(store, manifest):
    """With a checksum that fits, whatever the manifest says."""
    body = {key: value for key, value in manifest.items() if key != "checksum"}
    total = zlib.crc32(json.dumps(body, sort_keys=True, separators=(",", ":")).encode())
    rewrite(store / "manifest.json", json.dumps({**body, "checksum": total}).encode())


def records_of(manifest):
    return filter(None, [manifest["design"], *manifest["shards"], manifest.get("removed")])


def listed_files(store):
    records = records_of(read_manifest(store))
    names = {f"kerdock-{item['tag']}-{role}.npy" for item in records for role in item["checksums"]}
    return names | {"manifest.json"}


class PausingMatrix:
    """A matrix that calls `pause` whenever a build reads from it."""

    def __init__(self, A, pause):
        self.shape, self.dtype, self._A, self._pause = A.shape, A.dtype, A, pause

    def __getitem__(self, rows):
        self._pause()
        return self._A[rows]


def assert_every_writer_works(store, A, B):
    """The store holds A."""
    assert_answers(kerdock.build(A, store.with_name("new")), A)
    assert_answers(kerdock.append(store, B), np.vstack([A, B]))
    assert_answers(kerdock.build(B, store, overwrite=True), B)
    kerdock.open(store).verify()
    assert set(os.listdir(store)) == listed_files(store)


def assert_every_writer_is_refused(store, rows, message):
    """Before it reads a row, and leaving nothing behind."""
    before, unread = files_of(store), PausingMatrix(rows, pytest.fail)
    for write in (
        lambda: kerdock.build(unread, store.with_name("new")),
        lambda: kerdock.build(unread, store, overwrite=True),
        lambda: kerdock.append(store, unread),
    ):
        with pytest.raises((OSError, kerdock.StoreError), match=message):
            write()
        assert files_of(store) == before and os.listdir(store.parent) == [store.name]


def traced_peak(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
