"""A damaged or forged store is refused by name, or answers; it never brings the process down."""

import copy
import errno
import os
import re
import shutil
import tracemalloc
import zlib
from contextlib import suppress

import numpy as np
import pytest
from store_helpers import EPS, read_manifest, records_of, rewrite, unit_rows, write_manifest
from systems import LINKS, WINDOWS, changes_mapped_files, exit_code

import kerdock
from kerdock._machine import system

A = unit_rows()
ROLES = ["bases", "dither", "rotation", "directions", "low_scale"]  # the design's
ROLES += ["table", "radius", "rows", "quads", "screen", "bias", "ids"]
ROLES += ["imaginary_bias", "rounded_bias"]
NAMES = [f"kerdock-0000-{role}.npy" for role in ROLES] + ["kerdock-0001-table.npy"]
NAMES += ["kerdock-0002-removed.npy"]
ESSENTIAL = [*NAMES[:5], "kerdock-0000-ids.npy", NAMES[-1]]
ROUNDS = int(os.environ.get("KERDOCK_FUZZ_ROUNDS", "30"))


def build_with_every_file(path, seed):
    rows = unit_rows(seed=seed)
    kerdock.build(rows[:1000], path, rank=2, bias=rows[:1000, 0] + 1j * rows[:1000, 1], seed=seed)
    kerdock.remove(path, [seed, 500])
    kerdock.compact(path)
    kerdock.compact(path)  # which takes the first tag again
    kerdock.append(path, rows[1000:])
    kerdock.remove(path, np.arange(900, 1100 + seed))


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    build_with_every_file(folder / "full", 0)
    build_with_every_file(folder / "other", 1)
    orthonormal = np.linalg.qr(np.random.default_rng(0).standard_normal((256, 256)))[0]
    kerdock.build(orthonormal, folder / "orthonormal", dtype="int8")
    kerdock.build(A[:300, :13], folder / "whole", bases="all")
    np.save(folder / "rows.npy", A[:, :100])
    kerdock.build(folder / "rows.npy", folder / "referring", copy=False, dtype="float64", rank=1)
    kerdock.remove(folder / "referring", np.arange(0, 1500, 7))
    kerdock.compact(folder / "referring")
    kerdock.build(A[:, :64] + 1j * A[:, 64:], folder / "complex", rank=5, queries=A[:9, :64])
    return folder


@pytest.fixture
def store(originals, tmp_path):
    return shutil.copytree(originals / "full", tmp_path / "store")


def refused(name):
    return pytest.raises(kerdock.StoreError, match=re.escape(name))


def flip(path, at, bit=0):
    with path.open("r+b") as file:
        file.seek(at)
        (byte,) = file.read(1)
        file.seek(at)
        file.write(bytes([byte ^ 1 << bit]))


