"""The ways to install kerdock, tried in new environments outside the checkout.

Compiling takes long, so it is done once, at the end of a chain that has every step. A git clone
gives the sdist. Its files are committed to a second repository, and pip installs from that one's
URL. The other tests take the wheel that pip built for it. They need git and a package index.
"""

import os
import re
import shutil
import subprocess
import sys
import tarfile
import tomllib
import venv
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
PUBLISHED = {
    "capi.pxd",
    "py.typed",
    "example/setup.py",
    "example/threaded.pyx",
    *(str(stub.relative_to(ROOT / "kerdock")) for stub in ROOT.glob("kerdock/**/*.pyi")),
}
BUILT_FROM = ["setup.py", "pyproject.toml", "kerdock", ":!kerdock/example"]
WITH_OLDEST = ["online/test_queries.py", "store/test_store_paths.py", "store/test_format.py"]
SCIPY_FOR_OLDEST = "scipy<1.16"  # or pip fetches every later one, to find that it needs more

MAIN_JOB = """
import importlib.util, pathlib, sys
import numpy as np
import kerdock, kerdock.capi

home = pathlib.Path(kerdock.__file__).parent
assert home.is_relative_to(sys.prefix), home
assert not importlib.util.find_spec("Cython")
assert not [name for name in sys.argv[1:] if not (home / name).exists()]
A = np.random.default_rng(0).standard_normal((3000, 256)).astype(np.float32) / 16
kerdock.build(A, "store").close()
with kerdock.open("store") as sketch:
    for estimator in None, kerdock.MedianOfMeans(1, 400, 3, seed=0):
        hits = sketch.apply(A[7], 0.6, estimator=estimator)
        assert hits.indices.tolist() == [7] and not hits.stats.dense
        assert np.allclose(hits.values, A[7] @ A[7])
"""

EXAMPLE_JOB = """
import numpy as np
import kerdock, threaded

A = np.random.default_rng(0).standard_normal((3000, 256)).astype(np.float32) / 16
X = A[:300]
with kerdock.build(A, "store") as sketch:
    expected = sketch.apply(X, 0.2)
    assert {len(hits.indices) > 5 for hits in expected} == {True, False}
    for threads in 1, 4:
        answers = zip(expected, *threaded.apply(sketch, X, 0.2, 5, threads), strict=True)
        for hits, count, indices, values in answers:
            assert count == len(hits.indices)
            assert indices.tolist() == [*hits.indices, *[-1] * 5][:5]
            assert values.tolist() == [*hits.values.tolist(), *[0] * 5][:5]
    X[-1, 0] = np.nan
    try:
        threaded.apply(sketch, X, 0.2, 5, 4)
    except ValueError as error:
        print(error)
"""


def run(*command, cwd):
    result = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def install(folder, *requirements):
    """Into the environment in `folder`, which is made if need be. Returns its interpreter."""
    python = folder / "env/bin/python"
    if not python.exists():
        venv.create(folder / "env", symlinks=True)
    pip = sys.executable, "-m", "pip", "--python", python
    run(*pip, "install", *requirements, cwd=folder)
    return python


def lend_tools(folder):
    """Let its environment find pytest, Cython and the like here. Its own packages come first."""
    (packages,) = folder.glob("env/lib/*/site-packages")
    (packages / "lent.pth").write_text(str(Path(pytest.__file__).parents[1]))


def check_main_job(python, folder):
    run(python, "-c", MAIN_JOB, *PUBLISHED, cwd=folder)
    output = run(python.with_name("kerdock"), "demo", "--size", "64", cwd=folder)
    assert "1000 of 1000" in output


@pytest.fixture(scope="module", autouse=True)
def environment():
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("PYTHONPATH", "GIT_"))]:
            patch.delenv(name)
        patch.setenv("CFLAGS", "-O0")
        patch.setenv("PIP_COMPILE", "0")  # no bytecode, not even for the tools of a build
        yield


def copy_source(folder):
    """The working tree, with nothing built in it."""
    built = ".*", "build", "dist", "*.egg-info", "*.so", "__pycache__"
    return shutil.copytree(ROOT, folder / "source", ignore=shutil.ignore_patterns(*built))


def commit(folder):
    """Make it a repository, and return the hash of its one commit."""
    settings = "user.name=test", "user.email=test@example.invalid", "commit.gpgsign=false"
    git = "git", *(word for setting in settings for word in ("-c", setting))
    for step in "init", "add --all", "commit --no-verify --message Source":
        run(*git, *step.split(), cwd=folder)
    return run("git", "rev-parse", "HEAD", cwd=folder).strip()


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    commit(source := copy_source(tmp_path_factory.mktemp("repository")))
    return source


