"""What a metric costs beside rows that were normalised or centred by hand. One thread."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import kerdock

from . import problems
from .problems import WARM_UP, Problem
from .results import Figure, Setup, ratio, tally
from .timing import Contender, race

BATCH = 50


def metrics(setup: Setup) -> Iterator[Figure]:
    rng, count = np.random.default_rng(4), setup.count
    m, n = setup.size(50_000, quick=5000), 128
    A, X = np.split(rng.standard_normal((m + count + WARM_UP, n), np.float32), [m])
    plain = Problem("Gaussian", A / np.linalg.norm(A, axis=1, keepdims=True), X, k=10, by="value")
    centred = replace(plain, A=A, bias=np.einsum("ij,ij->i", A, A) / -2)
    for problem in problems.wordnet(setup.data, count), plain:
        lengths = 2.0 ** rng.integers(-10, 10, (len(problem.A), 1))
        yield from _compare(problem, "cosine", problem.A * lengths.astype(np.float32), 0)
    for problem in problems.fashion_mnist(count), centred:
        yield from _compare(problem, "euclidean", problem.A + 1, 1)


def _compare(by_hand: Problem, metric: str, rows: np.ndarray, offset: float) -> Iterator[Figure]:
    """`rows` are those of the problem before they were normalised or centred."""
    case, count = f"{by_hand.name}, {metric}", by_hand.count
    raw = replace(by_hand, queries=by_hand.queries + offset)
    samples = None if by_hand.samples is None else by_hand.samples + offset
    sketch, baseline = kerdock.build(rows, metric=metric, queries=samples), by_hand.build()
    ours, theirs = (
        Contender(raw.asker(sketch, workers=1)),
        Contender(by_hand.asker(baseline, workers=1)),
    )
    race([ours, theirs], count, WARM_UP, pause=0)
    yield ratio(case, "top 10: time ÷ the baseline's", ours.seconds, theirs.seconds, "≤", 1.3)
    same = sum(
        set(mine.indices) == set(other.indices)
        for mine, other in zip(ours.answers(count), theirs.answers(count), strict=True)
    )
    yield tally(case, same, count, 0.99, "equal")

    batches = count // BATCH
    ours, theirs = (
        Contender(
            lambda i, s=each, X=X: s.topk(
                X[i % batches * BATCH :][:BATCH], 10, by="value", workers=1
            )
        )
        for each, X in ((sketch, raw.queries), (baseline, by_hand.queries))
    )
    race([ours, theirs], batches, 4, blocks=min(10, batches), pause=0)
    yield ratio(
        case,
        f"in batches of {BATCH}: time ÷ the baseline's",
        ours.seconds,
        theirs.seconds,
        "≤",
        1.3,
    )

    ours, theirs = (
        Contender(replace(problem, k=1000).asker(each, workers=1))
        for problem, each in ((raw, sketch), (by_hand, baseline))
    )
    race([ours, theirs], count // 5, WARM_UP, pause=0)
    yield ratio(case, "top 1000: time ÷ the baseline's", ours.seconds, theirs.seconds, "≤", 1.3)

    limits = [float(hits.values[4]) for hits in sketch.topk(raw.queries, 10)]
    ours, theirs = (
        Contender(lambda i: sketch.topk(raw.queries[i], 10, eps=limits[i], workers=1)),
        Contender(raw.asker(sketch, workers=1)),
    )
    race([ours, theirs], count, WARM_UP, pause=0)
    measure = "top 10 with an eps that leaves 5: time ÷ that without an eps"
    yield ratio(case, measure, ours.seconds, theirs.seconds, "≤", 1.05)
