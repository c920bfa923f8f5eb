"""Reproduce the paper's figure as docs/paper-figure.png, with the time to fetch rows counted."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import matplotlib.figure
import numpy as np
from benchmarks import problems, report
from benchmarks.data import Data, default_cache
from benchmarks.results import Figure, Setup, ratio
from benchmarks.timing import Contender, race
from matplotlib.colors import Normalize

import kerdock

BATCH_SIZES = (50, 100, 200, 375, 500, 750)
BATCHES = (1, 2, 3, 4, 8, 16)
TITLES = ("worst ‖μ̂ − Ax‖∞", "worst ‖ĥ − Ax‖₂", "time ÷ the dense product's")


def measure(setup: Setup, picture: Path) -> Iterator[Figure]:
    problem = problems.paper(setup.data, setup.size(4096, quick=1024), setup.count)
    queries = problem.queries[: problem.count]
    products = queries @ problem.A.T
    estimators = {(J, K): kerdock.MedianOfMeans(20, J, K) for K in BATCHES for J in BATCH_SIZES}
    # Every batch gets a basis of its own, which is all that the theorem needs of the design.
    options = {"bases": max(BATCHES), "rotate": False, "dtype": "int8"}
    cells = {}
    with setup.scratch() as folder, problem.build(folder / "store", **options) as sketch:
        ours = {key: Contender(problem.asker(sketch, value)) for key, value in estimators.items()}
        numpy = Contender(problem.dense)
        problems.touch(sketch, estimators[375, 2])
        race([numpy, *ours.values()], problem.count, warm_up=20, blocks=5)
        for key, estimator in estimators.items():
            estimates = np.array([sketch.estimate(x, estimator) for x in queries])
            finals = np.array([hits.toarray() for hits in ours[key].answers(problem.count)])
            cells[key] = (
                float(np.abs(estimates - products).max()),
                float(np.linalg.norm(finals - products, axis=1).max()),
                ours[key].seconds / numpy.seconds,
            )
    draw(np.array(list(cells.values())).T.reshape(3, len(BATCHES), -1), picture)
    name, (estimate_error, final_error, _) = "J = 375, K = 2", cells[375, 2]
    yield Figure(name, f"worst estimate error of {problem.count}", estimate_error, "")
    yield Figure(name, f"worst final error of {problem.count}", final_error, "")
    yield ratio(name, "speed-up, fetching counted", numpy.seconds, ours[375, 2].seconds, "", 0)


def draw(grids: np.ndarray, picture: Path) -> None:
    """As in the paper, cells that are no faster than the dense product are grey."""
    figure = matplotlib.figure.Figure(figsize=(12, 4), layout="constrained")
    colours = matplotlib.colormaps["YlOrRd"].with_extremes(bad="0.8")
    for panel, grid, title in zip(figure.subplots(1, 3), grids, TITLES, strict=True):
        shown = np.ma.masked_where(grids[2] >= 1, grid)
        # Stop short of the darkest colours, on which the numbers could not be read.
        scale = Normalize(0, 1.4 * shown.filled(0).max())
        panel.imshow(shown, cmap=colours, norm=scale, origin="lower", aspect="auto")
        for (row, column), value in np.ndenumerate(grid):
            panel.text(column, row, f"{value:.2f}", ha="center", va="center")
        panel.set_xticks(range(len(BATCH_SIZES)), map(str, BATCH_SIZES))
        panel.set_yticks(range(len(BATCHES)), map(str, BATCHES))
        panel.set(title=title, xlabel="batch size J", ylabel="batches K")
    figure.savefig(picture, dpi=100)
    print(f"drew {picture}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="a small trial run; draws into the cache folder")
    add("--cache", type=Path, default=default_cache(), help="folder for inputs and scratch files")
    args = parser.parse_args()
    picture = (args.cache if args.quick else report.DOCS) / "paper-figure.png"
    results = measure(Setup(Data(args.cache), args.quick), picture)
    report.collect("paper-figure", [results], keep=not args.quick)


if __name__ == "__main__":
    main()
