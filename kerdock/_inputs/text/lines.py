"""The lines of a stream of bytes, whatever its encoding, and also under gzip."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

_LONGEST_LINE = 64 << 20  # 64 characters for each column of the widest matrix
_PIECE = 1 << 16


class LineError(ValueError):
    def __init__(self, number: int, message: str) -> None:
        super().__init__(f"line {number}: {message}")


def note(skipped: list[str], what: str, line: int) -> None:
    """Name the first line of each kind that is skipped."""
    if not any(each.startswith(what) for each in skipped):
        skipped.append(f"{what}, the first on line {line}")


@contextmanager
def _gzip_errors(name: str) -> Iterator[None]:
    try:
        yield
    except (gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise ValueError(f"{name} is a damaged or truncated gzip file: {error}") from None


def unpacked(stream: io.BufferedReader, name: str) -> io.BufferedReader:
    """`stream`, or what it holds under gzip. The checksum is compared on reaching the end."""
    if not stream.peek(2).startswith(b"\x1f\x8b"):
        return stream
    inner: io.BufferedReader = io.BufferedReader(gzip.GzipFile(fileobj=stream))
    with _gzip_errors(name):
        inner.peek(1)
    return inner


def _encoding(head: bytes) -> str | None:
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        if head.startswith("\ufeff".encode(encoding)):
            return encoding
    if b"\0" not in head:
        return "utf-8"
    for encoding in ("utf-16-le", "utf-16-be"):
        start = head[:64].decode(encoding, "ignore")
        if start[:1].isascii() and "".join(start.split()).isprintable():
            return encoding
    return None


def is_text(head: bytes) -> bool:
    return _encoding(head) is not None


class Text:
    """Decoded text, of which `buffer[at:]` has been read but not yet used.

    It never waits for more than the end of a line, so a pipe can be answered line by line.
    """

    def __init__(self, stream: io.BufferedReader, name: str) -> None:
        encoding = _encoding(stream.peek(4))
        if encoding is None:
            raise ValueError(f"{name} is not text")
        # Only labels can hold letters outside ASCII, so their code page does not matter.
        decoder = codecs.getincrementaldecoder(encoding)("replace")
        self._decode = io.IncrementalNewlineDecoder(decoder, translate=True).decode
        self._stream, self._name, self._ended = stream, name, False
        self.buffer, self.at = "", 0
        self.number = 1  # of the line that `at` is in

    def more(self, size: int = _PIECE) -> bool:
        """Add to the buffer, which doubles for a long line. False once the text has ended."""
        if self._ended:
            return False
        pieces = [self.buffer[self.at :]]
        if len(pieces[0]) > _LONGEST_LINE:
            raise ValueError(f"{self._name}, line {self.number}: too long to be a row of numbers")
        size = max(size, len(pieces[0]))
        while size > 0 and not self._ended and (len(pieces) == 1 or "\n" not in pieces[-1]):
            with _gzip_errors(self._name):
                data = self._stream.read1(size)
            size, self._ended = size - len(data), not data
            piece = self._decode(data, self._ended) + "\n" * self._ended
            pieces.append(piece.replace("\ufeff", "").replace("\u2212", "-").replace("\x1a", ""))
        self.buffer, self.at = "".join(pieces), 0
        return True

    def take(self, count: int) -> str:
        """Use up so many characters."""
        taken = self.buffer[self.at : self.at + count]
        self.at, self.number = self.at + count, self.number + taken.count("\n")
        return taken

    def ahead(self) -> Iterator[str]:
        """The next lines with their ends, which are not used up."""
        offset = 0
        while (end := self.buffer.find("\n", self.at + offset) + 1) or self.more():
            if end:
                yield self.buffer[self.at + offset : end]
                offset = end - self.at

    def block(self, size: int = _PIECE) -> str:
        """All whole lines that have come, which are not used up. It is empty only at the end."""
        while not (end := self.buffer.rfind("\n", self.at) + 1):
            if not self.more(size):
                return ""
        return self.buffer[self.at : end]
