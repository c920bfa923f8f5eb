"""Top-k against NumPy, faiss and the limit: one thread each for queries, all cores for builds."""

from collections.abc import Iterator

import kerdock

from . import disk, problems
from .exactness import Reference
from .faiss_indexes import Index, needed, one_thread
from .problems import WARM_UP, Problem
from .results import Result, Setup, Standing, ratio, tally
from .timing import Contender, race


def paper_4096(setup: Setup) -> Iterator[Result]:
    return _paper(setup, setup.size(4096, quick=512), widths=(4, 8, 16, 32))


def paper_16384(setup: Setup) -> Iterator[Result]:
    return _paper(setup, setup.size(16384, quick=1024), widths=(8, 16, 32, 64, 128))


def output_layer(setup: Setup) -> Iterator[Result]:
    problem = problems.output_layer(setup.data, setup.count)
    problem.A = problem.A[: setup.size(None, quick=2048)]
    n = problem.A.shape[1]
    # RaBitQ expects rotated data. The orthogonal matrices are that already.
    factories = [*_product_quantisers(n, (1, 2, 4)), f"RR{n},RaBitQfs,RFlat", "HNSW32"]
    return _compare(setup, problem, factories, lead=2, limit=None)


def _paper(setup: Setup, n: int, widths: tuple[int, ...]) -> Iterator[Result]:
    factories = [*_product_quantisers(n, widths), "RaBitQfs,RFlat", "HNSW16"]
    return _compare(setup, problems.paper_top(setup.data, n, setup.count), factories, 1.5, limit=2)


def _product_quantisers(n: int, widths: tuple[int, ...]) -> list[str]:
    """FastScan indexes with one 4-bit code for every `width` columns."""
    return [f"PQ{n // width}x4fs,RFlat" for width in widths]


def _limits(problem: Problem, sketch: kerdock.Sketch, reference: Reference) -> list[Contender]:
    """Two ways to compute only the rows of the answer, told which those are."""
    A, queries, rows = problem.A, list(problem.queries), reference.allowed
    return [
        Contender(lambda i: sketch._dots(queries[i], rows[i % problem.count])),
        Contender(lambda i: A[rows[i % problem.count]] @ queries[i], setting=one_thread),
    ]


def _compare(
    setup: Setup, problem: Problem, factories: list[str], lead: float, limit: float | None
) -> Iterator[Result]:
    """`lead` and `limit` are the targets against the best faiss setting and against the limit."""
    name, count, reference = problem.name, problem.count, Reference(problem)
    indexes = []
    for factory in ["Flat", *factories]:
        indexes.append(Index(factory, problem, reference))
        print(f"built and tuned {indexes[-1].name}", flush=True)
    build = Contender(lambda _: problem.build().close())
    build.run(range(5), budget=10)

    with setup.scratch() as folder, problem.build(folder / "store") as sketch:
        ours = Contender(problem.asker(sketch, workers=1))
        numpy = Contender(problem.dense, problem.dense_batch, one_thread)
        limits, theirs = _limits(problem, sketch, reference), [x.contender() for x in indexes]
        problems.touch(sketch)
        race([ours, numpy, *theirs, *limits], count, WARM_UP)

        def standing(label: str, contender: Contender, *costs: float) -> Standing:
            exact = reference.count_exact(contender.answers(count))
            return Standing(name, label, contender.seconds, exact, *costs)

        extra_bytes = disk.size(folder / "store") - sketch._describe()["rows_bytes"]
        yield (own := standing("**kerdock**", ours, build.seconds, extra_bytes))
    least = min(contender.seconds for contender in limits)
    yield Standing(name, "the limit", least)
    yield standing("NumPy", numpy)
    rivals = []
    for index, contender in zip(indexes, theirs, strict=True):
        rivals.append(standing(index.name, contender, index.build_seconds, index.extra_bytes()))
        yield rivals[-1]

    best = min(rivals, key=lambda rival: (max(needed(problem) - rival.exact, 0), rival.seconds))
    yield tally(name, own.exact, count, 0.999)
    yield ratio(name, f"speed-up over {best.contender}", best.seconds, ours.seconds, "≥", lead)
    yield ratio(name, "build speed-up over that", best.build_seconds, build.seconds, "≥", 5)
    yield ratio(name, "time over the limit", ours.seconds, least, "≤" if limit else "", limit or 0)
