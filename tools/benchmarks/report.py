"""Keeps each group's results as JSON, and rewrites the tables of docs/benchmarks.md from them."""

import dataclasses
import datetime
import importlib.metadata
import json
import os
import platform
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from kerdock._machine import loops

from . import plot
from .results import Figure, Point, Result, Standing

DOCS = Path(__file__).resolve().parents[2] / "docs"
KINDS = {kind.__name__: kind for kind in (Figure, Point, Standing)}
PACKAGES = ("numpy", "faiss-cpu", "fht_cpu", "dask")

# <!-- Kind group group … --> opens the table of those groups' results of that kind.
GENERATED = re.compile(r"(<!-- (Figure|Standing|Machine)(.*?) -->\n).*?(<!-- end -->)", re.DOTALL)


def collect(group: str, results: Iterable[Result], keep: bool) -> None:
    """Print results as they come. With `keep`, save any and bring the page up to date."""
    print(f"\n== {group}", flush=True)
    records = []
    for result in results:
        print(" | ".join(filter(None, result.cells())), flush=True)
        records.append({"kind": type(result).__name__, **dataclasses.asdict(result)})
    if keep and records:
        saved = {"date": str(datetime.date.today()), "machine": _machine(), "results": records}
        (DOCS / "results").mkdir(exist_ok=True)
        text = json.dumps(saved, indent=1, ensure_ascii=False)
        (DOCS / "results" / f"{group}.json").write_text(text + "\n", "utf-8")
        rewrite()


def rewrite() -> None:
    saved = {
        file.stem: json.loads(file.read_text("utf-8"))
        for file in sorted(DOCS.glob("results/*.json"))
    }

    def results(kind: str, groups: Iterable[str]) -> list[Any]:
        return [
            KINDS[kind](**{key: value for key, value in record.items() if key != "kind"})
            for group in groups
            for record in saved.get(group, {}).get("results", [])
            if record["kind"] == kind
        ]

    def generate(match: re.Match[str]) -> str:
        opening, kind, groups, closing = match.groups()
        if kind == "Machine":
            runs = defaultdict(list)
            for group, run in saved.items():
                runs[run["date"], run["machine"]].append(f"`{group}`")
            rows = [(", ".join(names), *key) for key, names in runs.items()]
            return opening + _table(("groups", "date", "machine"), rows) + closing
        rows = [result.cells() for result in results(kind, groups.split())]
        return opening + _table(KINDS[kind].HEADER, rows) + closing

    page = DOCS / "benchmarks.md"
    page.write_text(GENERATED.sub(generate, page.read_text("utf-8")), "utf-8")
    if points := results("Point", saved):
        plot.draw(points, DOCS / "speed-up.png")


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    if not rows:
        return "\nNot measured yet.\n\n"
    lines, previous = [header, ["---"] * len(header)], None
    for case, *cells in rows:
        lines.append([case if case != previous else "", *cells])
        previous = case
    return "\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines) + "\n"


def _machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", cpuinfo.read_text() if cpuinfo.exists() else "")
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in PACKAGES)
    return (
        f"{found[1] if found else platform.machine()}, {os.cpu_count()} cores, "
        f"{memory / 2**30:.0f} GiB, {platform.system()}; {loops.active()} loops; "
        f"Python {platform.python_version()}, {versions}"
    )
