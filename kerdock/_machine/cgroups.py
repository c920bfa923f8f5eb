"""The limits that a container or a batch scheduler puts on this process, on Linux.

A limit may be set on the process's own control group or on any above it, in either version of the
interface. Each is read once, since queries ask for the number of cores.
"""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

PROCESS = Path("/proc/self")


@cache
def core_limit() -> float:
    """The cores' worth of time that the process may take; infinite if it has no quota."""
    limits = [math.inf]
    for group in _groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            match _numbers(group, names):
                case [quota, period]:
                    limits.append(quota / period)
    return min(limits)


@cache
def memory_limit() -> float:
    """In bytes; infinite if there is none."""
    limits = [math.inf]
    for group in _groups("memory"):
        limits += _numbers(group, ["memory.max"]) + _numbers(group, ["memory.limit_in_bytes"])
    return min(limits)


def _numbers(group: Path, names: list[str]) -> list[int]:
    """The positive numbers in these files. No limit is spelled "max" or -1."""
    words = " ".join(line for name in names for line in _lines(group / name)).split()
    return [int(word) for word in words if word.isdecimal() and int(word)]


def _lines(path: Path) -> list[str]:
    try:
        return os.fsdecode(path.read_bytes()).split("\n")
    except OSError:
        return []


def _groups(controller: str) -> Iterator[Path]:
    """The folders of the process's group and of those above it, as far up as is mounted."""
    own = {}  # by the type of file system
    for line in _lines(PROCESS / "cgroup"):
        match line.split(":", 2):
            case [_, "", group]:
                own["cgroup2"] = Path(group)
            case [_, controllers, group] if controller in controllers.split(","):
                own["cgroup"] = Path(group)
    for line in _lines(PROCESS / "mountinfo"):
        mount, _, source = line.partition(" - ")
        kind = source.partition(" ")[0]
        if kind in own and (kind == "cgroup2" or controller in re.split("[ ,]", source)):
            root, top = (Path(_unescaped(field)) for field in mount.split(" ")[3:5])
            below = Path()  # a container may know its group by another name than the mount does
            with suppress(ValueError):
                below = own[kind].relative_to(root)
            yield from (top / folder for folder in (below, *below.parents))


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field)
