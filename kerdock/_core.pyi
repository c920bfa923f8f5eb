import numpy as np
from numpy.typing import NDArray

MAX_DIMENSION: int

def sign_vectors(d: int, bases: NDArray[np.int32]) -> NDArray[np.int8]: ...
def fwht_in_place(array: object) -> bool: ...
