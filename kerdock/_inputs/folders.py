"""Which files of a folder are the parts of one table, and in what order.

Parts say so by their names: they have one pattern, and no gap in their numbers. Where a folder
has a list of its parts, as Delta Lake and Hugging Face's ``save_to_disk`` keep, the list decides.
"""

import json
import re
from collections import Counter
from collections.abc import Callable
from fnmatch import fnmatchcase
from itertools import pairwise
from pathlib import Path
from urllib.parse import unquote

from .formats import VECTOR_TYPES, damage
from .request import OPTIONS, Request, listing

TABLE_SUFFIXES = (".parquet", ".arrow", ".arrows", ".feather", ".ipc")
_SUFFIXES = (
    *TABLE_SUFFIXES,
    *VECTOR_TYPES,
    ".npy",
    ".npz",
    ".jsonl",
    ".h5",
    ".hdf5",
    ".mat",
    ".safetensors",
    ".pt",
    ".pth",
    ".bin",
)

_HASH = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}|(?=\d*[a-f])[0-9a-f]{16,}")
_NUMBER = re.compile(r"(?<!-of-)(?<!_of_)(?<!\bv)(?<!_v)(?<!\d)\d+")  # no total, and no version
_TOTAL = re.compile(r"[-_]of[-_](\d+)")
_NUMBERED_FOLDER = re.compile(r"(?i)((part|shard|chunk|batch)[-_.]?)?\d{1,8}")
_SPLIT = re.compile(r"(?i)(split|subset|version|revision)=.*|.*=(train|test|val|dev|eval).*")


