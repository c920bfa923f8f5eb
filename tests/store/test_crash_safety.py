"""Whatever stops a writer, the path holds the old store whole, the new one whole, or none."""

import errno
import functools
import itertools
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from store_helpers import (
    PausingMatrix,
    assert_answers,
    files_of,
    listed_files,
    read_manifest,
    skip_syncs,
    unit_rows,
)
from systems import PROCESSES, WINDOWS, exit_code

import kerdock
from kerdock._machine import system
from kerdock._store import Transaction

OLD, NEW = unit_rows(20, 16, seed=1), unit_rows(30, 16, seed=2)
STEPS = {
    **{name: (os, name) for name in ("mkdir", "unlink", "rmdir")},
    **{name: (system, name) for name in ("reserve", "write_at", "sync", "replace")},
    "open": (system._calls, "_open") if WINDOWS else (os, "open"),
    "rename": (system._calls, "_rename") if WINDOWS else (os, "rename"),
}
GONE = 4  # removed from the store that a removal or a compaction finds


def without(*rows):
    return np.where(np.isin(np.arange(len(OLD)), rows)[:, None], 0, OLD)


STATES = {
    "create": (None, NEW),
    "overwrite": (OLD, NEW),
    "append": (OLD, np.vstack([OLD, NEW])),
    "append and join": (OLD, np.vstack([OLD, NEW[:3]])),
    "append and refit": (OLD, np.vstack([OLD, NEW])),
    "remove": (without(GONE), without(GONE, 7)),
    "compact": (without(GONE), without(GONE)),
}
PLAIN = [change for change in STATES if not change.startswith("append and")]
SWEEPING = [change for change in STATES if change not in ("create", "append")]  # they remove files
DIED = 77


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


@functools.cache
def old_files(appended, removed):
    with tempfile.TemporaryDirectory() as folder:
        kerdock.build(OLD[:15] if appended else OLD, folder, rank=0, overwrite=True)
        if appended:
            kerdock.append(folder, OLD[15:])
        if removed:
            kerdock.remove(folder, GONE)
        return files_of(Path(folder))


def prepare(change, store):
    shutil.rmtree(store, ignore_errors=True)
    if change != "create":
        store.mkdir()
        removed = change in ("remove", "compact")
        for name, content in old_files(removed or change == "append and join", removed).items():
            (store / name).write_bytes(content)


def perform(change, store, rows=NEW):
    if change == "append":
        return kerdock.append(store, rows)
    if change.startswith("append and"):
        return kerdock.append(store, rows[:3] if change.endswith("join") else rows, compact="auto")
    if change == "remove":
        return kerdock.remove(store, 7)
    if change == "compact":
        return kerdock.compact(store, queries=rows)
    return kerdock.build(rows, store, rank=0, workers=2, overwrite=change == "overwrite")


def wrap_steps(patch, around):
    for step, (module, name) in STEPS.items():
        real = getattr(module, name)
        patch.setattr(module, name, lambda *args, step=step, real=real: around(step, real, *args))


def perform_until(change, store, last, failure):
    """Fail step number `last`. Returns the name of that step, or None if there are fewer."""
    count, failed = itertools.count(), []

    def around(name, real, *args):
        if next(count) != last:
            return real(*args)
        failed.append(name)
        if failure == "exit":
            os._exit(DIED)
        if failure == "error":
            raise OSError(errno.EIO, "injected")
        if name != "open":  # whose descriptor would leak
            with suppress(OSError):
                real(*args)
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        wrap_steps(patch, around)
        try:
            perform(change, store)
        except (OSError, KeyboardInterrupt, kerdock.StoreError):
            assert failed
        else:
            patch.undo()
            assert state_of(change, store) == "new"
    return failed[0] if failed else None


