import pytest

from kerdock._machine import system


@pytest.fixture
def no_waiting(monkeypatch):
    """Only a loss of power can tell a real sync from none, and thousands of them take long."""
    monkeypatch.setattr(system, "sync", lambda descriptor: None)
