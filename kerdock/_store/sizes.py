"""Accounts for every file in a store's folder."""

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from .manifests import MANIFEST, Record, file_name

# The part of a store that a shard's file counts toward, where that is not its role's own name.
PARTS = {
    "bits": "table",
    "low": "low_rank",
    "quads": "low_rank",
    "imaginary_bias": "bias",
    "rounded_bias": "bias",
    "excess": "radius",
    "inverse_norm": "norms",
    "ids": "indices",
    "removed": "indices",
}


def _files_in(folder: Path) -> Iterator[Path]:
    """At any depth. A link to a folder counts as a file, and is not followed."""
    for top, folders, files in os.walk(folder):
        yield from (Path(top, name) for name in files)
        yield from filter(Path.is_symlink, (Path(top, name) for name in folders))


def file_sizes(folder: Path, manifest: Record) -> dict[str, Any]:
    """The bytes in each part, largest first; the files that are not listed; and the total."""
    design = manifest["design"]
    part_of = {MANIFEST: "manifest"}
    part_of |= {file_name(design["tag"], role): "design" for role in design["checksums"]}
    for record in filter(None, [*manifest["shards"], manifest.get("removed")]):
        for role in record["checksums"]:
            part_of[file_name(record["tag"], role)] = PARTS.get(role, role)
    parts: Counter[str] = Counter()
    unlisted = {}
    for path in sorted(_files_in(folder)):
        name = path.relative_to(folder).as_posix()
        with suppress(FileNotFoundError):  # a writer may be at work
            if name in part_of:
                parts[part_of[name]] += path.stat().st_size
            else:
                unlisted[name] = path.lstat().st_size
    return {
        "bytes_by_part": dict(parts.most_common()),
        "unlisted_files": unlisted,
        "total_bytes": parts.total() + sum(unlisted.values()),
    }
