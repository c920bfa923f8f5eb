"""Learns from the sample queries how many table rows a top-k query should read at first.

It goes by exact products, never by the table, so the answer does not depend on the rotation. The
error bound needs that.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._numbers import floats_of
from .._search import first_look_for
from .._store import Design

K = 10  # the question that is planned for; the best plan changes slowly with it
QUERIES, ROWS, RUN = 64, 2**15, 64  # the most that are multiplied, and the rows read in one place
BINS = 200


def _products_and_radii(
    design: Design, rows: NDArray[Any], kind: str, runs: list[slice], queries: NDArray[Any]
) -> tuple[NDArray[Any], NDArray[Any]]:
    rank = design.geometry.rank
    vectors = np.vstack([design.arrays["directions"], queries]) if rank else queries
    products, squares = [], []
    for run in runs:
        block = floats_of(rows[run], kind, np.float32)
        products.append(block @ vectors.T)
        squares.append(np.einsum("ij,ij->i", block, block))
    low, exact = np.hsplit(np.vstack(products), [rank])
    whole = np.concatenate(squares)
    radii = np.sqrt(np.maximum(whole - np.einsum("ij,ij->i", low, low), 1e-6 * whole))
    if rank:
        centre, reach = design.arrays["low_scale"].astype(np.float32)
        radii = np.maximum(radii, (abs(low - centre) / reach).max(axis=1))
    return exact, radii


def first_look(
    design: Design,
    rows: NDArray[Any],
    kind: str,
    bias: NDArray[Any] | None,
    m: int,
    queries: NDArray[Any],
    memory: int,
) -> int:
    """0 if there is nothing to learn: for few rows, or for numbers beyond float32."""
    count = min(len(rows), ROWS, memory // (32 * QUERIES)) // RUN
    if count < 8:
        return 0
    runs = [slice(at, at + RUN) for at in np.linspace(0, len(rows) - RUN, count).astype(int)]
    with np.errstate(all="ignore"):
        queries = queries[:: -(-len(queries) // QUERIES)].astype(np.float32)
        exact, radii = _products_and_radii(design, rows, kind, runs, queries)
        if bias is not None:
            exact += np.concatenate([bias.real[run] for run in runs])[:, None].astype(np.float32)
        if design.geometry.rank:
            queries -= queries @ design.arrays["directions"].T @ design.arrays["directions"]
        # Under three rows at the top, the sample's cut would say too little.
        top = max(3, round(K * len(exact) / m))
        gaps = np.partition(exact, -top, axis=0)[-top] - exact
        gaps /= radii[:, None] * np.linalg.norm(queries, axis=1)
    shares, edges = np.histogram(gaps[gaps > 0], BINS, (0, 1))
    if not np.isfinite(gaps).any():
        return 0
    middles = (edges[1:] + edges[:-1]) / 2
    return first_look_for(design, m, rows[0].nbytes, middles, shares * (m / gaps.size))
