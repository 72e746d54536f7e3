"""Listing the folder, and moving files out of it. All of it blocks."""

import errno
import os
import shutil
from contextlib import suppress
from itertools import count
from pathlib import Path

from ropewalk.api import Signature, sync_folder
from ropewalk_inbox.options import InboxOptions


def signature_of(status: os.stat_result) -> Signature:
    return status.st_size, status.st_mtime_ns, status.st_ino


def listing(options: InboxOptions) -> tuple[dict[Path, Signature], list[Path]]:
    """The regular files, and the folders that may not be read. A link could lead to any file of the daemon's."""
    ours = {options.failed_folder.resolve(), options.done_folder.resolve()}
    found, unreadable, folders = {}, [], [options.path]
    while folders:
        folder = folders.pop()
        try:
            with os.scandir(folder) as entries:
                for entry in entries:
                    if entry.is_dir(follow_symlinks=False):
                        if not options.is_temporary(entry.name) and Path(entry).resolve() not in ours:
                            folders.append(Path(entry))
                    elif entry.is_file(follow_symlinks=False) and options.wants(entry.name):
                        with suppress(FileNotFoundError):
                            found[Path(entry)] = signature_of(entry.stat())
        except (FileNotFoundError, PermissionError) as error:
            if folder == options.path:
                raise
            unreadable += [folder] * isinstance(error, PermissionError)
    return found, unreadable


def move(path: Path, target: Path) -> Path:
    """Never over another file. Across file systems, the copy is synced before the original goes."""
    target.parent.mkdir(parents=True, exist_ok=True)
    places = (target.with_name(f"{target.name}.{number}") if number else target for number in count())
    target = next(place for place in places if not os.path.lexists(place))
    try:
        path.rename(target)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        partial = shutil.copy2(path, target.with_name(f".{target.name}.partial"))
        with open(partial, "rb") as copy:
            os.fsync(copy.fileno())
        os.rename(partial, target)
        sync_folder(target.parent)
        path.unlink()
    return target
