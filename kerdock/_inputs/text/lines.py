"""The lines of a stream of bytes, whatever its encoding, and also under gzip."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

_LONGEST_LINE = 64 << 20  # 64 characters for each column of the widest matrix


class Line(NamedTuple):
    number: int
    text: str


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
        if head.startswith(codecs.encode("\ufeff", encoding)):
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


def lines_of(stream: io.BufferedReader, name: str) -> Iterator[Line]:
    """Yield each line as soon as it is complete."""
    encoding = _encoding(stream.peek(4))
    if encoding is None:
        raise ValueError(f"{name} is not text")
    # Only labels can hold letters outside ASCII, so their code page does not matter.
    text = io.TextIOWrapper(stream, encoding, errors="replace")
    try:
        with _gzip_errors(name):
            for number, line in enumerate(iter(lambda: text.readline(_LONGEST_LINE), ""), 1):
                if len(line) == _LONGEST_LINE:
                    raise ValueError(f"{name}, line {number}: too long to be a row of numbers")
                line = line.replace("\ufeff", "").replace("\u2212", "-")
                yield Line(number, line.rstrip("\n\x1a"))
    finally:
        if not stream.closed:
            text.detach()  # the stream is the caller's to close
