"""Divides the queries of a call among threads, in blocks of bounded size."""

from typing import Any

from numpy.typing import NDArray

from .._search import Engine
from .estimators import settings_of
from .questions import Question

LARGE_BATCH = 16  # as in _search/plan.pyx: so many are planned as a batch, whatever the threads


def answer(
    engine: Engine,
    queries: NDArray[Any],
    question: Question,
    wheres: list[NDArray[Any] | None],
    threads: int,
) -> list[Any]:
    """The engine's answer to each. A few queries take turns with all the threads."""
    asked, total = (question.eps, question.k, question.by_value), len(queries)
    if total < min(2 * threads, LARGE_BATCH):
        return [
            engine.query(x, *asked, settings_of(question.estimator), threads, where)
            for x, where in zip(queries, wheres, strict=True)
        ]
    # A block has a group of queries for each thread. Those of median of means share no reads.
    group_size = 2 if settings_of(question.estimator)[3] else engine.group_size
    blocks = -(-total // (threads * group_size))
    answers: list[Any] = []
    try:
        for block in range(blocks):
            run = slice(block * total // blocks, (block + 1) * total // blocks)
            settings = [settings_of(question.estimator) for _ in wheres[run]]
            answers += engine.queries(queries[run], *asked, settings, threads, wheres[run], total)
    finally:
        engine.end_batch()
    return answers