def state_of(change, store):
    """Whether the path holds the old or the new store, having checked that it is whole."""
    old, new = STATES[change]
    if old is None and not store.exists():
        return "old"
    with kerdock.open(store) as sketch:
        sketch.verify()
        rows = sketch.topk(NEW[0], len(OLD) + len(NEW)).indices
        done = len(rows) == new.any(axis=1).sum()
        if change == "compact":
            done = len(read_manifest(store)["shards"]) == 1
        elif done and change.startswith("append and"):
            assert len(read_manifest(store)["shards"]) == 1 + change.endswith("join")
        A = new if done else old
        assert sorted(rows) == np.flatnonzero(A.any(axis=1)).tolist()
        assert_answers(sketch, A)
    return "new" if done else "old"


def assert_tidy(store, shared=False):
    """If writers `shared` it with open sketches, Windows needs one more writer to clear up."""
    if shared and WINDOWS:
        with Transaction(store, "change"):
            pass
    assert os.listdir(store.parent) == [store.name] * store.exists()
    assert not store.exists() or set(os.listdir(store)) == listed_files(store)


def fail_every_step_in_turn(change, failure, store):
    states = []
    stride = 5 if WINDOWS and failure == "exit" else 1  # a process is slow to spawn
    for last in itertools.count(step=stride):
        prepare(change, store)
        if failure == "exit":
            code = exit_code(perform_until, change, store, last, failure)
            assert code in (0, DIED)
            failed = code == DIED
        else:
            failed = perform_until(change, store, last, failure)
        if not failed:
            break
        states.append(state_of(change, store))
        if states[-1] == "old" and failed in ("write_at", "reserve", "sync", "replace", "rename"):
            assert_tidy(store)
        perform(change if states[-1] == "old" else "overwrite", store)
        assert_tidy(store)
    assert stride * states.count("old") > (15 if change == "remove" else 25)
    assert states[-1] == "new" or stride > 1


@pytest.mark.parametrize(
    ("change", "failure"),
    [*itertools.product(PLAIN, ["error", "interrupt"]), ("append and refit", "error")],
)
def test_failing_every_step_in_turn(change, failure, store):
    fail_every_step_in_turn(change, failure, store)


