"""Says in words what a query did and why, and what would make slow ones faster."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._store import Contents
from .hits import Hits

JUDGED_AFTER = 32  # queries, before a sketch says that most of them gain nothing
SMALL = 2**20  # entries of A, below which the dense product is hard to beat
TINY = 2**16  # and below which it takes too little time to be worth a warning

# Why a query computed every row that it was allowed, by the names that the engine gives.
CAUSES = {
    "few rows": "there are so few rows to choose from that no search would be faster",
    "few columns": "this sketch cannot search rows of fewer than 64 columns",
    "many hits": "so many entries are wanted that computing them is most of the work",
    "crowded cut": "too many entries lie close to the wanted ones to be ruled out",
    "unlike query": "x is unlike the queries that the sketch was tuned to",
    "shared reads": "in a batch, a dense product that the queries share was cheaper",
    "extreme scale": "the sizes of the rows, x and the bias are too far apart for the estimate",
    "many samples": "MedianOfMeans would read more than that with these settings",
    "forced": "the plan was forced",
}
WORTH_A_WARNING = ("few columns", "many hits", "crowded cut", "unlike query")


class Pass(NamedTuple):
    """One pass over the table, or over the bit table of orthonormal rows."""

    table: str  # "table" or "bit table"
    rows: int  # that it read
    expected: int | None  # candidates, as the plan forecast them; None for the bit table
    found: int  # candidates; from a sample of the bounds, if they were too many to deal with


@dataclass(frozen=True)
class Explanation:
    """What one query did. Print it to read that in words."""

    hits: Hits
    passes: tuple[Pass, ...]
    probed: int  # rows that were computed to learn how the entries are spread
    screened: int
    computed: int  # the probed ones among them
    reason: str | None  # why every allowed row was computed, if it was: a key of CAUSES
    advice: str | None

    def __str__(self) -> str:
        lines = [f"probe: {self.probed} rows"] * bool(self.probed)
        for number, each in enumerate(self.passes, 1):
            expected = "" if each.expected is None else f"{each.expected} candidates expected, "
            lines.append(
                f"pass {number}: {each.rows} rows of the {each.table}; {expected}{each.found} found"
            )
        lines.append(f"rows: {self.screened} screened, {self.computed} computed")
        if self.reason:
            how = "dense product" if self.hits.stats.dense else "row by row"
            lines.append(f"{how}: {CAUSES[self.reason]}")
        if self.advice:
            lines.append(f"advice: {self.advice}")
        lines.append(f"hits: {len(self.hits)}" + ", certified" * self.hits.stats.certified)
        return "\n".join(lines)


def explanation_of(hits: Hits, details: dict[str, Any], contents: Contents) -> Explanation:
    """Make an `Explanation` from the details that the engine has recorded."""
    passes = tuple(
        Pass(
            "bit table" if each["votes"] else "table",
            each["rows"],
            round(each["expected"]) if math.isfinite(each["expected"]) else None,
            round(each["found"]),
        )
        for each in details["passes"][: details["pass_count"]]
    )
    reason = details["reason"]
    counts = details["probed"], details["screened"], details["matrix_rows"]
    return Explanation(hits, passes, *counts, reason, reason and cure(reason, contents))


def cure(reason: str, contents: Contents) -> str | None:
    """What would let such queries be searched."""
    again = "kerdock.compact(path" if contents.path else "kerdock.build(A"
    teach = f"tune the sketch to some of these queries: {again}, queries=X)"
    if reason in ("crowded cut", "unlike query") and contents.outgrown:
        return "the rows have outgrown the design, so fit it anew: kerdock.compact(path)"
    tighten = (
        "lower eps or k"
        if contents.design.geometry.metric == "euclidean"
        else "raise eps or lower k"
    )
    if reason == "crowded cut":
        untaught = "" if contents.design.sample_queries else f", or {teach}"
        return f"{tighten}{untaught}. If no entries of Ax stand out, use A @ x"
    return {
        "few rows": "use A @ x",
        "few columns": 'build it with rotate="uniform", which pads the rows, or use A @ x',
        "many hits": f"{tighten}, or use A @ x",
        "unlike query": teach,
        "extreme scale": "scale x, or the bias, towards the size of the rows",
        "many samples": "lower its sparsity, oversample or batch_size, or use Greedy",
    }.get(reason)


def about_slow_queries(explanations: Sequence[Explanation], contents: Contents) -> str:
    """The likeliest cause why these queries gain little, and its cure."""
    (m, n), count = contents.shape, len(explanations)
    reason = Counter(each.reason for each in explanations).most_common(1)[0][0]
    if m * n < SMALL:
        reason = "few rows"
    elif reason is None:  # most did search
        hits = sum(len(each.hits) for each in explanations)
        reason = "many hits" if hits > m * count / 50 else "crowded cut"
    return f"{CAUSES[reason]}: {cure(reason, contents)}"


def about_dense_products(reasons: dict[str, int], answered: int, contents: Contents) -> str | None:
    """A warning, if most of so many queries have computed all rows and could do better."""
    counts = {reason: reasons[reason] for reason in WORTH_A_WARNING}
    reason, (m, n) = max(counts, key=counts.__getitem__), contents.shape
    if m * n < (SMALL if reason == "few columns" else TINY):
        return None
    return (
        f"most queries of this sketch ({sum(counts.values())} of {answered}) fell back to the "
        f"dense product, so it gains little over A @ x. The usual cause: {CAUSES[reason]}. "
        f"To avoid that, {cure(reason, contents)}"
    )


def about_the_miss_rate(asked: float, contents: Contents) -> str:
    least = contents.design.geometry.least_miss_rate
    return (
        f"the miss rate of this sketch has been measured only down to {least:g}, and {asked:g} "
        'was asked for. Build it with rotate="uniform", for which every rate is proved'
    )
