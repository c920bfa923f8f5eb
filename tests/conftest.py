import gc

import pytest
from store_helpers import skip_syncs


def pytest_collection_modifyitems(items):
    """The longest tests go first. One worker then builds the packages, and none ends up alone."""
    items.sort(key=lambda item: not item.get_closest_marker("packages"))


def pytest_collection_finish():
    """Otherwise every garbage collection goes through all the libraries that the tests import."""
    gc.freeze()


@pytest.fixture(autouse=True)
def no_waiting(request, monkeypatch):
    """Only a loss of power can tell a real sync from none, and thousands of them take long.

    The tests of the system's own calls still make real ones, as do the programs that tests start.
    """
    if request.path.parent.name != "machine":
        skip_syncs(monkeypatch.setattr)
