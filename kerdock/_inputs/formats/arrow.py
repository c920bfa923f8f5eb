"""The matrix in a table of Parquet or Arrow: a column of vectors, or the columns of numbers."""

from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import doubts
from ..request import OPTIONS, Request, choose, columns_of, listing
from ..spool import spooled
from ..text import kind_of_field, vector_of
from ..tiles import EmptyMatrixError, Source, StreamSource
from .arrow_files import Part
from .common import library

_PAGE_BYTES = 3 << 20  # what Arrow holds for a column of Parquet: a dictionary and a page, unpacked
_READER_BYTES = 1 << 12  # and what it holds besides, however short the column is


def open_parquet(request: Request) -> Source:
    return open_table(request, [Part(Path(request.path), request.name, parquet=True)])


def open_arrow(request: Request) -> Source:
    return open_table(request, [Part(Path(request.path), request.name, parquet=False)])


class _Table:
    def __init__(self, request: Request, parts: list[Part]) -> None:
        self.name, self._types = request.name, library("pyarrow.types", "parquet", request.name)
        if not parts:
            raise EmptyMatrixError(f"{self.name} needs at least one row, but has only empty files")
        # An empty part may lack the types of its columns.
        self.parts = [part for part in parts if part.height] or parts[:1]
        self.first, self.height = self.parts[0], sum(part.height for part in parts)
        self.numbers = {
            column: dtype
            for column, kind in self.first.types.items()
            if (dtype := self._dtype_of(kind)) is not None
        }
        #: For each key, the way to its lists of numbers through any structs, and their type.
        self.vectors: dict[str, tuple[list[str], np.dtype[Any]]] = {}
        #: The columns that may hold vectors in a form that is not read.
        self.unread: list[str] = []
        for column, kind in self.first.types.items():
            self._find_vectors([column], kind)

    def _dtype_of(self, kind: Any) -> np.dtype[Any] | None:
        """None unless `kind` is a number."""
        if self._types.is_decimal(kind):
            return np.dtype(np.float64)
        if self._types.is_integer(kind) or self._types.is_floating(kind):
            return np.dtype({"halffloat": "float16", "float": "float32"}.get(str(kind), str(kind)))
        return np.dtype(bool) if self._types.is_boolean(kind) else None

    def _find_vectors(self, path: list[str], kind: Any) -> None:
        kind, depth = getattr(kind, "storage_type", kind), 0
        while _is_list(kind):
            kind, depth = kind.value_type, depth + 1
        if depth and (dtype := self._dtype_of(kind)) is not None:
            self.vectors[".".join(path)] = path, dtype
        elif self._types.is_struct(kind) and not depth:
            if sum(self._types.is_floating(field.type) for field in kind) > max(
                2, len(self.numbers)
            ):
                self.unread.append(path[0])
            for field in kind:
                self._find_vectors([*path, field.name], field.type)
        elif self._types.is_nested(kind) and any(t in str(kind) for t in ("float", "double")):
            self.unread.append(path[0])

    def look_at_text(self) -> None:
        """Find the vectors that are written in strings, or that bytes may hold."""
        kinds = ("string", "binary")
        columns = [
            column
            for column, kind in self.first.types.items()
            if any(each in str(getattr(kind, "value_type", kind)) for each in kinds)
            and not self._types.is_struct(kind)
        ]
        few = len(self.numbers) < 2 or all(each.kind != "f" for each in self.numbers.values())
        for column, array in zip(columns, self.first.first_cells(columns), strict=False):
            cells = [str(c) if isinstance(c, list) else c for c in array.drop_null().to_pylist()]
            longer_than_ids = bool(cells) and len(cells[0]) > 128
            written = cells and not self._types.is_nested(array.type) and isinstance(cells[0], str)
            if written and all(kind_of_field(cell.strip()) == "v" for cell in cells):
                self.vectors[column] = [column], np.dtype(np.float64)
            elif doubts.may_hide_vectors(cells, longer_than_ids or (few and not self.vectors)):
                self.unread.append(column)

    def require_one_schema(self, columns: list[str], every_name: bool) -> None:
        for part in self.parts:
            names = set(part.types).symmetric_difference(self.first.types) if every_name else set()
            odd = sorted(names - {*part.index, *self.first.index}) or [
                column
                for column in columns
                if len(part.schema.get_all_field_indices(column)) != 1
                or part.types[column] != self.first.types[column]
            ]
            if odd:
                raise ValueError(
                    f"{part.name} lacks a single column {odd[0]!r} of the same type as in "
                    f"{self.first.name}, so they are not read as one table; name one file"
                    if part is not self.first
                    else f"{part.name} has two columns named {odd[0]!r}"
                )

    def length(self, key: str) -> int:
        path, _ = self.vectors[key]
        if not self.height:
            return 0
        [cells] = self.first.first_cells(path[:1])
        for name in path[1:]:
            cells = _plain(cells).field(name)
        cell = _plain(cells)[0].as_py() or []
        while isinstance(cell, list) and cell and isinstance(cell[0], list):
            cell = cell[0]
        return len(_parsed(cell, self.name) if isinstance(cell, str) else cell)


