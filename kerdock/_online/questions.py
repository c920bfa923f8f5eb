"""What is asked of a query, checked; and the words for what the compiled code refuses."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._numbers import checks
from .._store import Contents, origins
from .estimators import settings_of

BY_VALUE = {"magnitude": False, "value": True}

UNROTATED = (
    "Greedy needs a rotated sketch: build without rotate=False, "
    "or pass estimator=kerdock.MedianOfMeans(sparsity, batch_size, batches)"
)


class Question(NamedTuple):
    """The entries that reach `eps`, or if that is None, the `k` largest."""

    eps: float | NDArray[np.float64] | None
    k: int
    by_value: bool
    estimator: Any


def checked_question(m: int, eps: Any, k: Any, by: Any, estimator: Any) -> Question:
    """Give `eps` or `k`, and `...` for the other."""
    if not isinstance(by, str) or by not in BY_VALUE:
        raise ValueError(f'by must be "magnitude" or "value", not {by!r}')
    settings_of(estimator)
    if eps is ...:
        return Question(None, min(checks.whole(k, "k", 0), m), BY_VALUE[by], estimator)
    return Question(checks.checked_eps(eps, m), 0, BY_VALUE[by], estimator)


def require_answerable(question: Question, rotated: bool) -> None:
    """What a query finds out by itself, for when there may be none to run."""
    if question.eps is not None:
        checks.require_thresholds(question.eps, question.by_value)
    if not rotated and not settings_of(question.estimator)[3]:
        raise ValueError(UNROTATED)


def explain(fault: str, contents: Contents, x: NDArray[Any], question: Question) -> Exception:
    """The error for a `QueryError`, unless a check raises a more exact one."""
    origin = contents.shards[0].origin
    if fault == "changed" and origin:
        return origins.changed(origin.path)
    checks.require_finite(x, "x")
    require_answerable(question, contents.design.geometry.rotated)
    if fault != "range":
        return RuntimeError(f"kerdock's compiled query refused its arguments ({fault})")
    return ValueError(
        f"an entry of Ax is beyond the range of {contents.value_type}; scale x. "
        "If it should not be, check the store with verify()"
    )
