"""Copies a state directory that is in use, as it was at one instant.

Every part of ropewalk can go on from what a kill leaves. So the copy is made to be just that, and needs to know
nothing about what the files mean:

1. The plain files are copied.
2. A read is begun on every SQLite file, the journal last. Each read goes on seeing its file as it was then.
3. If any other file has changed by now, this starts again. If none has, all are as they were when the journal's read
   began: nothing is ahead of the journal, and nothing that a sink needs has been pruned from it.
4. The SQLite files are copied through those reads, which holds up no writer.
"""

import json
import os
import shutil
import sqlite3
import stat
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

from ropewalk.ground.errors import RopewalkError
from ropewalk.journal import spare, store

_PATIENCE = 120
"""Seconds of trying to find an instant in which nothing changes."""
_SQLITE = b"SQLite format 3\0"
_SIDE_FILES = ("-wal", "-shm", "-journal")
_LEFT_OUT = ("lock", "sinks/*/lock", f"{spare.NAME}*", "lost+found", ".rebuilding", "damaged-*Z-*", "*/damaged-*Z-*")
"""`checkpoints.db` is made anew from the journal."""
_HALF_WRITTEN = ".*.partial"
_GROWING = "sinks/*/files/unfinished/*"


class _Seen(NamedTuple):
    inode: int
    size: int
    modified: int


class _Changed(Exception):
    """Names the file that has."""