class Folder:
    """`height` gives the number of rows in a file. It is asked only where names leave a doubt."""

    def __init__(self, request: Request, height: Callable[[Path], int]) -> None:
        self._root, self._name, self._height = Path(request.path), request.name, height
        found = (file.relative_to(self._root) for file in self._root.rglob("*"))
        self.files = sorted(
            filter(self._is_part, found),
            key=lambda file: re.sub(r"\d+", lambda n: n[0].zfill(20), file.as_posix()),
        )

    def _is_part(self, file: Path) -> bool:
        """Writers hide their own files, and `datasets` keeps its caches beside its parts."""
        if file.suffix.lower() not in _SUFFIXES or any(part[0] in "._" for part in file.parts):
            return False
        path = self._root / file
        cache = file.name.startswith("cache-") and path.with_name("state.json").exists()
        return not cache and not path.is_dir()

    def choose(self, key: str | None) -> tuple[list[Path], str | None]:
        """The parts that `key` names, and what is left of it to name a column or an array."""
        tables, words = self._tables(), (key or "").split("/")
        for count in range(len(words) if key else 0, 0, -1):
            start, rest = "/".join(words[:count]), "/".join(words[count:]) or None
            files = [file for file in self.files if fnmatchcase(file.as_posix(), start)]
            if files:  # the caller says what belongs together
                return files, rest
            named = [name for name in tables if f"/{start}/" in f"/{name}/"]
            if start in tables or len(named) == 1:
                return self._whole(tables[start if start in tables else named[0]]), rest
        with_columns = [files for files in tables.values() if files[0].suffix in TABLE_SUFFIXES]
        if key and len(with_columns) == 1:
            return self._whole(with_columns[0]), key
        if len(tables) > 1:
            tables = {
                name: files for name, files in tables.items() if any(map(self._height, files))
            }
        if len(tables) != 1:
            raise ValueError(
                f"{self._name} is a folder of {len(tables)} tables; choose one of "
                f"{listing('key', list(tables))}. A column follows after a slash, and a pattern "
                'such as "*.parquet" joins the files that match it'
            )
        return self._whole(*tables.values()), key

    def _tables(self) -> dict[str, list[Path]]:
        patterns: dict[str, list[Path]] = {}
        for file in self.files:
            log = self._log_of(file)
            patterns.setdefault(f"{log.as_posix()}/" if log else _pattern(file), []).append(file)
        short = [_short_name(pattern) for pattern in patterns]
        uses = Counter(short)
        return {
            name if name and uses[name] == 1 else pattern.replace("*", "N"): files
            for name, (pattern, files) in zip(short, patterns.items(), strict=True)
        }

    def _log_of(self, file: Path) -> Path | None:
        """The folder of the Delta table that a file lies in."""
        return next((up for up in file.parents if (self._root / up / "_delta_log").is_dir()), None)

    def _whole(self, files: list[Path]) -> list[Path]:
        """The parts of one table, once it is clear that none is missing and none is stale."""
        if log := self._log_of(files[0]):
            return self._current_in_delta(log)
        for folder in (self._root / up for up in files[0].parents):
            if (folder / ".hoodie").exists() or any(folder.glob("metadata/*.metadata.json")):
                raise ValueError(
                    f"{self._name} is a table of Hudi or Iceberg, whose log says which files are "
                    "current, and is not read; export it as Parquet"
                )
        if fault := self._gap(files):
            self._refuse(fault, files)
        if total := _TOTAL.search(files[0].name):
            count = sum(file.parent == files[0].parent for file in files if self._size(file))
            # Some writers count from 0 up to the total itself.
            if count not in (int(total[1]), int(total[1]) + 1):
                self._refuse(
                    f"the names promise {int(total[1])} parts, and {count} are there", files
                )
        return files

    def _size(self, file: Path) -> int:
        return (self._root / file).stat().st_size

    def _gap(self, files: list[Path]) -> str | None:
        counters: set[int] = set()  # which of the numbers in a name have counted so far
        for before, after in pairwise(files):
            if before.parent != after.parent and "=" in str(after.parent):
                continue  # each partition counts for itself
            first, second = _numbers(before), _numbers(after)
            steps = {at: b - a for at, (a, b) in enumerate(zip(first, second, strict=False))}
            pair = f"{before.as_posix()} and {after.as_posix()}"
            if not any(steps.values()):
                if first:
                    return f"two parts have the same number: {pair}"
                continue
            at, step = next((at, step) for at, step in steps.items() if step)
            # A part may also be named after its first row or its last.
            follows = step == 1 or (step > 9 and step in map(self._height, (before, after)))
            # As in rank1_part0, a later counter starts again, unless it counts on.
            inner = (later for later in counters & steps.keys() if later > at and steps[later] != 1)
            if not follows or any(second[later] > _numbers(files[0])[later] for later in inner):
                return f"a part is missing between {pair}"
            padded = re.search(rf"(?<!\d)00+{first[at]}(?!\d)", before.name)
            if before == files[0] and step == 1 < first[at] and padded and "=" not in str(before):
                return f"the parts before {before.as_posix()} are missing"
            counters.add(at)
        return None

    def _refuse(self, fault: str, files: list[Path]) -> None:
        pattern = _TOTAL.sub("*", _pattern(files[0])).replace("**", "*")
        raise ValueError(
            f"{self._name} is not one whole table: {fault}; fetch or remove parts, or pass "
            f'key="{pattern}" to join the files as they are{OPTIONS}'
        )

    def _current_in_delta(self, table: Path) -> list[Path]:
        """The files that its log has added and not removed, in the order of their adding."""
        commits = sorted((self._root / table / "_delta_log").glob("[0-9]" * 20 + ".json"))
        whole = [int(commit.stem) for commit in commits] == list(range(max(1, len(commits))))
        current: dict[str, bool] = {}
        with damage(self._name, "Delta table"):
            for commit in commits:
                actions = [json.loads(line) for line in commit.read_bytes().splitlines() if line]
                for action in actions:
                    current.pop(action.get("remove", {}).get("path"), None)
                added = (action["add"] for action in actions if "add" in action)
                current |= sorted((add["path"], not add.get("deletionVector")) for add in added)
        if not whole or not all(current.values()):
            raise ValueError(
                f"{self._name} is a Delta table with deleted rows or a shortened log, which is not "
                "read; export it as Parquet"
            )
        return [table / unquote(path) for path in current]


def _numbers(file: Path) -> list[int]:
    return [int(n) for n in _NUMBER.findall(_HASH.sub("", file.with_suffix("").as_posix()))]


def _pattern(file: Path) -> str:
    """The file's path, with a star for whatever may differ between the parts of a table."""
    folders = []
    for name in file.parts[:-1]:
        if "=" in name and not _SPLIT.fullmatch(name):  # a partition, such as year=2020
            name = name.partition("=")[0] + "=*"
        folders.append(re.sub(r"\d+", "*", name) if _NUMBERED_FOLDER.fullmatch(name) else name)
    return "/".join([*folders, _NUMBER.sub("*", _HASH.sub("*", file.stem)) + file.suffix])


def _short_name(pattern: str) -> str:
    """Such as data/train for data/train-*-of-00003.parquet."""
    *folders, name = pattern.split("/")
    words = [*folders, name.rpartition(".")[0].partition("*")[0].rstrip("-_.")]
    return "/".join(word for word in words if word and "*" not in word)
