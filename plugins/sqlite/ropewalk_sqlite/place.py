"""Follows a database that somebody moves away, so that the next one begins where it ends.

SQLite keeps the latest commits in a log beside the database, named after it. `mv` leaves that log behind.
"""

import logging
import os
import sqlite3
from collections import deque
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import asdict, dataclass, replace
from itertools import islice
from pathlib import Path

from ropewalk.api import SinkContext, StoredFormat, sealed, set_aside, sync_folder, unsealed, write_atomically
from ropewalk_sqlite.schema import cursor_of, id_of

_FORMAT = StoredFormat()
_SIDE_FILES = ("-wal", "-shm")
_MOST_SEARCHED = 50_000
"""Entries of folders, in the search for a database that was moved while the sink was closed."""


@dataclass(frozen=True)
class _Note:
    """What the sink remembers outside its database."""

    journal: str | None
    path: str
    inode: int | None = None
    id: str | None = None
    begins: str | None = None
    """The cursor up to which the rows are in databases that were moved away."""


class Place:
    """The sink's path, from before the database is opened until it is closed."""

    def __init__(self, path: Path, context: SinkContext) -> None:
        self._path, self._real = path, path.resolve()
        self._log = logging.getLogger(f"ropewalk.sink.{context.name}")
        self._file = context.state_dir / "sqlite.json" if context.state_dir and context.journal else None
        self._count = context.count
        self._note = _Note(context.journal, str(path))
        self._handle: int | None = None
        self._wal_inode: int | None = None
        if self._file and self._file.exists():
            values = unsealed(self._file.read_bytes(), _FORMAT, self._file)
            if values is None:
                self._log.warning("%s is damaged, and is made anew", self._file)
            elif (values["journal"], values["path"]) == (context.journal, str(path)):
                self._note = _Note(**values)
        if context.restored and path.exists():
            # The database may be a copy, and the original must not be taken for one that was moved away.
            self._note = replace(self._note, inode=None)

    def clear(self) -> None:
        """Before opening: looks for the last database, if that has left while the sink was closed."""
        last = self._note.inode
        if last and last != _inode(self._path) and not any(map(self._follow, _files_near(self._real.parent, last))):
            self._give_up()
        # SQLite would delete this log, and a copy of the database elsewhere may need it.
        if not self._real.exists() and _size(_beside(self._real, "-wal")):
            self._log.warning("the log of the last database is now in %s", set_aside(self._real))

    def take(self, db: sqlite3.Connection) -> str | None:
        """After opening: returns the cursor to go on from."""
        # Unlike any other, a descriptor with O_PATH can be closed without dropping SQLite's locks.
        self._handle = os.open(self._real, getattr(os, "O_PATH", os.O_RDONLY))
        self._wal_inode = _inode(_beside(self._real, "-wal"))
        cursor, id = cursor_of(db, self._note.journal), id_of(db)
        begins = None if cursor and id != self._note.id else self._note.begins
        self._save(replace(self._note, inode=os.fstat(self._handle).st_ino, id=id, begins=begins))
        return cursor or begins

    @property
    def is_vacated(self) -> bool:
        return self._handle is not None and os.fstat(self._handle).st_ino != _inode(self._path)

    def forget(self) -> None:
        """The database is damaged, so its rows are to be stored again."""
        self._save(replace(self._note, inode=None, id=None))

    def merge(self, db: sqlite3.Connection, mode: str) -> bool:
        """Copies the log into the database's own file, and says whether a reader kept some of it back."""
        busy, logged, merged = db.execute(f"PRAGMA wal_checkpoint({mode})").fetchone()
        is_partial = bool(busy or merged < logged)
        if is_partial and not self.is_vacated:
            # The file is not whole without its log. `_follow` takes a log that is older than the file for stale.
            with suppress(OSError):
                os.utime(_beside(self._real, "-wal"))
        return is_partial

    def leave(self, db: sqlite3.Connection, *, readable: bool) -> None:
        """Closes the database, with all its rows in its own file if no reader is in the way."""
        try:
            with closing(db):
                db.execute("PRAGMA busy_timeout = 0")
                busy = self.merge(db, "TRUNCATE")
                if self.is_vacated:
                    self._see_off(db, busy=busy)
                elif readable:
                    _close_keeping_side_files(db, self._real)
        finally:
            if self._handle is not None:
                os.close(self._handle)
                self._handle = None

    def _see_off(self, db: sqlite3.Connection, *, busy: bool) -> None:
        assert self._handle is not None
        now = Path(os.readlink(f"/proc/self/fd/{self._handle}")) if os.fstat(self._handle).st_nlink else None
        cursor = cursor_of(db, self._note.journal)
        if now != self._real and _inode(_beside(self._real, "-wal")) == self._wal_inode:
            for end in _SIDE_FILES:
                if now and busy:
                    _beside(self._real, end).replace(_beside(now, end))
                else:
                    _beside(self._real, end).unlink(missing_ok=True)
        db.close()
        if now is None:
            self._give_up()
        else:
            self._go_on_after(now, cursor)
            _make_one_file(now)

    def _follow(self, found: Path) -> bool:
        """Says whether this is the last database. Its inode may have gone to another file."""
        try:
            with closing(_read_only(found)) as db:
                # With this, SQLite reads a file whose last pages are still in the log.
                db.execute("PRAGMA writable_schema = ON")
                if id_of(db) != self._note.id:
                    return False
            left, own = _beside(self._real, "-wal"), _beside(found, "-wal")
            # After a kill the log is not empty. It fits the database only if nobody has changed that since.
            if _size(left) and not _size(own) and found.stat().st_mtime_ns <= left.stat().st_mtime_ns:
                with suppress(OSError):
                    left.replace(own)
                    _make_one_file(found)
            with closing(_read_only(found)) as db:
                cursor = cursor_of(db, self._note.journal)
        except sqlite3.Error:
            return False
        self._go_on_after(found, cursor)
        return True

    def _go_on_after(self, moved: Path, cursor: str | None) -> None:
        try:
            sync_folder(moved.parent)
        except OSError:
            # The sink may have no right to that folder. A rename is one change to both, so ours will do.
            sync_folder(self._real.parent)
        self._save(replace(self._note, inode=None, id=None, begins=cursor or self._note.begins))
        self._log.warning("%s was moved to %s; a new database begins where that one ends", self._path, moved)

    def _give_up(self) -> None:
        self.forget()
        self._count("refilled_databases", 1)
        self._log.warning(
            "%s was deleted, or moved where the sink cannot find it. The new database gets all that the journal still"
            " holds of its rows, so a copy of the old one has those too",
            self._path,
        )

    def _save(self, note: _Note) -> None:
        if self._file and note != self._note:
            self._file.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(self._file, sealed(_FORMAT, asdict(note)).encode())
        self._note = note


