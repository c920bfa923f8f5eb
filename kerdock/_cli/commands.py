"""The ``kerdock`` command: its options, and one function per subcommand."""

import argparse
import json
import os
import re
import sys
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np

import kerdock

from .._inputs import open_matrix
from .bench import Question, bench
from .demo import demo
from .streams import output, read_per_row, read_queries, write_hits

_FORMATS = "a .npy, .npz, .safetensors or text file"


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status. Every failure is one line on stderr."""
    try:
        args = _parser().parse_args(argv)
        status: int | None = args.run(args)
        sys.stdout.flush()
    except SystemExit as stop:  # argparse ends this way, also after --help
        return int(stop.code or 0)
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        _discard_output()
        return 0
    except (ValueError, TypeError, OSError, MemoryError, kerdock.StoreError) as error:
        print(f"kerdock: {_one_line(error)}", file=sys.stderr)
        try:
            sys.stdout.flush()
        except OSError:
            _discard_output()
        return 1
    return status or 0


def _discard_output() -> None:
    """Python flushes standard output as it exits, and would report the same failure again."""
    with open(os.devnull, "w") as null:
        os.dup2(null.fileno(), sys.stdout.fileno())


def _one_line(error: Exception) -> str:
    message = str(error) or type(error).__name__
    if isinstance(error, OSError) and error.strerror:
        message = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    for argument, option in [
        ("overwrite=True", "--overwrite"),
        ("copy=False", "--no-copy"),
        ("rotate=False", "--no-rotate"),
        ("estimator=kerdock.MedianOfMeans(sparsity, batch_size, batches)", "--median-of-means"),
        ("bases=None, dtype=None", "--bases and --dtype"),
        (", dtype=None", " and the default --dtype"),
    ]:
        message = message.replace(argument, option)
    message = re.sub(r'(?<= )(bases|by|dtype)="?(\w+)"?', r"--\1 \2", message)
    return " ".join(message.splitlines())


def _build(args: argparse.Namespace) -> None:
    with kerdock.build(
        open_matrix(args.matrix, args.key, args.transpose),
        args.store,
        bases=args.bases,
        dtype=args.dtype,
        rotate=not args.no_rotate,
        rank=args.rank,
        bias=args.bias and read_per_row(args.bias, args.bias_key),
        queries=args.queries and open_matrix(args.queries, args.queries_key, vector=True),
        copy=not args.no_copy,
        seed=args.seed,
        workers=args.workers,
        memory=args.memory,
        overwrite=args.overwrite,
    ) as sketch:
        _print_summary(args.store, sketch)


def _append(args: argparse.Namespace) -> None:
    rows = open_matrix(args.rows, args.key, args.transpose, vector=True)
    bias = args.bias and read_per_row(args.bias, args.bias_key)
    with kerdock.append(args.store, rows, bias=bias) as sketch:
        _print_summary(args.store, sketch)


def _print_summary(store: str, sketch: kerdock.Sketch) -> None:
    m, n = sketch.shape
    print(f"{store}: {m} x {n}, with a table of {_size(sketch._describe()['table_bytes'])}")


def _question(args: argparse.Namespace) -> Question:
    eps: Any = args.eps
    if eps is not None:
        try:
            eps = float(eps)
        except ValueError:
            if not os.path.exists(eps):
                raise ValueError(f"--eps takes a number or a file, but got {eps!r}") from None
            eps = read_per_row(eps, args.eps_key)
    estimator: kerdock.Greedy | kerdock.MedianOfMeans | None = None
    if args.miss_rate is not None:
        estimator = kerdock.Greedy(args.miss_rate)
    elif args.median_of_means:
        estimator = kerdock.MedianOfMeans(*args.median_of_means, seed=0)
    return Question(eps, args.top_k, args.by, estimator, args.workers)


def _apply(args: argparse.Namespace) -> None:
    question = _question(args)
    with kerdock.open(args.store) as sketch:
        m, n = sketch.shape
        # An empty batch has the options checked before anything is written or waited for.
        question.ask(sketch, np.empty((0, n)))
        height = max(1, min(1024, 2**24 // m))  # a query may have m hits
        blocks = read_queries(args.queries, args.key, args.transpose, n, height)
        with output(args.output) as stream:
            print("query,index,value", file=stream, flush=True)
            first = 0
            for block in blocks:
                try:
                    batch = question.ask(sketch, block)
                except ValueError as error:
                    raise ValueError(f"counting from query {first}: {error}") from None
                for row in range(len(block)):
                    write_hits(stream, first + row, *batch[row])
                    if args.mark_end:
                        stream.write("\n")
                stream.flush()
                first += len(block)


def _bench(args: argparse.Namespace) -> None:
    question = _question(args)
    with kerdock.open(args.store) as sketch:
        n = sketch.shape[1]
        count = max(1, min(1000, 2**24 // n))
        queries: list[Any] = []
        for block in read_queries(args.queries, args.key, args.transpose, n, count):
            queries.extend(block[: count - len(queries)])
            if len(queries) == count:
                break
        if not queries:
            raise ValueError(f"{args.queries} holds no queries to measure with")
        print(bench(sketch, np.array(queries), question))


def _info(args: argparse.Namespace) -> None:
    with kerdock.open(args.store) as sketch:
        facts = sketch._describe()
    if args.json:
        print(json.dumps(facts, default=str))
        return
    for name, value in facts.items():
        if name == "shape":
            value = "{} x {}".format(*value)
        elif name.endswith("_bytes"):
            name, value = name.replace("_bytes", "_size"), _size(value)
        elif isinstance(value, bool):
            value = "yes" if value else "no"
        if value is not None:
            print(f"{name.replace('_', ' '):16}{value}")


def _verify(args: argparse.Namespace) -> None:
    with kerdock.open(args.store) as sketch:
        sketch.verify()
    print(f"{args.store}: every checksum matches")


def _size(count: int) -> str:
    power = min(4, max(0, count.bit_length() - 1) // 10)
    return f"{count / 1024**power:.4g} {['bytes', 'KiB', 'MiB', 'GiB', 'TiB'][power]}"


def _byte_count(text: str) -> int:
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?(?:([KMGT])i?)?B?", text, re.IGNORECASE)
    if not match:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 512M or 2G")
    return int(float(match[1]) * 1024 ** " KMGT".index((match[2] or " ").upper()))


def _basis_count(text: str) -> int | str:
    if text != "all" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f'{text!r} is neither a whole number nor "all"')
    return text if text == "all" else int(text)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {' '.join(message.splitlines())}; see {self.prog} --help\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="kerdock", description="The large entries of Ax, without all of Ax.")
    parser.add_argument("--version", action="version", version=f"kerdock {kerdock.__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)

    def command(name: str, run: Callable[[Any], int | None], text: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(name, help=text, description=text)
        subparser.set_defaults(run=run)
        return subparser

    build = command("build", _build, "preprocess a matrix into a store")
    _add_input(build, "matrix", "A", _FORMATS)
    build.add_argument("store", metavar="STORE", help="the folder to create")
    _add_bias(build)
    add = build.add_argument
    add("--queries", metavar="FILE", help="sample queries as rows, to tune the store to")
    add("--queries-key", metavar="NAME", help="which array of the --queries file")
    add("--bases", type=_basis_count, metavar="N|all", help="how many Kerdock bases to keep")
    add("--dtype", choices=["int4", "int8", "float32", "float64"], help="the table's type")
    add("--rank", type=int, metavar="R", help="the size of the exact low-rank part")
    add("--no-rotate", action="store_true", help="skip the rotation, as the paper does")
    add("--no-copy", action="store_true", help="serve the rows from A's own file")
    add("--seed", type=int, default=0, help="for the rotation and the bases (default 0)")
    add("--workers", type=int, metavar="N", help="threads")
    add("--memory", type=_byte_count, metavar="SIZE", help="working memory (default 512M)")
    add("--overwrite", action="store_true", help="replace STORE if it is a kerdock store")

    append = command("append", _append, "add rows to a store")
    append.add_argument("store", metavar="STORE")
    _add_input(append, "rows", "ROWS", _FORMATS)
    _add_bias(append)

    apply = command("apply", _apply, "write the large entries of Ax as CSV, for each query x")
    _add_question(apply)
    apply.add_argument("-o", "--output", metavar="FILE", help="in place of standard output")
    apply.add_argument("--mark-end", action="store_true", help="end each answer with a blank line")

    _add_question(command("bench", _bench, "measure whether a store pays on your queries"))

    info = command("info", _info, "describe a store")
    info.add_argument("store", metavar="STORE")
    info.add_argument("--json", action="store_true", help="as one JSON object")

    verify = command("verify", _verify, "check every checksum of a store")
    verify.add_argument("store", metavar="STORE")

    show = command("demo", lambda args: demo(args.size), "build, query and check a random matrix")
    show.add_argument("--size", type=int, default=4096, metavar="N", help="m = n (default 4096)")
    return parser


def _add_input(parser: argparse.ArgumentParser, dest: str, name: str, text: str) -> None:
    parser.add_argument(dest, metavar=name, help=text)
    parser.add_argument("--key", metavar="NAME", help=f"which array, if {name} holds several")
    parser.add_argument("--transpose", action="store_true", help=f"{name} is stored transposed")


def _add_bias(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--bias", metavar="FILE", help="one number per row, added to Ax")
    parser.add_argument("--bias-key", metavar="NAME", help="which array of the --bias file")


def _add_question(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE")
    _add_input(parser, "queries", "X", f"one query per row: {_FORMATS}, or - for standard input")
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("--eps", metavar="E|FILE", help="the threshold, or a file of one per row of A")
    add("--top-k", type=int, metavar="K", help="the K largest entries")
    add = parser.add_argument
    add("--eps-key", metavar="NAME", help="which array of the --eps file")
    add("--by", choices=["magnitude", "value"], default="magnitude", help="default: magnitude")
    add("--workers", type=int, metavar="N", help="threads")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--miss-rate", type=float, metavar="P", help="the accepted chance of a miss (default 1e-6)")
    add(
        "--median-of-means",
        type=int,
        nargs=3,
        metavar=("S", "J", "K"),
        help="use the paper's estimator: sparsity, batch size, batches",
    )
