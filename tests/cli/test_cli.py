"""The ``kerdock`` command, in this process where possible and as a real one where pipes matter."""

import io
import json
import os
import re
import signal
import subprocess
import sys
import threading
import types
from pathlib import Path

import numpy as np
import pytest
from systems import WINDOWS, needs_fifo

import kerdock
from kerdock._cli import bench, commands, main, streams
from kerdock._machine import progress
from kerdock._online import batches

M, N = 200, 64
rng = np.random.default_rng(0)
A = (rng.standard_normal((M, N)) / 8).astype(np.float32)
X = A[[3, 50, 199]]
BIAS = (rng.standard_normal(M) / 10).astype(np.float32)
Y = X.astype(np.float64) @ A.T
HEADER = "query,index,value\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """A working directory with a matrix, queries and a store."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(bench, "_PAUSE", 0)
    np.save("a.npy", A)
    np.save("x.npy", X)
    kerdock.build(A, "store").close()


@pytest.fixture
def run(capsys):
    def run(line, notes=""):
        status = main(line.split())
        out, err = capsys.readouterr()
        assert (status, err) == (0, notes)
        return out

    return run


@pytest.fixture
def fail(capsys):
    def fail(line, status=1):
        assert main(line.split()) == status
        err = capsys.readouterr().err
        assert re.fullmatch(r"kerdock.*: .+\n", err)
        return err

    return fail


@pytest.fixture
def start():
    """Starts the command on pipes. It is killed if it hangs, or outlives the test."""
    started = []

    def start(line):
        env = os.environ | {"PYTHONPATH": str(Path(kerdock.__file__).parents[1])}
        env.pop("PYTHONUNBUFFERED", None)
        process = subprocess.Popen(
            [sys.executable, "-m", "kerdock", *line.split()],
            **dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE),
            text=True,
            env=env,
            # A shell's background jobs inherit an ignored SIGINT.
            preexec_fn=None if WINDOWS else lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        watchdog = threading.Timer(60, process.kill)
        watchdog.start()
        started.append((process, watchdog))
        return process

    yield start
    for process, watchdog in started:
        watchdog.cancel()
        with process:
            process.kill()


def check(csv, product=Y, due=None):
    due = np.abs(product) >= 0.4 if due is None else due
    assert csv.startswith("query,index,real,imag\n" if np.iscomplexobj(product) else HEADER)
    query, index, *parts = np.loadtxt(io.StringIO(csv), delimiter=",", skiprows=1, ndmin=2).T
    value = np.array([1, 1j])[: len(parts)] @ parts
    query, index = query.astype(int), index.astype(int)
    assert sorted(np.column_stack([query, index]).tolist()) == np.argwhere(due).tolist()
    np.testing.assert_allclose(value, product[query, index], rtol=1e-4)


def line_of(x):
    return " ".join(map(str, x.tolist())) + "\n"


