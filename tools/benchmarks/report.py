"""Keeps each group's results as JSON, and rewrites the manual's tables and plots from them.

In a page, `<!-- Table group group … -->` opens one of `tables.TABLES` for those groups' results,
and `<!-- end -->` closes it.
"""

import dataclasses
import datetime
import importlib.metadata
import json
import os
import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, get_args

from threadpoolctl import threadpool_info

import kerdock
from kerdock._machine import loops

from .results import Point, Result, Tradeoff, medians, of_kind
from .tables import TABLES

DOCS = Path(__file__).resolve().parents[2] / "docs"
KINDS = {kind.__name__: kind for kind in get_args(Result)}
PACKAGES = ("numpy", "faiss-cpu", "turbovec", "rabitqlib", "fht_cpu", "dask", "scikit-learn")
GENERATED = re.compile(r"(<!-- ([A-Z]\w+)([\w -]*) -->\n).*?(<!-- end -->)", re.DOTALL)

Run = dict[str, Any]  # one file of docs/results


def collect(
    group: str, runs: Iterable[Iterable[Result]], keep: bool, docs: Path = DOCS
) -> list[Result]:
    """Print results as they come, and return the medians that miss their targets.

    With `keep`, save the medians and bring the manual up to date.
    """
    finished: list[list[Result]] = []
    for results in runs:
        print(f"\n== {group}", flush=True)
        finished.append([])
        for result in results:
            print(result, flush=True)
            finished[-1].append(result)
    middle = medians(finished)
    if keep and middle:
        records = [{"kind": type(each).__name__, **dataclasses.asdict(each)} for each in middle]
        facts = {"date": str(datetime.date.today()), "runs": len(finished), **_environment()}
        (docs / "results").mkdir(exist_ok=True)
        text = json.dumps({**facts, "results": records}, indent=1, ensure_ascii=False)
        (docs / "results" / f"{group}.json").write_text(text + "\n", "utf-8")
        rewrite(docs)
    return [each for each in middle if getattr(each, "missed", False)]


def rewrite(docs: Path = DOCS) -> None:
    runs = load(docs)
    for page in docs.glob("*.md"):
        old = page.read_text("utf-8")
        if (new := filled(old, runs)) != old:
            page.write_text(new, "utf-8")
    results = _results(runs.values())
    points, tradeoffs = of_kind(Point, results), of_kind(Tradeoff, results)
    if points or tradeoffs:
        from . import plot

        if points:
            plot.speed_ups(points, docs / "speed-up.png")
        if tradeoffs:
            plot.tradeoffs(tradeoffs, docs / "peers.png")


def load(docs: Path) -> dict[str, Run]:
    files = sorted(docs.glob("results/*.json"))
    return {file.stem: json.loads(file.read_text("utf-8")) for file in files}


def filled(page: str, runs: dict[str, Run]) -> str:
    """The text of a page with its tables written anew."""

    def generate(match: re.Match[str]) -> str:
        opening, table, groups, closing = match.groups()
        chosen = [runs[group] for group in groups.split() if group in runs]
        if table == "Software":
            body = _software(runs)
        elif not chosen:
            body = "Not measured yet.\n"
        else:
            header, *rows = TABLES[table](_results(chosen))
            body = _markdown(header, rows)
        return f"{opening}\n{body}\n{closing}"

    return GENERATED.sub(generate, page)


def _results(runs: Iterable[Run]) -> list[Result]:
    return [
        KINDS[record["kind"]](**{key: value for key, value in record.items() if key != "kind"})
        for run in runs
        for record in run["results"]
    ]


def _software(runs: dict[str, Run]) -> str:
    alike: dict[tuple[str, str, str], list[str]] = {}
    for group, run in runs.items():
        facts = (str(run.get("runs", 1)), run["date"], run["software"])
        alike.setdefault(facts, []).append(f"`{group}`")
    rows = [(", ".join(groups), *facts) for facts, groups in alike.items()]
    machines = "; ".join(dict.fromkeys(run["machine"] for run in runs.values()))
    return f"The machine: {machines}.\n\n" + _markdown(("groups", "runs", "date", "software"), rows)


def _markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    if not rows:
        return "None.\n"
    lines, previous = [header, ["---"] * len(header)], None
    for case, *cells in rows:
        lines.append([case if case != previous else "", *cells])
        previous = case
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _environment() -> dict[str, str]:
    cpuinfo = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", cpuinfo.read_text() if cpuinfo.exists() else "")
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    software = [f"kerdock {kerdock.__version__}", f"Python {platform.python_version()}"]
    for name in PACKAGES:
        software += [
            f"{name} {each.version}" for each in importlib.metadata.distributions(name=name)
        ]
    blas = [each for each in threadpool_info() if "numpy" in each["filepath"]]
    software += [f"NumPy's BLAS for {each.get('architecture', 'this machine')}" for each in blas]
    return {
        "machine": f"{found[1] if found else platform.machine()}, {os.cpu_count()} cores, "
        f"{memory / 2**30:.0f} GiB, {platform.system()}, {loops.active()} loops",
        "software": ", ".join(software),
    }
