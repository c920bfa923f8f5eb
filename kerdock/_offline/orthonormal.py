"""Finds out whether rows are orthogonal and of one norm, without forming AA'."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._numbers import floats_of, streams

MAX_DEFECT = 0.02

# A vector's product with this many normal columns is shorter than the vector itself with
# probability P(chi-squared < 1) < 0.5^16 / 16! < 1e-18.
PROBES = 32


def measure(rows: NDArray[Any], kind: str, seed: int, memory: int) -> tuple[float, float]:
    """(row_norm, defect), where no row of AA' / row_norm^2 - I is longer than `defect`.

    Both are 0 if the rows are too far from that, or not finite. A' conjugates complex rows.
    """
    m, n = rows.shape
    with np.errstate(all="ignore"):
        norm = float(np.hypot.reduce(floats_of(rows[0], kind, np.float64), initial=0))
    dtype: Any = np.float64 if kind in ("float64", "complex128") else np.float32
    limit = float(np.finfo(dtype).max) ** 0.75
    if m > n or not 1 / limit < norm < limit:
        return 0.0, 0.0
    # Tall blocks multiply faster, and take no memory unless they are gathered or converted.
    at_hand = isinstance(rows, np.ndarray) and rows.dtype == dtype
    entries = 2**25 if at_hand else min(memory // 2, 2**25) // 12
    step = max(1, entries // n)

    def blocks(count: int) -> Iterator[tuple[slice, NDArray[Any]]]:
        for start in range(0, count, step):
            run = slice(start, min(start + step, count))
            yield run, rows[run] if rows.dtype.kind == "c" else floats_of(rows[run], kind, dtype)

    def defect(count: int) -> float:
        rng = streams.generator(seed, "probes")
        probes = rng.standard_normal((count, PROBES), dtype)
        if rows.dtype.kind == "c":  # then the real part of each product is normal, as above
            probes = probes + 1j * rng.standard_normal((count, PROBES), dtype)
        image = sum(probes[run].conj().T / dtype(norm) @ block for run, block in blocks(count))
        image = np.ascontiguousarray(np.transpose(image).conj()) / dtype(norm)
        errors = ((block @ image - probes[run]).real for run, block in blocks(count))
        longest = float(np.max([np.linalg.norm(error, axis=1).max() for error in errors]))
        return longest + 32 * float(np.finfo(dtype).eps)  # for the rounding of this very test

    for count in sorted({min(m, 16), m}):  # a few rows rule out most matrices
        with np.errstate(all="ignore"):
            found = defect(count)
        if not found <= MAX_DEFECT:
            return 0.0, 0.0
    return norm, found
