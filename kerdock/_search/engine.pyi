from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

_Settings: TypeAlias = tuple[float, int, int, int, int, int]
_Eps: TypeAlias = float | NDArray[np.float64] | None
_Answer: TypeAlias = tuple[NDArray[np.int64], NDArray[Any], tuple[int, int, bool, bool]]

class QueryError(Exception): ...

class Engine:
    answered: int
    fallbacks: int
    shared: int
    unvouched_rate: float
    forced_look: int
    def __init__(self, contents: Any) -> None: ...
    def group_size(self, few_hits: bool) -> int: ...
    @property
    def reasons(self) -> dict[str, int]: ...
    def explain(
        self,
        x: object,
        eps: _Eps,
        k: int | None,
        by_value: bool,
        estimator: _Settings,
        workers: int,
        where: object,
    ) -> tuple[_Answer, dict[str, Any]]: ...
    def query(
        self,
        x: object,
        eps: _Eps,
        k: int | None,
        by_value: bool,
        estimator: _Settings,
        workers: int,
        where: object,
    ) -> _Answer | None: ...
    def queries(
        self,
        X: NDArray[Any],
        eps: _Eps,
        k: int | None,
        by_value: bool,
        estimators: list[_Settings],
        workers: int,
        wheres: list[Any],
        in_large_batch: bool,
        most_hits: int,
        after: NDArray[np.int64] | None = None,
    ) -> Any: ...
    def end_batch(self) -> None: ...
    def estimate(self, x: NDArray[Any], estimator: _Settings) -> NDArray[Any]: ...
