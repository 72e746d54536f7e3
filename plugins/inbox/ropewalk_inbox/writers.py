"""Asks the kernel whether a program has a file open for writing. All of it blocks."""

import fcntl
import os
import re
import signal
from functools import lru_cache
from pathlib import Path

_LOCAL = {"ext2", "ext3", "ext4", "xfs", "btrfs", "zfs", "f2fs", "bcachefs", "tmpfs", "overlay"}
"""On any other file system, such as NFS, the writer may be on another machine."""


def is_open(path: Path) -> bool | None:
    """None if it cannot be told. Linux refuses a read lease on such a file, but lets only its owner ask for one."""
    descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
    try:
        mount = re.search(r"mnt_id:\s*(\d+)", Path(f"/proc/self/fdinfo/{descriptor}").read_text())
        if not (mount and _is_local(mount[1], os.fstat(descriptor).st_dev)):
            return None
        # A writer that comes while we hold the lease causes a signal, and the usual one would end the daemon.
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except BlockingIOError:
        return True
    except OSError:
        return None
    finally:
        os.close(descriptor)
    return False


@lru_cache(64)
def _is_local(mount: str, device: int) -> bool:
    """`device` is only for the cache, since the kernel uses a mount's number again."""
    lines = Path("/proc/self/mountinfo").read_text(errors="replace").splitlines()
    return any(line.partition(" - ")[2].partition(" ")[0] in _LOCAL for line in lines if line.startswith(f"{mount} "))
