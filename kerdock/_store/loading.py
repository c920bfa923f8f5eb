"""Opens and verifies a store. Opening checks names, sizes and trailers, and reads no bulk data."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._machine import system
from .._numbers import KINDS
from . import manifests, origins
from .arrayfile import PAGE, map_array, opened
from .checksums import checksum
from .contents import Contents, Shard, Summary
from .design import Design, Geometry, Layout
from .manifests import Record, StoreError, file_name

Arrays = dict[str, NDArray[Any]]

SCATTERED = ("table", "bits", "screen", "rows")  # mapped a second time, without read-ahead
SPARE_MAPS = 4096  # for the design, and for the libraries, threads and heap of a large program


def require_mappable(shards: Sequence[Collection[str]]) -> None:
    """Refuse to write a store that a process could not map. Each shard is given by its roles."""
    needed = sum(1 + (role in SCATTERED) for roles in shards for role in roles)
    limit = system.map_limit()
    if limit is not None and needed > (allowed := max(limit - SPARE_MAPS, limit // 2)):
        raise ValueError(
            f"a store of {len(shards)} shards takes {needed} memory maps to open, and a process "
            f"can spare {allowed}; build it in fewer and taller shards, or raise vm.max_map_count"
        )


def _map_files(folder: Path, record: Record, layout: Layout) -> tuple[Arrays, Arrays]:
    arrays, scattered = {}, {}
    for role, (shape, dtype) in layout.items():
        path = folder / file_name(record["tag"], role)
        with opened(path, shape, dtype, record["checksums"][role]) as (descriptor, offset):
            arrays[role] = map_array(descriptor, offset, shape, dtype)
            if role in SCATTERED:
                scattered[role] = map_array(descriptor, offset, shape, dtype, scattered=True)
    return arrays, scattered


def load_design(folder: Path, record: Record) -> Design:
    geometry = manifests.geometry_of(record)
    arrays, _ = _map_files(folder, record, geometry.layout())
    return Design(geometry, arrays, **{key: record[key] for key in Design.NUMBERS if key in record})


def load_shard(folder: Path, geometry: Geometry, record: Record) -> Shard:
    arrays, scattered = _map_files(folder, record, manifests.layout_of(geometry, record))
    origin = None
    if record["origin"]:
        origin = origins.find(record, geometry.columns, folder)
        place = (origin.descriptor, record["origin"]["offset"], (record["m"], geometry.columns))
        arrays["rows"] = map_array(*place, KINDS[record["kind"]])
        scattered["rows"] = map_array(*place, KINDS[record["kind"]], scattered=True)
    summary = Summary(**{key: record[key] for key in Summary.__annotations__})
    return Shard(record["kind"], arrays, summary, scattered, origin)


def load_view(folder: Path, manifest: Record) -> Contents:
    """The shards that this manifest lists, which may be fewer than the store now has."""
    design = load_design(folder, manifest["design"])
    shards = tuple(load_shard(folder, design.geometry, record) for record in manifest["shards"])
    return Contents(design, shards, folder, manifest)


def load(folder: Path) -> Contents:
    manifest = manifests.read(folder)
    while True:
        try:
            return load_view(folder, manifest)
        except StoreError:
            # An overwrite may have removed these files since the manifest was read.
            stale, manifest = manifest, manifests.read(folder)
            if manifest == stale:
                raise


def _extends(manifest: Record, older: Record) -> bool:
    shards = manifest["shards"][: len(older["shards"])]
    return bool((manifest["design"], shards) == (older["design"], older["shards"]))


def load_again(folder: Path, manifest: Record) -> Contents:
    """The very rows that were open before, though others may have been appended since."""
    if not _extends(manifests.read(folder), manifest):
        raise StoreError(f"the store at {folder} has been replaced since it was opened")
    return load_view(folder, manifest)


def table_of(contents: Contents) -> NDArray[Any]:
    tables = [shard.arrays["table"] for shard in contents.shards]
    if len(tables) > 1:
        if contents.design.geometry.dtype == "int4":
            codes = np.hstack(
                [
                    np.dstack([table & 15, table >> 4]).reshape(len(table), -1)[:, : shard.m]
                    for table, shard in zip(tables, contents.shards, strict=True)
                ]
            )
            codes = np.pad(codes, ((0, 0), (0, codes.shape[1] % 2)))
            tables = [codes[:, ::2] | codes[:, 1::2] << 4]
        table = np.hstack(tables)
        table.flags.writeable = False
        return table
    if contents.path is None or contents.manifest is None:
        table = tables[0].view()
        table.flags.writeable = False  # an unpickled array is writable
        return table
    # The file may have been replaced by now, so this describes the map that is already there.
    mapped = tables[0].view(np.memmap)
    mapped.filename = str(contents.path / file_name(contents.manifest["shards"][0]["tag"], "table"))
    mapped.offset, mapped.mode = mapped.ctypes.data % PAGE or PAGE, "r"
    return mapped


def verify_files(folder: Path, record: Record, arrays: Arrays) -> None:
    for role, expected in record["checksums"].items():
        if checksum(arrays[role]) != expected:
            path = folder / file_name(record["tag"], role)
            raise StoreError(f"{path} is damaged: its data does not match its checksum")


def verify_design(folder: Path, record: Record, design: Design) -> None:
    """The design is small, and one wrong bit in it would spoil every estimate."""
    verify_files(folder, record, design.arrays)
    for role in design.faults():
        raise StoreError(f"{folder / file_name(record['tag'], role)} holds impossible values")


def verify(contents: Contents) -> None:
    folder, manifest = contents.path, contents.manifest
    origins.require_unchanged(contents.shards[0].origin)
    if folder is None or manifest is None:
        return
    if _extends(manifests.read(folder), manifest):
        contents = load_view(folder, manifest)  # a file may have been cut or replaced since
    verify_design(folder, manifest["design"], contents.design)
    for record, shard in zip(manifest["shards"], contents.shards, strict=True):
        verify_files(folder, record, shard.arrays)
        if shard.origin and checksum(shard.rows) != record["origin"]["checksum"]:
            raise origins.changed(shard.origin.path)
