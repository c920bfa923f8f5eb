"""The ``kerdock`` command: one function for each subcommand, and one line for each failure."""

import argparse
import io
import itertools
import json
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from textwrap import indent
from typing import Any, TextIO

import numpy as np

import kerdock

from .._machine import progress_bar, system
from .._online import PairSearch
from .._store import file_sizes
from .bench import Question, bench
from .demo import demo
from .options import file_of, parsed
from .streams import (
    Queries,
    Where,
    output,
    parts_of,
    read_indices,
    read_matrix,
    read_per_row,
    write_columns,
    write_header,
    write_hits,
)

_FAILURES = ValueError, TypeError, OSError, MemoryError, ImportError, kerdock.StoreError


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status. Every failure is one line on stderr."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding != "utf-8":
        sys.stdout.reconfigure(errors="backslashreplace")  # its encoding may lack a path's letters
    try:
        args = parsed(argv)
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            if args.command in ("bench", "demo"):  # their reports say so
                warnings.filterwarnings("ignore", "most queries of this sketch")
            status = _COMMANDS[args.command](args)
        sys.stdout.flush()
    except SystemExit as stop:  # argparse ends this way, also after --help
        return int(stop.code or 0)
    except KeyboardInterrupt:
        return 130
    except _FAILURES as error:
        if system.is_broken_pipe(error):
            _discard_output()
            return 0
        print(f"kerdock: {_one_line(error)}", file=sys.stderr)
        try:
            sys.stdout.flush()
        except OSError:
            _discard_output()
        return 1
    return status or 0


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    print(f"kerdock: {_one_line(Warning(message))}", file=sys.stderr)


def _discard_output() -> None:
    """Python flushes standard output as it exits, and would report the same failure again."""
    with open(os.devnull, "w") as null:
        os.dup2(null.fileno(), sys.stdout.fileno())


def _one_line(error: Exception) -> str:
    message = str(error) or type(error).__name__
    if isinstance(error, OSError) and error.strerror:
        message = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return " ".join(_in_the_commands_words(message).splitlines())


def _in_the_commands_words(message: str) -> str:
    for argument, option in [
        ("overwrite=True", "--overwrite"),
        ("copy=False", "--no-copy"),
        ("kerdock.compact(path)", "kerdock compact STORE"),
        ("kerdock.compact(path, queries=X)", "kerdock compact STORE --queries FILE"),
        ("raise eps or lower k", "raise --eps or lower --top-k"),
        ("lower eps or k", "lower --eps or --top-k"),
        ("rotate=False", "--no-rotate"),
        ("estimator=kerdock.MedianOfMeans(sparsity, batch_size, batches)", "--median-of-means"),
        ("bases=None, dtype=None", "--bases and --dtype"),
        (", dtype=None", " and the default --dtype"),
        ("indices has the index", "there is no row"),
    ]:
        message = message.replace(argument, option)
    name, _, rest = message.partition(" must ")
    if name in ("bases", "eps", "k", "miss_rate", "rank", "seed", "workers"):
        message = f"--{'top-k' if name == 'k' else name.replace('_', '-')} must {rest}"
    return re.sub(r'(?<!\S)(bases|by|compact|dtype|metric|rotate)="?(\w+)"?', r"--\1 \2", message)


def _build(args: argparse.Namespace) -> None:
    with kerdock.build(
        read_matrix(file_of(args)),
        args.store,
        metric=args.metric,
        bases=args.bases,
        dtype=args.dtype,
        rotate=args.rotate,
        rank=args.rank,
        bias=args.bias and read_per_row(file_of(args, "bias")),
        queries=args.queries and file_of(args, "queries").open(),
        copy=not args.no_copy,
        seed=args.seed,
        workers=args.workers,
        memory=args.memory,
        overwrite=args.overwrite,
    ) as sketch:
        _print_summary(args.store, sketch)


def _append(args: argparse.Namespace) -> None:
    rows = file_of(args).open()
    bias = args.bias and read_per_row(file_of(args, "bias"))
    with kerdock.append(args.store, rows, bias=bias, compact=args.compact) as sketch:
        _print_summary(args.store, sketch)


