"""What the core's own files have in common: versions, transactions, locks and syncs."""

import fcntl
import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ropewalk.errors import RopewalkError


def connect(path: Path, version: int, schema: str | None) -> sqlite3.Connection:
    """Opens one of the core's SQLite files, and makes it from `schema` if it is new."""
    if schema is None and not path.exists():
        raise RopewalkError(f"{path} does not exist; it is made when the daemon first runs")
    db = sqlite3.connect(path, timeout=30, isolation_level=None, check_same_thread=False)
    try:
        found = db.execute("PRAGMA user_version").fetchone()[0]
        if not found and schema:
            db.executescript("PRAGMA page_size = 8192; PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL;")
            with transaction(db):
                if not db.execute("PRAGMA user_version").fetchone()[0]:
                    for statement in f"{schema}; PRAGMA user_version = {version}".split(";"):
                        db.execute(statement)
            sync_folder(path.parent)
        elif found != version:
            raise RopewalkError(f"{path} has format {found}, and this ropewalk reads format {version}")
        db.executescript("PRAGMA synchronous = FULL; PRAGMA secure_delete = OFF; PRAGMA journal_size_limit = 33554432;")
    except BaseException:
        db.close()
        raise
    return db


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


def sync_folder(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_atomically(path: Path, data: bytes) -> None:
    """A reader, or a start after a crash, finds the old content or the new."""
    partial = path.with_name(f".{path.name.lstrip('.')}.partial")
    with partial.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)
    sync_folder(path.parent)


class Lock:
    """A file that one process holds, until it lets go or dies."""

    def __init__(self, path: Path) -> None:
        self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)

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
