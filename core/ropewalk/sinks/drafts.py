"""Files that get their name only when they are whole, so that no job can take one half written."""

import errno
import os
import uuid
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import BinaryIO, TypeVar

from ropewalk.ground.storage import sync_folder

_TRIES = 10
_T = TypeVar("_T")


def in_folder(folder: Path, action: Callable[[], _T]) -> _T:
    """Makes the folder and runs the action. Both are repeated if somebody removes the folder in between."""
    for _ in range(_TRIES):
        # Linux answers EPERM to a new file in a folder that has just been removed.
        with suppress(FileNotFoundError, FileExistsError, PermissionError):
            folder.mkdir(parents=True, exist_ok=True)
            return action()
    folder.mkdir(parents=True, exist_ok=True)
    return action()


def sync_upwards(folder: Path, top: Path) -> None:
    """Syncs the folder and those above it, up to the one that holds `top`. Any of them may have been taken away."""
    for each in (folder, *folder.parents):
        if not each.is_relative_to(top):
            # This one is somebody else's, and may be closed to us or read-only.
            with suppress(OSError):
                sync_folder(each)
                return
        else:
            with suppress(FileNotFoundError):
                sync_folder(each)


class Draft:
    """A new file that has no name. Where the file system cannot do that, as on NFS, it has a hidden one."""

    def __init__(self, folder: Path, hidden: Path) -> None:
        """The file gets its group and its access list from `folder`. `hidden` is its name if it must have one."""
        self._hidden: Path | None = None
        self._descriptor = in_folder(folder, lambda: _unnamed(folder))
        if self._descriptor is None:
            self._hidden = hidden
        path = self._hidden or Path(f"/proc/self/fd/{self._descriptor}")
        self.file: BinaryIO = in_folder(hidden.parent, lambda: path.open("wb"))

    def sync(self) -> None:
        self.file.flush()
        os.fsync(self.file.fileno())

    def name(self, target: Path) -> None:
        """Makes the file appear. The caller syncs the file before, and the folder after."""
        in_folder(target.parent, lambda: self._link(target))

    def _link(self, target: Path) -> None:
        if self._hidden:
            self._hidden.rename(target)
        else:
            # The path is absolute, so the descriptor is not used. With one, Python asks Linux to follow the link.
            os.link(f"/proc/self/fd/{self._descriptor}", target, src_dir_fd=self._descriptor)

    def close(self) -> None:
        """A file that got no name is gone after this."""
        with suppress(OSError):
            self.file.close()
        if self._hidden:
            self._hidden.unlink(missing_ok=True)
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None


def _unnamed(folder: Path) -> int | None:
    if not hasattr(os, "O_TMPFILE") or not os.path.isdir("/proc/self/fd"):
        return None
    try:
        return os.open(folder, os.O_TMPFILE | os.O_WRONLY, 0o666)
    except OSError as error:
        if error.errno in (errno.EOPNOTSUPP, errno.EISDIR):
            return None
        raise


def write_new_file(path: Path, data: bytes) -> None:
    """For a folder that others read or sweep: the file appears whole and synced, with no temporary file before it."""
    with closing(Draft(path.parent, path.with_name(f".ropewalk-{uuid.uuid4().hex}.partial"))) as draft:
        draft.file.write(data)
        draft.sync()
        draft.name(path)
    sync_upwards(path.parent, path.parent)
