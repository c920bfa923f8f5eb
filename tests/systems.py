"""What the tests need of the system, and the marks for what some systems do not have."""

import multiprocessing
import os
import pickle
import signal
import sys
import tempfile
from pathlib import Path

import psutil
import pytest

WINDOWS = sys.platform == "win32"
KILL = signal.SIGTERM if WINDOWS else signal.SIGKILL  # for os.kill; neither can be caught
PROCESSES = multiprocessing.get_context("spawn" if WINDOWS else "fork")


def _can_link():
    with tempfile.TemporaryDirectory() as folder:
        try:
            os.symlink(folder, link := os.path.join(folder, "link"))
        except OSError:
            return False
        return os.path.islink(link)  # Wine says that it has made one, and has not


LINKS = _can_link()
needs_links = pytest.mark.skipif(not LINKS, reason="this system or user has no symbolic links")
needs_fork = pytest.mark.skipif(WINDOWS, reason="Windows has no fork")
needs_fifo = pytest.mark.skipif(WINDOWS, reason="Windows has no pipes in its folders")
changes_mapped_files = pytest.mark.skipif(
    WINDOWS, reason="Windows lets nobody cut, replace or delete a mapped file"
)
lists_maps = pytest.mark.skipif(sys.platform == "darwin", reason="cannot list the mappings")


def mapped_files(folder, pid=None):
    """The names of the files in this folder, or below it, that a process has mapped."""
    paths = (Path(entry.path) for entry in psutil.Process(pid).memory_maps())
    return [path.name for path in paths if folder.resolve() in path.parents]


def _call_pickled(data):
    function, args = pickle.loads(data)
    function(*args)


def exit_code(function, *args):
    """Of a child that calls the function: 1 if it raises, and not 0 if it dies or hangs."""
    if WINDOWS:
        import cloudpickle  # which can send a local function

        function, args = _call_pickled, [cloudpickle.dumps((function, args))]
    child = PROCESSES.Process(target=function, args=args)
    child.start()
    child.join(180)
    child.kill()
    child.join()
    return child.exitcode
