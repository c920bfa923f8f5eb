"""Checks answers against the dense product."""

from collections.abc import Iterable

import numpy as np

from .problems import Answer, Problem

BLOCK_ROWS = 16384  # A may be larger than memory, so read it once, in blocks
MARGIN = 32  # in roundings: more than any float32 summation order loses here


class Reference:
    """The float32 product for every query, with float64 to settle entries near the cut.

    An entry within one rounding of the cut, 2^-23·‖a_i‖·‖x‖, may fall on either side of it:
    no float32 method can tell.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        A, X = problem.A, problem.queries[: problem.count]
        self._bias = np.zeros(len(A), np.float32) if problem.bias is None else problem.bias
        self._products = np.empty((len(X), len(A)), np.float32)
        self._row_rounding = np.empty(len(A), np.float32)
        for start in range(0, len(A), BLOCK_ROWS):
            rows = slice(start, start + BLOCK_ROWS)
            block = np.array(A[rows])  # BLAS would read a mapped file out of order
            self._products[:, rows] = X @ block.T + self._bias[rows]
            self._row_rounding[rows] = 2**-23 * np.sqrt(np.einsum("ij,ij->i", block, block))
        self._required, self.allowed = zip(*map(self._settle, range(len(X))), strict=True)

    def count_exact(self, answers: Iterable[Answer]) -> int:
        """How many of the answers, to queries 0, 1, …, have the right rows and values."""
        return sum(self._is_exact(i, *answer) for i, answer in enumerate(answers))

    def _settle(self, i: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows that an answer to query i must have, and those that it may have."""
        problem, x = self._problem, self._problem.queries[i]
        rounding = self._row_rounding * np.linalg.norm(x)
        score = problem.score(self._products[i]).astype(np.float64)
        near = np.flatnonzero(np.abs(score - self._cut(score)) <= MARGIN * rounding)
        score[near] = problem.score(problem.A[near].astype(np.float64) @ x + self._bias[near])
        excess = score - self._cut(score)
        return np.flatnonzero(excess > rounding), np.flatnonzero(excess >= -rounding)

    def _cut(self, score: np.ndarray) -> float | np.ndarray:
        k = self._problem.k
        return np.partition(score, -k)[-k] if k else self._problem.eps

    def _is_exact(self, i: int, indices: np.ndarray, values: np.ndarray) -> bool:
        found = set(indices.tolist())
        if not (
            len(found) == len(indices) == (self._problem.k or len(indices))
            and set(self._required[i].tolist()) <= found <= set(self.allowed[i].tolist())
        ):
            return False
        rounding = self._row_rounding[indices] * np.linalg.norm(self._problem.queries[i])
        return bool(np.all(np.abs(values - self._products[i, indices]) <= MARGIN * rounding))
