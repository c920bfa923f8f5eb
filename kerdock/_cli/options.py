"""The options of the command and its subcommands."""

import argparse
from collections.abc import Sequence
from typing import NoReturn

import kerdock

from .._inputs import FORMATS
from .._numbers import checks
from .._store import METRICS
from .streams import File

_ASKED = "STORE X {--eps E | --top-k K}"
_THRESHOLD = "the threshold: the least product or cosine that counts, or the greatest distance"


def file_of(args: argparse.Namespace, option: str = "") -> File:
    """The subcommand's own input, or the file of one of its options, such as "bias"."""
    given, prefix = vars(args), option and f"{option}_"
    key, lines, labels = (given[prefix + name] for name in ("key", "header_lines", "label_columns"))
    comments = {"yes": True, "no": False, None: None}[given[prefix + "comments"]]
    transpose = not option and given.get("transpose", False)
    return File(given.get(option or "file", ""), option, transpose, key, lines, labels, comments)


def _byte_count(text: str) -> int:
    try:
        return checks.byte_count(text, "SIZE")
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 up")
    return int(text)


def _basis_count(text: str) -> int | str:
    if text != "all" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f'{text!r} is neither a whole number nor "all"')
    return text if text == "all" else int(text)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {' '.join(message.splitlines())}; see {self.prog} --help\n")


def parsed(argv: Sequence[str] | None) -> argparse.Namespace:
    args = (whole := parser()).parse_args(argv)
    if "top_k" in args and args.top_k is None and args.eps is None:
        whole.prog += f" {args.command}"
        whole.error("one of --eps and --top-k is required, or both")
    return args


