"""Parquet, as one file or a folder of them: a column of vectors, or the columns of numbers."""

import re
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..text import LOOKAHEAD, column_doubt
from ..tiles import Source, StreamSource
from .common import Request, choose, damage, library

_WHAT = "Parquet file"
_BUFFER_BYTES = 1 << 16  # for each column; without one, a whole row group is read at once


def parts_of(folder: Path) -> list[Path]:
    """In the order of their names, with part 10 after part 9. Writers hide their own files."""
    files = [
        file
        for file in folder.rglob("*.parquet")
        if file.is_file() and not any(part[0] in "._" for part in file.relative_to(folder).parts)
    ]
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda n: n[0].zfill(20), str(file)))


class _Table:
    def __init__(self, request: Request) -> None:
        self._parquet = library("pyarrow.parquet", "parquet", request.name)
        self.types = library("pyarrow.types", "parquet", request.name)
        path, name = Path(request.path), Path(request.name)
        parts = parts_of(path) if path.is_dir() else [path]
        self._names = {part: str(name / part.relative_to(path)) for part in parts}
        self._heights, self._schemas = {}, {}
        for part in parts:
            with self._opened(part) as file:
                self._heights[part], self._schemas[part] = file.metadata.num_rows, file.schema_arrow
                groups = map(file.metadata.row_group, range(file.num_row_groups))
                if self._heights[part] != sum(group.num_rows for group in groups):
                    raise ValueError("its counts of rows do not add up")
                index = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
                self.fields = {field.name: field.type for field in file.schema_arrow}
        self.height, self.index = sum(self._heights.values()), index

    @contextmanager
    def _opened(self, part: Path) -> Iterator[Any]:
        options = {"buffer_size": _BUFFER_BYTES, "pre_buffer": False}
        with (
            damage(self._names[part], _WHAT),
            self._parquet.ParquetFile(part, page_checksum_verification=True, **options) as file,
        ):
            yield file

    def require_everywhere(self, columns: list[str]) -> None:
        for part, schema in self._schemas.items():
            for column in columns:
                if (
                    schema.names.count(column) != 1
                    or schema.field(column).type != self.fields[column]
                ):
                    raise ValueError(
                        f"{self._names[part]} lacks a single column {column!r} of type "
                        f"{self.fields[column]}, as the last part has"
                    )

    def batches(self, columns: list[str], height: int) -> Iterator[Any]:
        for part, left in self._heights.items():
            with self._opened(part) as file:
                for batch in file.iter_batches(height, columns=columns, use_threads=False):
                    left -= len(batch)
                    if left < 0:
                        break
                    yield batch
                if left:
                    raise ValueError(f"it does not hold the {self._heights[part]} rows it claims")

    def first_rows(self, columns: list[str]) -> Any:
        with closing(self.batches(columns, LOOKAHEAD)) as batches:  # type: ignore[type-var]
            return next(batches, None)

    def dtype_of(self, kind: Any) -> np.dtype[Any] | None:
        """None unless `kind` is a number."""
        if self.types.is_decimal(kind):
            return np.dtype(np.float64)
        if self.types.is_integer(kind) or self.types.is_floating(kind):
            return np.dtype({"halffloat": "float16", "float": "float32"}.get(str(kind), str(kind)))
        return np.dtype(bool) if self.types.is_boolean(kind) else None

    def entry_dtype(self, kind: Any) -> np.dtype[Any] | None:
        """None unless `kind` is a vector of numbers."""
        tests = self.types.is_list, self.types.is_large_list, self.types.is_fixed_size_list
        kind = getattr(kind, "storage_type", kind)
        return self.dtype_of(kind.value_type) if any(test(kind) for test in tests) else None


