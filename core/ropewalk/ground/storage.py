"""What the core's own files have in common: opening, transactions, checksums, locks and syncs."""

import fcntl
import json
import os
import re
import sqlite3
import tempfile
import time
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ropewalk.ground.errors import RopewalkError
from ropewalk.ground.versions import LaterVersion, StoredFormat

PAGE_SIZE = 8192
_IMPLAUSIBLE = 1000
"""A version from here on is damage, and no later release's."""


def connect(path: Path, format: StoredFormat, schema: str | None) -> sqlite3.Connection:
    """Opens one of the core's SQLite files. A new one is made from `schema`, and an older one is migrated."""
    if schema is None and not path.exists():
        raise RopewalkError(f"{path} does not exist; it is made when the daemon first runs")
    # A cached statement keeps a copy of the values that it last had, and here those are whole chunks.
    db = sqlite3.connect(path, timeout=30, isolation_level=None, check_same_thread=False, cached_statements=0)
    try:
        if schema and not _version_of(db):
            _create(db, format, schema)
            sync_folder(path.parent)
        if not 0 < (found := _version_of(db)) < _IMPLAUSIBLE:
            raise sqlite3.DatabaseError(f"{path.name} is malformed: its version is not one of ours")
        format.check(found, path)
        read_schema(db)
        sync_log(path)
        db.executescript("PRAGMA synchronous = FULL; PRAGMA secure_delete = OFF; PRAGMA journal_size_limit = 33554432;")
        if found < format.version:
            _migrate(db, path, format, schema)
        if not _has_tables(db, schema):
            raise sqlite3.DatabaseError(f"{path.name} is malformed: its tables are not ours")
    except BaseException:
        db.close()
        raise
    return db


def _version_of(db: sqlite3.Connection) -> int:
    return int(db.execute("PRAGMA user_version").fetchone()[0])


def _create(db: sqlite3.Connection, format: StoredFormat, schema: str) -> None:
    read_schema(db)
    db.executescript(f"PRAGMA page_size = {PAGE_SIZE}; PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL;")
    with transaction(db):
        if not read_schema(db):
            for statement in f"{schema}; PRAGMA user_version = {format.version}".split(";"):
                db.execute(statement)


def _migrate(db: sqlite3.Connection, path: Path, format: StoredFormat, schema: str | None) -> None:
    refusal = f"{path} cannot be upgraded to format {format.version}, and is unchanged"
    # In this mode a write fails while any other process, such as an older daemon, has the file open.
    db.executescript("PRAGMA locking_mode = EXCLUSIVE; PRAGMA busy_timeout = 2000;")
    try:
        with transaction(db):
            # The version is read again, since another process may have been quicker.
            format.migrate(db, _version_of(db), path)
            if not _has_tables(db, schema):
                raise RopewalkError(f"{refusal}: the upgrade does not give the tables that this ropewalk expects")
            db.execute(f"PRAGMA user_version = {format.version}")
    except sqlite3.Error as error:
        if is_damage(error):
            raise
        busy = getattr(error, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_BUSY
        cause = "another process has it open; if that is an older ropewalk, restart it" if busy else error
        raise RopewalkError(f"{refusal}: {cause}") from None
    db.executescript("PRAGMA locking_mode = NORMAL; PRAGMA busy_timeout = 30000; SELECT 1 FROM sqlite_master;")


def _has_tables(db: sqlite3.Connection, schema: str | None) -> bool:
    def bare(statement: str) -> str:
        """ALTER TABLE spaces and quotes a definition in its own way."""
        return re.sub(r'[\s"]+', "", statement)

    return {bare(each) for each in (schema or "").split(";") if "CREATE" in each} <= set(map(bare, read_schema(db)))


def read_schema(db: sqlite3.Connection) -> list[str]:
    """The CREATE statements of a SQLite file. If they cannot be decoded, the error is one that `is_damage` knows."""
    try:
        return [sql for (sql,) in db.execute("SELECT sql FROM sqlite_master") if isinstance(sql, str)]
    except UnicodeDecodeError:
        raise sqlite3.DatabaseError("it is malformed: its schema is not text") from None


@contextmanager
def transaction(db: sqlite3.Connection) -> Iterator[None]:
    """For a connection in autocommit mode."""
    db.execute("BEGIN IMMEDIATE")
    try:
        yield
        db.execute("COMMIT")
    finally:
        if db.in_transaction:
            db.execute("ROLLBACK")


def is_damage(error: BaseException) -> bool:
    """Whether SQLite has found its file corrupt, and not merely locked or out of room."""
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    unreadable = any(words in str(error) for words in ("is malformed", "unsupported file format", "Could not decode"))
    return isinstance(error, sqlite3.Error) and (code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB) or unreadable)


