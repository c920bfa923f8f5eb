from typing import Any

import numpy as np
from numpy.typing import NDArray

from kerdock._contents import Contents

class QueryError(Exception): ...

class Engine:
    def __init__(self, contents: Contents) -> None: ...
    def query(
        self,
        x: object,
        eps: float | NDArray[np.float64] | None,
        k: int,
        by_value: bool,
        estimator: tuple[float, int, int, int, int, int],
        workers: int,
    ) -> tuple[NDArray[np.int64], NDArray[Any], tuple[int, int, bool, bool]] | None: ...
    def estimate(
        self, x: NDArray[Any], estimator: tuple[float, int, int, int, int, int]
    ) -> NDArray[Any]: ...
    def products(self, x: NDArray[Any], rows: NDArray[np.int64]) -> NDArray[Any]: ...
