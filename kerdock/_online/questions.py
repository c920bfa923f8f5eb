"""Checks the arguments of a query, and words the errors that the compiled code reports."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._numbers import checks
from .._store import Contents, Geometry, origins
from .estimators import settings_of
from .queries import Queries
from .where import Allowed, PerQuery, checked_where

# For each metric, what `by` may be, and whether it then means by value.
BY_VALUE: dict[str, dict[str | None, bool]] = {
    "dot": {None: False, "magnitude": False, "value": True},
    "cosine": {None: True, "value": True},
    "euclidean": {None: True, "value": True},
}

UNROTATED = (
    "Greedy needs a rotated sketch: build without rotate=False, "
    "or pass estimator=kerdock.MedianOfMeans(sparsity, batch_size, batches)"
)


class Question(NamedTuple):
    """The `k` best of the entries that reach `eps`. Either may be None."""

    eps: float | NDArray[np.float64] | None
    k: int | None
    by_value: bool
    estimator: Any
    where: Allowed | PerQuery = None


def checked_question(
    m: int, metric: str, eps: Any, k: Any, by: Any, estimator: Any, where: Any = None
) -> Question:
    """`...` stands for an `eps` or a `k` that is not part of the question."""
    if not isinstance(by, str | None) or by not in BY_VALUE["dot"]:
        raise ValueError(f'by must be "magnitude" or "value", not {by!r}')
    if by not in BY_VALUE[metric]:
        raise ValueError(
            f'by="{by}" has no meaning with metric="{metric}", which always gives the closest '
            "rows; leave it out"
        )
    settings_of(estimator)
    allowed = checked_where(where, m)
    eps = None if eps is ... else checks.checked_eps(eps, m)
    k = None if k is ... else min(checks.whole(k, "k", 0), m)
    return Question(eps, k, BY_VALUE[metric][by], estimator, allowed)


def require_answerable(question: Question, geometry: Geometry, value_type: np.dtype[Any]) -> None:
    """Make the checks that the compiled query would, for a batch or a store that may be empty."""
    if value_type.kind == "c":
        geometry.require_real("the queries")
    if question.by_value and value_type.kind == "c":
        raise ValueError(
            'by="value" needs real values, and these are complex, which have no order; '
            "leave it out to go by magnitude"
        )
    if question.eps is not None:
        checks.require_thresholds(question.eps, question.by_value)
        if geometry.metric == "euclidean" and (least := np.min(question.eps, initial=0)) < 0:
            raise ValueError(
                f"eps is the greatest distance, which cannot be {least}; use 0 or more"
            )
    if not geometry.rotated and not settings_of(question.estimator)[3]:
        raise ValueError(UNROTATED)


def error_for(
    fault: str, contents: Contents, queries: Queries, block: NDArray[Any], question: Question
) -> Exception:
    """The error for a `QueryError` in this block, unless a check raises a more exact one."""
    origin = contents.origin
    if fault == "changed" and origin:
        return origins.changed(origin.path)
    queries.require_finite(block)
    value_type = contents.value_type(block.dtype)
    require_answerable(question, contents.design.geometry, value_type)
    if fault != "range":
        return RuntimeError(f"kerdock's compiled query refused its arguments ({fault})")
    far = contents.design.geometry.metric == "euclidean"
    what, cure = ("a distance", "scale A and x down") if far else ("an entry of Ax", "scale x")
    return ValueError(
        f"{what} is beyond the range of {value_type}; {cure}. "
        "If it should not be, check the store with verify()"
    )