def _beside(path: Path, end: str) -> Path:
    return path.with_name(path.name + end)


def _inode(path: Path) -> int | None:
    try:
        return path.stat().st_ino
    except FileNotFoundError:
        return None


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def _read_only(path: Path) -> sqlite3.Connection:
    """It makes no files beside a database that has none."""
    how = "mode=ro" if _size(_beside(path, "-wal")) else "immutable=1"
    return sqlite3.connect(f"{path.as_uri()}?{how}", uri=True)


def _close_keeping_side_files(db: sqlite3.Connection, path: Path) -> None:
    """Someone who may not write to the folder can read the database only while `-wal` and `-shm` exist.

    The last connection to close deletes them, unless it is read-only.
    """
    with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as last:
        last.execute("PRAGMA schema_version").fetchall()
        db.close()


def _make_one_file(path: Path) -> None:
    """Merges the log into a database, which then needs no side files. If it is in use, it keeps them."""
    with suppress(sqlite3.Error), closing(sqlite3.connect(f"{path.as_uri()}?mode=rw", uri=True, timeout=0)) as db:
        db.execute("PRAGMA journal_mode = DELETE")


def _files_near(folder: Path, inode: int) -> Iterator[Path]:
    entries = islice(_entries_near(folder), _MOST_SEARCHED)
    return (Path(each.path) for each in entries if each.inode() == inode and each.is_file(follow_symlinks=False))


def _entries_near(folder: Path) -> Iterator[os.DirEntry[str]]:
    """What is in and below the folder, and then in and below its parent, on the same file system."""
    device = folder.stat().st_dev
    waiting: deque[str] = deque()
    for top in (folder, folder.parent):
        waiting.append(str(top))
        while waiting:
            with suppress(OSError), os.scandir(below := waiting.popleft()) as entries:
                for entry in entries if os.stat(below).st_dev == device else ():
                    yield entry
                    if entry.is_dir(follow_symlinks=False) and entry.path != str(folder):
                        waiting.append(entry.path)
