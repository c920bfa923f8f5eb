"""A worker's child process, which maps stores so that the worker does not have to.

Dask counts a worker's mapped pages toward its `memory_limit`, though the system takes them back
whenever it needs to. One query can map a whole shard, so letting go of pages in time is not an
option. In a child they are not counted, and stay mapped from call to call.

The child runs this file as a script, and so never imports Dask. `multiprocessing` cannot start it,
because a worker is a daemon.
"""

import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any

READY = b"kerdock is ready\n"


def _send(stream: IO[bytes], message: Any) -> None:
    stream.write(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
    stream.flush()


def serve() -> None:
    """Answer calls on the standard streams until the parent closes its end, or dies."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # a terminal's Ctrl-C is meant for the client
    with suppress(EOFError, OSError), open(os.dup(1), "wb") as replies:
        os.dup2(2, 1)  # what a library prints must not get among the replies
        replies.write(READY)
        replies.flush()
        while True:
            call = pickle.load(sys.stdin.buffer)
            try:
                reply = call()
            except Exception as error:
                reply = error.with_traceback(None)
            _send(replies, reply)


class Reader:
    """The parent's end."""

    def __init__(self) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-P", __file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        )
        assert self.process.stdin and self.process.stdout
        self._calls, self._replies = self.process.stdin, self.process.stdout
        for line in self._replies:  # a site's start-up code may have printed something first
            if line.endswith(READY):
                break

    def call(self, function: Callable[[], Any]) -> Any:
        """What the function returns or raises in the child."""
        try:
            _send(self._calls, function)
            return pickle.load(self._replies)
        except (EOFError, OSError, pickle.UnpicklingError):
            self._close_pipes()
            raise ChildProcessError(
                f"a worker's process for reading stores ended with status {self.process.wait()}; "
                "it may have run out of memory, or a file of the store was cut short"
            ) from None

    def _close_pipes(self) -> None:
        self._replies.close()
        with suppress(OSError):  # it tries again to send what the child never read
            self._calls.close()

    def close(self) -> None:
        self.process.kill()
        self.process.wait()
        self._close_pipes()


class Readers:
    """A worker's children: one for each of its tasks that have needed one at the same time."""

    def __init__(self) -> None:
        self.idle: list[Reader] = []

    def call(self, function: Callable[[], Any]) -> Any:
        reader = self._take()
        try:
            reply = reader.call(function)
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
    serve()
