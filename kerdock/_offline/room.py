"""Refuses a sketch that cannot fit, before the work is done. Every size comes from the layouts."""

import errno
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from .._machine import system
from .._numbers import KINDS
from .._store import Geometry, arrayfile
from .options import with_default_bases

RECORD_BYTES = 2 * arrayfile.PAGE  # for a shard or a design: in the manifest, and in a receipt


def _size(count: int) -> str:
    power = min(5, int(math.log10(max(count, 1)) // 3))
    return f"{count / 1000**power:.1f} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def require_room(
    geometry: Geometry,
    heights: Sequence[int],
    kind: str,
    folder: Path | None,
    *,
    copy: bool = True,
    bias: int = 0,
    bits: bool = False,
    listed: int | None = None,
    extra: int = 0,
    settled: bool = False,
) -> None:
    """Refuse shards of these heights that cannot fit on their disk, or with no `folder` in memory.

    Only the first shard can have `bits`. If the design is `settled`, the error suggests no other
    options. If the design's files exist already, pass `listed`, the size of the manifest without
    these shards. `extra` is any further space that is needed, in bytes.
    """

    def needed(geometry: Geometry, copy: bool) -> int:
        shards = Counter((m, bits and not number) for number, m in enumerate(heights))
        layouts = [(geometry.layout() if listed is None else {}, 1)] + [
            (
                geometry.shard_layout(
                    m, KINDS[geometry.stored_kind(kind)] if copy else None, bias, has_bits
                ),
                count,
            )
            for (m, has_bits), count in shards.items()
        ]
        return (
            (listed or 0)
            + extra
            + sum(
                count
                * (RECORD_BYTES + sum(arrayfile.disk_size(*array) for array in layout.values()))
                for layout, count in layouts
            )
        )

    free = system.memory_size() if folder is None else system.free_space(folder)
    if free is None or needed(geometry, copy) <= free:
        return
    advice = "make room first"
    if not settled:
        default = with_default_bases(replace(geometry, dtype="int4"), sum(heights))
        smaller = {
            'dtype="int8"': needed(replace(geometry, dtype="int8"), copy),
            'dtype="int4"': needed(replace(geometry, dtype="int4"), copy),
            "the default bases=None, dtype=None": needed(default, copy),
            "bases=1, dtype=None": needed(replace(default, basis_count=1), copy),
            "bases=1, dtype=None, copy=False": needed(replace(default, basis_count=1), False),
        }
        fits = (
            f"with {name} it needs {_size(size)}" for name, size in smaller.items() if size <= free
        )
        advice = next(fits, "no option makes it fit")
    message = f"this sketch needs {_size(needed(geometry, copy))}"
    if folder is None:
        raise MemoryError(f"{message} and memory holds {_size(free)}; {advice}, or give a path")
    raise OSError(errno.ENOSPC, f"{message} and the disk has {_size(free)} free; {advice}")