def _remove(args: argparse.Namespace) -> None:
    indices: list[Any] = []
    for word in args.rows:
        if re.fullmatch(r"-?[0-9]{1,18}", word):
            indices.append([int(word)])
        else:
            indices.append(read_indices(file_of(args)._replace(path=word)))
    with kerdock.remove(args.store, np.concatenate(indices)) as sketch:
        _print_summary(args.store, sketch)


def _compact(args: argparse.Namespace) -> None:
    queries = args.queries and file_of(args, "queries").open()
    with kerdock.compact(args.store, queries=queries) as sketch:
        _print_summary(args.store, sketch)


def _print_summary(store: str, sketch: kerdock.Sketch) -> None:
    (m, n), facts = sketch.shape, sketch._describe()
    removed = f" less {facts['removed_rows']} removed" if facts["removed_rows"] else ""
    print(f"{store}: {m} x {n}{removed}, with a table of {_size(facts['table_bytes'])}")


def _question(args: argparse.Namespace) -> Question:
    eps: Any = args.eps
    if eps is not None:
        try:
            eps = float(eps)
        except ValueError:
            if not os.path.exists(eps):
                raise ValueError(f"--eps takes a number or a file, but got {eps!r}") from None
            eps = read_per_row(file_of(args, "eps"))
    return Question(eps, args.top_k, args.by, _estimator(args), args.workers)


def _estimator(args: argparse.Namespace) -> kerdock.Greedy | kerdock.MedianOfMeans | None:
    if args.miss_rate is not None:
        return kerdock.Greedy(args.miss_rate)
    return kerdock.MedianOfMeans(*args.median_of_means, seed=0) if args.median_of_means else None


