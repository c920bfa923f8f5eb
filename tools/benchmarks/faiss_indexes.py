"""Builds faiss indexes, and tunes each on the very queries that it will be timed on."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import faiss
import numpy as np
from threadpoolctl import ThreadpoolController

from .exactness import Reference
from .problems import Answer, Problem
from .timing import Contender, timed

TRIAL = 20  # queries that tell whether a setting is worth a full count
_POOLS = ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Limits NumPy's BLAS, and the BLAS and OpenMP of faiss."""
    with _POOLS.limit(limits=1):
        if faiss.omp_get_max_threads() != 1:
            raise RuntimeError("threadpoolctl cannot limit the threads of this build of faiss")
        yield


def needed(problem: Problem) -> int:
    """The exact answers that make a setting eligible."""
    return round(0.999 * problem.count)


class Index:
    """The index that a faiss factory string describes, at its fastest eligible setting."""

    def __init__(self, factory: str, problem: Problem, reference: Reference) -> None:
        self.name, self._problem, self._reference = f"faiss `{factory}`", problem, reference
        A = problem.A
        self._index = faiss.index_factory(A.shape[1], factory, faiss.METRIC_INNER_PRODUCT)
        self.build_seconds = timed(self._index.train, A)[0] + timed(self._index.add, A)[0]
        if isinstance(self._index, faiss.IndexRefine):
            self.name += f", k_factor {self._tune_refinement():.3g}"
        elif isinstance(self._index, faiss.IndexHNSW):
            self.name += f", efSearch {self._tune_graph()}"

    def contender(self) -> Contender:
        search, k, queries = self._index.search, self._problem.k, self._problem.queries
        rows = list(queries[:, None])

        def ask(i: int) -> Answer:
            values, indices = search(rows[i], k)
            return indices[0], values[0]

        def ask_batch(which: np.ndarray) -> list[Answer]:
            values, indices = search(queries[which], k)
            return list(zip(indices, values, strict=True))

        # FastScan rounds differently in a batch, which could cost a tuned setting one answer.
        refines = isinstance(self._index, faiss.IndexRefine)
        return Contender(ask, None if refines else ask_batch, one_thread)

    def extra_bytes(self) -> int:
        """The size of the saved index, less its copy of A."""
        lengths = []
        writer = faiss.PyCallbackIOWriter(lambda chunk: lengths.append(len(chunk)) or len(chunk))
        faiss.write_index(self._index, writer)
        return sum(lengths) - self._problem.A.nbytes

    def _is_eligible(self) -> bool:
        answers = self.contender().answers(self._problem.count)
        return self._reference.count_exact(answers) >= needed(self._problem)

    def _tune_refinement(self) -> float:
        """One deep search of the codes shows how many candidates each query needs."""
        problem, k = self._problem, self._problem.k
        deepest = min(len(problem.A) // 8, 4096)  # by here the codes have stopped paying
        _, rankings = self._index.base_index.search(problem.queries[: problem.count], deepest)
        depths = sorted(
            np.searchsorted(np.isin(ranking, allowed).cumsum(), k) + 1
            for ranking, allowed in zip(rankings, self._reference.allowed, strict=True)
        )
        depth = depths[needed(problem) - 1]
        while True:
            self._index.k_factor = (min(depth, deepest) + 0.01) / k  # faiss rounds down
            if depth >= deepest or self._is_eligible():
                return self._index.k_factor
            depth = math.ceil(1.1 * depth)

    def _tune_graph(self) -> int:
        """Double efSearch until it is eligible, or until scanning all of A would be faster."""
        graph, scan = self._index.hnsw, Contender(self._problem.dense, setting=one_thread)
        scan.run(range(TRIAL), budget=0.5)
        graph.efSearch = 32
        while graph.efSearch < len(self._problem.A):
            trial = self.contender()
            trial.run(range(TRIAL), budget=0.5)
            if trial.seconds > scan.seconds:
                graph.efSearch //= 2
                break
            if self._reference.count_exact(trial.answers(TRIAL)) == TRIAL and self._is_eligible():
                break
            graph.efSearch *= 2
        return graph.efSearch
