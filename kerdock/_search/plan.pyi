from typing import Any

import numpy as np
from numpy.typing import NDArray

def first_look_for(
    design: Any, m: int, row_bytes: float, sizes: NDArray[np.float64], rows: NDArray[np.float64]
) -> tuple[int, float]: ...
