"""Every private name that a pickle may hold. Pickles are stored data, so none is ever dropped.

New pickles name the public classes, and `Batch` and `Stats` here. Those of version 0.1 name modules
that are gone, for which this makes stand-ins.
"""

import sys
from types import ModuleType
from typing import Any

from ._online import Batch, Greedy, Hits, MedianOfMeans, Sketch, Stats


class _Fields:
    """Stands in for a dataclass of version 0.1."""


def _sketch(state: dict[str, Any]) -> Sketch:
    sketch = Sketch.__new__(Sketch)
    sketch.__setstate__(state)
    return sketch


def _by_value(contents: Any) -> Sketch:
    design = {**vars(contents.design), "geometry": vars(contents.design.geometry)}
    shards = [{**vars(shard), "summary": vars(shard.summary)} for shard in contents.shards]
    return _sketch({"design": design, "shards": shards})


def _by_path(path: Any, manifest: Any) -> Sketch:
    return _sketch({"path": path, "manifest": manifest})


_GONE: dict[str, dict[str, Any]] = {
    "kerdock._contents": dict.fromkeys(["Contents", "Shard", "Summary"], _Fields),
    "kerdock._design": dict.fromkeys(["Design", "Geometry"], _Fields),
    "kerdock._estimators": {"Greedy": Greedy, "MedianOfMeans": MedianOfMeans},
    "kerdock._hits": {"Batch": Batch, "Hits": Hits, "Stats": Stats},
    "kerdock._sketch": {"Sketch": _by_value, "_reopen": _by_path},
}
for _name, _members in _GONE.items():
    vars(sys.modules.setdefault(_name, ModuleType(_name))).update(_members)
