"""Learns from the sample queries which rank, and what first look, make a top-k query cheapest.

It goes by exact products, never by the table, so the choice does not depend on the rotation. The
error bound needs that.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._numbers import floats_of
from .._search import first_look_for
from .._store import Design

K = 10  # the question that is planned for; the best plan changes slowly with it
QUERIES, ROWS, RUN = 48, 2**14, 32  # the most that are multiplied, and the rows read in one place
LEAST_ROWS = 512
BINS = 200
MOST_COSINE = 0.7  # a plan for more would do too badly on a query that has less


class Trial:
    """Some queries' products with some rows, whole and along each of the `directions`."""

    def __init__(
        self,
        rows: NDArray[Any],
        kind: str,
        bias: NDArray[Any] | None,
        m: int,
        queries: NDArray[Any],
        directions: NDArray[Any],
        memory: int,
    ) -> None:
        fitting = max(LEAST_ROWS, memory // (32 * (QUERIES + len(directions))))
        starts = np.linspace(0, len(rows) - RUN, min(len(rows), ROWS, fitting) // RUN).astype(int)
        queries = queries[:: -(-len(queries) // QUERIES)].astype(np.float32)
        vectors = np.vstack([directions, queries]).T
        products, squares = [], []
        for start in starts:
            block = floats_of(rows[start : start + RUN], kind, np.float32)
            products.append(block @ vectors)
            squares.append(np.einsum("ij,ij->i", block, block))
        self._low, exact = np.hsplit(np.vstack(products), [len(directions)])
        values = exact = np.ascontiguousarray(exact.T)
        if bias is not None:
            values = exact + bias.real[starts[:, None] + np.arange(RUN)].ravel().astype(np.float32)
        top = max(3, round(K * len(self._low) / m))  # a cut among fewer would say too little
        self._at_cut = np.argpartition(values, -top)[:, -top]  # a row for each query
        self._products_at_cut = exact[np.arange(len(exact)), self._at_cut]
        self._shortfall = values[np.arange(len(exact)), self._at_cut, None] - values
        self._squares, self._m, self._row_bytes = np.concatenate(squares), m, rows[0].nbytes
        self._query_squares, self._query_low = (queries**2).sum(axis=1), queries @ directions.T

    def plan(self, design: Design) -> tuple[float, Design]:
        """What a query would cost with this design, and the design with its best first look."""
        rank = design.geometry.rank
        radii = _norms_left(self._squares, self._low[:, :rank])
        if rank:
            centre, reach = design.arrays["low_scale"].astype(np.float32)
            radii = np.maximum(radii, (abs(self._low[:, :rank] - centre) / reach).max(axis=1))
        norms = _norms_left(self._query_squares, self._query_low[:, :rank])
        bins = self._shortfall * (BINS / radii) / norms[:, None]
        if not np.isfinite(bins).any():  # the numbers are beyond float32
            return np.inf, design
        counts = np.bincount(bins[(bins > 0) & (bins < BINS)].astype(np.intp), minlength=BINS)
        gaps, rows = (np.arange(BINS) + 0.5) / BINS, counts * (self._m / bins.size)
        low = (self._low[self._at_cut] * self._query_low)[:, :rank].sum(axis=1)
        cosines = np.nan_to_num((self._products_at_cut - low) / (radii[self._at_cut] * norms))
        design = replace(design, cosine=float(np.clip(np.median(cosines), 0, MOST_COSINE)))
        first_look, cost = first_look_for(design, self._m, self._row_bytes, gaps, rows)
        return cost, replace(design, first_look=first_look)


def _norms_left(squares: NDArray[Any], low: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(np.sqrt(np.maximum(squares - (low**2).sum(axis=1), 1e-6 * squares)))


def cheapest(
    designs: list[Design],
    rows: NDArray[Any],
    kind: str,
    bias: NDArray[Any] | None,
    m: int,
    queries: NDArray[Any] | None,
    memory: int,
) -> Design:
    """Of designs whose directions begin alike; the first, if there is nothing to learn from."""
    if queries is None or not len(queries) or len(rows) < LEAST_ROWS:
        return designs[0]
    widest = max(designs, key=lambda design: design.geometry.rank)
    directions = widest.arrays.get("directions", np.zeros((0, queries.shape[1]), np.float32))
    with np.errstate(all="ignore"):
        trial = Trial(rows, kind, bias, m, queries, directions, memory)
        return min(map(trial.plan, designs), key=lambda plan: plan[0])[1]
