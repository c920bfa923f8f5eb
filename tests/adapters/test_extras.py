"""The adapters are optional."""

import importlib
import subprocess
import sys

import pytest


def test_importing_kerdock_loads_neither():
    code = "import sys, kerdock; print(*{'sklearn', 'torch', 'transformers'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == []


@pytest.mark.parametrize(
    ("adapter", "missing"), [("sklearn", "sklearn.neighbors"), ("transformers", "torch")]
)
def test_without_its_library_the_extra_is_named(monkeypatch, adapter, missing):
    monkeypatch.setitem(sys.modules, missing, None)
    monkeypatch.delitem(sys.modules, f"kerdock.{adapter}", raising=False)
    with pytest.raises(ImportError, match=f"extra `{adapter}`"):
        importlib.import_module(f"kerdock.{adapter}")