def open_parquet(request: Request) -> Source:
    table, name, key = _Table(request), request.name, request.key
    if request.header_lines:
        raise ValueError(f"{name} is a Parquet table, which has no header lines")
    vectors = [
        column for column, kind in table.fields.items() if table.entry_dtype(kind) is not None
    ]
    numbers = [column for column, kind in table.fields.items() if table.dtype_of(kind) is not None]
    if key is not None and key in numbers:
        return _from_numbers(table, [key], name)
    if key is not None or (vectors and request.label_columns is None):
        if key is None or key not in vectors:
            shapes = {column: (table.height, _length(table, column)) for column in vectors}
            others = {column: (table.height,) for column in numbers if key is not None}
            key = choose(shapes | others, key, name)
        source, columns = _from_vectors(table, key, name), [key]
    else:
        columns = _data_columns(table, request.label_columns, name)
        source = _from_numbers(table, columns, name)
    left = [repr(column) for column in table.fields if column not in columns]
    if left and request.key is None:
        more = f" and {len(left) - LOOKAHEAD} more" * (len(left) > LOOKAHEAD)
        source.skipped = [f"the column{'s' * (len(left) > 1)} {', '.join(left[:LOOKAHEAD])}{more}"]
    return source


def _data_columns(table: _Table, labels: int | None, name: str) -> list[str]:
    """As in text, what is no number is skipped, and a first column that may be labels refused."""
    names = list(table.fields)
    dtypes = {
        column: dtype
        for column in names[labels:]
        if column not in table.index and (dtype := table.dtype_of(table.fields[column])) is not None
    }
    if not dtypes:
        raise ValueError(f"{name} has no column of numbers, and none of vectors")
    first = next(iter(dtypes))
    if labels is None and len(dtypes) > 1 and dtypes[first].kind in "iu":
        batch = table.first_rows([first])
        start = [] if batch is None else batch.column(first).drop_null().to_pylist()
        decimals = any(dtype.kind == "f" for dtype in dtypes.values())
        if doubt := column_doubt(start, first, decimals, names.index(first)):
            raise ValueError(f"{name}: {doubt}")
    return list(dtypes)


def _length(table: _Table, column: str) -> int:
    batch = table.first_rows([column])
    return 0 if batch is None else len(batch.column(column)[0].as_py() or ())


def _entries(array: Any, dtype: Any, where: str) -> NDArray[Any]:
    if array.null_count:
        raise ValueError(f"{where} has missing values; give them a value first")
    return np.asarray(array.to_numpy(zero_copy_only=False), dtype)


def _from_vectors(table: _Table, column: str, name: str) -> Source:
    table.require_everywhere([column])
    n, dtype = _length(table, column), np.dtype(table.entry_dtype(table.fields[column]))
    where = f"the column {column!r} of {name}"
    if table.height and not n:
        raise ValueError(f"{where} has no vector in row 0")

    def read(height: int) -> Iterator[NDArray[Any]]:
        row = 0
        # Arrow's decoder takes several times the memory of what it gives.
        for batch in table.batches([column], max(1, height // 4)):
            cells = batch.column(column)
            cells = getattr(cells, "storage", cells)
            wrong = cells.value_lengths().fill_null(0).to_numpy() != n
            if wrong.any():
                raise ValueError(
                    f"{where} has no vector of length {n} in row {row + wrong.argmax()}"
                )
            yield _entries(cells.flatten(), dtype, where).reshape(-1, n)
            row += len(batch)

    return StreamSource((table.height, n), dtype, name, read)


def _from_numbers(table: _Table, columns: list[str], name: str) -> Source:
    table.require_everywhere(columns)
    dtype = np.result_type(*{np.dtype(table.dtype_of(table.fields[each])) for each in columns})

    def read(height: int) -> Iterator[NDArray[Any]]:
        for batch in table.batches(columns, height):
            block = np.empty((len(batch), len(columns)), dtype, order="F")
            for at, column in enumerate(columns):
                where = f"the column {column!r} of {name}"
                block[:, at] = _entries(batch.column(column), dtype, where)
            yield block

    return StreamSource((table.height, len(columns)), dtype, name, read)
