"""How much slower the plan that a query chooses is than the best one that can be forced on it."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

import kerdock

from . import problems
from .problems import Problem
from .results import Figure, Result, Setup, tally
from .timing import Contender, race

CHOSEN, DENSE = 0, -1  # plans, beside those that are named by the table rows of their first look
TRIAL = 32  # queries, that find the best forced plan
FINAL, FINAL_SECONDS = 512, 0.1  # others then race it: so many, or as take about so long
BATCH = 32
FACTORS = (0.5, 0.7, 1.4, 2)  # of the chosen look
DOUBTFUL, REPEATS = 1.2, 5  # noise alone can cause so high a regret, so that race is repeated
WORST_SHOWN = 5


def regret(setup: Setup) -> Iterator[Result]:
    cells, exact = {}, 0
    for whole in problems.real(setup.data, TRIAL + FINAL, setup.quick):
        regrets = {}
        for kind, taught in itertools.product(["float32", "float16", "int8"], [True, False]):
            typed = problems.converted(whole if taught else replace(whole, samples=None), kind)
            with typed.build(copy=False) as sketch:
                for name, problem in _questions(typed, sketch):
                    for batch in (False, True):
                        mode = "in a batch" if batch else "alone"
                        cell = f"{kind}, {'with' if taught else 'no'} samples, {name}, {mode}"
                        regrets[cell], detail, agreed = _cell(problem, sketch, batch)
                        cells[whole.name, cell], exact = (regrets[cell], detail), exact + agreed
                        print(f"  {whole.name}, {cell}: {regrets[cell]:.2f}; {detail}", flush=True)
        detail = f"the worst is {max(regrets.values()):.2f}×"
        yield Figure(whole.name, "median", np.median(list(regrets.values())), "×", detail=detail)
    every, case = [value for value, _ in cells.values()], f"all {len(cells)} cells"
    yield Figure(case, "median", float(np.median(every)), "×", "≤", 1.05)
    yield Figure(case, "95th percentile", float(np.percentile(every, 95)), "×")
    yield Figure(case, "worst", max(every), "×", "≤", 1.3)
    yield tally(case, exact, len(cells) * BATCH)
    for (matrix, cell), (value, detail) in sorted(cells.items(), key=lambda each: -each[1][0])[
        :WORST_SHOWN
    ]:
        yield Figure("the worst cells", f"{matrix}, {cell}", value, "×", detail=detail)


def _questions(problem: Problem, sketch: kerdock.Sketch) -> Iterator[tuple[str, Problem]]:
    """The threshold is one that a fifth of the queries reach ten times or more."""
    for k in (1, 10, 100, 1000):
        yield f"k = {k}", replace(problem, k=k)
    tenth = [hits.values[-1] for hits in sketch.topk(problem.queries[-100:], 10, by="value")]
    yield "a threshold", replace(problem, k=None, eps=float(np.quantile(tenth, 0.8)))


def _cell(problem: Problem, sketch: kerdock.Sketch, batch: bool) -> tuple[float, str, int]:
    """The regret, the two plans, and the answers that agree with the dense product's.

    The best of many noisy times would flatter it, so the best forced plan is timed again.
    """
    explanations = [
        sketch.explain(x, problem.eps, problem.k, by="value") for x in problem.queries[-9:]
    ]
    usual = np.median([each.passes[0].rows for each in explanations if each.passes] or [128])
    sizes = {max(8, 8 * round(factor * usual / 8)) for factor in (1, *FACTORS)}
    times = _mean_times(problem, sketch, batch, [*sizes, DENSE], 0, TRIAL)
    while (best := min(times, key=times.get)) == max(sizes) and best < problem.A.shape[1]:
        sizes.add(larger := 8 * round(1.4 * best / 8 + 0.5))
        pair = _mean_times(problem, sketch, batch, [best, larger], 0, TRIAL)
        times[larger] = times[best] * pair[larger] / pair[best]
    batches = FINAL_SECONDS / (times[best] * (1 if batch else BATCH))
    count = min(FINAL, BATCH * max(2, round(batches)))
    regrets = []
    while len(regrets) < (REPEATS if regrets and regrets[0] > DOUBTFUL else 1):
        final = _mean_times(problem, sketch, batch, [CHOSEN, best], TRIAL, count)
        regrets.append(final[CHOSEN] / final[best])
    plans = f"chose {usual:.0f} table rows; best: {'dense' if best == DENSE else best}"
    return float(np.median(regrets)), plans, _agreeing(problem, sketch, batch)


def _contender(problem: Problem, sketch: kerdock.Sketch, batch: bool, plan: int) -> Contender:
    @contextmanager
    def forced() -> Iterator[None]:
        sketch._force_plan(plan)
        yield
        sketch._force_plan(CHOSEN)

    ask = problem.asker(sketch, workers=1, batch_size=BATCH if batch else None)
    return Contender(ask, setting=forced)


def _mean_times(
    problem: Problem, sketch: kerdock.Sketch, batch: bool, plans: list[int], first: int, count: int
) -> dict[int, float]:
    """All plans get the same queries, in turns, but a lone dense product needs only a few."""
    asked = replace(problem, queries=problem.queries[first:]).first(count)
    contenders = {plan: _contender(asked, sketch, batch, plan) for plan in plans}
    calls = count // BATCH if batch else count
    if not batch and DENSE in contenders:
        contenders[DENSE].run(range(count), budget=0.02)
    racing = [each for plan, each in contenders.items() if batch or plan != DENSE]
    race(racing, calls, warm_up=0, blocks=min(calls, 8), budget=np.inf, pause=0)
    return {plan: each.mean for plan, each in contenders.items()}


def _agreeing(problem: Problem, sketch: kerdock.Sketch, batch: bool) -> int:
    problem = problem.first(BATCH)
    chosen = _contender(problem, sketch, batch, CHOSEN).answers(1 if batch else BATCH)
    (dense,) = _contender(problem, sketch, True, DENSE).answers(1)
    answers = zip(chosen[0] if batch else chosen, dense, strict=True)
    return sum(np.array_equal(ours.indices, theirs.indices) for ours, theirs in answers)
