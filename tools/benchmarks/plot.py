"""Draws the plots of docs/benchmarks.md."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from .crossover import SIZE, SPARSITY
from .results import OURS, Point, Tradeoff

LABELS = {"n": f"n, at s = {SPARSITY}", "s": f"large entries s, at n = {SIZE}"}
STYLES = {OURS: "o-C3", "faiss": "s-C0", "turbovec": "^-C2", "rabitqlib": "D-C1", "NumPy": "*k"}


def speed_ups(points: list[Point], path: Path) -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    floor = min(0.5, 0.7 * min(point.speed_up for point in points))
    for panel, (axis, label) in zip(panels, LABELS.items(), strict=True):
        swept = [point for point in points if point.axis == axis]
        for matrix in dict.fromkeys(point.matrix for point in swept):
            line = [(point.position, point.speed_up) for point in swept if point.matrix == matrix]
            panel.loglog(*zip(*line, strict=True), marker="o", label=matrix)
        panel.axhspan(floor, 1, color="0.88", label="the dense product wins")
        ticks = sorted({point.position for point in swept})
        panel.set_xticks(ticks, map(str, ticks))
        panel.set_xticks([], minor=True)
        panel.set_xlabel(label)
        panel.yaxis.set_major_formatter("{x:g}×")
        panel.grid(alpha=0.3)
    panels[0].set_ylim(bottom=floor)
    panels[0].set_ylabel("speed-up over NumPy")
    panels[0].legend()
    figure.savefig(path, dpi=110)


def tradeoffs(points: list[Tradeoff], path: Path) -> None:
    """A panel for each case. The scale is logarithmic in the answers that are not exact."""
    cases, count = list(dict.fromkeys(point.case for point in points)), points[0].count
    figure = Figure(figsize=(10, 3.6 * ((len(cases) + 1) // 2)), layout="constrained")
    for place, case in enumerate(cases):
        panel = figure.add_subplot((len(cases) + 1) // 2, 2, place + 1, title=case, xscale="log")
        for library, style in STYLES.items():
            own = [point for point in points if (point.case, point.library) == (case, library)]
            times, wrong = (
                [1e6 * each.seconds for each in own],
                [count - each.exact for each in own],
            )
            panel.plot(times, wrong, style, label=library, zorder=3 if library == OURS else 2)
        panel.set_yscale("symlog", linthresh=1, linscale=0.5)
        ticks = [tick for tick in (0, 1, 10, 100) if tick < count] + [count]
        panel.set_yticks(ticks, [str(count - tick) for tick in ticks])
        panel.set_ylim(1.3 * count, -0.4)
        panel.set(xlabel="µs for one query", ylabel=f"exact answers of {count}")
        panel.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        panel.xaxis.set_major_formatter("{x:g}")
        panel.xaxis.set_minor_formatter("")
        panel.grid(alpha=0.3)
    figure.legend(handles=figure.axes[0].lines, loc="outside upper center", ncols=len(STYLES))
    figure.savefig(path, dpi=100)
