"""What a query takes of its process: memory, stack, and time before it heeds Ctrl-C."""

import os
import signal
import sys
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import oracle
import psutil
import pytest
from oracle import assert_same
from systems import WINDOWS, exit_code

import kerdock
from kerdock._machine import loops

pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")

SANITIZED = "libasan" in os.environ.get("LD_PRELOAD", "")
measures_memory = pytest.mark.skipif(
    SANITIZED or sys.platform == "darwin", reason="needs the allocator of Linux or Windows"
)


def touched():
    """Only Linux says how much of the resident memory belongs to files."""
    memory = psutil.Process().memory_info()
    return memory.rss - getattr(memory, "shared", 0)


@pytest.fixture(scope="module")
def tall():
    A = np.random.default_rng(0).integers(-100, 101, (300_000, 128), np.int8)
    return A, kerdock.build(A, rank=2)


def fresh(sketch):
    """With no working memory yet."""
    other = kerdock.Sketch(sketch._contents)
    other.topk(np.zeros(sketch.shape[1]), 0)
    return other


@measures_memory
def test_an_ordinary_query_touches_at_most_7_bytes_a_row_and_half_a_mebibyte(tall):
    A, sketch = tall[0], fresh(tall[1])
    X, mask = A[:3].astype(np.float32), np.arange(len(A)) % 2 == 0
    rows, before = np.flatnonzero(mask), touched()
    for x in *X, X[0] + 1j * X[1]:
        for where in None, mask, rows:
            sketch.apply(x, 3e5, where=where, workers=1)
            sketch.topk(x, 10, where=where, workers=1)
    assert sketch.apply(X[0], 2e5, workers=1).stats.table_rows
    assert len(A) < touched() - before <= 7 * len(A) + 2**19


@measures_memory
def test_the_working_memory_of_a_batch_does_not_grow():
    A = oracle.unit_rows(4000, 128)
    sketch, answer_bytes = kerdock.build(A), 1000
    sketch.apply(A[:192], 0.9, workers=2)
    before = touched()
    batch = sketch.apply(A, 0.9, workers=2)
    assert touched() - before < 2 * answer_bytes * len(batch)  # a query's own are over 50000
    tracemalloc.start()
    try:
        sketch.apply(A, 0.9, workers=2)
        assert tracemalloc.get_traced_memory()[1] < answer_bytes * len(A)
    finally:
        tracemalloc.stop()


@measures_memory
@pytest.mark.filterwarnings("ignore:most queries")
def test_idle_sketches_give_back_the_memory_of_their_batches(tall):
    A = oracle.unit_rows(200, 384)
    sketches = [fresh(kerdock.build(A)) for _ in range(20)]
    sketches[0].topk(A[:100], 5, workers=1)
    before = touched()
    for sketch in sketches[1:]:
        sketch.topk(A[:100], 5, workers=1)
    assert touched() - before < 2**21  # each batch takes about 2**20
    large, before = fresh(tall[1]), touched()
    assert len(large.topk(tall[0][:96], 2000, workers=1)) == 96
    assert touched() - before < 2**22  # the batch takes over 2**24


@measures_memory
def test_a_pass_uses_no_more_threads_than_it_has_buffers_for():
    """It has them for 256. This table has 290 tiles, and is worth 400 threads."""

    def in_a_child():
        A = np.resize(np.arange(-8, 9, dtype=np.int8), (290 * 8192, 16))
        sketch = kerdock.build(A, dtype="float32", bases=1, rotate=False, workers=1)
        sampler, before = kerdock.MedianOfMeans(1, 1000, 1, seed=0), psutil.Process().num_threads()
        hits = sketch.topk(A[0], 1, estimator=sampler, workers=1000)
        assert 200 < psutil.Process().num_threads() - before < 256
        assert_same(hits, sketch.topk(A[0], 1, estimator=sampler, workers=1))

    assert exit_code(in_a_child) == 0


@pytest.mark.skipif(SANITIZED, reason="the sanitizer's frames are larger")
@pytest.mark.parametrize("isa", loops.available())
def test_a_stack_of_64_kib_is_enough(isa):
    A, Q = oracle.unit_rows(9000, 128), oracle.orthonormal_rows(300, 300, dtype=np.complex64)
    problems = [(A, {"rank": 3}), (A[:2000], {"dtype": "float64", "rank": 2}), (Q, {})]
    problems += [((100 * A[:2000]).astype(np.int16), {"dtype": "int8"})]
    sketches = [
        (kerdock.build(rows, **options), 1j * rows[:20].conj()) for rows, options in problems
    ]
    sampled = kerdock.MedianOfMeans(2, 50, 3, seed=0)

    def ask():
        for sketch, X in sketches:
            for x in X[0], X:
                sketch.topk(x, 1, workers=1)
                sketch.apply(x, 1e-9, workers=1, where=np.arange(1, sketch.shape[0]))
            sketch.topk(X[0], 1, estimator=sampled, workers=2)
            sketch.estimate(X[0], kerdock.Greedy())

    def ask_on_a_small_stack():
        loops.use(isa)
        threading.stack_size(max(64 * 1024, 0 if WINDOWS else os.sysconf("SC_THREAD_STACK_MIN")))
        with ThreadPoolExecutor(1) as pool:
            pool.submit(ask).result()

    assert exit_code(ask_on_a_small_stack) == 0


def interrupt(call):
    """The processor time from Ctrl-C to the end of the call, whatever else the machine does."""
    sent = []

    def send():
        start = time.process_time()
        while time.process_time() < start + 0.05:
            time.sleep(0.005)
        sent.append(time.process_time())
        signal.raise_signal(signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=send).start()
    with pytest.raises(KeyboardInterrupt):
        call()
    return time.process_time() - sent[0]


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("task", ["estimate", "query", "sampled batch", "dense batch", "pairs"])
def test_ctrl_c_stops_it_and_spoils_nothing(tall, task, workers):
    """Left alone, each would spend over a second in one compiled call."""
    A, sketch = tall
    X, endless = A[:64].astype(np.float32) * (1 + 1j), kerdock.MedianOfMeans(1, 2**38, 3)
    small = kerdock.build(A[:20, :64], bases="all", dtype="int8")
    slow = kerdock.MedianOfMeans(1, 8_000_000, 3, oversample=1)
    call = {
        "estimate": lambda: sketch.estimate(X[0], endless),
        "query": lambda: small.topk(X[0, :64], 1, estimator=slow, workers=workers),
        "sampled batch": lambda: small.topk(X[:, :64], 1, estimator=slow, workers=workers),
        "dense batch": lambda: sketch.topk(X, 100_000, workers=workers),
        "pairs": lambda: sketch.duplicates(1e30, workers=workers),
    }[task]

    def answers():
        return sketch.apply(X[0].real, 3e5), *small.topk(X[:4, :64], 2, workers=2)

    def in_a_child():
        expected, best = answers(), loops.active()
        loops.use("plain")
        assert interrupt(call) < 0.5 * workers
        loops.use(best)
        for hits, wanted in zip(answers(), expected, strict=True):
            assert_same(hits, wanted)

    assert exit_code(in_a_child) == 0
