"""A table in files of Parquet or Arrow, as batches of a bounded size."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any

from ..doubts import LOOKAHEAD
from . import ipc
from .common import damage, library

_BUFFER_BYTES = 1 << 16  # for each column; without one, a whole row group is read at once


class Part:
    """One file. It is open only while it is read, since a table may have thousands."""

    def __init__(self, path: Path, name: str, parquet: bool) -> None:
        self._path, self.name, self._is_parquet = path, name, parquet
        self._library = library("pyarrow.parquet" if parquet else "pyarrow", "parquet", name)
        #: The rows in each row group of Parquet, for which Arrow holds a page of every column.
        self.groups: list[int] = []
        with self._opened() as file:
            if parquet:
                self.height, self.schema = file.metadata.num_rows, file.schema_arrow
                groups = map(file.metadata.row_group, range(file.num_row_groups))
                self.groups = [group.num_rows for group in groups]
                if self.height != sum(self.groups):
                    raise ValueError("its counts of rows do not add up")
            else:
                self.height, self.schema = file.height, file.schema
            self.types = {field.name: field.type for field in self.schema}
            index = (self.schema.pandas_metadata or {}).get("index_columns", [])
            self.index = [column for column in index if isinstance(column, str)]

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        with damage(self.name, "Parquet file" if self._is_parquet else "Arrow file"):
            if not self._is_parquet:
                yield ipc.File(self._library, str(self._path))
                return
            with self._library.ParquetFile(
                self._path,
                page_checksum_verification=True,
                buffer_size=_BUFFER_BYTES,
                pre_buffer=False,
            ) as file:
                yield file

    def batches(
        self, runs: list[list[str]], height: int, by_group: bool = False
    ) -> Iterator[tuple[int | None, Any]]:
        """Each run of columns in turn, from top to bottom of the file, or else of each row group.

        A batch comes after the number of its group.
        """
        groups: Sequence[int | None] = range(len(self.groups)) if by_group else [None]
        with self._opened() as file:
            for group, columns in product(groups, runs):
                left = self.height if group is None else self.groups[group]
                for batch in self._read(file, columns, height, group):
                    left -= len(batch)
                    if left < 0:
                        break
                    yield group, batch
                if left:
                    raise ValueError(f"it does not hold the {self.height} rows it claims")

    def _read(self, file: Any, columns: list[str], height: int, group: int | None) -> Iterator[Any]:
        if self._is_parquet:
            groups = None if group is None else [group]
            yield from file.iter_batches(height, groups, columns, use_threads=False)
            return
        for batch in file.batches():
            batch = batch.select(columns)
            batch.validate(full=True)  # Arrow trusts the offsets in a mapped file
            yield from (batch.slice(top, height) for top in range(0, len(batch), height))

    def first_cells(self, columns: list[str]) -> Iterator[Any]:
        """An array of the first few cells for each column, of which one at a time is unpacked."""
        if not (self.height and columns):
            return
        with self._opened() as file:
            if self._is_parquet:
                for column in columns:
                    yield next(self._read(file, [column], LOOKAHEAD, None)).column(column)
            else:
                yield from next(self._read(file, columns, LOOKAHEAD, None)).columns
