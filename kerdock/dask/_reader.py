"""A worker's child process, which maps stores in the worker's stead.

Dask counts a worker's mapped pages toward its `memory_limit`, though the system takes them back
whenever it needs to. One query can map a whole shard, so letting go of pages in time is not an
option. In a child they are not counted, and stay mapped from call to call.

The child runs this file as a script, and so never imports Dask. `multiprocessing` cannot start it,
because a worker is a daemon.
"""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from kerdock._machine import default_floats
from kerdock._online import Batch, Hits, Question, Sketch
from kerdock._store import Record, Share, loading, manifests, verifying


class Stores:
    """What the child does."""

    def __init__(self) -> None:
        self._served: dict[Path, tuple[Share, Sketch]] = {}

    def ask(
        self, share: Share, queries: NDArray[Any], question: Question, threads: int
    ) -> Hits | Batch:
        before, sketch = self._served.get(share.path, (None, None))
        if sketch is None or before != share:
            for path in list(self._served):
                if path == share.path or not path.exists():  # a deleted store takes space if mapped
                    del self._served[path]
            sketch = Sketch(share.load(sketch._contents if sketch else None))
            self._served[share.path] = share, sketch
        return sketch._ask(queries, question, threads)

    def verify(self, folder: Path, design: Record, record: Record) -> None:
        shard = loading.load_shard(folder, manifests.geometry_of(design), record)
        verifying.verify_files(folder, record, shard.arrays)


def serve(parent: Connection) -> None:
    """Answer calls until the parent closes its end, or dies."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # a terminal's Ctrl-C is meant for the client
    stores = Stores()
    with suppress(EOFError, ConnectionError):
        while True:
            method, arguments = parent.recv()
            try:
                with default_floats():
                    reply = getattr(stores, method)(*arguments)
            except Exception as error:
                reply = error.with_traceback(None)
            parent.send(reply)


class Reader:
    """The parent's end."""

    def __init__(self) -> None:
        self._connection, theirs = Pipe()
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-P", __file__, str(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            )

    def call(self, method: str, arguments: tuple[Any, ...]) -> Any:
        """What that method of `Stores` returns or raises."""
        try:
            self._connection.send((method, arguments))
            return self._connection.recv()
        except (EOFError, OSError):
            self._connection.close()
            raise ChildProcessError(
                f"a worker's process for reading stores ended with status {self.process.wait()}; "
                "it may have run out of memory, or a file of the store was cut short"
            ) from None

    def close(self) -> None:
        self.process.kill()
        self.process.wait()
        self._connection.close()


class Readers:
    """A worker's children: one for each of its tasks that have needed one at the same time."""

    def __init__(self) -> None:
        self.idle: list[Reader] = []

    def call(self, method: str, *arguments: Any) -> Any:
        reader = self._take()
        try:
            reply = reader.call(method, arguments)
        except BaseException:
            reader.close()
            raise
        self.idle.append(reader)
        if isinstance(reply, Exception):
            raise reply
        return reply

    def _take(self) -> Reader:
        with suppress(IndexError):
            while (reader := self.idle.pop()).process.poll() is not None:
                reader.close()
            return reader
        return Reader()

    def close(self) -> None:
        while self.idle:
            self.idle.pop().close()


if __name__ == "__main__":
    serve(Connection(int(sys.argv[1])))
