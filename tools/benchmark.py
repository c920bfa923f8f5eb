"""Run the benchmarks, and rewrite the tables and the plot of docs/benchmarks.md."""

import argparse
from pathlib import Path
from pkgutil import resolve_name

from benchmarks import report
from benchmarks.data import DEFAULT_MODEL, Data, default_cache
from benchmarks.results import Setup

# By name, so that a group and its child processes import only what that group needs.
GROUPS = {
    "speed": "speed:speed",
    "peers-4096": "peers:paper_4096",
    "peers-16384": "peers:paper_16384",
    "peers-model": "peers:output_layer",
    "avx2": "avx2:avx2",
    "fwht": "fwht:fwht",
    "crossover": "crossover:crossover",
    "large": "large:large",
    "whole-design": "large:whole_design",
    "shards": "shards:shards",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("groups", nargs="*", metavar="GROUP", help=f"{', '.join(GROUPS)} (default: all)")
    add("--quick", action="store_true", help="a small trial run; leaves docs/ alone")
    add("--rewrite", action="store_true", help="only rewrite the page, from the saved results")
    add("--cache", type=Path, default=default_cache(), help="folder for inputs and scratch files")
    add("--model", default=DEFAULT_MODEL, help="another Hugging Face model; leaves docs/ alone")
    add("--text", type=Path, help="another text file for the model; leaves docs/ alone")
    args = parser.parse_args()
    if unknown := [group for group in args.groups if group not in GROUPS]:
        parser.error(f"unknown group {unknown[0]!r}: choose from {', '.join(GROUPS)}")
    if args.rewrite:
        report.rewrite()
        return
    setup = Setup(Data(args.cache, args.model, args.text), args.quick)
    keep = not args.quick and args.model == DEFAULT_MODEL and args.text is None
    for group in args.groups or GROUPS:
        report.collect(group, resolve_name(f"benchmarks.{GROUPS[group]}")(setup), keep)


if __name__ == "__main__":
    main()
