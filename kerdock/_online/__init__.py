"""The online half: a `Sketch` answers questions with `Hits`.

`questions` checks what is asked, `estimators` says how it is to be answered, and `batches` divides
the work. `transforms` has the two building blocks that are public.
"""

from .estimators import MAX_COUNT, Estimator, Greedy, MedianOfMeans
from .hits import Batch, Hits, Stats
from .questions import Question, as_where, checked_question, require_answerable, where_of_each
from .sketch import By, Sketch
from .transforms import fwht, sign_vectors

__all__ = [
    "MAX_COUNT",
    "Batch",
    "By",
    "Estimator",
    "Greedy",
    "Hits",
    "MedianOfMeans",
    "Question",
    "Sketch",
    "Stats",
    "as_where",
    "checked_question",
    "fwht",
    "require_answerable",
    "sign_vectors",
    "where_of_each",
]
