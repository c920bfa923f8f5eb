"""The online half: a `Sketch` answers questions with `Hits`.

`questions` checks what is asked, with `queries` for x and `where` for the rows that are allowed.
`estimators` says how it is to be answered, and `batches` divides the work. `pairs` makes a
batch of the sketch's own rows. `explanations` says in words what a query did, and words the
warnings. `transforms` has the two building blocks that are public.
"""

from .estimators import MAX_COUNT, Estimator, Greedy, MedianOfMeans
from .explanations import Explanation, about_slow_queries
from .hits import Batch, Hits, Stats
from .pairs import Pairs, PairSearch
from .queries import Queries
from .questions import Question, checked_question, require_answerable
from .sketch import By, Sketch
from .transforms import fwht, sign_vectors
from .where import Allowed, PerQuery, as_where, where_of_each

__all__ = [
    "MAX_COUNT",
    "Allowed",
    "Batch",
    "By",
    "Estimator",
    "Explanation",
    "Greedy",
    "Hits",
    "MedianOfMeans",
    "PairSearch",
    "Pairs",
    "PerQuery",
    "Queries",
    "Question",
    "Sketch",
    "Stats",
    "about_slow_queries",
    "as_where",
    "checked_question",
    "fwht",
    "require_answerable",
    "sign_vectors",
    "where_of_each",
]