@pytest.fixture(scope="module")
def sdist(repository, tmp_path_factory):
    clone = tmp_path_factory.mktemp("clone")
    run("git", "clone", repository, ".", cwd=clone)
    run(sys.executable, "-m", "build", "--sdist", "--no-isolation", cwd=clone)
    return next(clone.glob("dist/*.tar.gz"))


@pytest.fixture(scope="module")
def installed(sdist, tmp_path_factory):
    """A folder with an environment, in which pip has installed kerdock from a git URL."""
    folder = tmp_path_factory.mktemp("installed")
    run("tar", "xzf", sdist, cwd=folder)
    (source,) = folder.iterdir()
    shutil.rmtree(source / "kerdock.egg-info")  # a clone has neither of these
    (source / "PKG-INFO").unlink()
    install(folder, "--cache-dir", "cache", f"git+{source.as_uri()}@{commit(source)}")
    return folder


@pytest.fixture(scope="module")
def wheel(installed):
    """pip keeps the wheel that it builds, if the URL names a commit."""
    (wheel,) = installed.glob("cache/**/kerdock-*.whl")
    return wheel


@pytest.mark.packages
def test_the_packages_hold_nothing_generated_or_private(sdist, wheel):
    with tarfile.open(sdist) as archive:
        names = {member.name.partition("/")[2] for member in archive if member.isfile()}
    assert {"tools/check", "tests/project/test_packages.py", "docs/cython.md"} <= names
    made = {name for name in names if not (ROOT / name).exists() and ".egg-info" not in name}
    assert made == {"PKG-INFO", "setup.cfg"}
    with zipfile.ZipFile(wheel) as archive:
        names = {name for name in archive.namelist() if not re.search(r"\.so$|\.dist-info/", name)}
    modules = {str(module.relative_to(ROOT / "kerdock")) for module in ROOT.glob("kerdock/**/*.py")}
    assert names == {f"kerdock/{name}" for name in PUBLISHED | modules}


@pytest.mark.packages
def test_the_sdist_gives_pip_what_a_clone_does(repository, sdist, wheel):
    """So the one build stands for both."""
    with tarfile.open(sdist) as archive:
        files = [member for member in archive if member.isfile()]
        held = {file.name.partition("/")[2]: archive.extractfile(file).read() for file in files}
    tracked = run("git", "ls-files", *BUILT_FROM, cwd=repository).splitlines()
    assert [name for name in tracked if held.get(name) != (repository / name).read_bytes()] == []
    assert wheel.name.startswith(sdist.name.removesuffix(".tar.gz") + "-")


@pytest.mark.packages
def test_a_git_url_installs_and_the_example_compiles_against_it(installed, tmp_path):
    check_main_job(python := installed / "env/bin/python", tmp_path)
    lend_tools(installed)
    shipped = next(installed.glob("env/lib/*/site-packages/kerdock/example"))
    example = shutil.copytree(shipped, tmp_path / "example")
    run(python, "setup.py", "build_ext", "--inplace", cwd=example)
    assert "NaN" in run(python, "-c", EXAMPLE_JOB, cwd=example)


@pytest.mark.packages
@pytest.mark.skipif(sys.version_info >= (3, 12), reason="the oldest NumPy needs Python 3.11")
def test_the_wheel_installs_and_the_oldest_dependencies_do(wheel, tmp_path, monkeypatch):
    oldest = [requirement.replace(">=", "==") for requirement in PROJECT["dependencies"]]
    python = install(tmp_path, wheel, *oldest, SCIPY_FOR_OLDEST)
    check_main_job(python, tmp_path)
    lend_tools(tmp_path)
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")  # some need a later NumPy
    tests = shutil.copytree(ROOT / "tests", tmp_path / "tests")
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    run(python, "-m", "pytest", "-qx", *(tests / name for name in WITH_OLDEST), cwd=tmp_path)


@pytest.mark.parametrize("arguments", [("-c", "import kerdock"), ("-m", "kerdock", "demo")])
def test_an_unbuilt_checkout_says_what_to_do(tmp_path, arguments):
    source = copy_source(tmp_path)
    # -S hides site-packages, where an editable install would supply the compiled modules.
    command = sys.executable, "-S", *arguments
    result = subprocess.run(command, cwd=source, capture_output=True, text=True)
    assert result.returncode == 1
    assert re.search(r"not built.*`pip install -e \.`", result.stderr.splitlines()[-1])
