"""Complex matrices and signals, against NumPy's complex64 product on all cores."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .data import Data, unit_rows
from .problems import WARM_UP, Problem, sums_of_rows
from .results import Duel, Setup
from .speed import duel

LENGTH = 1024


def signals(setup: Setup) -> Iterator[Duel]:
    count, rates = setup.count, setup.size(32, quick=4)
    yield duel(setup, _unitary(setup.data, setup.size(4096, quick=512), count), target=25)
    yield duel(setup, _three_chirps("chirps", spread_chirps(rates), count), target=12)
    problem = _three_chirps("coherent chirps", coherent_chirps(2 * rates), count)
    yield duel(setup, problem)
    yield duel(setup, replace(problem, name=f"{problem.name}, the best match", eps=None, k=1))


def spread_chirps(rates: int) -> np.ndarray:
    """Every frequency bin, and for 32 rates, sweeps of up to half the band either way."""
    return _chirps(np.arange(LENGTH), 32 * (np.arange(rates) - rates // 2))


def coherent_chirps(rates: int) -> np.ndarray:
    """A grid so fine that neighbours in frequency and in rate correlate above 0.99."""
    return _chirps(np.arange(512) / 16, (np.arange(rates) - rates // 2) / 2)


def _chirps(centres: np.ndarray, sweeps: np.ndarray) -> np.ndarray:
    """A unit row for each sweep and centre frequency, both in bins of the Fourier transform."""
    time = np.arange(LENGTH) / LENGTH - 0.5
    tones = np.exp(2j * np.pi * np.outer(centres, time)).astype(np.complex64)
    bends = np.exp(1j * np.pi * np.outer(sweeps, time**2)) / np.sqrt(LENGTH)
    return (bends.astype(np.complex64)[:, None] * tones).reshape(-1, LENGTH)


def _phased_sums(A: np.ndarray, terms: int, count: int) -> np.ndarray:
    """Queries that each match so many rows, with weights of size 1 and random phase."""
    angles = np.random.default_rng(2).uniform(0, 2 * np.pi, (count + WARM_UP, terms))
    return sums_of_rows(A, np.exp(1j * angles)).conj()


def _unitary(data: Data, n: int, count: int) -> Problem:
    A = data.unitary(n)
    return Problem(f"unitary, {n}×{n}", A, _phased_sums(A, 20, count) / 20**0.5, eps=0.2)


def _three_chirps(name: str, A: np.ndarray, count: int) -> Problem:
    clean = _phased_sums(A, 3, count)
    noise = np.random.default_rng(3).standard_normal((len(clean), 2 * LENGTH), np.float32)
    noise = unit_rows(noise).view(np.complex64) * (3 / 10) ** 0.5  # a tenth of the chirps' energy
    return Problem(f"{name}, {len(A)}×{LENGTH}", A, clean + noise, eps=0.5)
