"""Fits a design to a sample of the rows: their mean, their directions and the queries' profile.

All of it is only for speed. The bound holds with any design that is fitted here.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._machine import default_floats
from .._numbers import KINDS
from .._search import Costs, costs_for
from .._store import Design
from .calibration import LEAST_ROWS, Products, query_count
from .lowrank import RANKS, Matrix, Sample, no_directions, orthonormalised
from .options import Options
from .placing import CentredBias, Placed, mean_of

USUAL_RANK = 32  # more directions are seldom wanted, and slow to find


@default_floats()
@np.errstate(all="ignore")
def design_for(
    options: Options, rows: Any, kind: str, m: int, orthonormal: bool = False, bias: Any = None
) -> Design:
    """The design for m rows, of which `rows` and their `bias` are all or a sample."""
    geometry, learnt, queries = options.geometry, options.learnt, options.queries
    n, metric, row_bytes = geometry.n, geometry.metric, KINDS[kind].itemsize * geometry.columns
    arrays = {"mean": mean_of(rows, kind)} if metric == "euclidean" else {}
    if metric != "dot":
        mean = arrays.get("mean", np.zeros(n))
        rows, kind = Placed(rows, kind, metric, mean), Placed.kind
        bias = CentredBias(rows) if metric == "euclidean" else None
        queries = None if queries is None else Placed(queries, "float64", metric, mean)[:]
    queries, held_back = _split(queries, n)
    products = None
    if geometry.rotated and not orthonormal and len(rows) >= LEAST_ROWS:
        products = Products(rows, kind, bias, m, held_back, options.memory)

    def costs_of(rank: int) -> Costs:
        ranked = options.geometry_for(rank, m, orthonormal)
        return costs_for(ranked, m, row_bytes, biased=bias is not None)

    rank, directions = options.rank or (learnt.geometry.rank if learnt else 0), no_directions(n)
    if rank or (options.rank is None and products):
        sample = Sample(rows, kind, n, rank, options.seed, options.memory)
        may_guess = products is not None and queries is None
        if learnt and learnt.geometry.rank:
            directions = np.array(learnt.arrays["directions"])
        elif rank:
            directions = sample.leading(queries, rank)
            if may_guess:
                guessed = sample.guessed(m)[: rank // 2]
                directions = _joined(directions[: rank - len(guessed)], guessed)
        elif products and (queries is not None or sample.has_structure()):
            directions = _cheapest(sample, queries, products, costs_of)
            if may_guess:
                directions = _joined(directions, sample.guessed(m))
        arrays |= sample.arrays(directions)

    profile = learnt.profile if learnt and learnt.geometry.rank == len(directions) else None
    if products and not profile:
        profile = products.profile(directions)
    geometry = options.geometry_for(len(directions), m, orthonormal)
    design = Design.draw(geometry, arrays, options.query_count, options.seed)
    return replace(design, profile=profile)


def _split(queries: Matrix | None, n: int) -> tuple[Matrix | None, Matrix | None]:
    """The queries to fit directions to, and others to judge them by. A lone query does both."""
    if queries is None or not len(queries):
        return None, None
    count = min(query_count(n), (len(queries) + 1) // 2)
    return queries[min(count, len(queries) - 1) :], queries[:count]


def _cheapest(
    sample: Sample, queries: Matrix | None, products: Products, costs_of: Callable[[int], Costs]
) -> Matrix:
    """As many of the leading directions as make a typical query cheapest."""
    count, n = sample.rows.shape
    # More than these cost more to read than the table rows that they could save.
    most = min(n // 4, count // 8, RANKS[-1])
    directions = products.cheapest(sample.leading(queries, min(most, USUAL_RANK)), costs_of)
    if len(directions) == USUAL_RANK < most:
        directions = products.cheapest(sample.leading(queries, most), costs_of)
    return directions


def _joined(directions: Matrix, guessed: Matrix) -> Matrix:
    return orthonormalised(np.vstack([directions, guessed])) if len(guessed) else directions
