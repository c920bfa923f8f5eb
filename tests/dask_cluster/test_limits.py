"""Clusters on loopback that are short of memory or of workers."""

import importlib
from concurrent.futures import CancelledError, ThreadPoolExecutor

import numpy as np
import pytest
from systems import lists_maps, mapped_files

import kerdock
from kerdock._offline import default_memory

distributed = pytest.importorskip("distributed")
pytest.importorskip("dask.array")
on_dask = importlib.import_module("kerdock.dask")
waiting = importlib.import_module("kerdock.dask._cluster")

WHERE = {"host": "127.0.0.1", "dashboard_address": None}
WHERE["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
X = np.eye(64)[3]


@pytest.fixture
def store(tmp_path):
    kerdock.build(np.eye(64), tmp_path / "store").close()
    return tmp_path / "store"


@pytest.fixture
def client(monkeypatch):
    """Its workers are threads, which come and go quickly. It starts with none."""
    monkeypatch.setattr(waiting, "TICK", 0.02)
    options = {"n_workers": 0, "threads_per_worker": 1, "processes": False, "protocol": "tcp"}
    with distributed.Client(**options, **WHERE) as client:
        yield client


@pytest.fixture
def ask(client, store):
    """Starts a query, and gives a function that waits for its indices."""
    threads = ThreadPoolExecutor()

    def ask():
        future = threads.submit(on_dask.topk, store, X, 1, client=client)
        return lambda seconds=60: future.result(seconds).indices.tolist()

    yield ask
    threads.shutdown(wait=False)


def scale(client, count):
    client.cluster.scale(count)
    client.cluster.sync(client.cluster._correct_state)


def set_status(client, status):
    def change(dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = False  # or it would resume at once
        dask_worker.status = distributed.core.Status[status]

    client.run(change)


def assert_pending(answer):
    with pytest.raises(TimeoutError, match=r"^$"):
        answer(0.3)


def test_the_first_worker_may_take_any_time_but_a_replacement_may_not(client, ask, monkeypatch):
    monkeypatch.setattr(waiting, "PATIENCE", "50ms")
    answer = ask()
    assert_pending(answer)
    scale(client, 1)
    assert answer() == [3]
    scale(client, 0)
    with pytest.raises(TimeoutError, match=r"no worker for 0\.05 s"):
        ask()()


def test_a_query_finishes_on_a_replacement(client, ask):
    scale(client, 1)
    set_status(client, "paused")  # so that the query is on its way when the worker goes
    answer = ask()
    assert_pending(answer)
    scale(client, 0)
    assert_pending(answer)
    scale(client, 1)
    assert answer() == [3]


def test_workers_that_stay_paused_are_named(client, ask, monkeypatch):
    monkeypatch.setattr(waiting, "PATIENCE", "200ms")
    scale(client, 1)
    set_status(client, "paused")
    with pytest.raises(TimeoutError, match=r"paused .* memory_limit"):
        ask()()
    set_status(client, "running")
    assert ask()() == [3]


def test_a_query_ends_with_its_cluster(client, ask):
    answer = ask()
    assert_pending(answer)
    client.cluster.close()
    with pytest.raises((CancelledError, OSError), match=r"(?i)cancelled|closed|connect"):
        answer()


def test_working_memory_leaves_room_within_the_limit(client):
    scale(client, 1)
    (worker,) = client.cluster.workers.values()
    worker.memory_manager.memory_pause_fraction = False  # it shares this process
    for limit, wanted in [(2**30, 2**27), (2**40, default_memory()), (None, default_memory())]:
        worker.memory_manager.memory_limit = limit
        assert client.submit(waiting.task_memory, pure=False).result() == wanted


@lists_maps
def test_a_store_is_mapped_by_a_child_that_is_replaced_and_ends_with_its_worker(client, store, ask):
    def child():
        assert ask()() == [3]
        (worker,) = client.cluster.workers.values()
        (reader,) = worker.extensions["kerdock"].idle
        assert mapped_files(store, reader.process.pid) and not mapped_files(store)
        return reader.process

    scale(client, 1)
    first = child()
    first.kill()
    first.wait()
    second = child()
    scale(client, 0)
    assert second is not first and second.poll() is not None
