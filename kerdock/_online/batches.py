"""Divides the queries of a call among threads, in blocks of bounded size."""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from .._machine import progress_bar
from .._search import Engine, QueryError
from .._store import Contents
from .estimators import settings_of
from .queries import Queries
from .questions import Question, error_for
from .where import Allowed

LARGE_BATCH = 16  # so many queries may share their work, whatever the threads
FEW_HITS = 1024  # for each query, on average
STREAMED_HITS = 2**24  # the most that a block of a streamed batch holds at once


def group_size(engine: Engine, estimator: Any, few_hits: bool) -> int:
    """The queries that a thread answers together. Those of median of means share no reads."""
    return 2 if settings_of(estimator)[3] else engine.group_size(few_hits)


def answer(
    engine: Engine,
    contents: Contents,
    queries: Queries,
    question: Question,
    wheres: Iterator[Allowed],
    threads: int,
    receive: Callable[[Any], object],
    streamed: bool,
) -> None:
    """Give `receive` the engine's answer to each query. If there are few, each gets all threads.

    A `streamed` batch is one whose caller uses each answer and lets it go. It shows no progress
    bar, and its memory is bounded: an answer with more than its share of a block's hits is cut
    short, and is asked for again when its turn comes.
    """
    asked, total = (question.eps, question.k, question.by_value), queries.count
    large = total >= LARGE_BATCH

    def alone(x: Any, where: Allowed) -> Any:
        return engine.query(x, *asked, settings_of(question.estimator), threads, where)

    try:
        if total < 2 * threads and not large:
            block = queries.take(total)
            for x, where in zip(block, wheres, strict=True):
                receive(alone(x, where))
            return
        # A block has a group of queries for each thread. It is larger if most of the last block
        # shared a look, and had few hits. A long batch finds that out from a short first block.
        size = threads * group_size(engine, question.estimator, False)
        size = min(size, threads * LARGE_BATCH) if total > 8 * size else size
        # Even a hidden bar takes time.
        bar = progress_bar(None, total) if total > size and not streamed else None
        try:
            while left := total - queries.taken:
                block = queries.take(math.ceil(left / math.ceil(left / size)))
                settings = [settings_of(question.estimator) for _ in range(len(block))]
                allowed = list(islice(wheres, len(block)))
                most = math.ceil(STREAMED_HITS / len(block)) if streamed else 0
                shared_before = engine.shared
                found = engine.queries(block, *asked, settings, threads, allowed, large, most)
                shared = 2 * (engine.shared - shared_before) >= len(block)
                hits = sum(len(indices) for indices, _, _ in found)
                for at, each in enumerate(found):
                    receive(alone(block[at], allowed[at]) if 0 < most < len(each[0]) else each)
                few_hits = hits < FEW_HITS * len(block)
                size = threads * group_size(engine, question.estimator, shared and few_hits)
                if bar is not None:
                    bar.update(len(block))
        finally:
            engine.end_batch()
            if bar is not None:
                bar.close()
    except QueryError as error:
        raise error_for(str(error), contents, queries, block, question) from None


def answer_without_rows(
    queries: Queries, wheres: Iterator[Allowed], value_type: np.dtype[Any]
) -> Iterator[Any]:
    """An empty store has no engine. Its queries are checked all the same, and find nothing."""
    for _ in wheres:
        queries.require_finite(queries.take(1))
        yield np.empty(0, np.int64), np.empty(0, value_type), (0, 0, False, False)
