"""What each step of a query costs, worked out from the sizes of a sketch and a few base costs.

Costs are in nanoseconds on one core of the machine in docs/benchmarks.md, but only their ratios
matter. They steer the plan and never enter a bound, so a poor one costs time and never an entry.
No clock and no thread count enters either, so on one machine a query's answer repeats.
"""

import math
from typing import Any, TypedDict

BYTE = 0.045  # read from memory in order
CACHED_BYTE = 0.03  # of what every query reads, if that has at most CACHE bytes
SEEK = 12.0  # starting to read at another address, which has been asked for ahead
MULTIPLY = 0.025  # a multiplication and an addition in float32, on numbers in the cache
AVX512_MULTIPLY = 0.015  # the same in a dense product with AVX-512
BOUND = 0.1  # the arithmetic of one row's bound
PRODUCT = 0.8  # finishing one product of many, and comparing it with the cut
CANDIDATE = 15.0  # listing a row, and working out its bound from the screen
ENTRY = 130.0  # ranking a row among the candidates, and then its value among the hits
BUTTERFLY = 0.04  # for each entry of a Walsh-Hadamard transform, and each of its stages
CALL = 400.0  # setting up a pass, whatever its size
DISK_BYTE = 0.5  # read from a disk in order
DISK_SEEK = 10_000.0  # a page from a disk, when many are asked for at once

CACHE = 2**22
TILE = 8192  # the entries of a table row that are read in one run; as KD_TILE in loops.h
PURSUIT_SHARE = 1 / 11  # of the time of its table rows, that a step of the pursuit may take


class Costs(TypedDict):
    """As the struct of this name in types.pxd, which describes the fields."""

    table_row: float
    bit_row: float
    look: float
    four_directions: float
    kept_sums: float
    screens: bool
    candidate: float
    matrix_row: float
    row_bytes: float
    probed_row: float
    contender: float
    dense: float
    dense_arithmetic: float
    step_rows: float
    inner: int
    d: int
    bases: int
    table_rounding: float
    screen_noise: float


def scattered(size: float, on_disk: float) -> float:
    """Reading so many bytes from somewhere, which is on the disk with this probability."""
    return SEEK + BYTE * size + on_disk * (DISK_SEEK + DISK_BYTE * size)


def costs_for(
    geometry: Any,
    rows: int,
    row_bytes: float,
    *,
    shards: int = 1,
    wide: bool = False,
    biased: bool = False,
    screened: bool = True,
    memory: float = math.inf,
    avx512: bool = False,
) -> Costs:
    """Of so many stored rows. `wide` ones need float64 arithmetic.

    Queries keep the screen in `memory` sooner than the rows, since they read it more often.
    """
    n, d = geometry.n, geometry.d
    screen_bytes = geometry.screen_bytes * screened
    table_bytes = geometry.basis_count * d * geometry.table_bits / 8
    room = memory / max(rows, 1) - table_bytes  # for each row
    screen_on_disk = min(1.0, max(0.0, 1 - room / max(screen_bytes, 1)))
    rows_on_disk = min(1.0, max(0.0, 1 - (room - screen_bytes) / row_bytes))

    matrix_row = scattered(row_bytes, rows_on_disk) + ENTRY
    screen_row = scattered(screen_bytes, screen_on_disk) + CANDIDATE
    seeks = (rows // TILE + shards) * SEEK
    table_row = rows * geometry.table_bits / 8 * BYTE + seeks
    # A look reads a radius, perhaps a bias, and the low-rank part, and writes two bytes of bound.
    look_bytes = 6 + 4 * biased
    cached = rows * (look_bytes + geometry.rank * geometry.low_bits / 8) <= CACHE
    byte = CACHED_BYTE if cached else BYTE
    four_directions = rows * geometry.low_bits / 2 * byte + 4 * n * 8 * MULTIPLY
    look = CALL + rows * (BOUND + look_bytes * byte)
    look += -(-geometry.rank // 4) * four_directions
    # A step of the pursuit transforms twice, and with padding it also rotates there and back.
    transforms = 2 + 2 * geometry.rounds * (geometry.inner < d)
    step = (transforms * math.log2(d) * BUTTERFLY + 8 * MULTIPLY) * d
    arithmetic = rows * (PRODUCT + n * (AVX512_MULTIPLY if avx512 else MULTIPLY) * (1 + wide))
    return Costs(
        table_row=table_row,
        bit_row=rows / 8 * BYTE + seeks,
        look=look + step,
        four_directions=four_directions,
        kept_sums=rows * 4 * byte,
        screens=screen_bytes > 0,
        candidate=screen_row if screen_bytes else matrix_row,
        matrix_row=matrix_row,
        row_bytes=row_bytes,
        probed_row=2 * CANDIDATE + row_bytes * CACHED_BYTE,
        contender=2 * CANDIDATE,
        dense=arithmetic + rows * row_bytes * (BYTE + rows_on_disk * DISK_BYTE),
        dense_arithmetic=arithmetic,
        step_rows=max(2.0, d / 128, min(step / (PURSUIT_SHARE * table_row), d / 8)),
        inner=geometry.inner,
        d=d,
        bases=geometry.pursuit_bases,
        table_rounding=geometry.step**2 / 12 if geometry.quantised else 0.0,
        # A mixed row's largest entry is about that of n normal ones, and is 7.5 of its codes.
        screen_noise=math.sqrt(2 * math.log(n + 1) / 7.5**2 / 12 / n),
    )