def set_aside(path: Path, replacement: Path | None = None) -> Path | None:
    """Moves a SQLite file with its log into a new folder beside it, and returns that if there was any."""
    found = [each for end in ("-wal", "-shm", "") if (each := path.with_name(path.name + end)).exists()]
    prefix = time.strftime("damaged-%Y%m%dT%H%M%SZ-", time.gmtime())
    folder = Path(tempfile.mkdtemp(prefix=prefix, dir=path.parent)) if found else None
    for each in found:
        assert folder
        each.rename(folder / each.name)
    if replacement:
        replacement.rename(path)
    return folder


def sync_folder(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def sync_log(path: Path) -> None:
    """Syncs the write-ahead log of a SQLite file that has just been opened and read.

    A process that was killed between writing a commit and syncing it leaves that commit in the page cache. SQLite
    shows it to the next process like any other, although a power cut would undo it.
    """
    # Only the log is opened. Closing a descriptor of the database itself would drop SQLite's locks on it.
    path = path.resolve()
    with suppress(FileNotFoundError), open(f"{path}-wal", "rb") as log:
        if os.fstat(log.fileno()).st_size:
            os.fsync(log.fileno())
            sync_folder(path.parent)


def write_atomically(path: Path, data: bytes) -> None:
    """A reader, or a start after a crash, finds the old content or the new."""
    partial = path.with_name(f".{path.name.lstrip('.')}.partial")
    with partial.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)
    sync_folder(path.parent)


def sealed(version: int | StoredFormat, values: Mapping[str, Any]) -> str:
    """As JSON, with a version and a checksum."""
    values = {"version": version if isinstance(version, int) else version.version, **values}
    return json.dumps(values | {"checksum": zlib.crc32(json.dumps(values, sort_keys=True).encode())})


def unsealed(text: str | bytes, version: int | StoredFormat, what: object) -> dict[str, Any] | None:
    """The values, or None if they are damaged. Those of an older version of a `StoredFormat` are migrated."""
    try:
        values = dict(json.loads(text))
    except (ValueError, TypeError):
        return None
    if values.pop("checksum", None) != zlib.crc32(json.dumps(values, sort_keys=True).encode()):
        return None
    if isinstance(version, int):
        # With no steps to run, only a later version can be told apart.
        if (found := values.pop("version")) > version:
            raise LaterVersion.of(what, found, version)
        return values
    return dict(version.upgraded(values, what))


class Lock:
    """A file that one process holds, until it lets go or dies."""

    def __init__(self, path: Path, mode: int = 0o600) -> None:
        self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT, mode)

    def acquire(self, *, wait: bool = False) -> bool:
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except BlockingIOError:
            return False
        # The number is only for messages, and a full disk must not stop a start.
        with suppress(OSError):
            os.pwrite(self._descriptor, b"%-10d\n" % os.getpid(), 0)
        return True

    def holder(self) -> str:
        return os.pread(self._descriptor, 10, 0).decode(errors="replace").strip()

    def close(self) -> None:
        os.close(self._descriptor)
