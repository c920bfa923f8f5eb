"""The tasks of a sharded build, and how they find what an earlier run has finished.

A tag here is a digest of all that went into its files but the rows, followed by random digits.
The digest lets a later run find the files, and compare the rows in them with its own. The random
digits keep a worker that was given up for lost and its replacement out of each other's files.
Finished files get a receipt, which holds their record until the manifest does.
"""

import hashlib
import json
import secrets
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import __version__
from .._inputs import Source, as_source
from .._machine import default_floats, system
from .._numbers import as_numbers, checks, streams
from .._offline import Options, Resources, ShardWriter, as_bytes, design_for, write_design
from .._store import Record, StoreError, loading, manifests, replace_file, verifying

DIGEST = 24  # hexadecimal digits, of the 32 in a tag


class Finished:
    """The designs and shards in a folder: those in its manifest, and those with only a receipt."""

    def __init__(self, folder: Path) -> None:
        records = []
        with suppress(StoreError):
            manifest = manifests.read(folder)
            records = [manifest["design"], *manifest["shards"]]
        published = {record["tag"] for record in records}
        for receipt in sorted(folder.glob("kerdock-*-receipt.json")):
            with suppress(ValueError, TypeError, KeyError):  # a damaged one only costs its shard
                record = json.loads(receipt.read_bytes())
                if record["tag"] == receipt.name.split("-")[1] and record["tag"] not in published:
                    records.append(record)
        self._folder, self._unpublished = folder, {record["tag"] for record in records} - published
        self._by_digest: dict[str, list[Record]] = {}
        for record in records:
            self._by_digest.setdefault(record["tag"][:DIGEST], []).append(record)

    def with_digest(self, digest: str) -> list[Record]:
        return self._by_digest.get(digest, [])

    def heights(self) -> list[int]:
        """The number of rows in each shard. A block that was written twice counts once."""
        return [records[0]["m"] for records in self._by_digest.values() if "m" in records[0]]

    def delete_unpublished(self) -> None:
        for tag in self._unpublished:
            for file in self._folder.glob(f"kerdock-{tag}-*"):
                system.remove(file)


@dataclass(frozen=True)
class Job:
    """What all the tasks of a build share. `fit`, `kept` and `write` run on workers."""

    folder: Path
    options: Options
    workers: int
    finished: Finished
    in_child: Callable[..., Any]

    def earlier_designs(self) -> list[Record]:
        """The undamaged designs that earlier runs have made with these options."""
        sound = []
        for record in self.finished.with_digest(self._design_digest()):
            with suppress(StoreError):
                design = loading.load_design(self.folder, record)
                verifying.verify_design(self.folder, record, design)
                sound.append(record)
        return sound

    def _design_digest(self) -> str:
        options = self.options
        key = streams.stream_key(options.seed, "design")
        facts = (__version__, options.geometry, options.default_bases, options.rank, key)
        return _digest(facts, [] if options.queries is None else [options.queries])

    @default_floats()
    def fit(self, runs: list[Any], bias: Any, m: int) -> Record:
        rows = np.concatenate([as_numbers(run, "A") for run in runs])
        bias = None if bias is None else checks.wide_bias(bias)
        design = design_for(self.options, rows, rows.dtype.name, m, bias=bias)
        tag = self._new_tag(self._design_digest())
        return self._finish(write_design(self.folder, tag, design, self.options))

    @default_floats()
    def kept(self, design: Record, first: int, rows: Any, bias: Any) -> Record | None:
        """A finished shard that holds this very block, undamaged."""
        source = as_source(rows)
        for record in self.finished.with_digest(_shard_digest(design, first, source, bias)):
            with suppress(StoreError):
                shard = loading.load_shard(self.folder, manifests.geometry_of(design), record)
                if _holds(shard.rows, source, self.options.memory):
                    self.in_child(_verify_shard, self.folder, design, record)
                    return record
        return None

    @default_floats()
    def write(self, design: Record, first: int, rows: Any, bias: Any) -> Record:
        if record := self.kept(design, first, rows, bias):
            return record
        source = as_source(rows)
        tag = self._new_tag(_shard_digest(design, first, source, bias))
        if bias is not None:
            bias = checks.wide_bias(bias)
            checks.require_finite(bias, f"bias[{first}:]")
        loaded = loading.load_design(self.folder, design)
        resources = Resources(checks.thread_count(self.workers), self.options.memory, False)
        with ShardWriter(source, resources, self.folder, tag, first) as writer:
            writer.place_rows(loaded.geometry)
            if first == 0:
                writer.test_orthonormal(self.options)
            writer.sketch(loaded, bias)
            return self._finish(writer.seal(self.folder))

    def _new_tag(self, digest: str) -> str:
        if not self.folder.is_dir():
            raise FileNotFoundError(
                f"a worker cannot see {self.folder}; all must share the client's file system"
            )
        return digest + secrets.token_hex(4)

    def _finish(self, record: Record) -> Record:
        receipt = self.folder / f"kerdock-{record['tag']}-receipt.json"
        replace_file(receipt, json.dumps(record).encode(), record["tag"])
        return record


def _digest(facts: object, arrays: Iterable[Any] = ()) -> str:
    state = hashlib.sha256(repr(facts).encode())
    for array in arrays:
        state.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return state.hexdigest()[:DIGEST]


def _shard_digest(design: Record, first: int, source: Source, bias: Any) -> str:
    facts = (design["tag"], first, source.shape, source.kind)
    return _digest(facts, [] if bias is None else [checks.wide_bias(bias)])


def _holds(stored: NDArray[Any], source: Source, memory: int) -> bool:
    for row, column, tile in source.tiles(memory):
        height, width = tile.shape
        part = stored[row : row + height, column : column + width]
        if not np.array_equal(as_bytes(part), as_bytes(tile)):
            return False
    return True


@default_floats()
def _verify_shard(folder: Path, design: Record, record: Record) -> None:
    shard = loading.load_shard(folder, manifests.geometry_of(design), record)
    verifying.verify_files(folder, record, shard.arrays)
