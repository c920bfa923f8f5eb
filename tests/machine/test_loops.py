"""Each instruction set that this processor runs agrees with the plain C loops."""

import os
import subprocess
import sys
import sysconfig
from pathlib import Path
from shlex import split

import numpy as np
import oracle
import pytest
from oracle import assert_answer, assert_sketched
from scipy.linalg import hadamard

import kerdock
from kerdock._machine import loops

LENGTHS = [1, 3, 15, 16, 17, 31, 33, 63, 64, 65, 127, 129, 511, 513, 1025]
ROW_KINDS = ["float16", "bfloat16", "float32", "float64"] + [
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
]


@pytest.fixture(params=loops.available())
def isa(request):
    before = loops.active()
    loops.use(request.param)
    yield request.param
    loops.use(before)


def plainly(function, *arguments, **options):
    before = loops.active()
    loops.use("plain")
    try:
        return function(*arguments, **options)
    finally:
        loops.use(before)


COMPARING = """
import ctypes, sys
ctypes.CDLL(sys.argv[1], ctypes.RTLD_GLOBAL)
sys.exit(ctypes.CDLL(sys.argv[2]).main())
"""


TOOLS = Path(__file__).parents[2] / "tools"


def compare_loops(source, folder, level):
    """Runs this text of compare_loops.c on the loops as they were compiled for the package."""
    file, library = folder / "compare.c", folder / "compare.so"
    file.write_text(source, encoding="utf-8")
    command = [*split(sysconfig.get_config_var("LDSHARED")), "-fPIC", level, "-o", library]
    subprocess.run([*command, f"-I{TOOLS.parent}/kerdock/_machine/simd", file, "-lm"], check=True)
    command = [sys.executable, "-c", COMPARING, loops.__file__, library]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.skipif(len(loops.available()) < 2, reason="there are only the plain loops")
def test_every_loop_by_itself(tmp_path):
    result = compare_loops((TOOLS / "compare_loops.c").read_text("utf-8"), tmp_path, "-O1")
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.count("agree with plain") == len(loops.available()) - 1


def test_every_loop_by_itself_fails_if_it_leaves_one_out(tmp_path):
    source = (TOOLS / "compare_loops.c").read_text("utf-8")
    source = source.replace("ENTRY(fold, 1)", "ENTRY(count, 1)")  # not listed
    source = source.replace("loops->add_words(", "(void)(")  # listed, but never called
    result = compare_loops(source, tmp_path, "-O0")
    assert result.returncode == 1
    assert result.stdout.count("has no check that calls it") == 2


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_transform(isa, dtype):
    for k in range(17):
        a = np.random.default_rng(k).integers(-8, 9, 2**k).astype(dtype)
        expected = plainly(kerdock.fwht, a)
        np.testing.assert_array_equal(kerdock.fwht(a), expected)
        np.testing.assert_array_equal(kerdock.fwht(expected.astype(float)), 2**k * a)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_transform_in_place_at_every_alignment(isa, dtype):
    for k in range(15):
        for start in range(16):
            room = np.random.default_rng(k).integers(-8, 9, 2**k + 32).astype(dtype)
            view, expected = room[start:][: 2**k], room.copy()
            expected[start:][: 2**k] = plainly(kerdock.fwht, view)
            kerdock.fwht(view, out=view)
            np.testing.assert_array_equal(room, expected)


@pytest.mark.parametrize("kind", ROW_KINDS)
def test_dot_products_and_tables_of_every_kind_of_row(isa, kind):
    """Whole numbers, so that every order of addition gives the same."""
    dtype = pytest.importorskip("ml_dtypes").bfloat16 if kind == "bfloat16" else kind
    rng, least = np.random.default_rng(0), 0 if kind[0] == "u" else -100
    for n in LENGTHS:
        rows, x = rng.integers(least, least + 200, (7, n)), rng.integers(-9, 10, n)
        sketch = kerdock.build(rows.astype(dtype), rank=0, dtype="float64", bases=1)
        for given in (np.float32, np.float64):
            np.testing.assert_array_equal(sketch.topk(x.astype(given), 7).toarray(), rows @ x)
        np.testing.assert_allclose(sketch.table[3], rows @ sketch.design_vector(3), atol=1e-9)


@pytest.mark.parametrize("kind", ROW_KINDS[4:])
def test_integers_of_every_size_are_rounded_only_once(isa, kind):
    limits = np.iinfo(kind)
    rows = np.random.default_rng(0).integers(limits.min, limits.max, (9, 19), kind, endpoint=True)
    rows[0], rows[1] = limits.min, limits.max
    sketch = kerdock.build(rows, rank=0)
    batch = sketch.topk(np.eye(19), 9, workers=1)
    for x, column, hits in zip(np.eye(19), rows.T.astype(np.float32), batch, strict=True):
        np.testing.assert_array_equal(hits.toarray(), column)
        np.testing.assert_array_equal(sketch.topk(x, 9).toarray(), column)


