"""Moves a finished file from the state directory into a sink's folder, once, whatever others do to that folder.

That the file has left the state directory is the proof that it was handed over. Within one mount, a rename does both.

Between two mounts, a copy gets its name first and the original is deleted afterwards. If the worker dies in between,
a job may take the copy before the next start. So two receipts are written right after the copy is named:

- A note beside the original gets the id of this boot. It outlasts a kill, and the removal of the whole folder. It is
  not synced, and counts in no other boot, since a power cut may have undone the naming.
- The sink's folder gets an extended attribute. The file system commits that with the name or after it, so it outlasts
  a power cut. No job that takes files sees it.
"""

import errno
import logging
import os
import shutil
import stat
import sys
from contextlib import closing, suppress
from pathlib import Path

from ropewalk.ground.storage import sync_folder
from ropewalk.sinks.base import SinkContext
from ropewalk.sinks.drafts import Draft, in_folder, sync_upwards

_BLANK_NOTE = b" " * 36


class Handover:
    """Of one file. It may be run again after a failure at any point, and after it has succeeded."""

    def __init__(self, original: Path, root: Path, name: str, context: SinkContext) -> None:
        self._original = original
        self._root = root
        self._target = root / name
        self._context = context
        self._note = original.with_suffix(".note")
        self._hidden = root / f".ropewalk-{original.name}.partial"
        self._attribute = f"user.ropewalk.{original.name}"

    def run(self) -> None:
        """The caller syncs the original's folder afterwards."""
        if self._original.exists() and not self._was_copied() and not self._rename():
            self._copy()
        # Also if an earlier worker did the rest, since it may have been killed before this.
        sync_upwards(self._target.parent, self._root)
        if self._note.exists():
            self._original.unlink(missing_ok=True)
            sync_folder(self._original.parent)
            if sys.platform == "linux":
                with suppress(OSError):
                    os.removexattr(self._root, self._attribute)
            self._note.unlink()

    def _was_copied(self) -> bool:
        if not self._note.exists():
            return False
        if self._note.read_bytes() == _boot() or self._attribute in _attributes(self._root) or self._target.exists():
            return True
        if not self._hidden.exists():
            logging.getLogger(f"ropewalk.sink.{self._context.name}").warning(
                "%s was about to appear when the worker stopped, and is written now."
                " If a job has already taken a file of that name, the two are the same: use only one",
                self._target,
            )
            self._context.count("files_in_doubt", 1)
        self._note.unlink()
        return False

    def _rename(self) -> bool:
        folder = self._target.parent
        if in_folder(folder, lambda: _gives_access(folder)):
            return False
        try:
            in_folder(folder, lambda: self._original.rename(self._target))
        except OSError as error:
            if error.errno == errno.EXDEV:
                return False
            raise
        return True

    def _copy(self) -> None:
        with closing(Draft(self._target.parent, self._hidden)) as draft:
            with self._original.open("rb") as original:
                shutil.copyfileobj(original, draft.file, 1 << 20)
            draft.sync()
            boot = _boot()
            with self._note.open("wb", buffering=0) as note:
                try:
                    # Its room is taken now, so that a full disk cannot refuse the receipt.
                    note.write(_BLANK_NOTE)
                    os.fsync(note.fileno())
                    sync_folder(self._note.parent)
                    draft.name(self._target)
                except OSError:
                    self._note.unlink()
                    raise
                os.pwrite(note.fileno(), boot or _BLANK_NOTE, 0)
                if sys.platform == "linux":
                    with suppress(OSError):
                        os.setxattr(self._root, self._attribute, b"")


def _boot() -> bytes | None:
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_bytes().strip()
    return None


def _attributes(folder: Path) -> list[str]:
    if sys.platform == "linux":
        with suppress(OSError):
            return os.listxattr(folder)
    return []


def _gives_access(folder: Path) -> bool:
    """Whether new files get the folder's group or access list. A file that is renamed into it would not."""
    return bool(folder.stat().st_mode & stat.S_ISGID) or "system.posix_acl_default" in _attributes(folder)
