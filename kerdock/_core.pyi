import numpy as np
from numpy.typing import NDArray

from kerdock._design import Design

class DesignView:
    def __init__(self, design: Design) -> None: ...

def sign_vectors(d: int, bases: NDArray[np.int32]) -> NDArray[np.int8]: ...
def fwht_in_place(array: object) -> bool: ...
def writer_bytes(d: int, basis_count: int) -> int: ...
def write_table(
    view: DesignView,
    rows: NDArray[np.uint8],
    kind: str,
    first_basis: int,
    basis_count: int,
    measures: NDArray[np.float64],
    table: NDArray[np.uint8] | None,
    low: NDArray[np.uint8] | None,
    bits: NDArray[np.uint8] | None,
    workers: int,
) -> None: ...
