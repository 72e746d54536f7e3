"""Listing the folder, and moving files out of it. All of it blocks."""

import errno
import filecmp
import os
import shutil
from itertools import count
from pathlib import Path

from ropewalk.api import Signature, sync_folder
from ropewalk_inbox.options import InboxOptions

REASON = ".reason.txt"
"""The ending of the note beside a failed file."""
_MAX_NAME = 220
"""In bytes. It leaves room for the endings of a note and of a partial copy."""


def signature_of(status: os.stat_result) -> Signature:
    return status.st_size, status.st_mtime_ns, status.st_ino


def listing(options: InboxOptions) -> tuple[dict[Path, Signature], dict[Path, str]]:
    """The regular files, and the entries that are passed over, with the reasons."""
    ours = {os.path.realpath(options.failed_folder), os.path.realpath(options.done_folder)}
    found, passed_over, folders = {}, {}, [options.path]
    while folders:
        folder = folders.pop()
        try:
            with os.scandir(folder) as scan:
                entries = [entry for entry in scan if not options.is_temporary(entry.name)]
        except OSError as error:
            if folder == options.path:
                raise
            if not isinstance(error, FileNotFoundError):
                passed_over[folder] = f"the folder cannot be listed: {error.strerror}"
            continue
        for entry in entries:
            path = Path(entry)
            try:
                if entry.is_file(follow_symlinks=False):
                    if options.wants(entry.name):
                        found[path] = signature_of(entry.stat(follow_symlinks=False))
                elif os.path.realpath(path) in ours:
                    continue
                elif entry.is_dir(follow_symlinks=False):
                    folders.append(path)
                elif options.wants(entry.name) or os.path.isdir(path):
                    # A link could lead to any file of the daemon's.
                    passed_over[path] = "links are not followed" if entry.is_symlink() else "it is not a regular file"
            except FileNotFoundError:
                pass
            except OSError as error:
                passed_over[path] = str(error.strerror)
    return found, passed_over


def place_for(path: Path, wanted: Path) -> Path:
    """A name that is free, or that of a file with the same content, so that copies do not pile up. Makes its folder."""
    for folder in reversed([each for each in wanted.parents if not each.exists()]):
        folder.mkdir(exist_ok=True)
        sync_folder(folder.parent)
    name = os.fsdecode(os.fsencode(wanted.name)[:_MAX_NAME])
    places = (wanted.with_name(f"{name}.{number}" if number else name) for number in count())
    filecmp.clear_cache()
    return next(
        place
        for place in places
        if not os.path.lexists(place) or (place.is_file() and filecmp.cmp(path, place, shallow=False))
    )


def move(path: Path, target: Path) -> None:
    """Across file systems, the copy is synced before the original goes."""
    try:
        # Renaming does nothing if both are names of one file.
        if target.exists() and path.samefile(target):
            path.unlink()
        else:
            path.rename(target)
        sync_folder(target.parent)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        partial = shutil.copy2(path, target.with_name(f".{target.name}.partial"))
        with open(partial, "rb") as copy:
            os.fsync(copy.fileno())
        os.rename(partial, target)
        sync_folder(target.parent)
        path.unlink()


def write_note(path: Path, text: str, time_ns: int) -> None:
    """Whole and with this time of change, also after a power cut."""
    partial = path.with_name(f".{path.name}.partial")
    with partial.open("w", errors="backslashreplace") as file:
        file.write(text)
        file.flush()
        os.utime(file.fileno(), ns=(time_ns, time_ns))
        os.fsync(file.fileno())
    partial.replace(path)
    sync_folder(path.parent)
