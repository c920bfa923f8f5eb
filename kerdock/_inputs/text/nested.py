"""JSON: a list of rows, or records with a field of vectors, in a list or one to a line.

Items are decoded one at a time, so a file of any length takes little memory.
"""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import reduce
from operator import getitem
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..doubts import LOOKAHEAD, may_hide_vectors, require_no_scale
from ..request import OPTIONS, Request, Shape, choose, listing
from .fields import Numbers, entries_of, kind_of_field, quote, require_width
from .lines import LineError, Text, note

# What no row of a table starts with. A flat list on one line is a row.
_START = re.compile(
    r'\s*(\[\s*\[\s*([-+.(\[\]\d]|"[^"]*"\s*[,\]]|NaN|Inf|null|true|false)|(\[\s*)?\{\s*"[^\n]*":)'
)
_BLANKS = re.compile(r"\s*")
_LIST = re.compile(r"\[[^\[\]{}]*\]")
_LONGEST_TOKEN = 16  # a fault so near the end of the buffer may be only a word cut in two
_CUT = json.dumps("\0")  # stands for a list that has been cut out
_decode = json.JSONDecoder().raw_decode


def starts(text: Text) -> bool:
    while not text.buffer[text.at : text.at + 4096].strip(" \t\n[{") and text.more():
        pass
    return bool(_START.match(text.buffer, text.at, text.at + 4096))


def rows(text: Text, request: Request, skipped: list[str]) -> Iterator[NDArray[Any]]:
    """Blocks of rows. What is left out is noted in `skipped`."""
    width, count, tried = 0, 0, ""
    for line, key, value in _values(text, request, skipped):
        try:
            row = vector_of(value)
        except ValueError as error:
            raise LineError(line, f"in row {count}, {error}") from None
        require_width(width := width or len(row), request.max_columns, line)
        if len(row) != width or not width:
            others = f", but the rows before have {width}" * bool(width)
            raise LineError(line, f"row {count} has {len(row)} numbers{others}")
        yield row[None]
        count += 1
        while key is not None and row.dtype == float and text.buffer is not tried:
            tried = text.buffer
            try:
                block = _at_once(text, key, width, request.key is None)
            except (ValueError, LookupError, TypeError, RecursionError):
                break
            yield block
            count += len(block)
            if not text.buffer.endswith("\n"):  # a whole line must not wait for the next
                text.more()


def _at_once(text: Text, key: str, width: int, alone: bool) -> NDArray[Any]:
    """Use up the next rows or records in the buffer, if none needs a closer look. Otherwise raise.

    NumPy reads their lists, faster than `json` would, and `json` reads what remains of the records.
    """
    ends = ("}\n{", "}, {", "},{") if key else ("], [", "],[", "],\n", "]\n[")
    end = next((at for each in ends if (at := text.buffer.rfind(each, text.at)) > 0), text.at - 1)
    block, path = text.buffer[text.at : end + 1], key.split(".")
    name = f'"{path[-1]}":' * bool(key)
    first, *rest = block.split(name + " " * (bool(key) and f"{name} [" in block) + "[")
    lists, _, gaps = zip(*(part.partition("]") for part in rest), strict=True)
    remains = f"{name}{_CUT}".join([first, *gaps]).lstrip(", \n")
    if alone and re.search(r'":\s*"?\[[^\]]*\d', remains):
        raise ValueError("another field may hold vectors")
    records = json.loads("[" + re.sub(r'(?<=[}"])\n(?=[{"])', ",", remains) + "]")
    if [reduce(getitem, path if key else (), each) for each in records] != ["\0"] * len(lists):
        raise ValueError("a list is not the row of its record")
    lists = tuple(each.replace("\n", " ").strip() for each in lists)
    found = np.loadtxt(lists, comments=None, delimiter=",", ndmin=2) if all(lists) else np.empty(0)
    if found.shape != (len(lists), width) or not np.isfinite(found).all():
        raise ValueError("a list is no row")
    text.take(len(block))
    return found


def vector_of(value: Any) -> NDArray[Any]:
    """The numbers of a list, or of a list that is written in a string."""
    if isinstance(value, str):
        return Numbers()(entries_of(value), 1)
    if not isinstance(value, list):
        value = [value]
    if set(map(type, value)) <= {float, int, bool}:
        with suppress(OverflowError):
            if np.isfinite(row := np.array(value, float)).all():
                return row
    return Numbers()([each if isinstance(each, str) else json.dumps(each) for each in value], 1)


def _peek(text: Text) -> str:
    """The next character that is not blank."""
    while True:
        text.take(_BLANKS.match(text.buffer, text.at).end() - text.at)  # type: ignore[union-attr]
        if text.at < len(text.buffer) or not text.more():
            return text.buffer[text.at : text.at + 1]


