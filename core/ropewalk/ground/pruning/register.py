"""The list of the files that retention may delete, and the count of the rows that it has deleted."""

import logging
import os
import sqlite3
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

from ropewalk.ground.storage import PAGE_SIZE, connect, is_damage, set_aside, transaction
from ropewalk.ground.versions import StoredFormat

log = logging.getLogger("ropewalk.retention")

_FORMAT = StoredFormat()
_SCHEMA = """
CREATE TABLE files (
    folder BLOB, name BLOB, kind TEXT, size INTEGER, changed INTEGER, place REAL, newest REAL, rows INTEGER,
    doomed INTEGER, PRIMARY KEY (folder, name)) WITHOUT ROWID;
CREATE INDEX files_by_age ON files (kind, newest, place);
CREATE INDEX files_by_place ON files (place);
CREATE INDEX files_doomed ON files (doomed) WHERE doomed;
CREATE TABLE deleted (kind TEXT PRIMARY KEY, rows INTEGER)"""
_PAGE = 100

_Change = tuple[str, Iterable[Sequence[Any]]]


class OwnFile(NamedTuple):
    folder: str
    name: str
    kind: str
    """What the patterns of `keep` are held against: its table, for example."""
    size: int
    changed: int | None
    """Its time of change in seconds, if its name is not proof enough that it is still the same file."""
    place: float
    """A time that gives its place in the line for `max_size`."""
    newest: float | None
    """The time that `keep` counts from. None until the file has been read."""
    rows: int = 0
    """What its deletion adds to the count of deleted rows."""


def _key(file: OwnFile) -> tuple[bytes, bytes]:
    """A file's name need not be valid text."""
    return os.fsencode(file.folder), os.fsencode(file.name)


def _file(row: Sequence[Any]) -> OwnFile:
    return OwnFile(os.fsdecode(row[0]), os.fsdecode(row[1]), *row[2:-1])


def _lacks_room(error: sqlite3.Error) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN)


def _connect(path: Path) -> sqlite3.Connection:
    with ExitStack() as stack:
        db = connect(path, _FORMAT, _SCHEMA)
        stack.callback(db.close)
        # With a write-ahead log, even reading needs room on the disk.
        db.execute("PRAGMA journal_mode = TRUNCATE")
        stack.pop_all()
    return db


def _in_memory() -> sqlite3.Connection:
    db = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
    db.executescript(f"PRAGMA page_size = {PAGE_SIZE}; {_SCHEMA}; PRAGMA user_version = {_FORMAT.version}")
    return db


class Register:
    """On a full disk it goes on in memory, since deleting is what will make room. `save` then writes it back."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._unsaved = False
        try:
            self._db = _connect(path)
        except sqlite3.Error as error:
            if not _lacks_room(error) or (path.exists() and path.stat().st_size > PAGE_SIZE):
                raise
            self._db, self._unsaved = _in_memory(), True

    @staticmethod
    def mend(path: Path, error: Exception) -> None:
        """After a failure, with the register closed: sets it aside if it is damaged."""
        if is_damage(error):
            with suppress(OSError):
                log.error("%s is damaged, and now in %s; a new one is begun", path, set_aside(path))

    def save(self) -> None:
        if self._unsaved:
            with suppress(sqlite3.OperationalError, OSError), ExitStack() as stack:
                db = _connect(self._path)
                stack.callback(db.close)
                self._db.backup(db)
                stack.pop_all()
                self._db.close()
                self._db, self._unsaved = db, False

    def close(self) -> None:
        try:
            self.save()
        finally:
            self._db.close()

    def _write(self, *changes: _Change) -> None:
        wanted = [(statement, rows) for statement, each in changes if (rows := list(each))]
        try:
            if wanted:
                with transaction(self._db):
                    for statement, rows in wanted:
                        self._db.executemany(statement, rows)
        except sqlite3.Error as error:
            if self._unsaved or not _lacks_room(error):
                raise
            self._db.backup(memory := _in_memory())
            self._db.close()
            self._db, self._unsaved = memory, True
            self._write(*wanted)

    def add(self, files: Iterable[OwnFile]) -> None:
        rows = ((*_key(file), *file[2:]) for file in files)
        self._write(("REPLACE INTO files VALUES (?, ?, ?, ?, ?, ?, ?, ?, 0)", rows))

    def doom(self, files: Iterable[OwnFile]) -> None:
        """Before they are deleted. If one is missing after a crash, that was our doing."""
        self._write(("UPDATE files SET doomed = 1 WHERE folder = ? AND name = ?", map(_key, files)))

    def settle(
        self, *, deleted: Sequence[OwnFile] = (), lost: Iterable[OwnFile] = (), spared: Iterable[OwnFile] = ()
    ) -> None:
        """`lost` are those that somebody else has taken or replaced. Their rows do not count as deleted."""
        count = "INSERT INTO deleted VALUES (?, ?) ON CONFLICT (kind) DO UPDATE SET rows = rows + excluded.rows"
        self._write(
            (count, ((file.kind, file.rows) for file in deleted if file.rows)),
            ("DELETE FROM files WHERE folder = ? AND name = ?", map(_key, [*deleted, *lost])),
            ("UPDATE files SET doomed = 0 WHERE folder = ? AND name = ?", map(_key, spared)),
        )

    def _files(self, where: str, *values: Any) -> list[OwnFile]:
        return [_file(row) for row in self._db.execute(f"SELECT * FROM files WHERE {where}", values)]

    def doomed(self) -> list[OwnFile]:
        return self._files("doomed")

    def within(self, folder: str) -> list[OwnFile]:
        return self._files("folder = ?", os.fsencode(folder))

    def _distinct(self, column: str) -> Iterator[Any]:
        """A step in the index for each value, however many files there are."""
        (value,) = self._db.execute(f"SELECT min({column}) FROM files").fetchone()
        while value is not None:
            yield value
            (value,) = self._db.execute(f"SELECT min({column}) FROM files WHERE {column} > ?", (value,)).fetchone()

    def folders(self) -> list[str]:
        return [os.fsdecode(each) for each in self._distinct("folder")]

    def kinds(self) -> list[str]:
        return list(self._distinct("kind"))

    def size(self) -> int:
        return int(self._db.execute("SELECT total(size) FROM files").fetchone()[0])

    def deleted(self) -> Counter[str]:
        """Rows, by kind."""
        return Counter(dict(self._db.execute("SELECT kind, rows FROM deleted")))

    def older(self, kind: str, than: float) -> Iterator[list[OwnFile]]:
        return self._pages(("newest", "place"), "kind = ? AND newest < ?", kind, than)

    def unread(self, kind: str) -> Iterator[list[OwnFile]]:
        return self._pages(("place",), "kind = ? AND newest IS NULL", kind)

    def oldest_first(self) -> Iterator[list[OwnFile]]:
        return self._pages(("place",), "1")

    def _pages(self, by: Sequence[str], where: str, *values: Any) -> Iterator[list[OwnFile]]:
        """The register may change between two pages."""
        order = ", ".join([*by, "folder", "name"])
        after: tuple[Any, ...] = (*(float("-inf") for _ in by), b"", b"")
        where = f"{where} AND ({order}) > ({', '.join('?' * len(after))}) ORDER BY {order} LIMIT {_PAGE}"
        while page := self._files(where, *values, *after):
            after = (*(getattr(page[-1], column) for column in by), *_key(page[-1]))
            yield page
