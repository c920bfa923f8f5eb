"""One step away from float32 rows, sample queries and the top 10: what each such step costs."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from . import problems
from .exactness import Reference
from .problems import WARM_UP, Problem
from .results import Figure, Setup, ratio, tally
from .timing import Contender, one_thread, race

COUNT, BATCH = 400, 100
LAYERS = ("GPT-2", "SmolLM2")


def row_types(setup: Setup) -> Iterator[Figure]:
    """Mean times for the top 10, over that of float32 rows with samples, one query at a time."""
    for whole in problems.real(setup.data, COUNT, setup.quick):
        bare, limit = replace(whole, samples=None), 1.8 if whole.name in LAYERS else 1.3
        variants = {
            "float16": (problems.converted(whole, "float16"), 1.15),
            "bfloat16": (problems.converted(whole, "bfloat16"), 1.15),
            "no samples": (bare, limit),
            "float16, no samples": (problems.converted(bare, "float16"), limit),
        }
        with ExitStack() as stack:
            sketch = stack.enter_context(whole.build(copy=False))
            usual = Contender(whole.asker(sketch, workers=1))
            others = {
                name: Contender(each.asker(stack.enter_context(each.build(copy=False)), workers=1))
                for name, (each, _) in variants.items()
            }
            race([usual, *others.values()], COUNT, WARM_UP, budget=np.inf, pause=0)
        exact = 0
        for name, (each, bound) in variants.items():
            exact += Reference(each.first(BATCH)).count_exact(others[name].answers(BATCH))
            yield ratio(whole.name, name, others[name].mean, usual.mean, "≤", bound)
        yield tally(whole.name, exact, len(variants) * BATCH)


def other_questions(setup: Setup) -> Iterator[Figure]:
    """Mean times on one thread against NumPy's on float32 rows, and a batch's against a loop's."""
    wordnet = problems.wordnet(setup.data, COUNT)
    wordnet = problems.shrunk(wordnet) if setup.quick else wordnet
    for kind in ("uint8", "bool", "signs"):
        yield from _against_numpy(problems.converted(wordnet, kind), f"WordNet as {kind}", 4, 1)
    directions = np.linalg.eigh(wordnet.A.T @ wordnet.A)[1][:, ::-1]
    for n in (32, 50, 64):
        A, queries, samples = (
            each @ directions[:, :n] for each in (wordnet.A, wordnet.queries, wordnet.samples)
        )
        narrow = replace(wordnet, A=A, queries=queries, samples=samples)
        yield from _against_numpy(narrow, f"WordNet in {n} columns", 2.5, 1.5)
    for whole in problems.real(setup.data, COUNT, setup.quick):
        yield from _against_numpy(replace(whole, k=1000), f"{whole.name}, k = 1000", 4, 0.8)


def _against_numpy(problem: Problem, name: str, alone: float, together: float) -> Iterator[Figure]:
    problem = replace(problem, samples=None)
    floats = replace(problem, A=problem.A.astype(np.float32, copy=False))
    places, room = np.arange(COUNT).reshape(-1, BATCH), np.ones((BATCH, len(floats.A)), np.float32)
    with problem.build(copy=problem.A.dtype == bool) as sketch:
        loop = Contender(problem.asker(sketch, workers=1))
        batch = Contender(problem.asker(sketch, workers=1, batch_size=BATCH))
        numpy = Contender(floats.dense, setting=one_thread)
        numpy_batch = Contender(lambda i: floats.dense_batch(places[i], room), setting=one_thread)
        loop.run(range(COUNT, COUNT + BATCH), 0.2, record=False)
        sketch.topk(problem.queries[COUNT:][:BATCH], problem.k, by=problem.by, workers=1)
        for turn in range(len(places)):
            other = places[turn - 2].tolist()
            loop.run(other, np.inf)
            numpy.run(other, 0.1)
            batch.run([turn], np.inf)
            numpy_batch.run([turn] if turn < 2 else [], np.inf)
    yield ratio(name, "speed-up over NumPy, alone", numpy.mean, loop.mean, "≥", alone, "NumPy")
    yield ratio(
        name,
        "speed-up over NumPy, in a batch",
        numpy_batch.mean,
        batch.mean,
        "≥",
        together,
        "NumPy",
    )
    yield ratio(name, "a batch's time ÷ a loop's", batch.mean, BATCH * loop.mean, "≤", 1.1)
    yield tally(name, Reference(floats.first(BATCH)).count_exact(batch.answers(1)[0]), BATCH)
