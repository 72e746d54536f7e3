"""Gives the free pages of a database back to the file system, where the file itself cannot be made shorter.

SQLite can shorten a file without `auto_vacuum` only by copying it, for which a full disk has no room. But it never
reads what a free page holds, so such a page can be a hole in the file.

The "freelist" of SQLite's file format is a chain of trunk pages. Each holds the next one's number, a count, and the
numbers of that many leaves. Only the leaves become holes.
"""

import ctypes
import os
import sqlite3
import struct
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path

from ropewalk.api import transaction

_PUNCH_HOLE_AND_KEEP_SIZE = 3
_PAGES_IN_A_STEP = 4096


class Holes:
    def __init__(self, db: sqlite3.Connection, path: Path) -> None:
        self._db, self._path = db, path
        self._inode = path.stat().st_ino
        self._file: int | None = None
        self._done: set[tuple[int, int]] = set()
        """The number and checksum of each trunk whose leaves are holes."""

    def punch(self) -> bool | None:
        """Does some, and says whether more are left. None if a reader is in the way."""
        db = self._db
        version = db.execute("PRAGMA data_version").fetchone()
        # Once the whole log is merged, the file is up to date, and nobody reads a state in which these pages had rows.
        busy, logged, merged = db.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchone()
        if busy or merged < logged:
            return None
        with transaction(db):
            if db.execute("PRAGMA data_version").fetchone() != version:
                return None
            if self._file is None:
                self._file = os.open(self._path, os.O_RDWR)
            # If the database was moved away, its path leads to another file.
            return self._punch(self._file) if os.fstat(self._file).st_ino == self._inode else None

    def _punch(self, file: int) -> bool:
        size, pages, free = (
            self._db.execute(f"PRAGMA {name}").fetchone()[0] for name in ("page_size", "page_count", "freelist_count")
        )
        trunks = list(_trunks(file, size, pages))
        if sum(1 + len(leaves) // 4 for _, leaves in trunks) != free:
            raise OSError(f"the list of free pages in {self._path} is damaged")
        punched = 0
        for number, leaves in trunks:
            if (mark := (number, zlib.crc32(leaves))) not in self._done:
                if punched >= _PAGES_IN_A_STEP:
                    return True
                for first, count in _runs(sorted(page for (page,) in struct.iter_unpack(">I", leaves))):
                    if not 1 < first <= first + count - 1 <= pages:
                        raise OSError(f"the list of free pages in {self._path} is damaged")
                    _punch_hole(file, (first - 1) * size, count * size)
                    punched += count
                self._done.add(mark)
        self._done &= {(number, zlib.crc32(leaves)) for number, leaves in trunks}
        return False

    def close(self) -> None:
        """Only after the database is closed, since closing any descriptor of a file drops SQLite's locks on it."""
        if self._file is not None:
            os.close(self._file)
            self._file = None


def _trunks(file: int, size: int, pages: int) -> Iterator[tuple[int, bytes]]:
    (number,) = struct.unpack(">I", os.pread(file, 4, 32))
    seen = set()
    while 1 < number <= pages and number not in seen:
        seen.add(number)
        page = os.pread(file, size, (number - 1) * size).ljust(size, b"\0")
        following, count = struct.unpack_from(">II", page)
        yield number, page[8 : 8 + 4 * count]
        number = following


def _runs(pages: list[int]) -> Iterator[tuple[int, int]]:
    start = 0
    for at in range(1, len(pages) + 1):
        if at == len(pages) or pages[at] != pages[at - 1] + 1:
            yield pages[start], at - start
            start = at


def _punch_hole(file: int, offset: int, length: int) -> None:
    if sys.platform != "linux":
        raise OSError("only Linux can make holes in a file")
    libc = ctypes.CDLL(None, use_errno=True)
    fallocate = getattr(libc, "fallocate64", None) or libc.fallocate
    if fallocate(file, _PUNCH_HOLE_AND_KEEP_SIZE, ctypes.c_int64(offset), ctypes.c_int64(length)):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
