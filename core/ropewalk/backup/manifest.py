"""A backup's list of its files. It is written last, so a folder without one is no backup."""

import hashlib
import os
import stat
from dataclasses import asdict, dataclass, field
from pathlib import Path, PurePosixPath
from typing import NamedTuple, Self

from ropewalk.ground.errors import RopewalkError
from ropewalk.ground.storage import sealed, sync_folder, unsealed, write_atomically
from ropewalk.ground.versions import StoredFormat

NAME = "backup.json"
STATE, CONFIG, DEFINITIONS = "state", "config", "definitions"
"""The folders of a backup. The last has, by their full paths, the definitions from outside the configuration's."""

_FORMAT = StoredFormat()
_MOST_NAMED = 10


class Entry(NamedTuple):
    size: int
    sha256: str
    mode: int
    modified: int
    """Nanoseconds since 1970."""

    @classmethod
    def of(cls, path: Path) -> Self:
        with path.open("rb") as file:
            found = os.fstat(file.fileno())
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        return cls(found.st_size, digest, stat.S_IMODE(found.st_mode) & 0o777, found.st_mtime_ns)

    def fault_of(self, path: Path) -> str | None:
        """How the file differs from the one that was listed."""
        if not path.is_file():
            return "is missing"
        found = self.of(path)
        if found.size != self.size:
            return f"has {found.size:,} bytes, and not {self.size:,}"
        return "has changed: its checksum is wrong" if found.sha256 != self.sha256 else None


@dataclass(frozen=True)
class Manifest:
    release: str
    time: float
    """The moment that the copy of the state directory shows."""
    config: str
    """The name of the main configuration file."""
    owner: str | None
    """The user who owned the state directory."""
    left_out: list[str]
    """What the configuration needs, and the backup does not hold."""
    links: dict[str, str] = field(default_factory=dict)
    """The state directory's symbolic links, each with its target."""
    files: dict[str, Entry] = field(default_factory=dict)
    """By their paths in the backup."""

    @property
    def size(self) -> int:
        return sum(each.size for each in self.files.values())

    def below(self, folder: str) -> dict[str, Entry]:
        """The files of one of the backup's folders, by their paths in it."""
        start = f"{folder}/"
        return {name.removeprefix(start): each for name, each in self.files.items() if name.startswith(start)}

    def seal(self, folder: Path) -> None:
        """Lists and syncs all that is in the folder, and then writes itself there."""
        for path in sorted(folder.rglob("*")):
            sync(path)
            if path.is_file():
                self.files[str(path.relative_to(folder))] = Entry.of(path)
        sync_folder(folder)
        write_atomically(folder / NAME, sealed(_FORMAT, asdict(self)).encode())
        sync_folder(folder.parent)

    @classmethod
    def verified(cls, folder: Path) -> Self:
        """Reads the whole backup, and raises `RopewalkError` unless all of it is as it was written."""
        path = folder / NAME
        if not folder.is_dir():
            raise RopewalkError(f"{folder} is not a folder; name the one that `ropewalk backup --out` wrote")
        if not path.exists():
            raise RopewalkError(f"{folder} has no {NAME}, so it is no backup, or one that was not finished")
        values = unsealed(path.read_bytes(), _FORMAT, path)
        if not values or not all(map(_stays_inside, [*values["files"], *values["links"]])):
            raise RopewalkError(f"{path} is damaged; use another backup")
        values["files"] = {name: Entry(*each) for name, each in values["files"].items()}
        manifest = cls(**values)
        faults = [f"{name} {fault}" for name, each in manifest.files.items() if (fault := each.fault_of(folder / name))]
        if faults:
            more = [f"and {len(faults) - _MOST_NAMED} more"] * (len(faults) > _MOST_NAMED)
            lines = [f"the backup in {folder} is damaged; use another one", *faults[:_MOST_NAMED], *more]
            raise RopewalkError("\n".join(lines))
        return manifest


def _stays_inside(name: str) -> bool:
    path = PurePosixPath(name)
    return not path.is_absolute() and ".." not in path.parts


def sync(path: Path) -> None:
    """A file or a folder."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
