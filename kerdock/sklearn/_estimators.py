"""The two estimators, which decide whether scikit-learn or a `Search` answers a call.

That depends only on the fitted points, the settings and the call itself. It never depends on
earlier calls, since the two differ in rounding and in the order of ties.
"""

from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from joblib import effective_n_jobs
from sklearn import neighbors
from sklearn.utils._openmp_helpers import _openmp_effective_n_threads
from sklearn.utils.validation import check_is_fitted, validate_data

import kerdock

from . import _conventions
from ._conventions import Array
from ._search import Search, suits

METRICS = ("euclidean", "l2", "cosine")


class _Sketched:
    """What the two have in common. It comes before scikit-learn's class among the bases."""

    miss_rate: float
    n_jobs: int | None
    effective_metric_: Any
    effective_metric_params_: dict[str, Any]
    _fit_method: str
    _fit_X: Any
    _search: Search | None = None  # None if scikit-learn answers all calls

    def fit(self, X: Any, y: Any = None) -> Self:
        """Keep the points X. Their sketch is built later, once enough queries have come."""
        kerdock.Greedy(self.miss_rate)  # which checks it
        super().fit(X, y)  # type: ignore[misc]
        self._take_points()
        return self

    def _take_points(self) -> None:
        """A sketch could not follow later changes to the caller's array, so it gets a copy."""
        self._search = None
        plain = self.effective_metric_ in METRICS and not self.effective_metric_params_
        if plain and self._fit_method == "brute" and suits(self._fit_X):
            self._fit_X = np.array(self._fit_X)
            self._search = Search(self._fit_X, self.effective_metric_, self.miss_rate)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle or a copy leaves out the sketch, and builds its own."""
        state: Any = super().__getstate__()
        return {name: value for name, value in state.items() if name != "_search"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[misc]
        vars(self).pop("_search", None)
        if "_fit_X" in state:
            # Release 0.2 kept a `_search`, and may have forced brute force in place of a tree.
            if "_search" in state and (state["algorithm"], state["_fit_method"]) == (
                "auto",
                "brute",
            ):
                names = "n_neighbors", "leaf_size", "metric", "p", "metric_params"
                usual = neighbors.NearestNeighbors(**{name: state[name] for name in names})
                self._tree, self._fit_method = usual.fit(self._fit_X)._tree, usual._fit_method
            self._take_points()

    def _recognised(self, X: Any) -> Any:
        """Our copy of the fitted array, if X equals it. Otherwise X.

        scikit-learn puts each point at exactly 0 from itself if X is the fitted array. Equality
        stands in for that identity, which neither our copy nor a pickle keeps.
        """
        if self._search is None or type(X) is not np.ndarray or X.dtype != self._fit_X.dtype:
            return X
        return self._fit_X if np.array_equal(X, self._fit_X) else X

    def _route(self, X: Any) -> tuple[Search, Array] | None:
        """The search that takes X, and X as an array; or None if scikit-learn is to answer."""
        check_is_fitted(self)
        if self._search is None:
            return None
        queries = fitted = self._fit_X
        if X is not None:
            queries = validate_data(self, X, accept_sparse="csr", reset=False, order="C")
        if not isinstance(queries, np.ndarray):
            return None
        if self.effective_metric_ == "cosine":
            if queries is fitted and _conventions.has_special_diagonal(fitted, self.n_jobs):
                return None
            shortest = min(self._search.shortest_norm, _conventions.shortest_norm(queries))
            if shortest < _conventions.least_norm(fitted, queries):
                return None
        return self._search, queries

    def _distance_type(self, queries: Array) -> np.dtype[Any]:
        return _conventions.distance_type(self._fit_X, queries, self.effective_metric_)

    def _workers(self) -> int:
        """Like brute force, it takes all the threads that OpenMP may have unless told otherwise."""
        jobs = self.n_jobs
        return int(_openmp_effective_n_threads() if jobs is None else effective_n_jobs(jobs))


class KNeighborsTransformer(_Sketched, neighbors.KNeighborsTransformer):  # type: ignore[misc]
    """`sklearn.neighbors.KNeighborsTransformer`, faster for the Euclidean and cosine metrics.

    It takes the same arguments, and `miss_rate`: the accepted chance that a given one of a query's
    neighbours is missed. `algorithm="kd_tree"` or `"ball_tree"` turns the sketch off.
    """

    __module__ = "kerdock.sklearn"

    def __init__(
        self,
        *,
        mode: str = "distance",
        n_neighbors: int = 5,
        algorithm: str = "auto",
        leaf_size: int = 30,
        metric: Any = "minkowski",
        p: float = 2,
        metric_params: dict[str, Any] | None = None,
        n_jobs: int | None = None,
        miss_rate: float = 1e-6,
    ) -> None:
        super().__init__(
            mode=mode,
            n_neighbors=n_neighbors,
            algorithm=algorithm,
            leaf_size=leaf_size,
            metric=metric,
            p=p,
            metric_params=metric_params,
            n_jobs=n_jobs,
        )
        self.miss_rate = miss_rate

    def kneighbors(
        self, X: Any = None, n_neighbors: int | None = None, return_distance: bool = True
    ) -> Any:
        """The nearest fitted points to each row of X; with no X, to each of them but itself."""
        X = self._recognised(X)
        k, answers = self.n_neighbors if n_neighbors is None else n_neighbors, None
        if isinstance(k, Integral) and int(k) > 0 and (route := self._route(X)):
            search, queries = route
            k = int(k) + (X is None)
            answers = search.nearest(queries, k, self._workers())
        if answers is None:
            return super().kneighbors(X, n_neighbors, return_distance)
        distances, indices = np.asarray(answers[0], self._distance_type(queries)), answers[1]
        if X is None:
            others = indices != np.arange(len(indices))[:, None]
            others[others.all(axis=1), 0] = False  # duplicates have crowded the point itself out
            distances, indices = (each[others].reshape(-1, k - 1) for each in (distances, indices))
        return (distances, indices) if return_distance else indices


class RadiusNeighborsTransformer(_Sketched, neighbors.RadiusNeighborsTransformer):  # type: ignore[misc]
    """`sklearn.neighbors.RadiusNeighborsTransformer`, faster for the Euclidean and cosine metrics.

    It takes the same arguments, and `miss_rate`: the accepted chance that a given one of a query's
    neighbours is missed. `algorithm="kd_tree"` or `"ball_tree"` turns the sketch off.
    """

    __module__ = "kerdock.sklearn"

    def __init__(
        self,
        *,
        mode: str = "distance",
        radius: float = 1.0,
        algorithm: str = "auto",
        leaf_size: int = 30,
        metric: Any = "minkowski",
        p: float = 2,
        metric_params: dict[str, Any] | None = None,
        n_jobs: int | None = None,
        miss_rate: float = 1e-6,
    ) -> None:
        super().__init__(
            mode=mode,
            radius=radius,
            algorithm=algorithm,
            leaf_size=leaf_size,
            metric=metric,
            p=p,
            metric_params=metric_params,
            n_jobs=n_jobs,
        )
        self.miss_rate = miss_rate

    def radius_neighbors(
        self,
        X: Any = None,
        radius: float | None = None,
        return_distance: bool = True,
        sort_results: bool = False,
    ) -> Any:
        """The fitted points within `radius` of each row of X; with no X, of each but itself."""
        X = self._recognised(X)
        reach, answers = self.radius if radius is None else radius, None
        valid = isinstance(reach, Real) and float(reach) >= 0 and return_distance >= sort_results
        if valid and (route := self._route(X)):
            search, queries = route
            metric, dtype = self.effective_metric_, self._distance_type(queries)
            limit = _conventions.distance_limit(float(reach), metric, dtype)
            answers = search.within(queries, limit, self._workers())
        if answers is None:
            return super().radius_neighbors(X, radius, return_distance, sort_results)
        distances, indices = np.empty((2, len(queries)), object)
        for query, (found, points) in enumerate(answers):
            order = np.argsort(found, kind="stable") if sort_results else np.arange(len(points))
            if X is None:
                order = order[points[order] != query]
            distances[query] = np.asarray(found[order], dtype)
            indices[query] = points[order]
        return (distances, indices) if return_distance else indices
