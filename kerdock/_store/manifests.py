"""The manifest of a store, which is untrusted input. docs/store-format.md specifies it."""

import errno
import json
import math
import os
import re
import stat
import zlib
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any

from .._machine import default_floats, system
from .._numbers import KINDS
from .design import (
    BIAS_ROLES,
    LEVELS,
    MAX_COLUMNS,
    MAX_ROWS,
    METRIC_ROLES,
    METRICS,
    TABLE_BITS,
    Geometry,
    Layout,
    kerdock_dimension,
)

Record = dict[str, Any]
Rule = Callable[[Any], bool]

VERSION = 3
MANIFEST = "manifest.json"
MAX_BYTES = 2**26
TAG = "[0-9a-f]{4,32}"
# These say that a name leads to no file. Any other error is about the process or the disk, and it
# stays an OSError, so that nobody takes a sound store for a missing or damaged one.
ABSENT = {errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG, errno.ENXIO, errno.ESTALE}


class StoreError(Exception):
    """A store is missing, damaged, or of a format that this version does not know."""

    __module__ = "kerdock"


def file_name(tag: str, role: str) -> str:
    return f"kerdock-{tag}-{role}.npy"


def file_names(manifest: Record) -> set[str]:
    records = filter(None, [manifest["design"], *manifest["shards"], manifest.get("removed")])
    return {file_name(record["tag"], role) for record in records for role in record["checksums"]}


def span_of(shard: Record) -> int:
    """The number of its indices, with or without a row."""
    return int(shard["m"] + shard.get("dropped", 0))


def geometry_of(design: Record) -> Geometry:
    return Geometry(**{key: design[key] for key in Geometry.__annotations__ if key in design})


_possible_layout = lru_cache(64)(Geometry.possible_layout)  # many shards have the same


def layout_of(geometry: Geometry, shard: Record) -> Layout:
    row_dtype = None if shard["origin"] else KINDS[shard["kind"]]
    layout = _possible_layout(geometry, shard["m"], row_dtype)
    return {role: layout[role] for role in layout if role in shard["checksums"]}


def _has_its_files(geometry: Geometry, shard: Record) -> bool:
    roles = shard["checksums"].keys()
    by_row = roles & {*BIAS_ROLES, "rounded_bias", "inverse_norm", "bits"}
    return bool(
        roles == layout_of(geometry, shard).keys()
        and roles >= {"table", "radius"}
        and ("rows" in roles or shard["origin"])
        and len(roles & {"low", "quads"}) == (geometry.rank > 0)
        and ("bias" in roles or not roles & {"imaginary_bias", "rounded_bias"})
        and not roles >= {"bias", "excess"}
        and (geometry.metric == "dot" or by_row == METRIC_ROLES[geometry.metric])
        and ("ids" in roles) == ("dropped" in shard)
    )


def open_regular(path: Path | str) -> int:
    """A descriptor to read from. A pipe or a device in a file's place must not block us."""
    descriptor = system.open_to_read(path)
    if not stat.S_ISREG(os.fstat(descriptor).st_mode):
        os.close(descriptor)
        raise StoreError(f"{path} is not a regular file")
    return descriptor


def _checksum(manifest: Record) -> int:
    body = {key: value for key, value in manifest.items() if key != "checksum"}
    return zlib.crc32(json.dumps(body, sort_keys=True, separators=(",", ":")).encode())


@default_floats()
def compose(design: Record, shards: list[Record], removed: Record | None = None) -> Record:
    manifest = {"format": "kerdock", "version": VERSION, "design": design, "shards": shards}
    if removed:
        manifest["removed"] = removed
    return {**manifest, "checksum": _checksum(manifest)}


@default_floats()
def encode(manifest: Record) -> bytes:
    text = json.dumps(manifest, allow_nan=False).replace('{"tag"', '\n{"tag"')  # `indent` is slow
    if len(text) >= MAX_BYTES:
        count = len(manifest["shards"])
        raise ValueError(f"a store cannot list {count} shards; use fewer and larger ones")
    return text.encode() + b"\n"


def _integer(least: int, most: int) -> Rule:
    return lambda value: type(value) is int and least <= value <= most


