"""Every call that differs between operating systems and file systems, each with its fallback."""

import errno
import fcntl
import os

from .native import Mapping as Mapping
from .native import prefetch as prefetch
from .native import start_sync as start_sync


def cpu_count() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def memory_size() -> int:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def mapped_file(start: int) -> bytes | None:
    """The path, as bytes, of the file that is mapped at this address; None except on Linux."""
    if os.path.exists("/proc/self/maps"):
        with open("/proc/self/maps", "rb") as maps:
            for line in maps:
                fields = line.removesuffix(b"\n").split(maxsplit=5)
                low, high = fields[0].split(b"-")
                if int(low, 16) <= start < int(high, 16):
                    return fields[-1]
    return None


def reserve(descriptor: int, size: int) -> None:
    """Size a file and claim its disk space. Without fallocate, a later write finds a full disk."""
    if hasattr(os, "posix_fallocate"):
        try:
            return os.posix_fallocate(descriptor, 0, size)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
                raise
    os.ftruncate(descriptor, size)


def sync(descriptor: int) -> None:
    """Wait until a file or a folder is on the disk itself; macOS needs more than fsync for that."""
    os.fsync(descriptor)
    if hasattr(fcntl, "F_FULLFSYNC"):
        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):
                raise


def lock(descriptor: int, wait: bool) -> bool:
    """Lock a file until `unlock` or the end of the process; False if another holds it."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except BlockingIOError:
        return False
    return True


def unlock(descriptor: int) -> None:
    """Closing would not do: a child forked in the meantime shares the lock."""
    fcntl.flock(descriptor, fcntl.LOCK_UN)
