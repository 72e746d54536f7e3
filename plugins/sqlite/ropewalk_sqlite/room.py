"""The database's room on its disk: how much it uses, and how that of deleted rows comes back."""

import logging
import os
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ropewalk_sqlite.holes import Holes

log = logging.getLogger("ropewalk.sink.sqlite")

_INCREMENTAL = 2
_PAGES_IN_A_STEP = 512
_QUICKLY_COPIED = 128 << 20
_LOW = 1 << 30
"""With less free on the disk, every free page is given back at once."""
_RESERVE_BELOW = 128 << 20


def is_full(error: BaseException) -> bool:
    """A log or its index that cannot grow is reported as a fault of I/O."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)


class Reserve:
    """A file that holds the last of a disk back from new rows, since deleting rows needs some room too."""

    def __init__(self, database: Path) -> None:
        real = database.resolve()
        self._file = real.with_name(f".{real.name}.reserve")

    def before_writing(self, db: sqlite3.Connection) -> None:
        with suppress(OSError):
            disk = shutil.disk_usage(self._file.parent)
            if disk.free < _RESERVE_BELOW:
                # No room comes back while the log cannot be merged. So it must not hold more than the reserve covers.
                db.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
                disk = shutil.disk_usage(self._file.parent)
            low = min(_RESERVE_BELOW, disk.total // 4)
            if disk.free > 2 * low:
                self.release()
            elif disk.free < low and not self._file.exists() and hasattr(os, "posix_fallocate"):
                with self._file.open("wb") as file:
                    os.posix_fallocate(file.fileno(), 0, min(disk.free // 2, low // 3))

    def release(self) -> None:
        with suppress(OSError):
            self._file.unlink()


class Room:
    def __init__(self, db: sqlite3.Connection, path: Path) -> None:
        self._db, self._path = db, path.resolve()
        self._holes: Holes = Holes(db, self._path)
        self._can_punch = self._may_copy = True
        self._free_when_punched = 0
        self._log_is_long = False

    def _ask(self, pragma: str) -> int:
        return int(self._db.execute(f"PRAGMA {pragma}").fetchone()[0])

    @property
    def unused(self) -> int:
        return self._ask("freelist_count") * self._ask("page_size")

    @property
    def used(self) -> int:
        return self._ask("page_count") * self._ask("page_size") - self.unused

    def of_others(self) -> int:
        """The bytes in other people's tables and their indexes. It reads them all."""
        with suppress(sqlite3.OperationalError):  # SQLite can be built without `dbstat`.
            sizes = "SELECT pgsize FROM dbstat WHERE name = ? AND aggregate = TRUE"
            return sum(size for name in self._foreign() for (size,) in self._db.execute(sizes, (name,)))
        return 0

    def _foreign(self) -> list[str]:
        query = """SELECT name FROM sqlite_master WHERE rootpage AND tbl_name NOT GLOB '_ropewalk_*'
                   AND tbl_name NOT GLOB 'sqlite_*' AND tbl_name NOT IN (SELECT tbl FROM _ropewalk_columns)"""
        return [name for (name,) in self._db.execute(query)]

    def give_back(self, limit: int | None, *, last: bool) -> Iterator[None]:
        """A little is left for the next rows, unless room is short. `last` says that the deleting is over."""
        free, used, unused = shutil.disk_usage(self._path.parent).free, self.used, self.unused
        self._free_when_punched = min(self._free_when_punched, unused)
        is_short = free < _LOW or (limit is not None and used + unused > limit)
        if unused - self._free_when_punched > (0 if is_short else used // 50):
            self._log_is_long = True
            if self._ask("auto_vacuum") == _INCREMENTAL:
                while self.unused:
                    self._db.executescript(f"PRAGMA incremental_vacuum({_PAGES_IN_A_STEP})")
                    self._db.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
                    yield
            elif not (last and self._copy(free)):
                yield from self._punch()
        if last and self._log_is_long:
            if self._free_when_punched:
                self._copy(shutil.disk_usage(self._path.parent).free)
            self._log_is_long = not self._empty_log()

    def _copy(self, free: int) -> bool:
        """Makes a small file one that can shrink. Not with others' tables in it, whose rowids this would change."""
        if not self._may_copy or self.used > min(_QUICKLY_COPIED, free // 4) or self._foreign():
            return False
        self._may_copy = False
        try:
            self._db.executescript("PRAGMA auto_vacuum = INCREMENTAL; VACUUM")
        except sqlite3.OperationalError as error:
            log.info("%s could not be rebuilt: %s", self._path, error)
            return False
        self._free_when_punched = 0
        return True

    def _punch(self) -> Iterator[None]:
        try:
            while self._can_punch and (more := self._holes.punch()) is not None:
                if not more:
                    self._free_when_punched = self.unused
                    return
                yield
        except OSError as error:
            self._can_punch = False
            log.warning(
                "the room of deleted rows stays in %s, for new rows (%s). To shrink the file, stop ropewalk and run"
                " `PRAGMA auto_vacuum = INCREMENTAL; VACUUM` on it",
                self._path,
                error,
            )

    def _empty_log(self) -> bool:
        """It does not wait for readers."""
        patience = self._ask("busy_timeout")
        self._db.execute("PRAGMA busy_timeout = 0")
        try:
            return not self._ask("wal_checkpoint(TRUNCATE)")
        finally:
            self._db.execute(f"PRAGMA busy_timeout = {patience}")

    def close(self) -> None:
        """After the database is closed."""
        self._holes.close()