def open_table(request: Request, parts: list[Part]) -> Source:
    if request.header_lines:
        raise ValueError(f"{request.name} is a table with named columns, and has no header lines")
    table, key = _Table(request, parts), request.key
    names = list(table.first.types)
    span = None if key is None else columns_of(key, names)
    if span and all(names[at] in table.numbers for at in span):
        columns = names[span.start : span.stop]
    elif key is None and request.label_columns is not None:
        columns = _number_columns(table, request.label_columns)
    elif (key := _vector_key(table, key)) is None:
        columns = _number_columns(table, 0)
        if table.height:
            _require_no_labels(table, columns)
    else:
        columns = table.vectors[key][0][:1]
        if table.vectors[key][1].kind in "iu":
            doubts.require_no_scale(key, names, table.name)
    table.require_one_schema(columns, every_name=request.key is None)
    source = _from_vectors(table, key) if key in table.vectors else _from_numbers(table, columns)
    if request.key is None and (left := sorted(set(names) - set(columns), key=names.index)):
        source.skipped = [listing("column", left)]
    return source


def _vector_key(table: _Table, key: str | None) -> str | None:
    """None if the table has no vectors. Lists of floats leave no doubt about other forms."""
    plain = [each for each, (path, _) in table.vectors.items() if len(path) == 1]
    if key is not None or not any(table.vectors[each][1].kind == "f" for each in plain):
        table.look_at_text()
        plain = [each for each in table.vectors if not each.endswith(".indices") or each == key]
    if key in table.vectors:
        return key
    if key is not None and len(inner := [v for v in plain if v.startswith(f"{key}.")]) == 1:
        return inner[0]
    if table.unread and key in (None, *table.unread):
        column = key or table.unread[0]
        option = f'key="{plain[0]}"' if plain else "label_columns=0"
        raise ValueError(
            f"the column {column!r} of {table.name} may hold vectors in a form that is not read "
            f"({table.first.types[column]}); save them as lists of numbers"
            + f", or pass {option} if the other numbers are the data{OPTIONS}"
            * bool(plain or table.numbers)
        )
    if key is None and not plain:
        return None
    shapes: dict[str, tuple[int, ...]] = {
        each: (table.height, table.length(each)) for each in plain
    }
    floats = [column for column, dtype in table.numbers.items() if dtype.kind == "f"]
    if key is not None:
        shapes |= dict.fromkeys(table.numbers, (table.height,))
    elif len(plain) == 1 and len(floats) >= max(2, shapes[plain[0]][1]):
        shapes[f"{floats[0]}:{floats[-1]}"] = table.height, len(floats)
    return choose(shapes, key, table.name)


def _number_columns(table: _Table, labels: int) -> list[str]:
    names = list(table.first.types)[labels:]
    columns = [name for name in names if name in table.numbers and name not in table.first.index]
    if not columns:
        raise ValueError(f"{table.name} has no column of numbers, and none of vectors")
    return columns