@pytest.mark.parametrize("name", [*NAMES, "manifest.json"])
def test_a_file_cut_missing_or_swapped_is_named_at_open(name, store, originals):
    path = store / name
    data = path.read_bytes()
    contents = [b"", data[:9], data[: len(data) // 2], data[:-2], data + b"\0"]
    if name != "manifest.json":
        contents.append((originals / "other" / name).read_bytes())
        contents.append((store / NAMES[NAMES.index(name) - 1]).read_bytes())
    for content in contents:
        rewrite(path, content)
        with refused(name):
            kerdock.open(store)
    impostors = [] if WINDOWS else [os.mkfifo]
    for impostor in *impostors, *[lambda path: os.symlink(path, path)] * LINKS, os.mkdir:
        path.unlink()
        with refused(name):
            kerdock.open(store)
        impostor(path)
        with refused(name):
            kerdock.open(store)


@pytest.mark.parametrize("name", NAMES)
def test_a_flipped_bit_is_named_by_verify(name, store):
    size = (store / name).stat().st_size
    sketch = kerdock.open(store)
    for at in (0, 8, 20, 126, 127, 128, (128 + size) // 2, size - 5, size - 1):
        flip(store / name, at)
        with refused(name):
            sketch.verify()
        flip(store / name, at)
    sketch.verify()


@pytest.mark.parametrize("name", ESSENTIAL)
def test_a_flipped_bit_in_the_design_or_an_index_stops_the_first_query(name, store):
    flip(store / name, 128)
    sketch = kerdock.open(store)
    with refused(name):
        sketch.apply(A[0], EPS)


@pytest.mark.parametrize("name", ESSENTIAL[-2:])
@pytest.mark.parametrize(("at", "index"), [(0, -1), (-1, 1500), (-1, 2**62), (-1, 901)])
def test_forged_indices_stop_every_use(name, at, index, store):
    manifest, values = read_manifest(store), np.load(store / name)
    record, role = (
        (manifest["shards"][0], "ids") if "ids" in name else (manifest["removed"], "removed")
    )
    values[at] = index
    replace_array(store, manifest, record, role, values)
    for use in (
        lambda: kerdock.open(store).apply(A[0], EPS),
        lambda: kerdock.open(store).verify(),
        lambda: kerdock.remove(store, 3),
        lambda: kerdock.compact(store),
    ):
        with refused(f"{name} holds impossible values"):
            use()


@pytest.mark.parametrize("name", NAMES)
def test_compacting_mends_a_table_and_gives_damaged_rows_no_new_checksum(name, store):
    flip(store / name, (store / name).stat().st_size - 5)
    if name in ESSENTIAL or name.endswith(("-rows.npy", "-bias.npy", "imaginary_bias.npy")):
        with refused(name):
            kerdock.compact(store)
    else:
        kerdock.compact(store).verify()


@changes_mapped_files
def test_a_file_cut_after_opening_is_named_by_verify(store):
    sketch = kerdock.open(store)
    os.truncate(store / "kerdock-0000-rows.npy", 200)
    with refused("kerdock-0000-rows.npy"):
        sketch.verify()


def test_an_edited_manifest_is_refused(store):
    path = store / "manifest.json"
    path.write_text(path.read_text().replace('"rotated": true', '"rotated": false'))
    with refused("manifest.json is damaged or was edited"):
        kerdock.open(store)


def test_a_newer_version_is_refused(store):
    write_manifest(store, {**read_manifest(store), "version": 4})
    with pytest.raises(kerdock.StoreError, match=r"manifest\.json has format version 4.*upgrade"):
        kerdock.open(store)


@pytest.mark.parametrize(
    "text", [b"[" * 10**5, b"9" * 10**5, b"\xff\xfe\0", b"[]", b'{"format":"kerdock","version":1}']
)
def test_what_is_no_manifest(text, store):
    (store / "manifest.json").write_bytes(text)
    with refused("manifest.json"):
        kerdock.open(store)


def test_a_manifest_cannot_name_files_elsewhere_or_twice(store):
    manifest = read_manifest(store)
    first = manifest["shards"][0]
    for shards in ([{**first, "tag": "0000/../../store/kerdock-0000"}], [first, first]):
        write_manifest(store, {**manifest, "shards": shards})
        with refused("manifest.json"):
            kerdock.open(store)


@pytest.mark.parametrize("claim", ["row_norm", "bits"])
@pytest.mark.parametrize(("m", "kind"), [(65, float), (3000, float), (65, complex)])
def test_more_rows_than_columns_cannot_be_orthonormal(m, kind, claim, tmp_path):
    """Peeling has room for as many rows as a row has entries."""
    kerdock.build(unit_rows(m, 64).astype(kind), store := tmp_path / "store", rank=0).close()
    manifest = read_manifest(store)
    (shard,) = manifest["shards"]
    if claim == "row_norm":
        shard["row_norm"] = 1.0
    else:
        bits = np.zeros((manifest["design"]["n"], (m + 7) // 8), np.uint8)
        total = shard["checksums"]["bits"] = zlib.crc32(bits)
        with open(store / f"kerdock-{shard['tag']}-bits.npy", "wb") as file:
            np.save(file, bits)
            file.write(total.to_bytes(4, "little"))
    write_manifest(store, manifest)
    with refused("too many rows for them to be orthogonal"):
        kerdock.open(store)


@pytest.mark.parametrize("code", [errno.EMFILE, errno.ENFILE, errno.EACCES, errno.EIO])
@pytest.mark.parametrize("name", ["manifest.json", "-table.npy", "rows.npy"])
def test_a_sound_store_that_cannot_be_read_is_not_called_missing_or_damaged(
    name, code, originals, monkeypatch
):
    real_open = system.open_to_read

    def failing(path, *args):
        if str(path).endswith(name):
            raise OSError(code, os.strerror(code), path)
        return real_open(path, *args)

    monkeypatch.setattr(system, "open_to_read", failing)
    for use in (kerdock.open, kerdock.compact, lambda store: kerdock.remove(store, 1)):
        with pytest.raises(OSError, match=re.escape(name)) as caught:
            use(originals / "referring")
        assert caught.value.errno == code
    monkeypatch.undo()
    kerdock.open(originals / "referring").verify()


def exercise(store):
    """True if the store could be queried. Of the errors, only the documented ones pass."""
    try:
        sketch = kerdock.open(store)
        m, n = sketch.shape
        sketch.design_vector(0)
    except kerdock.StoreError:
        return False
    x, sampler = np.resize(A[3], n), kerdock.MedianOfMeans(2, 30, 3, seed=0)
    for ask in (
        lambda: sketch.apply(x, EPS),
        lambda: sketch.apply(x, np.full(min(m, 2**16), 0.1), by="value"),
        lambda: sketch.apply(x, EPS, where=[0, m - 1]),
        lambda: sketch.topk(x, 3),
        lambda: sketch.topk(x, 3, estimator=sampler),
    ):
        with suppress(ValueError, MemoryError):  # `dropped` can claim any number of indices
            assert all(0 <= index < m for index in ask().indices)
    with suppress(kerdock.StoreError):
        sketch.verify()
    return True


def places(node):
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        yield node, key
        if isinstance(value, dict | list):
            yield from places(value)


FLOATS = [0.0, -1.0, 5e-324, 1e-300, 1e-40, 1e-3, 0.01, 1.0, 1e30, 1e300, 1.7e308, -1.7e308]
INTEGERS = [0, -1, 1, 2, 3, 64, 127, 129, 2**20, 2**31, 2**40, 2**62, 2**63, 2**64, 10**400]
OTHERS = [None, True, "", "\0", "\ud800", ".", "int8", "uint32", "0001", [], [{}], {}, np.nan]


def forge_manifest(store, rng):
    """Half of the forgeries change only floats, since those are the ones that get past `open`."""
    manifest, only_floats = read_manifest(store), rng.random() < 0.5
    for _ in range(rng.integers(1, 6 if only_floats else 3)):
        found = [at for at in places(manifest) if type(at[0][at[1]]) is float or not only_floats]
        node, key = found[rng.integers(len(found))]
        values = {float: FLOATS, int: INTEGERS}.get(type(node[key]), OTHERS)
        if not only_floats and rng.random() < 0.3:
            values = FLOATS + INTEGERS + OTHERS
        node[key] = copy.deepcopy(values[rng.integers(len(values))])
        if not only_floats and rng.random() < 0.1:
            del node[key]
    write_manifest(store, manifest)


def forge_array(store, rng):
    """Fill part of an array with noise or extremes, and mend its checksums."""
    manifest = read_manifest(store)
    files = [(record, role) for record in records_of(manifest) for role in record["checksums"]]
    record, role = files[rng.integers(len(files))]
    path = store / f"kerdock-{record['tag']}-{role}.npy"
    values = np.load(path).ravel()
    forged = np.frombuffer(rng.bytes(values.nbytes), values.dtype)
    if values.dtype.kind == "f" and rng.random() < 0.7:
        limits = np.finfo(values.dtype)
        extremes = [np.nan, np.inf, -np.inf, 0, -1, limits.max, limits.min, limits.tiny]
        forged = np.full_like(values, rng.choice(extremes))
    values = np.where(rng.random(len(values)) < rng.choice([0.01, 0.5, 1]), forged, values)
    replace_array(store, manifest, record, role, values)


def replace_array(store, manifest, record, role, values):
    path = store / f"kerdock-{record['tag']}-{role}.npy"
    total = record["checksums"][role] = zlib.crc32(values)
    rewrite(path, path.read_bytes()[:128] + values.tobytes() + total.to_bytes(4, "little"))
    write_manifest(store, manifest)


def fuzz(original, store, forge):
    queried = 0
    tracemalloc.start()
    for seed in range(ROUNDS):
        # On Windows, a link to a file that the parent has open might not be deleted at once.
        shutil.copytree(original, store, copy_function=shutil.copy if WINDOWS else os.link)
        print(seed, end=" ", flush=True)  # shown if the process dies
        forge(store, np.random.default_rng(seed))
        queried += exercise(store)
        shutil.rmtree(store)
    assert tracemalloc.get_traced_memory()[1] < 2**26
    assert ROUNDS // 10 < queried < ROUNDS


@pytest.mark.parametrize("forge", [forge_manifest, forge_array])
@pytest.mark.parametrize("name", ["full", "orthonormal", "whole", "referring", "complex"])
def test_forgeries(name, forge, originals, tmp_path):
    """Set KERDOCK_FUZZ_ROUNDS for a longer search."""
    assert exit_code(fuzz, originals / name, tmp_path / "store", forge) == 0
