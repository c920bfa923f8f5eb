"""Changes a store so that a crash at any moment leaves the old one or the new one, whole.

New files get new names, and one rename of the manifest switches over to them. A first build does
that in a hidden folder, which it then renames. docs/store-format.md gives the order of the syncs.
"""

import errno
import itertools
import os
import re
import traceback
import zlib
from contextlib import suppress
from pathlib import Path
from types import TracebackType
from typing import Literal, Self

from .._machine import system
from . import loading, manifests
from .contents import Contents
from .manifests import MANIFEST, TAG, Record, StoreError

LOCK = "kerdock.lock"
# Apart from the manifest and the lock, no file of another name is ever removed.
OURS = re.compile(rf"kerdock-({TAG})-[a-z_]+\.(npy|json|tmp)")
# What a system itself puts in a folder: at a volume's top, for a deleted file that is still in use,
# or once a file manager has shown it.
THEIRS = re.compile(
    r"lost\+found|System Volume Information|\$RECYCLE\.BIN|\.fseventsd|\.Spotlight-V100|\.Trashes"
    r"|\.(nfs|fuse_hidden)[0-9a-f]+"
    r"|\.DS_Store|\._.+|desktop\.ini|Thumbs\.db"
)
LOCK_ATTEMPTS = 10_000  # each is lost only to a writer that has just finished


def replace_file(target: Path, content: bytes, tag: str) -> None:
    """Make `target` appear whole, and only once the folder's other new files are durable."""
    draft = target.with_name(f"kerdock-{tag}-draft.tmp")
    with open(draft, "xb") as file:
        file.write(content)
        file.flush()
        system.sync(file.fileno())
    system.sync_folder(target.parent)
    system.replace(draft, target)
    system.sync_folder(target.parent)


def _is_replaceable(path: Path) -> bool:
    """A store, the remains of one, or an empty folder."""
    if not path.is_dir():
        return False
    with suppress(StoreError):
        return bool(manifests.parse(path))
    others = {name for name in os.listdir(path) if name != LOCK and not THEIRS.fullmatch(name)}
    ours = set(filter(OURS.fullmatch, others))
    return others <= (ours | {MANIFEST} if ours else set())


