"""Draws the results of the `crossover` group."""

from pathlib import Path

from matplotlib.figure import Figure

from .crossover import SIZE, SPARSITY
from .results import Point

LABELS = {"n": f"n, at s = {SPARSITY}", "s": f"large entries s, at n = {SIZE}"}


def draw(points: list[Point], path: Path) -> None:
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