def _require_no_labels(table: _Table, columns: list[str]) -> None:
    table.require_one_schema(columns, every_name=True)
    [cells] = table.first.first_cells(columns[:1])
    first = _entries(cells, float, table, columns[0])[:, None]
    whole = np.array([table.numbers[column].kind in "iu" for column in columns])
    before = list(table.first.types).index(columns[0])
    if doubt := doubts.about_columns(first, whole, columns, before):
        raise ValueError(f"{table.name}: {doubt}{OPTIONS}")


def _is_list(kind: Any) -> bool:
    """Whether this type is any of Arrow's five kinds of list."""
    return "list" in str(kind).partition("<")[0]


def _plain(cells: Any) -> Any:
    return getattr(cells, "storage", cells)


def _parsed(cell: str, where: str) -> NDArray[Any]:
    try:
        return vector_of(cell.strip()).astype(float, casting="safe")
    except (ValueError, TypeError) as error:
        raise ValueError(f"{where} has a bad vector: {error}") from None


def _entries(array: Any, dtype: Any, table: _Table, column: str) -> NDArray[Any]:
    if array.null_count:
        raise ValueError(
            f"the column {column!r} of {table.name} has missing values; give them a value first"
        )
    return np.asarray(array.to_numpy(zero_copy_only=False), dtype)


def _from_vectors(table: _Table, key: str) -> Source:
    (path, dtype), n = table.vectors[key], table.length(key)
    where = f"the column {key!r} of {table.name}"
    if table.height and not n:
        raise ValueError(f"{where} has no vector in row 0")

    def require(lengths: Any, length: int, row: int) -> None:
        if (wrong := np.asarray(lengths) != length).any():
            raise ValueError(
                f"{where} has no single vector of length {n} in row {row + wrong.argmax()}"
            )

    def block(cells: Any, row: int) -> NDArray[Any]:
        for name in path[1:]:
            fields = dict(zip((each.name for each in cells.type), cells.flatten(), strict=True))
            if name == "values" and "indices" in fields and len(fields["indices"].drop_null()):
                raise ValueError(f"{where} has sparse vectors; save them as dense ones")
            cells = _plain(fields[name])
        if not _is_list(cells.type):
            rows = [_parsed(cell or "", where) for cell in cells.to_pylist()]
            require(list(map(len, rows)), n, row)
            return np.stack(rows)
        while True:  # a vector may be wrapped in lists of one item
            inner = cells.flatten()
            last = not _is_list(inner.type)
            require(cells.value_lengths().fill_null(0), n if last else 1, row)
            if last:
                return _entries(inner, dtype, table, key).reshape(-1, n)
            cells = inner

    def read(height: int) -> Iterator[NDArray[Any]]:
        row = 0
        for part in table.parts:
            # Arrow's decoder takes several times the memory of what it gives.
            for _, batch in part.batches([path[:1]], max(1, height // 4)):
                yield block(_plain(batch.column(path[0])), row)
                row += len(batch)

    return StreamSource((table.height, n), dtype, table.name, read)


def _from_numbers(table: _Table, columns: list[str]) -> Source:
    dtype, n = np.result_type(*{table.numbers[each] for each in columns}), len(columns)

    def entries(batch: Any, column: str) -> NDArray[Any]:
        return _entries(batch.column(column), dtype, table, column)

    def side_by_side(part: Part, height: int) -> Iterator[NDArray[Any]]:
        for _, batch in part.batches([columns], height):
            yield np.stack([entries(batch, column) for column in columns]).T

    def one_by_one(part: Part, height: int) -> Iterator[NDArray[Any]]:
        batches = part.batches([[column] for column in columns], height * n // 4 + 1, by_group=True)
        for _, group in groupby(batches, lambda pair: pair[0]):
            pieces = (entries(batch, batch.schema.names[0]) for _, batch in group)
            yield spooled(pieces, table.name).reshape(n, -1).T

    def read(height: int) -> Iterator[NDArray[Any]]:
        for part in table.parts:
            pages = min(_PAGE_BYTES, 3 * max(part.groups, default=0) * dtype.itemsize)
            fit = not part.groups or _READER_BYTES + pages <= 4 * height * dtype.itemsize
            yield from (side_by_side if fit else one_by_one)(part, height)

    return StreamSource((table.height, n), dtype, table.name, read)