class Transaction:
    """Holds a store's lock while new files are written into `folder`, until `commit`.

    One that is to "change" a store waits for the lock, and gets the store from `open`.
    A `resumable` one keeps, on entry and after a failure, the files of every tag that has a
    .json receipt.
    """

    def __init__(
        self, path: Path, mode: Literal["create", "overwrite", "change"], resumable: bool = False
    ) -> None:
        self.path = self.folder = path
        self._mode, self._resumable = mode, resumable
        self._staging = (
            path.parent / f".{path.name[:48]}.{zlib.crc32(os.fsencode(path.name)):08x}.partial"
        )
        self._found: set[str] = set()  # the files that were there on entry
        self._tags: set[str] = set()  # those in use
        self._manifest: Record | None = None  # the last that was read or written

    def __enter__(self) -> Self:
        if not any(self._take_lock() for _ in range(LOCK_ATTEMPTS)):
            self._withdraw()
            raise OSError(
                errno.ENOLCK,
                "this file system gives a file no steady identity, so its lock cannot be trusted. "
                "Write the store on another one, and copy it here",
                str(self.path),
            )
        try:
            system.sync(self._lock.descriptor)  # refuses a file system that cannot, before the work
            self._found = set(os.listdir(self.folder))
            self._sweep()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(
        self, kind: object = None, error: object = None, trace: TracebackType | None = None
    ) -> None:
        with suppress(OSError):  # whatever stays, the next writer removes
            try:
                if not self._sweep() and trace:
                    traceback.clear_frames(trace)  # their variables keep the new files mapped
                    self._sweep()
            finally:
                self._lock.release(self.folder)
                if self.folder == self._staging:
                    os.rmdir(self.folder)

    def _take_lock(self) -> bool:
        """False if another writer has moved things meanwhile, and all must be looked at again."""
        self.folder = self.path
        if self._mode == "change":
            self._manifest = manifests.read(self.path, self._manifest)
        elif not os.path.lexists(self.path):
            self.folder = self._staging
            for parent in reversed(self.path.parents):
                if not parent.exists():
                    parent.mkdir(exist_ok=True)
                    system.sync_folder(parent.parent)
            with suppress(FileExistsError):  # exist_ok fails if the other writer renames it now
                os.mkdir(self.folder)
        elif self._mode == "create":
            raise FileExistsError(
                errno.EEXIST, "path exists; overwrite=True replaces a store", str(self.path)
            )
        elif not _is_replaceable(self.path):
            raise FileExistsError(
                errno.EEXIST, "path is not a kerdock store, so it is not replaced", str(self.path)
            )
        fresh = not os.path.lexists(self.folder / LOCK)
        lock, held = None, False
        try:
            self._lock = lock = system.Lock(self.folder / LOCK)
            if not lock.take(wait=self._mode == "change"):
                raise FileExistsError(
                    errno.EEXIST,
                    "another build, append, removal or compaction is writing this store",
                    str(self.path),
                )
            held = lock.guards(self.folder)
        except FileNotFoundError:
            if self.folder.is_symlink() or (self.folder / LOCK).is_symlink():
                raise
        except OSError as error:
            # A lock file that was there may be held on another machine.
            if lock and fresh and not isinstance(error, FileExistsError):
                self._withdraw()
            raise
        finally:
            if lock and not held:
                lock.close()
        if held and self.folder == self._staging and os.path.lexists(self.path):
            self.__exit__()
            return False
        return held

    def _withdraw(self) -> None:
        """Remove what was made for a lock that cannot be had."""
        with suppress(OSError):
            (self.folder / LOCK).unlink(missing_ok=True)
            if self.folder == self._staging:
                os.rmdir(self.folder)

    def _sweep(self) -> bool:
        """Remove our files that the published manifest, as it is on disk now, does not list.

        False if some had to stay, as mapped files do on Windows. Their tags remain in use.
        """
        if self.folder == self._staging and not self._lock.guards(self._staging):
            if not self._lock.guards(self.path):
                return True
            self.folder = self.path  # interrupted just after the rename
        names = {
            name: match[1] for name in os.listdir(self.folder) if (match := OURS.fullmatch(name))
        }
        keep: set[str] = set()
        self._tags = set(names.values())
        if self.folder == self._staging:
            (self.folder / MANIFEST).unlink(missing_ok=True)
        else:
            try:
                self._manifest = manifests.read(self.folder, self._manifest)
                keep = manifests.file_names(self._manifest)
            except OSError:  # a manifest that cannot be read may be ours
                return True
            except StoreError as error:
                if not isinstance(error.__cause__, OSError):  # a damaged one is the one we found
                    keep = self._found or set(names)
                elif not isinstance(error.__cause__, FileNotFoundError):
                    return True
        finished = {
            tag for name, tag in names.items() if self._resumable and name.endswith(".json")
        }
        doomed = [name for name, tag in names.items() if name not in keep and tag not in finished]
        if doomed and self.folder == self.path:
            system.sync_folder(self.folder)  # or a crash could bring back a manifest with them
        for name in doomed:
            system.remove(self.folder / name)  # a stray Dask task may have renamed its draft
        staying = set(doomed).intersection(os.listdir(self.folder)) if doomed else set()
        self._tags = {names[name] for name in (names.keys() - doomed) | staying}
        return not staying

    def new_tag(self) -> str:
        """A tag that no file in the folder has, and that has not been given out before."""
        tag = next(tag for tag in map("{:04x}".format, itertools.count()) if tag not in self._tags)
        self._tags.add(tag)
        return tag

    def open(self) -> tuple[Contents, Record]:
        """The store that is to be changed, and its manifest. Damage is reported, not built on."""
        self._manifest = manifests.read(self.path, self._manifest)
        return loading.load_view(self.path, self._manifest), self._manifest

    def commit(
        self,
        design: Record,
        shards: list[Record],
        removed: Record | None = None,
        opened: Contents | None = None,
    ) -> Contents:
        """Publish these records, once the store that they describe has been seen to open.

        What it shares with the one that was `opened` is not mapped again.
        """
        manifest = manifests.compose(design, shards, removed)
        manifests.validate(manifest, self._manifest)
        content = manifests.encode(manifest)
        loading.require_mappable([shard["checksums"] for shard in shards])
        contents = loading.load_view(self.folder, manifest, opened)
        if self.folder == self._staging:
            del contents  # some file systems cannot rename a folder whose files are in use
        replace_file(self.folder / MANIFEST, content, self.new_tag())
        self._manifest = manifest
        if self.folder == self._staging:
            self._lock.rename_folder(self.folder, self.path)
            self.folder = self.path
            system.sync_folder(self.path.parent)
            contents = loading.load_view(self.path, manifest)
        self._resumable = False
        return contents