def _number(least: float = -math.inf, most: float = math.inf) -> Rule:
    return lambda value: type(value) is float and math.isfinite(value) and least <= value <= most


def _tail(value: Any) -> bool:
    return type(value) is list and len(value) == LEVELS and all(map(_number(0), value))


def _text(pattern: str) -> Rule:
    return lambda value: type(value) is str and re.fullmatch(pattern, value) is not None


_CHECKSUM = _integer(0, 2**32 - 1)
_FILES: dict[str, Rule] = {
    "tag": _text(TAG),
    "checksums": lambda value: type(value) is dict and all(map(_CHECKSUM, value.values())),
}
_DESIGN: dict[str, Rule] = {
    **_FILES,
    "n": _integer(1, MAX_COLUMNS),
    "basis_count": _integer(1, MAX_COLUMNS // 2 + 1),
    "dtype": _text("|".join(TABLE_BITS)),
    "rotated": lambda value: type(value) is bool,
    "rank": _integer(0, MAX_COLUMNS),
    "step": _number(1e-3, 1),
    "sample_queries": _integer(0, 2**63),
    "complex": lambda value: type(value) is bool,
    "rounds": _integer(2, 8),
    "uniform": lambda value: type(value) is bool,
    "metric": _text("|".join(METRICS)),
    "first_look": _integer(0, MAX_COLUMNS),
    "cosine": _number(0, 0.9),
    "profile": lambda value: value is None or type(value) is dict,
    "seed": lambda value: type(value) is int and value >= 0,
    "default_bases": lambda value: type(value) is bool,
    "default_rank": lambda value: type(value) is bool,
    "rotate": lambda value: type(value) is bool or value in ("fast", "uniform"),
    "fitted_shards": _integer(1, MAX_ROWS),
}
_PROFILE: dict[str, Rule] = {
    "above": _tail,
    "below": _tail,
    "spread": _number(0),
    "radius": _number(0),
    "rest_share": _number(0, 1),
    "guessed": lambda value: type(value) is bool,
}
_SHARD: dict[str, Rule] = {
    **_FILES,
    "m": _integer(1, MAX_ROWS),
    "kind": _text("|".join(KINDS)),
    "unit": _number(5e-324),
    "max_norm": _number(0),
    "mean_norm": _number(0),
    "mean_bias": _number(),
    "peak_bias": _number(0),
    "row_norm": _number(0),
    "defect": _number(0, 1),
    "origin": lambda value: value is None or type(value) is dict,
    "dropped": _integer(1, MAX_ROWS),
}
# Version 1 has none of these, so its records are those of later versions as they stand.
_OPTIONAL = {"complex", "rounds", "first_look", "cosine", "dropped"}
_OPTIONAL |= {"seed", "default_bases", "default_rank"}
_OPTIONAL |= {"uniform", "rotate", "profile", "fitted_shards", "metric"}  # from version 3 on
_REMOVED: dict[str, Rule] = {**_FILES, "count": _integer(1, MAX_ROWS)}
_PATH = _text("[^\0\ud800-\udc7f\udd00-\udfff]{1,4096}")  # what a file system can encode
_ORIGIN: dict[str, Rule] = {
    "path": _PATH,
    "relative_path": _PATH,
    "offset": _integer(0, 2**62),
    "size": _integer(1, 2**62),
    "modified": _integer(-(2**63), 2**63 - 1),
    "checksum": _CHECKSUM,
    "sample_checksum": _CHECKSUM,
}


def _require(record: Any, rules: dict[str, Rule], where: str) -> None:
    if type(record) is not dict or not rules.keys() - _OPTIONAL <= record.keys() <= rules.keys():
        raise ValueError(f"{where} does not have exactly the fields {', '.join(rules)}")
    for key, value in record.items():
        if not rules[key](value):
            raise ValueError(f"{where} has an impossible {key}")


def validate(manifest: Record, known: Record | None = None) -> None:
    """Raise ValueError unless it lists a possible store. What it shares with `known` is sound."""
    design: Any = manifest.get("design")
    shards = manifest.get("shards")
    if type(shards) is not list:
        raise ValueError("it has no list of shards")
    sound = known["shards"] if known and known["design"] is design else []
    _require(design, _DESIGN, "the design")
    if design.get("profile") is not None:
        _require(design["profile"], _PROFILE, "the design's profile")
    geometry = geometry_of(design)
    if geometry.basis_count > kerdock_dimension(geometry.n) // 2 + 1 or geometry.rank > geometry.n:
        raise ValueError("the design has too many bases or directions")
    if geometry.uniform and not geometry.rotated:
        raise ValueError("the design has a uniform rotation and no other")
    if geometry.complex and geometry.n % 2:
        raise ValueError("the design has an impossible n")
    if geometry.complex and geometry.metric != "dot":
        raise ValueError("the design has a metric and complex rows")
    if design["checksums"].keys() != geometry.layout().keys():
        raise ValueError("the design lists the wrong files")
    for number, shard in enumerate(shards):
        if number < len(sound) and shard is sound[number]:
            continue
        _require(shard, _SHARD, f"shard {number}")
        if shard["origin"] is not None:
            _require(shard["origin"], _ORIGIN, f"the origin of shard {number}")
            if number or shard["origin"]["offset"] % KINDS[shard["kind"]].itemsize:
                raise ValueError(f"shard {number} has an impossible origin")
        if shard["kind"].startswith("complex") != geometry.complex:
            raise ValueError(f"shard {number} has an impossible kind")
        if not _has_its_files(geometry, shard):
            raise ValueError(f"shard {number} lists the wrong files")
        if shard["row_norm"] and geometry.metric != "dot":
            raise ValueError(f"shard {number} has an impossible row_norm")
        if (shard["row_norm"] or "bits" in shard["checksums"]) and shard["m"] > geometry.columns:
            raise ValueError(f"shard {number} has too many rows for them to be orthogonal")
    # Distinct tags tie the memory that a query takes to the size of files that really exist.
    if len({shard["tag"] for shard in shards}) < len(shards):
        raise ValueError("two shards have the same files")
    if sum(map(span_of, shards)) > MAX_ROWS:
        raise ValueError(f"there are more than {MAX_ROWS} rows")
    if "removed" in manifest:
        _require(manifest["removed"], _REMOVED, "the record of removed rows")
        if manifest["removed"]["checksums"].keys() != {"removed"}:
            raise ValueError("the record of removed rows lists the wrong files")


def parse(folder: Path) -> Record:
    """The manifest as it stands, checked only for being kerdock's."""
    path = folder / MANIFEST
    try:
        with open(open_regular(path), "rb") as file:
            text = file.read(min(os.fstat(file.fileno()).st_size, MAX_BYTES))
        manifest = json.loads(text)  # by now it is closed, so that no writer has to wait for us
    except OSError as error:
        if error.errno not in ABSENT:
            raise
        raise StoreError(
            f"no kerdock store at {folder}: cannot read {path} ({error.strerror})"
        ) from error
    except (ValueError, RecursionError) as error:
        raise StoreError(f"{path} is damaged: it is not JSON ({error})") from error
    if type(manifest) is not dict or manifest.get("format") != "kerdock":
        raise StoreError(f"{path} is not the manifest of a kerdock store")
    return manifest


def edition(folder: Path) -> tuple[Record, int]:
    """What changes whenever a writer commits. The manifest alone may come back as it was."""
    return parse(folder), (folder / MANIFEST).stat().st_mtime_ns


@default_floats()  # the mode changes how numbers are parsed and printed, and so the checksum
def read(folder: Path, known: Record | None = None) -> Record:
    """The manifest, checked, unless it is still the `known` one."""
    manifest, path = parse(folder), folder / MANIFEST
    if known and manifest == known:
        return known
    if manifest.get("version") not in range(1, VERSION + 1):
        raise StoreError(
            f"{path} has format version {manifest.get('version')!r:.20}, and this kerdock reads "
            f"versions up to {VERSION}; upgrade kerdock"
        )
    try:
        if manifest.get("checksum") != _checksum(manifest):
            raise ValueError("it does not match its own checksum")
        validate(manifest)
    except (ValueError, RecursionError) as error:
        raise StoreError(f"{path} is damaged or was edited: {error}") from error
    return manifest
