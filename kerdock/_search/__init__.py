"""The compiled query: one call, without the GIL and without allocating.

`query` runs it from start to end, and `engine` calls that for Python. `types` holds what a query
only reads, which `design` and `index` fill in. `state` has a struct for each stage, and `workspace`
reserves their memory. The stages, in the words of docs/method.md:

    allowed      the rows that may be in the answer
    target       x, split into a low-rank part and the rest
    pursuit      a few table rows whose design vectors add up to that rest
    scan         a look: their sum, from which the `terms` make an upper bound on every entry
    candidates   the rows whose bounds reach the cut go through the `screen`
    rows         and those that pass are computed, unless the `dense` product is cheaper
    collectors   keep the answer, and say where the cut is
    together     one look for many queries, which deal with their candidates on the way

`margins` has the formulas and the guards that the miss rate rests on. `plan` makes every choice
that is only about speed, from the `costs` and the `evidence`. `metrics` turns cosines and distances
into products. `peel` is for orthonormal rows, and `estimates` for the paper's estimator.
"""

from . import plan
from .costs import Costs, costs_for
from .design import DesignView
from .engine import Engine, QueryError
from .metrics import place_rows

__all__ = ["Costs", "DesignView", "Engine", "QueryError", "costs_for", "place_rows", "plan"]
