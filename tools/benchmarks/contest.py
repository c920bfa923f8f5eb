"""Races a sketch against NumPy and tuned peers on one top-k problem, with one thread each."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

import kerdock

from . import disk, problems
from .exactness import Reference
from .indexes import Index, RaBitQGraph
from .problems import WARM_UP, Problem
from .results import OURS, Check, Result, Setup, Standing, Tradeoff, ratio
from .timing import Contender, one_thread, race
from .tuning import Trial, Tuner, needed, processor_seconds

MISS_RATES = (1e-12, 1e-3, 0.03, 0.5)  # plotted beside the default
CLOSE = 1.4  # tuning is too rough to choose among settings within this factor, so they race
BUDGET = 0.06  # seconds for a block of single queries


@contextmanager
def contest(setup: Setup, problem: Problem, indexes: list[Index]) -> Iterator["Field"]:
    reference = Reference(problem)
    tuners = [Tuner(index, reference, setup.data.cache) for index in indexes]
    with setup.scratch() as folder:
        seconds, sketch = processor_seconds(lambda: problem.build(folder / "store", workers=1))
        with sketch:
            problems.touch(sketch)
            extra_bytes = disk.size(folder / "store") - problem.A.nbytes
            yield Field(problem, reference, tuners, sketch, seconds, extra_bytes)


def _contender(trial: Trial, parts: np.ndarray) -> Contender:
    """Searches part i of the queries at the trial's setting."""

    @contextmanager
    def setting() -> Iterator[None]:
        trial.tuner.use(trial.setting)
        with one_thread():
            yield

    search, queries = trial.tuner.index.search, list(parts)
    return Contender(lambda i: search(queries[i]), setting=setting)


@dataclass
class Field:
    problem: Problem
    reference: Reference
    tuners: list[Tuner]
    sketch: kerdock.Sketch
    build_seconds: float
    extra_bytes: int

    def singles(
        self, lead: float, in_depth: bool = False, graph_lead: float | None = None
    ) -> Iterator[Result]:
        """One query at a time. `in_depth` adds the plot's curves and the slow queries.

        `lead` is the target over every peer, unless the graph index has a `graph_lead` of its own.
        """
        problem, count = self.problem, self.problem.count
        finalists, parts = self._finalists(batch=False), problem.queries[:, None]
        ours, numpy = self._ours(), Contender(problem.dense, setting=one_thread)
        theirs = {trial: _contender(trial, parts) for trials in finalists for trial in trials}
        rates = {rate: self._ours(kerdock.Greedy(rate)) for rate in MISS_RATES if in_depth}
        curves = [trial for trials in finalists for trial in trials[0].curve()] if in_depth else []
        points = {trial: theirs.get(trial) or _contender(trial, parts) for trial in curves}
        everyone = [ours, numpy, *rates.values(), *(theirs | points).values()]
        self._warm(theirs | points)
        race(everyone, count, WARM_UP, budget=BUDGET, pause=0)

        exact = self.reference.count_exact(ours.answers(count))
        own = self._standing(OURS, "defaults", ours.seconds, exact, batch=False)
        peers = [
            self._best(trials, theirs, lambda each: np.concatenate(each.answers(count)), False)
            for trials in finalists
        ]
        peers.append(Standing(problem.name, False, "NumPy", numpy.seconds))
        yield from self._table(own, peers, lead, graph_lead)
        if not in_depth:
            return
        yield Tradeoff(problem.name, "NumPy", "", count, count, numpy.seconds)
        for rate, each in sorted((rates | {kerdock.Greedy().miss_rate: ours}).items()):
            exact = self.reference.count_exact(each.answers(count))
            yield Tradeoff(problem.name, OURS, f"{rate:g}", exact, count, each.seconds)
        for trial, each in points.items():
            library = trial.tuner.index.library
            yield Tradeoff(problem.name, library, trial.label, trial.exact, count, each.seconds)
        yield Check(problem.name, "added size ÷ size of A", own.size, "", "≤", 0.6)
        measure = "99th percentile ÷ median"
        yield ratio(problem.name, measure, ours.percentile(99), ours.seconds, "", 0)

    def batches(self, lead: float, whole: Problem) -> Iterator[Result]:
        """`whole` has this problem's queries as its first batch, which is the one checked."""
        count, finalists = self.problem.count, self._finalists(batch=True)
        batches = whole.batches(count)
        ours = Contender(whole.asker(self.sketch, workers=1, batch_size=count))
        eligible = [each for trials in finalists for each in trials if each.exact >= needed(count)]
        theirs = {trial: _contender(trial, batches) for trial in eligible}
        race([ours, *theirs.values()], len(batches), 0, blocks=len(batches), pause=0)

        exact = self.reference.count_exact(ours.answers(1)[0])
        own = self._standing(OURS, "defaults", ours.seconds, exact, batch=True)
        peers = [self._best(each, theirs, lambda c: c.answers(1)[0], True) for each in finalists]
        yield from self._table(own, peers, lead)

    def _warm(self, trials: Iterable[Trial]) -> None:
        """Load the peers, and then our store, which the system may have paged out meanwhile."""
        for trial in trials:
            trial.tuner.use(trial.setting)
        self.sketch.verify()
        problems.touch(self.sketch)

    def _ours(self, estimator: kerdock.Greedy | None = None) -> Contender:
        return Contender(self.problem.asker(self.sketch, estimator, workers=1))

    def _finalists(self, batch: bool) -> list[list[Trial]]:
        """For each library, its fastest eligible settings, or else its most exact one."""
        libraries: dict[str, list[Trial]] = {}
        for tuner in self.tuners:
            libraries.setdefault(tuner.index.library, []).extend(tuner.trials(batch))
        enough, finalists = needed(self.problem.count), []
        for trials in libraries.values():
            best, *rest = sorted(trials, key=lambda each: (-min(each.exact, enough), each.seconds))
            close = [t for t in rest if t.exact >= enough and t.seconds < CLOSE * best.seconds]
            finalists.append([best, *close[:2]])
        return finalists

    def _best(
        self,
        trials: list[Trial],
        raced: dict[Trial, Contender],
        found: Callable[[Contender], np.ndarray],
        batch: bool,
    ) -> Standing:
        """The standing of one library. `found` gives the rows that a contender answered with."""
        trial, seconds, exact = trials[0], None, trials[0].exact
        if exact >= needed(self.problem.count):
            trial = min(trials, key=lambda each: raced[each].seconds)
            seconds, exact = raced[trial].seconds, self.reference.count_rows(found(raced[trial]))
        tuner = trial.tuner
        return self._standing(tuner.index.library, trial.label, seconds, exact, batch, tuner)

    def _standing(
        self,
        library: str,
        setting: str,
        seconds: float | None,
        exact: int,
        batch: bool,
        tuner: Tuner | None = None,
    ) -> Standing:
        problem, built = self.problem, tuner or self
        if batch and seconds:
            seconds /= problem.count
        costs = built.build_seconds, built.extra_bytes / problem.A.nbytes
        return Standing(
            problem.name, batch, library, seconds, setting, exact, problem.count, *costs
        )

    def _table(
        self, own: Standing, peers: list[Standing], lead: float, graph_lead: float | None = None
    ) -> Iterator[Result]:
        yield from (own, *peers)
        for rival in peers:
            is_graph = rival.library == RaBitQGraph.library and graph_lead is not None
            if rival.seconds and (target := graph_lead if is_graph else lead):
                measure, value = f"speed-up over {rival.library}", rival.seconds / own.seconds
                yield Check(own.case, measure, value, "×", "≥", target)
