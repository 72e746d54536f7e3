"""Tells whether a path could be used, without making or changing anything."""

import os
from pathlib import Path

from ropewalk.ground.concerns import Concern

_ADVICE = (
    "Let the daemon's user write there, or choose another path. Under systemd, a folder outside /var/lib/ropewalk and"
    " /var/spool/ropewalk also needs ReadWritePaths= in `systemctl edit ropewalk`."
)


def unwritable(path: Path, *, is_folder: bool = False) -> list[Concern]:
    """A concern if this user could not write that file or folder, or make it with the folders above it."""
    why = _obstacle(path, is_folder)
    return [Concern(f"{path} cannot be written: {why}.", _ADVICE)] if why else []


def _obstacle(path: Path, is_folder: bool) -> str | None:
    nearest = next(each for each in (path, *path.parents) if os.path.exists(each) or each == each.parent)
    if os.path.isdir(nearest):
        needed = os.W_OK | os.X_OK
    elif nearest == path and not is_folder:
        needed = os.W_OK
    else:
        return f"{nearest} is not a folder"
    if os.access(nearest, needed):
        return None
    if os.statvfs(nearest).f_flag & os.ST_RDONLY:
        return f"{nearest} is on a file system that is read-only for ropewalk"
    return f"the permissions of {nearest} do not allow it"
