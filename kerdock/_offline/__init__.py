"""The offline half: all that writes a sketch.

`api` and `changes` have the public calls, and `options` their defaults. `compaction` rebuilds a
store from its `survivors`, and `upkeep` decides when an append does that or joins shards.
`fitting` fits the design to A: `lowrank` finds its dominant directions, and `calibration` learns
how the values of typical queries are spread. `orthonormal` tests whether the rows are orthonormal,
and `placing` normalises or centres them for a metric.
`writer` makes one shard: `strips` cuts that into work that fits in memory, `packing` fills a
strip, and `targets` puts it in memory or on disk. `room` refuses what would not fit.
`tableless` makes a sketch that only ever computes the dense product.
"""

from .api import StrPath, build, open
from .changes import append, compact, remove
from .fitting import design_for
from .lowrank import sample_size
from .options import Options, checked_options, default_memory
from .placing import Placed
from .room import RECORD_BYTES, require_room
from .strips import as_bytes
from .tableless import without_table
from .writer import Resources, ShardWriter, write_design

__all__ = [
    "RECORD_BYTES",
    "Options",
    "Placed",
    "Resources",
    "ShardWriter",
    "StrPath",
    "append",
    "as_bytes",
    "build",
    "checked_options",
    "compact",
    "default_memory",
    "design_for",
    "open",
    "remove",
    "require_room",
    "sample_size",
    "without_table",
    "write_design",
]