def parser() -> argparse.ArgumentParser:
    text = "Preprocess a matrix A once, and then find the large entries of Ax for any vector x."
    parser = _Parser(prog="kerdock", description=text)
    parser.add_argument("--version", action="version", version=f"kerdock {kerdock.__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(synopsis: str, text: str) -> argparse.ArgumentParser:
        usage = f"kerdock {synopsis} [options]"  # argparse's own lists every option
        return commands.add_parser(synopsis.split()[0], help=text, description=text, usage=usage)

    build = command("build A STORE", "preprocess a matrix into a store")
    _add_input(build, "A", "the matrix")
    build.add_argument("store", metavar="STORE", help="the folder to create")
    _add_bias(build)
    _add_queries(build)
    add = build.add_argument
    text = "what queries give: entries of Ax (the default), cosines or distances"
    add("--metric", choices=METRICS, default="dot", help=text)
    add("--bases", type=_basis_count, metavar="N|all", help="the table's size, in Kerdock bases")
    text = "the table's number type (default int4, or float32 with --bases all)"
    add("--dtype", choices=["int4", "int8", "float32", "float64"], help=text)
    text = "how many of A's dominant directions are stored apart (default: what is fastest)"
    add("--rank", type=int, metavar="R", help=text)
    add(
        "--rotate",
        choices=["uniform", "fast"],
        default=True,
        help="the random rotation: the miss rate is proved with uniform, and measured with fast "
        "(default: uniform wherever it is cheap)",
    )
    text = "no rotation, as in the paper; queries then need --median-of-means"
    add("--no-rotate", dest="rotate", action="store_false", help=text)
    add("--no-copy", action="store_true", help="read the rows from A's file, and keep no copy")
    add("--seed", type=int, default=0, metavar="N", help="the random seed (default 0)")
    _add_workers(build)
    text = "working memory, such as 2G (default 512M, or a quarter of the machine's if less)"
    add("--memory", type=_byte_count, metavar="SIZE", help=text)
    add("--overwrite", action="store_true", help="replace STORE if it is a kerdock store")

    append = command("append STORE ROWS", "add rows to a store")
    _add_store(append)
    _add_input(append, "ROWS", "the new rows")
    _add_bias(append)
    text = "join small shards, and compact the store when that makes it faster"
    append.add_argument("--compact", nargs="?", const="auto", choices=["auto"], help=text)

    remove = command("remove STORE INDEX|FILE ...", "leave rows out of every later answer")
    _add_store(remove)
    text = "a row's index, counted from 0, or a file of indices"
    remove.add_argument("rows", nargs="+", metavar="INDEX|FILE", help=text)
    _add_reading(remove, "", "FILE")

    compact = command("compact STORE", "rewrite a store as if built anew, without removed rows")
    _add_store(compact)
    _add_queries(compact)

    apply = command(f"apply {_ASKED}", "write the large entries of Ax as CSV, for each query x")
    _add_question(apply)
    _add_where(apply)
    _add_output(apply)
    apply.add_argument("--mark-end", action="store_true", help="end each answer with a blank line")
    apply.add_argument(
        "--complex", action="store_true", help="always write real and imaginary parts"
    )

    _add_pairs(command("pairs STORE --eps E", "write every pair of similar rows as CSV"))
    text = "choose which of similar rows to keep, and write the choice as CSV"
    _add_pairs(command("duplicates STORE --eps E", text))

    _add_question(command(f"bench {_ASKED}", "time a store against NumPy on your queries"))

    explain = command(f"explain {_ASKED}", "say what each query does, and why")
    _add_question(explain)
    _add_where(explain)

    info = command("info STORE", "describe a store, and give its size")
    _add_store(info)
    info.add_argument("--json", action="store_true", help="as one JSON object")

    _add_store(command("verify STORE", "check every checksum of a store"))

    show = command("demo", "build, query and check a random matrix")
    show.add_argument("--size", type=int, default=4096, metavar="N", help="m = n (default 4096)")
    return parser


def _add_store(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE", help="a folder that kerdock build has written")


def _add_workers(parser: argparse.ArgumentParser) -> None:
    text = "the number of threads (default: one for each core)"
    parser.add_argument("--workers", type=int, metavar="N", help=text)


def _add_input(parser: argparse.ArgumentParser, name: str, text: str) -> None:
    parser.add_argument("file", metavar=name, help=text)
    parser.add_argument("--transpose", action="store_true", help=f"{name} is stored transposed")
    _add_reading(parser, "", name)
    parser.epilog = f"Files may be {FORMATS}."


def _add_reading(parser: argparse.ArgumentParser, option: str, name: str = "") -> None:
    """How to read the subcommand's own input, or the file of `option`."""
    prefix, name = f"--{option}-" if option else "--", name or f"the --{option} file"
    add = parser.add_argument_group(f"reading {name}").add_argument
    add(f"{prefix}key", metavar="NAME", help="which array, column or table, if it holds several")
    add(
        f"{prefix}header-lines", type=_count, metavar="N", help="lines at the top that are not data"
    )
    add(f"{prefix}label-columns", type=_count, metavar="N", help="columns that label the rows")
    add(f"{prefix}comments", choices=["yes", "no"], help="whether # starts a comment, or a row")


def _add_bias(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--bias", metavar="FILE", help="one number per row, added to Ax")
    _add_reading(parser, "bias")


def _add_queries(parser: argparse.ArgumentParser) -> None:
    text = "sample queries as rows, to tune the store to"
    parser.add_argument("--queries", metavar="FILE", help=text)
    _add_reading(parser, "queries")


def _add_output(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", metavar="FILE", help="write there, not to standard output"
    )


def _add_where(parser: argparse.ArgumentParser, per_query: bool = True) -> None:
    text = "only these rows: indices or a 0/1 mask"
    text += ", or a row of either for each query" * per_query
    parser.add_argument("--where", metavar="FILE", help=text)
    _add_reading(parser, "where")


def _add_question(parser: argparse.ArgumentParser) -> None:
    _add_store(parser)
    _add_input(parser, "X", "a file with a query in each row, or - for standard input")
    add = parser.add_argument
    add("--eps", metavar="E|FILE", help=f"{_THRESHOLD}; or a file with one for each row of A")
    text = "the K largest entries (see --by) or closest rows; with --eps, only those that reach it"
    add("--top-k", type=int, metavar="K", help=text)
    _add_reading(parser, "eps")
    _add_search(parser)


def _add_pairs(parser: argparse.ArgumentParser) -> None:
    _add_store(parser)
    parser.add_argument("--eps", type=float, required=True, metavar="E", help=_THRESHOLD)
    _add_search(parser)
    _add_where(parser, per_query=False)
    _add_output(parser)


def _add_search(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    text = "compare absolute values (the default) or signed ones; leave it out with a metric"
    add("--by", choices=["magnitude", "value"], help=text)
    _add_workers(parser)
    add = parser.add_mutually_exclusive_group().add_argument
    text = "the accepted chance that a given entry is missed (default 1e-6)"
    add("--miss-rate", type=float, metavar="P", help=text)
    add(
        "--median-of-means",
        type=int,
        nargs=3,
        metavar=("S", "J", "K"),
        help="use the paper's estimator: sparsity, batch size, batches",
    )