@pytest.mark.parametrize(("kind", "limit"), [("uint8", 128), ("bool", 2)])
def test_unsigned_bytes_give_the_same_bits_as_signed_ones(isa, kind, limit):
    rng = np.random.default_rng(0)
    rows, X = rng.integers(0, limit, (50, 100)), rng.standard_normal((5, 100), np.float32)
    signed, unsigned = (
        [hits.values for hits in kerdock.build(rows.astype(each), rank=0).topk(X, 50)]
        for each in ("int8", kind)
    )
    np.testing.assert_array_equal(signed, unsigned)


def test_every_finite_float16(isa):
    values = np.arange(2**16, dtype=np.uint16).view(np.float16)
    A = np.zeros((np.isfinite(values).sum(), 17), np.float16)
    A[:, 0] = A[:, 16] = values[np.isfinite(values)]
    sketch = kerdock.build(A, rank=0)
    for x in np.eye(17, dtype=np.float32)[[0, 16]]:
        np.testing.assert_array_equal(sketch.apply(x, 1e-30).toarray(), A[:, 0])


@pytest.mark.parametrize("isa", sorted({*loops.available()} - {"plain"}), indirect=True)
@pytest.mark.parametrize("dtype", ["int4", "int8", "float32", "float64"])
def test_tables_and_their_sums(isa, dtype):
    for m in [*LENGTHS, 8191, 8193, 32767, 32768, 32769]:
        A = oracle.unit_rows(m, 32)
        options = {"dtype": dtype, "rank": 2 * (m > 16), "bias": np.linspace(0, 1, m)}
        sketch, reference = kerdock.build(A, **options), plainly(kerdock.build, A, **options)
        if dtype.startswith("int"):  # rounding may tip a code that lies on an edge
            assert (sketch.table != reference.table).sum() <= 1 + 1e-3 * sketch.table.size
        else:
            np.testing.assert_allclose(sketch.table, reference.table, atol=1e-6)
        # Many draws of each row make the weights large enough to overflow a narrow sum.
        for batch_size in (1, 9, 5000):
            estimator = kerdock.MedianOfMeans(1, batch_size, 1, seed=m)
            expected = plainly(sketch.estimate, A[0], estimator)
            np.testing.assert_allclose(sketch.estimate(A[0], estimator), expected, atol=1e-4)


@pytest.mark.parametrize(("m", "n"), [(2047, 255), (2048, 256), (8193, 129)])
def test_whole_queries(isa, m, n):
    A, bias = oracle.unit_rows(m, n), np.linspace(-0.05, 0.05, m)
    x = A[0] - A[-1]
    for sketch in (kerdock.build(A, bias=bias), plainly(kerdock.build, A, bias=bias, rank=3)):
        for by in ("magnitude", "value"):
            for hits, question in [
                (sketch.apply(x, 0.8, by=by), {"eps": 0.8}),
                (sketch.apply(x, np.full(m, 0.8), by=by), {"eps": 0.8}),
                (sketch.topk(x, 1, by=by), {"k": 1}),
            ]:
                assert_answer(hits, A, x, by=by, bias=bias, **question)
                assert_sketched(hits, m)


@pytest.mark.parametrize("m", [127, 128, 513, 1031, 2048])
def test_votes(isa, m):
    """Votes are whole numbers, so every set computes the same rows."""
    A = np.tile(hadamard(2048, np.int8)[:m], 2)
    sketch = kerdock.build(A, rank=0)
    for count in (1, 7, m // 25):
        x = oracle.mix_of_rows(A.astype(np.float32), np.ones(count), seed=count)
        hits = sketch.topk(x, count)
        assert_answer(hits, A, x, k=count)
        assert hits.stats == plainly(sketch.topk, x, count).stats
        assert hits.stats.certified and hits.stats.matrix_rows <= 2 * count + 8
    assert m < 2048 or hits.stats.table_rows > 2 * 255, "more votes at once than a byte can count"


def started_with(name):
    code = "from kerdock._machine import loops; print(loops.active())"
    environment = os.environ | {"KERDOCK_ISA": name}
    return subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )


def test_the_environment_forces_a_set():
    assert started_with("").stdout.strip() == loops.available()[0]
    assert started_with("PLAIN").stdout.strip() == "plain"


def test_a_set_that_the_processor_lacks_is_refused():
    lacking = "avx2" if "neon" in loops.available() else "neon"
    result = started_with(lacking)
    assert result.returncode
    assert f"KERDOCK_ISA is '{lacking}'" in result.stderr and "plain" in result.stderr
