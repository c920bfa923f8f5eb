"""The speed-up against n and against sparsity, out to where the dense product wins."""

from collections.abc import Iterator

from .data import random_unit_rows
from .problems import Problem, eps_for, spikes
from .results import Figure, Point, Setup, tally
from .speed import duel

SPARSITY, SIZE = 20, 4096  # each is held here while the other is swept


def crossover(setup: Setup) -> Iterator[Point | Figure]:
    count = setup.size(200, quick=20)
    sizes = setup.size([2**power for power in range(6, 15)], quick=[64, 512])
    sparsities = setup.size([2**power for power in range(0, 11, 2)], quick=[4, 256])
    size = setup.size(SIZE, quick=512)
    cases = [("n", n, n, SPARSITY) for n in sizes] + [("s", s, size, s) for s in sparsities]
    matrices = {"orthogonal": setup.data.orthogonal, "unit rows": lambda n: random_unit_rows(n, n)}
    for matrix, make in matrices.items():
        exact = 0
        for axis, position, n, sparsity in cases:
            A = make(n)
            problem = Problem(matrix, A, spikes(A, count, sparsity), eps_for(sparsity))
            result = duel(setup, problem, blocks=3)
            exact += result.exact
            yield Point(axis, matrix, position, result.numpy / result.ours)
        yield tally(matrix, exact, count * len(cases))
