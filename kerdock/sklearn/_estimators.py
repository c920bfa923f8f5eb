"""The two estimators: scikit-learn's arguments, conventions and errors, around a `Search`."""

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from joblib import effective_n_jobs
from sklearn import get_config, neighbors
from sklearn.metrics import pairwise_distances
from sklearn.utils._openmp_helpers import _openmp_effective_n_threads
from sklearn.utils.validation import check_is_fitted, validate_data

import kerdock

from ._points import Array
from ._search import Answer, Search, suits

TREE_FEATURES = 4  # with more, scikit-learn's choice of a tree can lose to brute force


class _Sketched:
    """What the two have in common. It comes before scikit-learn's class among the bases."""

    algorithm: str
    metric: Any
    metric_params: dict[str, Any] | None
    miss_rate: float
    n_jobs: int | None
    p: float | None
    effective_metric_: Any
    _fit_X: Any
    _search: Search | None

    def fit(self, X: Any, y: Any = None) -> Self:
        """Keep the points X. Their sketch is built later, once enough queries have come."""
        kerdock.Greedy(self.miss_rate)  # which checks it
        algorithm, self._search = self.algorithm, None
        if self._may_sketch():
            try:
                self.algorithm = "brute"
                super().fit(X, y)  # type: ignore[misc]
            finally:
                self.algorithm = algorithm
            self._start_search()
            if self._fit_X.shape[1] > TREE_FEATURES:
                return self
        super().fit(X, y)  # type: ignore[misc]
        return self

    def __getstate__(self) -> dict[str, Any]:
        """A pickle or a copy leaves out the sketch, and builds its own."""
        state: Any = super().__getstate__()
        return {**state, "_search": bool(state["_search"])} if "_search" in state else dict(state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[misc]
        if state.get("_search"):
            self._start_search()

    def _may_sketch(self) -> bool:
        names = ("euclidean", "l2", "cosine", *(["minkowski"] if self.p == 2 else []))
        return (
            self.algorithm in ("auto", "brute") and self.metric in names and not self.metric_params
        )

    def _start_search(self) -> None:
        cosine = self.effective_metric_ == "cosine"
        self._search = Search(self._fit_X, cosine, self.miss_rate) if suits(self._fit_X) else None

    def _queries(self, X: Any) -> Array | None:
        """X as an array, or None if scikit-learn is to answer."""
        check_is_fitted(self)
        if not self._search:
            return None
        queries = self._fit_X
        if X is not None:
            queries = validate_data(self, X, accept_sparse="csr", reset=False, order="C")
        if not isinstance(queries, np.ndarray):
            return None
        # To scikit-learn a zero vector is near itself just when it gets the fitted array in one go.
        whole = 8 * len(queries) ** 2 <= get_config()["working_memory"] * 2**20
        if self.effective_metric_ == "cosine" and queries is self._fit_X and whole:
            return queries if queries.any(axis=1).all() else None
        return queries

    def _workers(self) -> int:
        """Like brute force, it takes all the threads that OpenMP may have unless told otherwise."""
        jobs = self.n_jobs
        return int(_openmp_effective_n_threads() if jobs is None else effective_n_jobs(jobs))

    def _completed(
        self, queries: Array, answers: list[Answer], ask: Callable[[Any, Array], Any]
    ) -> tuple[list[Array], list[Array]]:
        """Distances and indices. `ask(brute, queries)` gives those that the sketch left open."""
        metric, fitted = self.effective_metric_, self._fit_X
        dtype = pairwise_distances(queries[:1], fitted[:1], metric).dtype
        if metric != "cosine" and queries.dtype == fitted.dtype == np.float32:
            dtype = np.dtype(np.float64)
        rest = iter(())
        if left := [query for query, answer in enumerate(answers) if answer is None]:
            brute = neighbors.NearestNeighbors(algorithm="brute", metric=metric, n_jobs=self.n_jobs)
            rest = zip(*ask(brute.fit(self), queries[left]), strict=True)  # type: ignore[assignment]
        pairs = [answer or next(rest) for answer in answers]
        return [pair[0].astype(dtype, copy=False) for pair in pairs], [pair[1] for pair in pairs]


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
        queries, k = self._queries(X), self.n_neighbors if n_neighbors is None else n_neighbors
        answers: list[Answer] = []
        if self._search and queries is not None and isinstance(k, Integral) and int(k) > 0:
            k = int(k) + (X is None)
            answers = self._search.nearest(queries, k, self._workers())
        if queries is None or not any(answers):
            return super().kneighbors(X, n_neighbors, return_distance)
        found = self._completed(queries, answers, lambda brute, rest: brute.kneighbors(rest, k))
        distances, indices = map(np.array, found)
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
        queries, reach = self._queries(X), self.radius if radius is None else radius
        answers: list[Answer] = []
        valid = isinstance(reach, Real) and float(reach) >= 0 and return_distance >= sort_results
        if self._search and queries is not None and valid:
            answers = self._search.within(queries, float(reach), self._workers())
        if queries is None or not any(answers):
            return super().radius_neighbors(X, radius, return_distance, sort_results)
        found = self._completed(
            queries, answers, lambda brute, rest: brute.radius_neighbors(rest, reach)
        )
        distances, indices = np.empty((2, len(queries)), object)
        for query, (lengths, points) in enumerate(zip(*found, strict=True)):
            order = np.lexsort((points, lengths) if sort_results else (points,))
            if X is None:
                order = order[points[order] != query]
            distances[query], indices[query] = lengths[order], points[order]
        return (distances, indices) if return_distance else indices