@pytest.fixture(scope="module")
def small_process():
    """It forks many times faster than this one, which has imported what all the tests need."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), skip_syncs) as process:
        yield process


@pytest.mark.parametrize("change", [*PLAIN, "append and join"])
def test_dying_at_every_step_in_turn(change, store, small_process):
    small_process.submit(fail_every_step_in_turn, change, "exit", store).result()


@pytest.mark.parametrize("change", PLAIN)
def test_a_failed_sync_or_write_is_never_passed_over(change, store, monkeypatch):
    for module, name in [(system, "write_at"), (system, "sync")]:
        for last in itertools.count():
            prepare(change, store)
            count, real = itertools.count(), getattr(module, name)

            def step(*args, count=count, real=real, last=last):
                if next(count) == last:
                    raise OSError(errno.ENOSPC, "injected")
                return real(*args)

            with monkeypatch.context() as patch:
                patch.setattr(module, name, step)
                try:
                    perform(change, store)
                except OSError as error:
                    assert error.errno == errno.ENOSPC
                    continue
            # The last sync of such a change only clears the way for removing the old files.
            assert next(count) <= last + (change in SWEEPING and name == "sync")
            break


def test_short_writes_are_completed(tmp_path, monkeypatch):
    perform("create", tmp_path / "whole")
    write = system.write_at
    monkeypatch.setattr(system, "write_at", lambda file, data, at: write(file, data[:3], at))
    perform("create", tmp_path / "pieces")
    assert files_of(tmp_path / "pieces") == files_of(tmp_path / "whole")


@pytest.mark.parametrize("change", ["append", *SWEEPING])
def test_a_manifest_that_cannot_be_read_back_loses_no_file(change, store, monkeypatch):
    prepare(change, store)
    real_open, real_replace = system.open_to_read, system.replace

    def unreadable(path, *args):
        if Path(path).name == "manifest.json":
            raise OSError(errno.EIO, "injected")
        return real_open(path, *args)

    def replace(*args):
        real_replace(*args)
        monkeypatch.setattr(system, "open_to_read", unreadable)

    monkeypatch.setattr(system, "replace", replace)
    perform(change, store)
    monkeypatch.undo()
    assert state_of(change, store) == "new"


@pytest.mark.parametrize("change", STATES)
def test_the_order_of_syncs(change, store, monkeypatch):
    prepare(change, store)
    old = {path.stat().st_ino for path in store.glob("*.npy")}
    events = []

    def around(name, real, target, *args):
        if name not in ("mkdir", "open", "rmdir") and (name != "rename" or os.path.isdir(target)):
            events.append((name, os.stat(target).st_ino))
        return real(target, *args)

    wrap_steps(monkeypatch, around)
    perform(change, store)
    monkeypatch.undo()

    folder = store.stat().st_ino
    switch = events.index(("replace", (store / "manifest.json").stat().st_ino))
    assert events[switch - 1] == events[switch + 1] == ("sync", folder)
    new = {path.stat().st_ino for path in store.iterdir()} - old
    assert len(new) >= (2 if change == "remove" else 4)
    for file in new:
        assert [name for name, inode in events[:switch] if inode == file][-1] == "sync"
    assert not {"write_at", "reserve"} & {name for name, _ in events[switch:]}
    assert not old & {inode for _, inode in events[: switch + 2]}
    if change == "create":
        parent = store.parent.stat().st_ino
        assert events[switch + 2 : switch + 4] == [("rename", folder), ("sync", parent)]


def perform_and_hang(change, store, reading):
    perform(change, store, PausingMatrix(NEW, lambda: (reading.send(None), time.sleep(600))))


@pytest.mark.parametrize("change", [change for change in PLAIN if change != "remove"])
def test_a_writer_excludes_other_builds_until_it_is_killed(change, store):
    prepare(change, store)
    heard, reading = PROCESSES.Pipe(duplex=False)
    child = PROCESSES.Process(target=perform_and_hang, args=(change, store, reading))
    child.start()
    try:
        assert heard.poll(60)
        with pytest.raises(FileExistsError, match="another build, append"):
            perform("overwrite", store)
    finally:
        child.kill()
        child.join()
    assert child.exitcode < 0
    assert state_of(change, store) == "old"
    if not WINDOWS:  # where the lock file goes with its process, and may have been all there was
        with pytest.raises(AssertionError):
            assert_tidy(store)
    perform(change, store)
    assert state_of(change, store) == "new"
    assert_tidy(store)


def test_changes_wait_for_a_compaction_and_none_is_lost(store):
    prepare("compact", store)
    with ThreadPoolExecutor(3) as pool:
        waiting = []

        def start_others():
            if not waiting:
                waiting.extend(
                    pool.submit(perform, change, store)
                    for change in ("append", "remove", "compact")
                )
                assert not wait(waiting, 0.2).done

        perform("compact", store, PausingMatrix(NEW, start_others))
        assert len([future.result().close() for future in waiting]) == 3
    rows = kerdock.open(store).topk(NEW[0], 50).indices
    assert sorted(rows) == sorted(set(range(50)) - {GONE, 7})
    assert_tidy(store, shared=True)


def test_the_remains_of_a_build_make_room_before_the_next_one_needs_it(store):
    store.mkdir()
    assert (
        exit_code(perform, "overwrite", store, PausingMatrix(NEW, lambda: os._exit(DIED))) == DIED
    )
    (remains,) = store.glob("*.npy")
    seen = []
    perform("overwrite", store, PausingMatrix(NEW, lambda: seen.extend(store.glob("*.npy"))))
    assert seen == [remains]  # the name is free again, and taken by the new rows


LONG_BUILD = """
import signal, sys
import numpy as np
import kerdock

signal.signal(signal.SIGINT, signal.default_int_handler)
write_table, calls = kerdock._offline.packing.write_table, []

def interrupted(*args):
    calls.append(write_table(*args))
    if len(calls) == 4:  # of over a hundred, and with a strip on its way to the disk
        signal.raise_signal(signal.SIGINT)