def test_build_and_apply(run):
    assert "200 x 64" in run("build a.npy new")
    check(run("apply new x.npy --eps 0.4"))
    check(run("apply new x.npy --eps -0.1 --by value --miss-rate 1e-9 --workers 2"), due=Y >= -0.1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_top_k_is_best_first_and_values_round_trip(run, dtype):
    sketch = kerdock.build(A.astype(dtype), "exact")
    lines = [line.split(",") for line in run("apply exact x.npy --top-k 5").split()[1:]]
    for query, hits in enumerate(map(sketch.topk(X, 5).__getitem__, range(len(X)))):
        mine = [(int(index), dtype(value)) for q, index, value in lines if int(q) == query]
        assert mine == list(zip(*hits, strict=True))


def test_build_options_reach_the_store(run):
    run(
        "build a.npy store --overwrite --bases 3 --dtype int8 --rank 2 --queries x.npy "
        "--no-copy --seed 7 --workers 2 --memory 1.5MiB"
    )
    facts = json.loads(run("info store --json"))
    wanted = {"bases": 3, "table_dtype": "int8", "rank": 2, "sample_queries": 3, "shape": [M, N]}
    assert {name: facts[name] for name in wanted} == wanted
    assert os.path.samefile(facts["rows_file"], "a.npy")
    twin = kerdock.build(A, bases=3, dtype="int8", rank=2, queries=X, seed=7, memory=3 << 19)
    np.testing.assert_array_equal(kerdock.open("store").table, twin.table)
    check(run("apply store x.npy --eps 0.4"))


def test_the_papers_algorithm(run, fail):
    run("build a.npy paper --bases all --no-rotate")
    check(run("apply paper x.npy --eps 0.4 --median-of-means 20 200 3"))
    assert "--no-rotate, or pass --median-of-means" in fail("apply paper x.npy --eps 0.4")


@pytest.mark.parametrize("form", ["npz", "deflated.npz", "safetensors"])
def test_an_encoder_in_one_file(run, fail, form):
    path, eps = f"sae.{form}", np.linspace(0.3, 0.5, M)
    arrays = {"W": A.T.copy(), "b": BIAS, "threshold": eps, "x": X.T.copy()}
    if form == "safetensors":
        pytest.importorskip("safetensors.numpy").save_file(arrays, path)
    else:
        (np.savez if form == "npz" else np.savez_compressed)(path, **arrays)
    assert "W (64×200), b (200), threshold (200), x (64×3)" in fail(f"build {path} sae --key w")
    run(f"build {path} sae --key W --transpose --bias {path} --bias-key b")
    csv = run(f"apply sae {path} --key x --transpose --eps {path} --eps-key threshold --by value")
    check(csv, Y + BIAS, due=eps <= Y + BIAS)


def test_bfloat16_files(run):
    bfloat16 = pytest.importorskip("ml_dtypes").bfloat16
    rounded = A.astype(bfloat16)
    pytest.importorskip("safetensors.numpy").save_file({"w": rounded}, "a.safetensors")
    run("build a.safetensors half --queries a.safetensors")
    check(
        run("apply half a.safetensors --eps 0.4"), rounded.astype(float) @ rounded.astype(float).T
    )
    assert re.search(r"missed entries +0;", run("bench half x.npy --top-k 3"))


def test_text_files(run):
    np.savetxt("a.csv", A, delimiter=";", header=";".join(["w"] * N), comments="")
    np.savetxt("x.txt", X, delimiter="\t", newline="\r\n", encoding="utf-16")
    np.savetxt("bias.txt", BIAS)
    run("build a.csv text --bias bias.txt", "kerdock: a.csv: skipped the header above line 2\n")
    check(run("apply text x.txt --eps 0.4"), Y + BIAS)


def numbered(rows, header=""):
    return header + "".join(f"{i} {line_of(np.atleast_1d(row))}" for i, row in enumerate(rows))


def skipped_labels(name):
    return f"kerdock: {name}: skipped the label before each row, first '0'\n"


def test_each_file_has_its_own_label_options(run, fail):
    for name, rows in ("a", A), ("x", X), ("bias", BIAS), ("eps", np.full(M, 0.4)):
        Path(f"{name}.txt").write_text(numbered(rows))
    for line, prefix, name in [
        ("build a.txt new", "", "a"),
        ("append new x.txt", "", "x"),
        ("build a.npy tuned --queries x.txt", "queries-", "x"),
        ("build a.npy store --overwrite --bias bias.txt", "bias-", "bias"),
        ("apply store x.npy --eps eps.txt", "eps-", "eps"),
        ("apply store x.txt --eps 0.4", "", "x"),
    ]:
        advice = f"--{prefix}label-columns 1"
        assert fail(line).endswith(f"{advice} if it does, or {advice[:-1]}0 if it is data\n")
        csv = run(f"{line} {advice}", skipped_labels(f"{name}.txt"))
        if line.startswith("apply"):
            check(csv, Y + BIAS)


def feed(monkeypatch, text):
    stdin = io.TextIOWrapper(io.BufferedReader(io.BytesIO(text.encode())))
    monkeypatch.setattr(sys, "stdin", stdin)


def test_labels_on_standard_input(run, fail, monkeypatch):
    feed(monkeypatch, numbered(X))
    assert "--label-columns 1" in fail("apply store - --eps 0.4")
    feed(monkeypatch, numbered(X))
    check(run("apply store - --eps 0.4 --label-columns 1", skipped_labels("standard input")))


def test_json_lines_on_standard_input(run, fail, monkeypatch):
    lines = "".join(f'{{"x": {x.tolist()}, "ids": [1, 2]}}\n' for x in X)
    feed(monkeypatch, lines)
    assert "choose one of the keys" in fail("apply store - --eps 0.4")
    feed(monkeypatch, lines)
    check(run("apply store - --eps 0.4 --key x"))


def test_a_hash_that_may_start_a_query(run, fail):
    Path("x.txt").write_text("#" + numbered(X))
    line = "apply store x.txt --eps 0.4 --label-columns 1"
    assert "--comments no if lines that start with # are rows" in fail(line)
    check(run(f"{line} --comments no", skipped_labels("x.txt").replace("'0'", "'#0'")))


def test_queries_in_tall_chunks(run, monkeypatch):
    monkeypatch.setattr(streams, "_MEMORY", 1000)
    with pytest.importorskip("h5py").File("x.h5", "w") as file:
        file.create_dataset("x", data=X, chunks=(3, 1))
    check(run("apply store x.h5 --eps 0.4"))


@pytest.mark.parametrize(
    "line",
    [
        *(f"build a.npy new --{option}" for option in ("bases 0", "rank -1", "seed -1")),
        *(f"apply store x.npy --{option}" for option in ("eps 0", "top-k -1")),
        *(f"apply store x.npy --eps 1 --{option}" for option in ("miss-rate 2", "workers 0")),
    ],
)
def test_a_bad_value_is_reported_under_the_name_of_its_option(fail, line):
    assert fail(line).startswith(f"kerdock: {line.split()[-2]} must ")


def test_a_missing_library_is_one_line(fail, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    Path("a.h5").touch()
    assert "kerdock[hdf5]" in fail("build a.h5 new")


def test_two_columns_for_values_can_be_asked_for(run, fail, monkeypatch):
    plain = run("apply store x.npy --eps 0.4").splitlines()
    both = run("apply store x.npy --eps 0.4 --complex").splitlines()
    assert both == ["query,index,real,imag", *(f"{line},0.0" for line in plain[1:])]
    feed(monkeypatch, line_of(X[0] * 1j))
    assert "pass --complex" in fail("apply store - --eps 0.4")


@pytest.mark.parametrize("queries", ["z.npy", "z.txt", "- --complex"])
def test_complex_queries(run, monkeypatch, queries):
    np.save("z.npy", Z := X + 1j * X[::-1])
    np.savetxt("z.txt", Z)
    feed(monkeypatch, Path("z.txt").read_text())
    check(run(f"apply store {queries} --eps 0.4"), Z @ A.T)


def test_a_complex_matrix(run, fail):
    np.save("z.npy", Z := A + 1j * A[::-1])
    run("build z.npy complex")
    check(run("apply complex x.npy --eps 0.4"), X @ Z.T)
    fail("apply complex x.npy --eps 0.4 --by value")


def test_one_query_or_none(run):
    np.save("one.npy", X[0])
    np.savetxt("column.txt", X[0])
    np.save("none.npy", X[:0])
    check(run("apply store one.npy --eps 0.4"), Y[:1])
    check(run("apply store column.txt --eps 0.4"), Y[:1])
    assert run("apply store none.npy --eps 0.4") == HEADER


def test_long_answers_are_whole_but_are_not_held_together(run, monkeypatch):
    """Every fifth query has most rows as hits. Its block holds only the start of that answer."""
    many = A[:60] * np.resize(np.float32([1, 1, 1, 1, 50]), (60, 1))
    allowed = np.random.default_rng(1).random((60, M)) < 0.9
    np.save("many.npy", many)
    np.save("allowed.npy", allowed)
    held, started = [], kerdock.Sketch._started

    class Watched:
        def __init__(self, sketch):
            self.engine = started(sketch)

        def __getattr__(self, name):
            return getattr(self.engine, name)

        def queries(self, *arguments):
            answers = self.engine.queries(*arguments)
            held.append([len(indices) for indices, _, _ in answers])
            return answers

    monkeypatch.setattr(kerdock.Sketch, "_started", lambda sketch: Watched(sketch))
    monkeypatch.setattr(batches, "STREAMED_HITS", 60 * 20)
    products = many.astype(float) @ A.T
    due = allowed & (abs(products) >= 0.4)
    check(run("apply store many.npy --eps 0.4 --where allowed.npy --workers 1"), products, due)
    (block,) = held
    assert len(block) == 60 and max(block) < due[4::5].sum(axis=1).min()


def test_queries_are_numbered_across_blocks(run, fail, monkeypatch):
    monkeypatch.setattr(streams, "_CONVERTED_ENTRIES", 500 * N)
    many = np.tile(X, (400, 1))
    np.save("many.npy", many)
    check(run("apply store many.npy --eps 0.4"), np.tile(Y, (400, 1)))
    many[1100, 7] = np.nan
    np.save("bad.npy", many)
    assert "query 1100 of bad.npy has nan at position 7" in fail("apply store bad.npy --eps 0.4")


def test_append(run):
    np.savez("parts.npz", top=A[:150], rest=A[150:].T, b_top=BIAS[:150], b_rest=BIAS[150:])
    run("build parts.npz grown --key top --bias parts.npz --bias-key b_top")
    out = run("append grown parts.npz --key rest --transpose --bias parts.npz --bias-key b_rest")
    assert "200 x 64" in out
    check(run("apply grown x.npy --eps 0.4"), Y + BIAS)
    assert re.search(r"missed entries +0;", run("bench grown x.npy --eps 0.4"))


def test_output_file_is_replaced_only_by_a_whole_result(run, fail):
    Path("out.csv").write_text("precious")
    np.save("bad.npy", X * np.nan)
    before = sorted(os.listdir())
    fail("apply store bad.npy --eps 0.4 -o out.csv")
    assert Path("out.csv").read_text() == "precious"
    assert run("apply store x.npy --eps 0.4 -o out.csv") == ""
    check(Path("out.csv").read_text())
    assert sorted(os.listdir()) == before


@needs_fifo
def test_output_to_a_named_pipe(run):
    os.mkfifo("pipe")
    with open(os.open("pipe", os.O_RDONLY | os.O_NONBLOCK)) as pipe:
        run("apply store x.npy --eps 0.4 -o pipe")
        check(pipe.read())


def test_each_line_is_answered_before_the_next_is_read(start):
    process = start("apply store - --eps 0.4 --mark-end")
    csv = process.stdout.readline()
    for x in X:
        print(line_of(x), end="", file=process.stdin, flush=True)
        while (line := process.stdout.readline()).strip():
            csv += line
    assert process.communicate() == ("", "") and process.returncode == 0
    check(csv)


def test_a_closed_pipe_ends_quietly(start):
    process = start("apply store - --eps 0.4")
    assert process.stdout.readline() == HEADER
    process.stdout.close()
    print(line_of(X[0]), file=process.stdin, flush=True)
    assert (process.wait(), process.stderr.read()) == (0, "")


@pytest.mark.skipif(WINDOWS, reason="Windows has no signals; see test_ctrl_c_in_a_console")
def test_ctrl_c(start):
    process = start("apply store - --eps 0.4")
    assert process.stdout.readline() == HEADER
    process.send_signal(signal.SIGINT)
    assert (process.wait(), process.stderr.read()) == (130, "")


@pytest.mark.parametrize(
    "line, terminals, bars",
    [
        ("apply store many.npy", ["stderr"], 1),
        ("apply store many.npy -o out.csv", ["stderr", "stdout"], 1),
        ("apply store many.npy", ["stderr", "stdout"], 0),
        ("apply store many.npy -o out.csv", ["stdout"], 0),
        ("apply store -", ["stderr"], 0),
    ],
)
def test_one_bar_shows_the_progress_of_all_blocks(monkeypatch, capsys, line, terminals, bars):
    np.save("many.npy", np.resize(A, (1100, N)))
    monkeypatch.setattr(streams, "_CONVERTED_ENTRIES", 500 * N)
    feed(monkeypatch, line_of(X[0]))
    monkeypatch.setattr(progress, "DELAY", 0)
    for name in terminals:
        monkeypatch.setattr(getattr(sys, name), "isatty", lambda: True)
    assert main(f"{line} --top-k 1 --workers 1".split()) == 0
    shown = capsys.readouterr().err
    assert shown.count("\n") == bars and ("100%" in shown) == bool(bars)


@pytest.mark.parametrize(
    "text, message",
    [("1 2 3\n", "length 3, but A has 64"), (line_of(X[0]) + "oops\n", "line 2: column 1")],
    ids=["short", "word"],
)
def test_bad_lines_on_standard_input(fail, monkeypatch, text, message):
    feed(monkeypatch, text)
    assert message in fail("apply store - --eps 0.4")


def test_info_verify_and_version(run, fail):
    assert re.search(r"shape +200 x 64", run("info store"))
    assert run("--version") == f"kerdock {kerdock.__version__}\n"
    assert "every checksum matches" in run("verify store")
    largest = max(Path("store").rglob("*.npy"), key=lambda path: path.stat().st_size)
    data = bytearray(largest.read_bytes())
    data[len(data) // 2] ^= 1
    largest.unlink()
    largest.write_bytes(data)
    assert largest.name in fail("verify store")


@pytest.mark.parametrize(
    "line, status, message",
    [
        ("", 2, "COMMAND"),
        ("frobnicate", 2, "frobnicate"),
        ("apply store x.npy", 2, "--eps and --top-k"),
        ("build a.npy new --memory lots", 2, "512M"),
        ("build a.npy new --bases some", 2, "'some'"),
        ("build absent.npy new", 1, "absent.npy: No such file"),
        ("build a.npy store", 1, "--overwrite"),
        ("build a.npy new --bias a.npy", 1, "one number per row"),
        ("info absent", 1, "absent"),
        ("apply store x.npy --eps 0,4", 1, "a number or a file"),
        ("apply store x.npy --eps 0", 1, "--by value takes"),
        ("build a.npy new --bases 99", 1, "use --bases all"),
        ("apply store x.npy --top-k -1", 1, "-1"),
        ("apply store x.npy --eps 1 --transpose", 1, "length 3, but A has 64 columns; if"),
        ("apply store - --eps 1 --transpose", 1, "standard input"),
        ("apply store x.npy --eps 1 -o absent/out.csv", 1, "absent/out.csv: No such file"),
        ("demo --size 3", 1, "at least 20"),
    ],
)
def test_errors_are_one_line(fail, line, status, message):
    assert message in fail(line, status)


@pytest.mark.parametrize("question", ["--eps 0.4", "--top-k 2 --by value"])
def test_bench_counts_what_is_missed(run, monkeypatch, question):
    monkeypatch.setattr(bench, "_BLOCK_ENTRIES", 1000)
    monkeypatch.setattr(bench, "_CONVERTED_ENTRIES", 0)
    kerdock.build(A.astype(np.float16), "half").close()
    report = run(f"bench half x.npy {question}")
    assert re.search(r"missed entries +0; 3 of 3 answers are exact", report)
    assert re.search(r"speed-up +\d+\.\dx", report)

    class Forgetful(bench.Question):
        def ask(self, sketch, x):
            hits = super().ask(sketch, x)
            keep = np.arange(len(hits.indices)) != hits.values.argmax()
            return types.SimpleNamespace(
                indices=hits.indices[keep], values=hits.values[keep], stats=hits.stats
            )

    monkeypatch.setattr(commands, "Question", Forgetful)
    assert re.search(r"missed entries +3; 0 of 3", run(f"bench half x.npy {question}"))


def test_bench_gives_advice_only_when_the_store_does_not_pay(run, monkeypatch):
    tall = (rng.standard_normal((1 << 14, N)) / 8).astype(np.float32)
    kerdock.build(tall, "tall").close()
    kerdock.build(tall, "tuned", queries=X).close()
    monkeypatch.setattr(bench, "race", lambda *_: [1.0, 1.0])
    assert "so few rows" in run("bench store x.npy --top-k 1")
    assert "raise --eps" in run("bench tall x.npy --eps 0.01")
    assert "--queries" in run("bench tall x.npy --top-k 1")
    assert "--queries" not in run("bench tuned x.npy --top-k 1")
    monkeypatch.setattr(bench, "race", lambda *_: [1.0, 9.0])
    assert "advice" not in run("bench tall x.npy --top-k 1")


def test_explain_says_what_each_query_does(run):
    kerdock.build(np.tile(A, (100, 1)) + rng.normal(0, 0.1, (100 * len(A), N)), "tall").close()
    searched = run("explain tall x.npy --top-k 1")
    assert re.findall(r"(?m)^query (\d)\n(?:  probe.*\n)?  pass 1: ", searched) == ["0", "1", "2"]
    dense = run("explain tall x.npy --eps 0.001")
    assert dense.count("dense product: so many entries") == dense.count("raise --eps") == 3
    np.save("rows.npy", [[1, 2], [3, 4], [5, 6]])
    assert run("explain tall x.npy --top-k 5 --where rows.npy").count("hits: 2") == 3


def test_demo_checks_its_answers(run, fail, monkeypatch):
    assert re.search(r"(?s)exact answers +1000 of 1000.*speed-up", run("demo --size 128"))
    build = kerdock.build
    monkeypatch.setattr(kerdock, "build", lambda A, path: build(-A, path))
    assert "1000 answers differ" in fail("demo --size 128")
