"""A bad KERDOCK_ISA is met while the package is imported, before any code of the command runs."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import kerdock


def errors(folder, *arguments):
    (folder / "kerdock").write_text("from kerdock._cli import main\nmain()")  # as pip installs it
    (folder / "uses_kerdock.py").write_text("import kerdock")
    (folder / "program").mkdir()
    (folder / "program" / "__init__.py").write_text("import kerdock")
    home = str(Path(kerdock.__file__).parents[1])
    environment = os.environ | {"KERDOCK_ISA": "AVX-512", "PYTHONPATH": home}
    run = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert (run.returncode, run.stdout) == (1, "")
    return run.stderr.splitlines()


@pytest.mark.parametrize("command", [["./kerdock"], ["-m", "kerdock"], ["-Bmkerdock"]], ids=str)
def test_the_command_gives_one_line(command, tmp_path):
    (line,) = errors(tmp_path, *command, "info", "store")
    assert line.startswith("kerdock: KERDOCK_ISA is 'avx-512'") and "plain" in line


@pytest.mark.parametrize("program", [["uses_kerdock.py"], ["-m", "program", "kerdock"]], ids=str)
def test_a_program_gets_an_exception(program, tmp_path):
    assert errors(tmp_path, *program)[-1].startswith("ValueError: KERDOCK_ISA is 'avx-512'")