kerdock._offline.packing.write_table = interrupted
A = np.broadcast_to(np.ones(256, np.int8), (20_000, 256))
try:
    kerdock.build(A, sys.argv[1], bases=16, rank=0, memory=2**21, workers=2, overwrite=True)
except KeyboardInterrupt:
    print(len(calls))
"""


@pytest.mark.parametrize("change", ["create", "overwrite"])
def test_ctrl_c_stops_a_build_and_cleans_up(change, store):
    prepare(change, store)
    command = [sys.executable, "-c", LONG_BUILD, store]
    assert int(subprocess.check_output(command, timeout=120)) <= 5
    assert state_of(change, store) == "old"
    assert_tidy(store)


def test_racing_builds_do_not_mix(store):
    matrices = [unit_rows(20 + number, 16, seed=number) for number in range(4)]

    def contend(A):
        wins = 0
        while wins < 5:
            try:
                assert_answers(kerdock.build(A, store, rank=0, overwrite=True), A)
                wins += 1
            except FileExistsError as error:
                assert "another build" in str(error)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(contend, matrices))
    sketch = kerdock.open(store)
    sketch.verify()
    assert_answers(sketch, matrices[sketch.shape[0] - 20])
    assert_tidy(store, shared=True)


def test_a_build_that_loses_the_race_by_a_moment_tries_again(store, monkeypatch):
    def finished_meanwhile(folder, *mode):
        monkeypatch.undo()
        kerdock.build(unit_rows(20, 16), store)
        raise FileExistsError(folder)

    monkeypatch.setattr(os, "mkdir", finished_meanwhile)
    A = unit_rows(30, 16, seed=1)
    assert_answers(kerdock.build(A, store, overwrite=True), A)
    assert_tidy(store)


def test_readers_answer_at_every_step_of_an_overwrite(store, monkeypatch):
    old, new = unit_rows(seed=1), unit_rows(1400, seed=2)
    reader, unused = kerdock.build(old, store), kerdock.open(store)
    seen = set()

    def around(name, real, *args):
        if name != "open":
            assert_answers(reader, old)
            latecomer = kerdock.open(store)
            assert_answers(latecomer, old if latecomer.shape == old.shape else new)
            seen.add(latecomer.shape)
        return real(*args)

    wrap_steps(monkeypatch, around)
    kerdock.build(new, store, workers=1, overwrite=True)
    monkeypatch.undo()
    assert seen == {old.shape, new.shape}
    for sketch in (reader, unused):
        assert_answers(sketch, old)
        sketch.verify()


@pytest.mark.parametrize("change", SWEEPING)
def test_a_change_in_the_middle_of_opening(change, store, monkeypatch):
    prepare(change, store)
    real_open = system.open_to_read

    def overtaken(path, *args):
        if Path(path).name.endswith("-table.npy"):
            monkeypatch.undo()
            perform(change, store)
        return real_open(path, *args)

    monkeypatch.setattr(system, "open_to_read", overtaken)
    sketch = kerdock.open(store)
    assert sketch._contents.manifest == read_manifest(store)
    assert_answers(sketch, STATES[change][1])


@pytest.mark.parametrize("times", [1, 4])
def test_pairs_of_compactions_in_the_middle_of_opening(times, store, monkeypatch):
    """The first takes a file from the reader, and the second brings the same manifest back."""
    prepare("overwrite", store)
    kerdock.compact(store).close()
    manifest, real_open = read_manifest(store), system.open_to_read
    moments = ["-table.npy", "manifest.json"] * times

    def overtaken(path, *args):
        if moments and str(path).endswith(moments[0]):
            moments.pop(0)
            with monkeypatch.context() as patch:
                patch.setattr(system, "open_to_read", real_open)
                kerdock.compact(store).close()
        return real_open(path, *args)

    monkeypatch.setattr(system, "open_to_read", overtaken)
    assert_answers(kerdock.open(store), OLD)
    assert not moments
    assert WINDOWS or read_manifest(store) == manifest  # there, a mapped file keeps its tag in use