def _apply(args: argparse.Namespace) -> None:
    question = _question(args)
    with kerdock.open(args.store) as sketch:
        m, n = sketch.shape
        where = Where(file_of(args, "where"), m) if args.where else None
        question = question._replace(where=where and where.take(0))
        # An empty batch has the options checked before anything is written or waited for.
        question.ask(sketch, np.empty((0, n)))
        queries = Queries(file_of(args), n)
        nothing = question._replace(eps=None, k=0).ask(sketch, np.zeros(n))
        both_parts = args.complex or queries.complex or nothing.values.dtype.kind == "c"
        if queries.complex:
            question.ask(sketch, np.empty((0, n), complex))
        # The sketch bounds the hits of a threshold. These two are known beforehand.
        per_query = max(1, min(question.k or 0, m), where.width if where else 0)
        with output(args.output) as stream, _bar_beside(stream, queries.count) as bar:
            write_header(stream, both_parts)
            first, numbers = 0, itertools.count()

            def write(hits: kerdock.Hits) -> None:
                write_hits(stream, next(numbers), hits, both_parts)
                if args.mark_end:
                    stream.write("\n")
                bar.update()

            for block in queries.blocks(max(1, 2**24 // per_query)):
                if block.dtype.kind == "c" and not both_parts:
                    raise ValueError(
                        f"query {first} is complex, and the header has one column for values; "
                        "pass --complex"
                    )
                question = question._replace(where=where and where.take(len(block)))
                try:
                    question.stream(sketch, block, write)
                except ValueError as error:
                    raise ValueError(f"counting from query {first}: {error}") from None
                stream.flush()
                first += len(block)
            if where:
                where.require_all_taken()


def _pair_search(sketch: kerdock.Sketch, args: argparse.Namespace) -> PairSearch:
    where = Where(file_of(args, "where"), sketch.shape[0]).for_all() if args.where else None
    return sketch._pair_search(args.eps, args.by, where, _estimator(args), args.workers)


def _progress_beside(stream: TextIO) -> bool | None:
    """A bar would garble the lines that go to the same terminal."""
    return False if stream.isatty() else None


def _bar_beside(stream: TextIO, total: int) -> Any:
    """It is hidden if the total is 0, which stands for one that is not known."""
    return progress_bar(_progress_beside(stream) if total else False, total)


def _pairs(args: argparse.Namespace) -> None:
    with kerdock.open(args.store) as sketch:
        search = _pair_search(sketch, args)
        both_parts = search.value_type.kind == "c"
        with output(args.output) as stream:
            print("i,j,real,imag" if both_parts else "i,j,value", file=stream, flush=True)
            for i, j, values in search.pairs(search.rows, _progress_beside(stream)):
                write_columns(stream, i, j, *parts_of(values, both_parts))
                stream.flush()


def _duplicates(args: argparse.Namespace) -> None:
    with kerdock.open(args.store) as sketch:
        search, first = _pair_search(sketch, args), 0
        with output(args.output) as stream:
            print("index,kept", file=stream, flush=True)
            for kept in search.duplicates(_progress_beside(stream)):
                write_columns(stream, np.arange(first, first + len(kept)), kept)
                stream.flush()
                first += len(kept)


def _bench(args: argparse.Namespace) -> None:
    question = _question(args)
    with kerdock.open(args.store) as sketch:
        m, n = sketch.shape
        if not m:
            raise ValueError(f"{args.store} has no rows to measure with")
        count = max(1, min(1000, 2**24 // n))
        queries: list[Any] = []
        for block in Queries(file_of(args), n).blocks(count):
            queries.extend(block[: count - len(queries)])
            if len(queries) == count:
                break
        if not queries:
            raise ValueError(f"{args.file} holds no queries to measure with")
        print(_in_the_commands_words(bench(sketch, np.array(queries), question)))


def _explain(args: argparse.Namespace) -> None:
    question = _question(args)
    with kerdock.open(args.store) as sketch:
        m, n = sketch.shape
        where = Where(file_of(args, "where"), m) if args.where else None
        for number, block in enumerate(Queries(file_of(args), n).blocks(1)):
            allowed = where.take(1) if where else None
            allowed = allowed[0] if isinstance(allowed, list) else allowed
            explanation = question._replace(where=allowed).explain(sketch, block[0])
            print(f"query {number}")
            print(indent(_in_the_commands_words(str(explanation)), "  "))


def _info(args: argparse.Namespace) -> None:
    with kerdock.open(args.store) as sketch:
        facts, folder, manifest = (
            sketch._describe(),
            sketch._contents.path,
            sketch._contents.manifest,
        )
    assert folder and manifest
    sizes = file_sizes(folder, manifest)
    if args.json:
        print(json.dumps(facts | sizes, default=str))
        return
    for name, value in facts.items():
        if name == "shape":
            value = "{} x {}".format(*value)
        elif name.endswith("_bytes"):  # the sizes of the files follow
            continue
        elif name == "rows_file" and value:
            value = f"{value} ({_size(facts['rows_bytes'])} of rows, outside the store)"
        elif name == "least_miss_rate" and value is not None:
            name, value = "miss rate", f"measured, down to {value:g}" if value else "proved"
        elif name == "reasons_to_compact":
            name, value = (
                "advice",
                f"kerdock compact would speed it up: {'; '.join(value)}" if value else None,
            )
        elif isinstance(value, bool):
            value = "yes" if value else "no"
        if value is not None:
            print(f"{name.replace('_', ' '):16}{value}")
    _print_sizes(**sizes)


def _print_sizes(
    bytes_by_part: dict[str, int], unlisted_files: dict[str, int], total_bytes: int
) -> None:
    def line(part: str, count: int, remark: str = "") -> None:
        label, width = f"{part.replace('_', ' ')} size", len(f"{total_bytes:,}")
        print(f"{label:15} {_size(count):11} {count:{width},} bytes{remark}")

    for part, count in bytes_by_part.items():
        line(part, count)
    for name, count in unlisted_files.items():
        line("unlisted", count, f" in {name!r}, which the manifest does not list")
    line("total", total_bytes)


def _verify(args: argparse.Namespace) -> None:
    with kerdock.open(args.store) as sketch:
        sketch.verify()
    print(f"{args.store}: every checksum matches")


def _size(count: int) -> str:
    power = min(4, max(0, count.bit_length() - 1) // 10)
    return f"{count / 1024**power:.4g} {['bytes', 'KiB', 'MiB', 'GiB', 'TiB'][power]}"


_COMMANDS: dict[str, Callable[[argparse.Namespace], int | None]] = {
    "build": _build,
    "append": _append,
    "remove": _remove,
    "compact": _compact,
    "apply": _apply,
    "pairs": _pairs,
    "duplicates": _duplicates,
    "bench": _bench,
    "explain": _explain,
    "info": _info,
    "verify": _verify,
    "demo": lambda args: demo(args.size),
}
