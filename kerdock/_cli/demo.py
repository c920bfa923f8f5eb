"""``kerdock demo``: the paper's problem from start to end, checked against ``A @ x``."""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np

import kerdock

from .bench import race, timed

_QUERIES, _SPARSITY, _EPS = 1000, 20, 0.2


def demo(n: int) -> int:
    """Build a store for a random orthogonal n×n matrix and query it. Returns the exit status."""
    if n < _SPARSITY:
        raise ValueError(f"--size must be at least {_SPARSITY}, but is {n}")
    print(f"Drawing a random orthogonal {n} x {n} matrix A ...", flush=True)
    rng = np.random.default_rng(0)
    A = np.ascontiguousarray(np.linalg.qr(rng.standard_normal((n, n)))[0], np.float32)
    X = np.empty((_QUERIES, n), np.float32)
    for x in X:
        spikes = rng.choice([-1.0, 1.0], _SPARSITY) / np.sqrt(_SPARSITY)
        x[:] = spikes @ A[rng.choice(n, _SPARSITY, replace=False)]

    with TemporaryDirectory(prefix="kerdock-demo-") as folder:
        store, start = Path(folder, "store"), perf_counter()
        kerdock.build(A, store).close()
        print(f"Built its store on disk in {perf_counter() - start:.2f} s.")
        print(
            f"Streaming {_QUERIES} queries x, each with {_SPARSITY} entries of Ax over {_EPS} ...",
            flush=True,
        )
        with kerdock.open(store) as sketch:
            exact = rows_read = 0
            for x, y in zip(X, X @ A.T, strict=True):
                hits, due = sketch.apply(x, _EPS), np.flatnonzero(np.abs(y) >= _EPS)
                exact += np.array_equal(hits.indices, due) and np.allclose(
                    hits.values, y[due], rtol=1e-4
                )
                rows_read += hits.stats.matrix_rows
            ours, dense = race(
                [
                    timed(lambda x: sketch.apply(x, _EPS)),
                    timed(lambda x: np.flatnonzero(np.abs(A @ x) >= _EPS)),
                ],
                X,
            )

    print(f"\nexact answers  {exact} of {_QUERIES}, checked against A @ x")
    print(f"rows of A read {rows_read / _QUERIES:.1f} of {n} per query")
    print(f"kerdock        {ours * 1e3:.3f} ms per query")
    print(f"A @ x          {dense * 1e3:.3f} ms per query")
    print(f"speed-up       {dense / ours:.1f}x")
    if exact < _QUERIES:
        print(f"kerdock: {_QUERIES - exact} answers differ from A @ x", file=sys.stderr)
    return int(exact < _QUERIES)
