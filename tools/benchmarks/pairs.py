"""All pairs of tokens at a cosine of 0.9: against NumPy, usearch and faiss, on all cores."""

from collections.abc import Iterator
from dataclasses import replace

import faiss
import numpy as np
import usearch.index

import kerdock

from .results import Figure, Setup, ratio, show, tally
from .timing import Contender, race, timed

EPS = 0.9
ROUNDING = 1e-5  # a pair so near EPS may fall on either side of it
BLOCK = 2048  # the rows and the columns of one of NumPy's products
MOST_NEIGHBOURS = 100  # that SemHash asks usearch for
ROWS_IN_A_LIST, PROBES = 100, (1, 4, 16)  # of faiss's clustered index
ROUNDS, BATCHES = 3, 7

Pairs = tuple[np.ndarray, np.ndarray, np.ndarray]


def pairs(setup: Setup) -> Iterator[Figure]:
    A = setup.data.tokens()[: setup.size(None, quick=20_000)]
    first = A[: setup.size(100_000, quick=5_000)]
    name = f"{len(first):,} tokens"
    runs = [timed(_ours, first) for _ in range(ROUNDS)]
    few_seconds = float(np.median([seconds for seconds, _ in runs]))
    numpy_seconds, truth = timed(_triangle, first, range(0, len(first), BLOCK))
    yield ratio(name, "speed-up over NumPy", numpy_seconds, few_seconds, "≥", 10, "NumPy")
    yield _pairs_found(name, "kerdock", runs[0][1], truth)
    peers = [*_usearch(first), *_faiss(first)]
    for peer, seconds, found in peers:
        yield ratio(name, f"speed-up over {peer}", seconds, few_seconds, "≥", 0, peer)
        yield replace(_pairs_found(name, peer, found, truth), relation="")
    flat_seconds = _faiss_flat(first)
    yield ratio(name, "speed-up over faiss flat", flat_seconds, few_seconds, "≥", 1, "faiss flat")

    name, starts = f"{len(A):,} tokens", range(0, len(A), max(BLOCK, len(A) // 3))[:3]
    all_seconds, found = timed(_ours, A)
    slice_seconds, truth = timed(_triangle, A, starts)
    share = sum(BLOCK * (len(A) - start - BLOCK / 2) for start in starts) / (len(A) ** 2 / 2)
    yield ratio(name, "speed-up over NumPy", slice_seconds / share, all_seconds, "≥", 20, "NumPy")
    yield Figure(name, "pairs", len(found[0]), "")
    yield _pairs_found(name, "kerdock in NumPy's slice", found, truth)

    # kerdock's time for a row is taken to be linear in m, and a peer's to stay as it is.
    at_few, at_all = few_seconds / len(first), all_seconds / len(A)
    for peer, seconds, _ in peers:
        rows = len(first) + (seconds / len(first) - at_few) / (at_all - at_few) * (
            len(A) - len(first)
        )
        detail = f"{show(seconds / len(first), 's')} a row"
        yield Figure(
            peer, "as quick from about", max(0, rows) / 1e6, " million rows", detail=detail
        )
    yield from _batch_over_loop(name, A, setup.data.example_tokens(), setup.count)


def _ours(A: np.ndarray) -> Pairs:
    return kerdock.build(A, copy=False).pairs(EPS, by="value")


def _triangle(A: np.ndarray, starts: range) -> Pairs:
    """The pairs whose first row is in one of the blocks that start there."""
    found, room = [], np.empty(BLOCK * BLOCK, A.dtype)  # new memory for each would slow NumPy
    for start in starts:
        for column in range(start, len(A), BLOCK):
            left, right = A[start : start + BLOCK], A[column : column + BLOCK].T
            products = room[: len(left) * right.shape[1]].reshape(len(left), -1)
            np.matmul(left, right, out=products)
            i, j = np.divmod(np.flatnonzero(products >= EPS), products.shape[1])
            found.append((start + i, column + j, products[i, j]))
    i, j, values = map(np.concatenate, zip(*found, strict=True))
    return i[i < j], j[i < j], values[i < j]


def _usearch(A: np.ndarray) -> Iterator[tuple[str, float, Pairs]]:
    def search() -> Pairs:
        index = usearch.index.Index(
            ndim=A.shape[1], metric="cos", connectivity=16, expansion_add=128, expansion_search=64
        )
        index.add(None, A)
        matches = index.search(A, MOST_NEIGHBOURS)
        filled = np.arange(MOST_NEIGHBOURS) < matches.counts[:, None]
        i, place = np.nonzero(filled & (matches.distances <= 1 - EPS))
        return i, matches.keys[i, place].astype(np.int64), 1 - matches.distances[i, place]

    yield "usearch", *timed(search)


def _faiss(A: np.ndarray) -> Iterator[tuple[str, float, Pairs]]:
    n, metric = A.shape[1], faiss.METRIC_INNER_PRODUCT
    index = faiss.IndexIVFFlat(faiss.IndexFlatIP(n), n, len(A) // ROWS_IN_A_LIST, metric)
    build_seconds = timed(index.train, A)[0] + timed(index.add, A)[0]
    for probes in PROBES:
        index.nprobe = probes
        seconds, (ends, values, j) = timed(index.range_search, A, EPS)
        i = np.repeat(np.arange(len(A)), np.diff(ends).astype(np.int64))
        yield f"faiss IVF, nprobe {probes}", build_seconds + seconds, (i, j, values)


def _faiss_flat(A: np.ndarray) -> float:
    """It is exact, and every row costs the same, so a tenth of them is timed."""
    index = faiss.IndexFlatIP(A.shape[1])
    return timed(index.add, A)[0] + 10 * timed(index.range_search, A[: len(A) // 10], EPS)[0]


def _pairs_found(case: str, finder: str, found: Pairs, truth: Pairs) -> Figure:
    """A pair counts if either of its rows has found the other."""

    def codes(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return np.minimum(i, j) << 32 | np.maximum(i, j)

    wanted = codes(*truth[:2])[truth[2] >= EPS + ROUNDING]
    count = int(np.isin(wanted, codes(*found[:2])).sum())
    return Figure(case, f"of {len(wanted):,} pairs, found by {finder}", count, "", "≥", len(wanted))


def _batch_over_loop(name: str, A: np.ndarray, X: np.ndarray, count: int) -> Iterator[Figure]:
    sketch, batches = kerdock.build(A, copy=False), X[: BATCHES * count].reshape(BATCHES, count, -1)
    batch = Contender(lambda i: sketch.apply(batches[i], EPS, by="value", workers=1))
    loop = Contender(lambda i: [sketch.apply(x, EPS, by="value", workers=1) for x in batches[i]])
    race([batch, loop], BATCHES, warm_up=0, blocks=BATCHES)
    case, times = f"{name}, {count} queries on one thread", (loop.seconds, batch.seconds)
    yield ratio(case, "a batch's speed-up over a loop", *times, "≥", 1.5)
    both = zip(batch.answers(1)[0], loop.answers(1)[0], strict=True)
    equal = sum(np.array_equal(ours.indices, alone.indices) for ours, alone in both)
    yield tally(case, equal, count, what="equal")
