"""Both promises, held for version 0.1 (commit 384e6ee). Its stores are in store/test_format.py."""

import os
import pickle
import pickletools
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from oracle import assert_answer, assert_sketched
from systems import WINDOWS

import kerdock

RELEASE = Path(__file__).with_name("0.1")
STORES = Path(__file__).parents[1] / "stores"
A = np.load(RELEASE / "A.npy")
BIAS = np.linspace(0, 0.01, len(A))
NAMES = sorted(path.stem for path in RELEASE.glob("*.pickle"))
if WINDOWS:
    NAMES.remove("sketch_by_path")


def run(folder, *arguments, imports=True):
    paths = str(Path(kerdock.__file__).parents[1]) if imports else ""
    environment = os.environ | {"PYTHONPATH": paths, "CFLAGS": "-O0"}
    command = [sys.executable, *arguments]
    result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def load(name):
    return pickle.loads((RELEASE / f"{name}.pickle").read_bytes())


def test_its_program_runs(tmp_path):
    run(tmp_path, RELEASE / "program.py")


def test_a_module_compiled_against_its_declarations_runs(tmp_path):
    shutil.copy(RELEASE / "caller.pyx", tmp_path)
    shutil.copytree(RELEASE / "include/kerdock", tmp_path / "kerdock")
    (tmp_path / "kerdock/__init__.pxd").touch()
    run(tmp_path, "-m", "Cython.Build.Cythonize", "-i", "caller.pyx", imports=False)
    shutil.rmtree(tmp_path / "kerdock")
    code = f"""
import caller, kerdock, numpy as np
A = np.load({str(RELEASE / "A.npy")!r}).astype("f4")
answers = caller.ask(kerdock.build(A), A[5] / (A[5] @ A[5]))
assert np.allclose(answers, [(5, 1)] * 4), answers
transform, signs = [10, -2, -4, 0], kerdock.sign_vectors(4)[0].tolist()
assert caller.blocks() == (3, 2.5, transform, transform, signs)
"""
    run(tmp_path, "-c", code)


def test_its_sketch_by_value():
    sketch = load("sketch_by_value")
    assert_answer(sketch.topk(A[5], 3), A, A[5], k=3, bias=BIAS)
    sampled = sketch.topk(A[5], 1, estimator=load("median_of_means"))
    assert_answer(sampled, A, A[5], k=1, bias=BIAS)
    assert_sketched(sampled, len(A))


@pytest.mark.skipif(WINDOWS, reason="it holds a PosixPath, which Python cannot make on Windows")
def test_its_sketch_by_path(monkeypatch):
    monkeypatch.chdir(STORES)
    sketch = load("sketch_by_path")
    sketch.verify()
    with np.load("int4.npz") as file:
        assert [hits.indices.tolist() for hits in sketch.topk(file["x"], 1)] == [[0], [350], [700]]


def test_its_answers():
    hits, batch = load("hits"), load("batch")
    assert_answer(hits, A, A[5], k=3, bias=BIAS)
    assert hits.stats == load("stats") and hits.toarray().shape == (len(A),)
    assert batch.tocsr().shape == (4, len(A))
    for x, hits in zip(A[:4], batch, strict=True):
        assert_answer(hits, A, x, k=3, bias=BIAS)


def test_its_estimators():
    assert load("greedy") == kerdock.Greedy(1e-4)
    assert load("median_of_means") == kerdock.MedianOfMeans(2, 300, 3, oversample=4, seed=7)


def test_its_pickles_load_before_kerdock_is_imported():
    code = "import pickle, sys; [pickle.load(open(name, 'rb')) for name in sys.argv[1:]]"
    run(STORES, "-c", code, *(RELEASE / f"{name}.pickle" for name in NAMES))


@pytest.mark.parametrize("name", NAMES)
def test_new_pickles_name_only_what_will_not_move(name, monkeypatch):
    monkeypatch.chdir(STORES)
    thing = load(name)
    data = pickle.dumps(thing, protocol=2)  # which spells out each module
    modules = {arg.split()[0] for op, arg, _ in pickletools.genops(data) if op.name == "GLOBAL"}
    assert {module for module in modules if "kerdock" in module} <= {"kerdock", "kerdock._pickles"}
    assert type(pickle.loads(data)) is type(thing)
