"""What is asked of a query, checked; and the words for what the compiled code refuses."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._numbers import as_array, checks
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
    where: NDArray[Any] | None = None  # indices as int64, a mask, or a mask for each query


def checked_where(where: Any, m: int) -> NDArray[Any] | None:
    if where is None:
        return None
    values = as_array(sorted(where) if isinstance(where, set | frozenset) else where, "where")
    if values.dtype == bool:
        if values.ndim not in (1, 2) or values.shape[-1] != m:
            raise ValueError(
                f"a mask needs one entry for each of {m} rows, or in a batch a row of them for "
                f"each query; where has shape {values.shape}"
            )
        return np.ascontiguousarray(values)
    rows = checks.row_indices(values, m, "where")
    if checks.like_a_mask(rows, m):
        raise ValueError(
            f"where has {m} zeros and ones. As integers they would be taken for row indices; "
            "for a mask, pass where.astype(bool)"
        )
    return as_where(rows, m)


def as_where(rows: NDArray[np.int64], m: int) -> NDArray[Any]:
    """The compiled query takes no list of exactly m indices, which may be meant as a mask."""
    return rows if len(rows) != m else np.bincount(rows, minlength=m) > 0


def where_of_each(question: Question, queries: NDArray[Any]) -> list[NDArray[Any] | None]:
    where, count = question.where, len(np.atleast_2d(queries))
    if where is None or where.ndim == 1:
        return [where] * count
    if queries.ndim == 1 or len(where) != count:
        raise ValueError(
            f"a 2-D mask needs a batch with a query for each of its {len(where)} rows; "
            f"x has shape {queries.shape}"
        )
    return list(where)


def checked_question(
    m: int, eps: Any, k: Any, by: Any, estimator: Any, where: Any = None
) -> Question:
    """Give `eps` or `k`, and `...` for the other."""
    if not isinstance(by, str) or by not in BY_VALUE:
        raise ValueError(f'by must be "magnitude" or "value", not {by!r}')
    settings_of(estimator)
    rest = (BY_VALUE[by], estimator, checked_where(where, m))
    if eps is ...:
        return Question(None, min(checks.whole(k, "k", 0), m), *rest)
    return Question(checks.checked_eps(eps, m), 0, *rest)


def require_answerable(question: Question, rotated: bool, value_type: np.dtype[Any]) -> None:
    """What a query finds out by itself, for when there may be none to run."""
    if question.by_value and value_type.kind == "c":
        raise ValueError(
            'by="value" needs real values, and these are complex, which have no order; '
            "leave it out to go by magnitude"
        )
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
    require_answerable(question, contents.design.geometry.rotated, contents.value_type(x))
    if fault != "range":
        return RuntimeError(f"kerdock's compiled query refused its arguments ({fault})")
    return ValueError(
        f"an entry of Ax is beyond the range of {contents.value_type(x)}; scale x. "
        "If it should not be, check the store with verify()"
    )