class Snapshot:
    def __init__(self, state_dir: Path) -> None:
        self._state_dir = state_dir
        self._copied: dict[str, _Seen] = {}
        self._databases: dict[str, int] = {}
        """The inode of each file that has been found to be SQLite's."""
        self.links: dict[str, str] = {}
        self.time = 0.0
        """The instant that the copy shows."""

    def size(self) -> int:
        """About what the copy will take."""
        return sum(each.size for each in self._listing().values())

    def copy_to(self, target: Path) -> None:
        end = time.monotonic() + _PATIENCE
        while True:
            try:
                return self._attempt(target)
            except _Changed as changed:
                if time.monotonic() > end:
                    advice = "try again, or stop the collector for the backup"
                    raise RopewalkError(f"{self._state_dir / str(changed)} never stops changing; {advice}") from None
            time.sleep(0.005)

    def _attempt(self, target: Path) -> None:
        before = self._files()
        self._copy_plain_files(before, target)
        with ExitStack() as stack:
            reads = self._begin_reads(stack)
            self.time = time.time()
            after = self._files()
            grown = self._grown(before, after)
            for name in grown:
                self._copy_plain(name, after[name], target)
            for name, db in reads.items():
                self._copy_database(name, db, target)
                # Until its read ends, a file's log can only grow.
                db.close()
        for name in reads:
            self._check(name, target)

    def _listing(self) -> dict[str, _Seen]:
        found, waiting, self.links = {}, [""], {}
        while waiting:
            folder = waiting.pop()
            with suppress(FileNotFoundError), os.scandir(self._state_dir / folder) as entries:
                for entry in entries:
                    name = folder + entry.name
                    if fnmatchcase(entry.name, _HALF_WRITTEN) or any(fnmatchcase(name, each) for each in _LEFT_OUT):
                        continue
                    with suppress(FileNotFoundError):
                        # The core's own files are state wherever they lie. Any other link leads to a sink elsewhere.
                        if entry.is_symlink() and name != store.NAME and name.partition("/")[0] != "sinks":
                            self.links[name] = os.readlink(entry.path)
                        elif stat.S_ISDIR((about := entry.stat()).st_mode):
                            waiting.append(f"{name}/")
                        elif stat.S_ISREG(about.st_mode):
                            found[name] = _Seen(about.st_ino, about.st_size, about.st_mtime_ns)
        return found

    def _files(self) -> dict[str, _Seen]:
        """Without SQLite's side files, and the files that a sink would drop at its next start."""
        listing = self._listing()
        return {
            name: seen
            for name, seen in listing.items()
            if not (name.endswith(_SIDE_FILES) and name.rpartition("-")[0] in listing) and not self._is_growing(name)
        }

    def _is_growing(self, name: str) -> bool:
        if not fnmatchcase(name, _GROWING):
            return False
        path = self._state_dir / name
        with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
            return path.stem not in json.loads((path.parents[1] / "manifest.json").read_bytes())["files"]
        return True

    def _copy_plain_files(self, files: dict[str, _Seen], target: Path) -> None:
        """Only what an earlier attempt has not copied, so that each attempt is shorter than the one before."""
        for name in [name for name, seen in self._copied.items() if files.get(name) != seen]:
            del self._copied[name]
            (target / name).unlink()
        self._databases = {
            name: at for name, at in self._databases.items() if name in files and files[name].inode == at
        }
        for name, seen in files.items():
            if name not in self._copied and name not in self._databases:
                with self._reading(name), (self._state_dir / name).open("rb") as file:
                    is_database = name == store.NAME or file.read(len(_SQLITE)) == _SQLITE
                if is_database:
                    self._databases[name] = seen.inode
                else:
                    self._copy_plain(name, seen, target)

    def _copy_plain(self, name: str, seen: _Seen, target: Path) -> None:
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        self._copied.pop(name, None)
        try:
            with self._reading(name):
                shutil.copy2(self._state_dir / name, target / name)
        except _Changed:
            (target / name).unlink(missing_ok=True)
            raise
        self._copied[name] = seen

    @contextmanager
    def _reading(self, name: str) -> Iterator[None]:
        path = self._state_dir / name
        try:
            yield
        except (FileNotFoundError, sqlite3.Error) as error:
            if not path.exists():
                raise _Changed(name) from None
            raise RopewalkError(f"cannot copy {path}: {error}") from None

    def _begin_reads(self, stack: ExitStack) -> dict[str, sqlite3.Connection]:
        def opened(name: str) -> sqlite3.Connection:
            with self._reading(name):
                uri = f"{(self._state_dir / name).absolute().as_uri()}?mode=ro"
                db = stack.enter_context(closing(sqlite3.connect(uri, uri=True, timeout=30, isolation_level=None)))
                db.execute("PRAGMA schema_version").fetchall()
                return db

        def version(name: str) -> object:
            with self._reading(name):
                return watchers[name].execute("PRAGMA data_version").fetchall()

        others = sorted(self._databases.keys() - {store.NAME})
        reads = {name: opened(name) for name in [*others, store.NAME]}
        watchers = {name: opened(name) for name in others}
        versions = {name: version(name) for name in others}
        for name, db in reads.items():
            with self._reading(name):
                db.executescript("BEGIN; PRAGMA schema_version")
        for name in others:
            if version(name) != versions[name]:
                raise _Changed(name)
        return reads

    def _grown(self, before: dict[str, _Seen], after: dict[str, _Seen]) -> list[str]:
        """The files that a sink appends to. Their copies may have more than they had at the instant, but never less."""
        grown = []
        for name in before.keys() | after.keys():
            old, new = before.get(name), after.get(name)
            if not (old and new and old.inode == new.inode):
                raise _Changed(name)
            if old != new and name not in self._databases:
                # An empty file may have become a database, and a JSON file is replaced, maybe under its old inode.
                if not 0 < old.size < new.size or name.endswith(".json"):
                    raise _Changed(name)
                grown.append(name)
        return grown

    def _copy_database(self, name: str, db: sqlite3.Connection, target: Path) -> None:
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        try:
            with closing(sqlite3.connect(target / name)) as copy:
                copy.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF")
                db.backup(copy)
        except sqlite3.Error as error:
            raise RopewalkError(f"cannot copy {self._state_dir / name} to {target / name}: {error}") from None
        with suppress(FileNotFoundError):
            shutil.copymode(self._state_dir / name, target / name)

    def _check(self, name: str, target: Path) -> None:
        """Pages are copied as they are, and damage in them must not wait for the day of the restore to show."""
        try:
            with closing(sqlite3.connect(f"{(target / name).absolute().as_uri()}?immutable=1", uri=True)) as db:
                (verdict,) = db.execute("PRAGMA quick_check(1)").fetchone()
        except sqlite3.Error as error:
            verdict = str(error)
        if verdict != "ok":
            raise RopewalkError(f"{self._state_dir / name} is damaged, so no backup is made: {verdict}")
