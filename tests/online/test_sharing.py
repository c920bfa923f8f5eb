"""One sketch used by many threads and processes, and closed under them."""

import multiprocessing
import pickle
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from store_helpers import EPS, as_lists, assert_answers, unit_rows
from systems import PROCESSES, exit_code, lists_maps, mapped_files, needs_fork

import kerdock

pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")

A = unit_rows(3000, 256)  # large enough that the dense product starts threads


def answers(sketch):
    found = [
        sketch.apply(A[1], EPS),
        sketch.apply(A[2], 0.01, workers=3),
        sketch.topk(A[3], 2, estimator=kerdock.MedianOfMeans(2, 50, 3, seed=1)),
        *sketch.topk(A[:6], 1, workers=2),
    ]
    assert not found[0].stats.dense
    assert found[1].stats.dense
    return list(map(as_lists, found))


@pytest.fixture(scope="module")
def expected():
    return answers(kerdock.build(A))


@pytest.fixture(params=["memory", "disk"])
def sketch(request, tmp_path):
    return kerdock.build(A, tmp_path / "store" if request.param == "disk" else None)


def test_many_threads_from_the_first_query_on(sketch, expected):
    start = threading.Barrier(6)

    def work(_):
        start.wait()
        return all(answers(sketch) == expected for _ in range(10))

    with ThreadPoolExecutor(6) as pool:
        assert all(pool.map(work, range(6)))


@pytest.mark.parametrize("method", [pytest.param("fork", marks=needs_fork), "spawn"])
def test_before_inside_and_after_a_process_pool(method, sketch, expected):
    assert answers(sketch) == expected
    with ProcessPoolExecutor(2, multiprocessing.get_context(method)) as pool:
        assert list(pool.map(answers, [sketch] * 2, timeout=120)) == [expected] * 2
    assert answers(sketch) == expected


@needs_fork
def test_a_fork_while_another_thread_queries(sketch, expected):
    done = threading.Event()

    def keep_asking():
        while not done.is_set():
            assert answers(sketch) == expected

    def ask_once():
        assert answers(sketch) == expected

    answers(sketch)  # a fork in the middle of an import would leave the child its lock
    with ThreadPoolExecutor(1) as pool:
        asking = pool.submit(keep_asking)
        codes = [exit_code(ask_once) for _ in range(5)]
        done.set()
    asking.result()
    assert codes == [0] * 5


@needs_fork
def test_a_forked_child_does_not_keep_the_store_locked(tmp_path):
    done = PROCESSES.Event()
    child = PROCESSES.Process(target=done.wait)

    class Forking:
        shape, dtype = A.shape, A.dtype

        def __getitem__(self, rows):
            child.start()
            return A[rows]

    try:
        kerdock.build(Forking(), tmp_path / "store", workers=1)
        assert_answers(kerdock.build(A[:9], tmp_path / "store", overwrite=True), A[:9])
    finally:
        done.set()
        child.join()


def test_a_pickle_is_a_path_or_else_a_copy(sketch, expected):
    data = pickle.dumps(sketch)
    assert (len(data) < 4096) == isinstance(sketch.table, np.memmap)
    sketch.close()
    twin = pickle.loads(data)
    assert answers(twin) == expected
    assert not twin.table.flags.writeable


def test_a_pickle_of_a_replaced_store_is_refused(tmp_path):
    data = pickle.dumps(kerdock.build(A, tmp_path / "store"))
    kerdock.build(-A, tmp_path / "store", overwrite=True)
    with pytest.raises(kerdock.StoreError, match="replaced"):
        pickle.loads(data)


def test_closing_during_queries(sketch, expected):
    def ask_until_closed(shared, asked):
        with pytest.raises(ValueError, match="closed"):
            while True:
                assert answers(shared) == expected
                asked.set()

    for _ in range(10):
        shared, asked = pickle.loads(pickle.dumps(sketch)), threading.Event()
        with ThreadPoolExecutor(3) as pool:
            jobs = [pool.submit(ask_until_closed, shared, asked) for _ in range(3)]
            asked.wait(60)
            shared.close()
        for job in jobs:
            job.result()


def test_a_closed_sketch_refuses_and_its_table_lives_on(sketch):
    with sketch:
        table, copy = sketch.table, np.array(sketch.table)
    sketch.close()
    for use in (lambda: sketch.apply(A[0], EPS), sketch.verify, lambda: pickle.dumps(sketch)):
        with pytest.raises(ValueError, match="closed"):
            use()
    np.testing.assert_array_equal(table, copy)


@lists_maps
def test_closing_lets_go_of_every_file(tmp_path):
    def held():
        opened = [file for file in psutil.Process().open_files() if tmp_path.name in file.path]
        return opened + mapped_files(tmp_path)

    np.save(tmp_path / "A.npy", A)
    with kerdock.build(tmp_path / "A.npy", tmp_path / "store", copy=False) as sketch:
        answers(sketch)
        assert held()
    assert not held()
