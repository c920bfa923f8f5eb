"""Loading text, against `numpy.loadtxt` with the options that each file needs."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import kerdock

from .results import Figure, Setup, ratio
from .timing import Contender, race

#: Columns, the format of a number, the separator, and a line with places for its index and numbers.
FILES = {
    "`savetxt`, 384 columns": (384, "%.18e", " ", "{1}"),
    "CSV, 768 columns": (768, "%.6f", ",", "{1}"),
    "CSV, 3 columns": (3, "%.6f", ",", "{1}"),
    "CSV, 40000 columns": (40000, "%.6f", ",", "{1}"),
    "CSV of bytes, 128 columns": (128, "%d", ",", "{1}"),
    "CSV with quoted labels, 32 columns": (32, "%.6f", ",", '"item, no. {0}",{1}'),
    "CSV with a comment above each row, 32 columns": (32, "%.6f", ",", "# run {0}\n{1}"),
    "CSV with vectors in one cell, 384 columns": (384, "%.6f", ",", 'item{0},"[{1}]"'),
    "CSV with lines of text beside vectors, 1536 columns": (1536, "%.8f", ",", '"a\n{0}","[{1}]"'),
    "GloVe, 300 columns": (300, "%.5f", " ", "word{0} {1}"),
    "JSON Lines, 384 columns": (384, "%.6f", ",", '{{"id": {0}, "vector": [{1}]}}'),
}


def text(setup: Setup) -> Iterator[Figure]:
    entries = setup.size(2_000_000, quick=200_000)
    with setup.scratch() as folder:
        for case, (n, number, separator, line) in FILES.items():
            A = np.random.default_rng(n).standard_normal((entries // n, n))
            numbers = separator.join([number] * n)
            rows = [numbers % tuple(row) for row in (abs(50 * A) if number == "%d" else A)]
            ours, theirs = folder / "a.txt", folder / "b.txt"
            lines = [line.format(index, row) for index, row in enumerate(rows)]
            ours.write_text("\n".join(lines) + "\n", "utf-8")
            # NumPy cannot read lists in brackets, so it is given their numbers alone.
            theirs.write_text("\n".join(rows if "[" in line else lines) + "\n", "utf-8")
            options: dict[str, Any] = {
                "delimiter": separator,
                "comments": "#" * ("#" in line) or None,
            }
            if line.endswith(separator + "{1}"):
                options |= {"usecols": range(1, n + 1), "quotechar": '"'}
            yield _compare(case, ours, theirs, options)


def _compare(case: str, path: Path, plain: Path, options: dict[str, Any]) -> Figure:
    np.testing.assert_array_equal(np.asarray(kerdock.read(path)), np.loadtxt(plain, **options))
    ours = Contender(lambda _: np.asarray(kerdock.read(path)).sum())
    theirs = Contender(lambda _: np.loadtxt(plain, **options).sum())
    race([ours, theirs], count=7, warm_up=1, blocks=7)
    return ratio(
        case, "time ÷ that of `numpy.loadtxt`", ours.seconds, theirs.seconds, "≤", 2, "NumPy"
    )
