"""The tables that a page can ask for. Each takes results, and gives its rows, header first."""

from collections.abc import Callable, Iterator, Sequence

from .results import MODES, OURS, Duel, Figure, Result, Standing, best_rival, of_kind, show

Rows = Iterator[Sequence[str]]


def figures(results: list[Result]) -> Rows:
    yield "case", "measure", "result", "detail"
    for each in of_kind(Figure, results):
        yield each.case, each.measure, show(each.value, each.unit), each.detail


def duels(results: list[Result]) -> Rows:
    yield "case", OURS, "NumPy", "speed-up", "exact answers"
    for each in of_kind(Duel, results):
        times = show(each.ours, "s"), show(each.numpy, "s")
        exact = f"{each.exact} of {each.count}" + ", certified" * (each.certified == each.count)
        yield each.case, *times, show(each.numpy / each.ours, "×"), exact


def standings(results: list[Result]) -> Rows:
    libraries = list(dict.fromkeys(each.library for each in of_kind(Standing, results)))
    yield "A", "queries", *libraries, "speed-up over the best"
    for (case, batch), field in _fields(results).items():
        fastest = min(field.values(), key=lambda each: each.seconds or float("inf"))
        cells = {name: _time(each) for name, each in field.items()}
        cells[fastest.library] = f"**{cells[fastest.library]}**"
        lead = best_rival(field.values()).seconds / field[OURS].seconds
        yield case, MODES[batch], *(cells.get(name, "") for name in libraries), show(lead, "×")


def settings(results: list[Result]) -> Rows:
    yield "A", "library", "setting", "exact answers", "build", "added size ÷ size of A"
    for each in of_kind(Standing, results):
        if each.setting and not each.batch:
            costs = show(each.build_seconds, "s"), f"{each.size:.2g}"
            yield each.case, each.library, each.setting, str(each.exact), *costs


def losses(results: list[Result]) -> Rows:
    """Every race in which another contender was faster, and every contender that was."""
    races = [(each.case, "NumPy", each.ours / each.numpy, "") for each in of_kind(Duel, results)]
    for (case, batch), field in _fields(results).items():
        ours = field[OURS]
        for rival in (each for each in field.values() if each.seconds):
            builds = f"{show(ours.build_seconds, 's')}, {show(rival.build_seconds, 's')}"
            name, slowdown = f"{case}, {MODES[batch]}", ours.seconds / rival.seconds
            races.append((name, rival.library, slowdown, builds if rival.build_seconds else ""))
    for each in of_kind(Figure, results):
        if each.rival:
            slowdown = 1 / each.value if each.relation == "≥" else each.value
            races.append((f"{each.case}: {each.measure}", each.rival, slowdown, ""))
    yield "case", "winner", "kerdock's time ÷ the winner's", "builds: kerdock's, the winner's"
    for case, winner, slowdown, builds in races:
        if slowdown >= 1.005:  # less would be shown as a tie
            yield case, winner, show(slowdown, "×"), builds


def _fields(results: list[Result]) -> dict[tuple[str, bool], dict[str, Standing]]:
    fields: dict[tuple[str, bool], dict[str, Standing]] = {}
    for each in of_kind(Standing, results):
        fields.setdefault((each.case, each.batch), {})[each.library] = each
    return fields


def _time(standing: Standing) -> str:
    if standing.seconds is None:
        return f"({standing.exact} exact)"
    time = show(standing.seconds, "s")
    falls_short = standing.library == OURS and standing.exact < standing.count
    return f"{time} ({standing.exact} exact)" if falls_short else time


TABLES: dict[str, Callable[[list[Result]], Rows]] = {
    "Figure": figures,
    "Duel": duels,
    "Standing": standings,
    "Setting": settings,
    "Loss": losses,
}