def _value(text: Text, request: Request) -> Any:
    while True:
        try:
            value, end = _decode(text.buffer, text.at)
        except json.JSONDecodeError as error:
            # Python and NumPy print rows that are not quite JSON, such as [1. 2.] and [(1+2j)].
            if printed := _LIST.match(text.buffer, text.at):
                value, end = printed[0], printed.end()
            else:
                number = text.number + text.buffer.count("\n", text.at, error.pos)
                open_list = text.buffer[text.at] == "[" and text.buffer.find("]", text.at) < 0
                at_end = error.pos + _LONGEST_TOKEN > len(text.buffer) or "Unterm" in error.msg
                if request.key is None:  # the list that the buffer ends in may be too long already
                    start = max(text.at, *map(text.buffer.rfind, '[]"'))
                    require_width(text.buffer.count(",", start), request.max_columns, number)
                if (open_list or at_end) and text.more():
                    continue
                raise LineError(number, f"damaged or truncated JSON: {error.msg}") from None
        except (RecursionError, ValueError) as error:
            raise LineError(text.number, f"damaged JSON: {error}") from None
        text.take(end - text.at)
        return value


def _items(text: Text, request: Request, skipped: list[str]) -> Iterator[tuple[int, Any]]:
    """The line and the value of each record or row, whether or not they stand in a list."""
    inside = False
    while mark := _peek(text):
        if mark == "," or mark == ("]" if inside else "["):
            inside ^= mark != ","
            text.take(1)
        elif mark == "#":
            note(skipped, "comments", text.number)
            text.take(len(next(text.ahead())))
        elif mark in "[{":
            yield text.number, _value(text, request)
        else:
            found = quote(text.buffer[text.at : text.at + 41].partition("\n")[0])
            raise LineError(text.number, f"{found} stands where a row or a record of JSON should")
    if inside:
        raise LineError(text.number - 1, "damaged or truncated JSON: its list is not closed")


def _fields(value: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Nested names are joined by dots. Each item of a list of rows or records gives its own."""
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _fields(inner, f"{path}.{name}" if path else name)
    elif isinstance(value, list) and value and isinstance(value[0], list | dict):
        for inner in value:
            yield from _fields(inner, path)
    else:
        yield path, value


def _is_vector(value: Any) -> bool:
    if isinstance(value, str):
        return value[:1] == "[" and kind_of_field(value) == "v"
    return isinstance(value, list) and any(
        kind_of_field(each) == "d" if isinstance(each, str) else type(each) in (float, int)
        for each in value[:LOOKAHEAD]
    )


def _values(
    text: Text, request: Request, skipped: list[str]
) -> Iterator[tuple[int, str | None, Any]]:
    """The line, the key and the value of each row. The key is None within a whole matrix."""
    key, batch = request.key, None
    for count, (number, item) in enumerate(_items(text, request, skipped)):
        fields: dict[str, list[Any]] = {}
        for path, value in _fields(item):
            fields.setdefault(path, []).append(value)
        vectors = [path for path, values in fields.items() if path == "" or _is_vector(values[0])]
        if not count:
            key = _choose(fields, vectors, request)
            if "." not in str(fields[key][0]):
                require_no_scale(key, fields, request.name)
            if request.key is None and (left := [path for path in fields if path != key]):
                skipped.append(listing("field", left))
        if key not in fields:
            raise LineError(number, f"the record has no field {key!r}" if key else "no row")
        if request.key is None and (others := [path for path in vectors if path != key]):
            raise LineError(
                number, f'two fields hold vectors; pass key="{key}" or key="{others[0]}"{OPTIONS}'
            )
        # One document may hold a whole matrix. Of many records, each must be one row.
        if len(fields[key]) > 1 and (count or not key or len(fields[key]) != _count(item, key)):
            batch = number
        if batch is not None:
            raise LineError(batch, "a record holds several vectors, and must be one row")
        batch = number if len(fields[key]) > 1 else None
        for value in fields[key]:
            yield number, None if batch else key, value


def _count(value: Any, key: str) -> int:
    """How many rows the first list on the way to `key` has, so that none may be without it."""
    while isinstance(value, dict):
        name = max((each for each in value if f"{key}.".startswith(f"{each}.")), key=len)
        value, key = value[name], key[len(name) + 1 :]
    return len(value)


def _choose(fields: dict[str, list[Any]], vectors: list[str], request: Request) -> str:
    if vectors == [""]:
        request.require_no_key()
    if request.key is not None and request.key in fields:
        return request.key
    if not vectors:
        raise ValueError(
            f"{request.name} is JSON with no list of numbers among {listing('field', [*fields])}"
        )
    whole = all(type(entry) is int for path in vectors for entry in fields[path][0])
    for path, (value, *_) in fields.items():
        if whole and isinstance(value, str) and len(value) > 64 and may_hide_vectors([value], True):
            raise ValueError(
                f"the field {path!r} of {request.name} may hold vectors in a form that is not "
                f'read; write them as lists, or pass key="{vectors[0]}" to read that{OPTIONS}'
            )
    shapes: dict[str, Shape] = {}
    for path in vectors:
        first = fields[path][0]
        shapes[path] = (len(entries_of(first) if isinstance(first, str) else first),)
    return choose(shapes, request.key, request.name)
