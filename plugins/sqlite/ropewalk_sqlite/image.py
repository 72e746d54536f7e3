"""A SQLite database of one table, laid out in memory. See section 1.6 of sqlite.org/fileformat2.html.

Page 1 is SQLite's own work. Page 2 is the table's root, and all others are its leaves.
"""

import sqlite3
import struct
from contextlib import closing
from functools import cached_property, lru_cache

import numpy as np

from ropewalk.api import Bytes, Ints
from ropewalk_sqlite.cells import Cells, varint

TABLE = "_ropewalk_rows"
"""Its columns are c0, c1 and so on."""

_PAGE = 65536
_MAX_SIZE = 32 << 20
"""It bounds memory, and keeps the leaves few enough for one root."""
_MAX_CELL = _PAGE - 35
"""A larger one would need overflow pages."""
_PAGE_COUNT = slice(28, 32)
_HEAD = struct.Struct(">BxxHHx")
"""A page's kind, its count of cells, and where they begin."""
_INTERIOR, _LEAF = 5, 13
_POINTER = 2


@lru_cache(16)
def _first_page(width: int) -> bytes:
    with closing(sqlite3.connect(":memory:")) as db:
        db.execute(f"PRAGMA page_size = {_PAGE}")
        db.execute(f"CREATE TABLE {TABLE} ({', '.join(f'c{at}' for at in range(width))})")
        return db.serialize()[:_PAGE]


def _page(kind: int, cells: Bytes | bytes, starts: Ints, after_head: bytes = b"") -> bytes:
    """The cells lie at its end, and the pointers to them at its start."""
    first = _PAGE - len(cells)
    front = _HEAD.pack(kind, len(starts), first) + after_head + (first + starts).astype(">u2").tobytes()
    return front.ljust(first, b"\0") + bytes(cells)


class Image:
    def __init__(self) -> None:
        self._data = bytearray(2 * _PAGE)
        self._last_rowids: list[int] = []
        """Of each leaf."""
        self._width = 0

    def __bool__(self) -> bool:
        return bool(self._last_rowids)

    def add(self, cells: Cells) -> range | None:
        """Returns their rowids, or None if they are too large."""
        if cells.sizes.max() > _MAX_CELL or len(self._data) + cells.sizes.sum() > _MAX_SIZE:
            return None
        before, count = self._last_rowids[-1] if self else 0, len(cells.sizes)
        data, bounds = cells.encoded(before + 1), np.concatenate([[0], cells.sizes.cumsum()])
        needed, start = bounds + _POINTER * np.arange(count + 1), 0
        while start < count:
            end = int(needed.searchsorted(needed[start] + _PAGE - _HEAD.size, "right")) - 1
            self._data += _page(_LEAF, data[bounds[start] : bounds[end]], bounds[start:end] - bounds[start])
            self._last_rowids.append(before + end)
            start = end
        self._width = max(self._width, cells.width)
        return range(before + 1, before + count + 1)

    @cached_property
    def finished(self) -> bytearray:
        """The database file. No more can be added after this."""
        data, (*others, _) = self._data, self._last_rowids
        if others:
            cells = [number.to_bytes(4) + varint(rowid) for number, rowid in enumerate(others, 3)]
            starts = np.cumsum([0, *map(len, cells[:-1])])
            data[_PAGE : 2 * _PAGE] = _page(_INTERIOR, b"".join(cells), starts, (len(data) // _PAGE).to_bytes(4))
        else:
            del data[_PAGE : 2 * _PAGE]  # The only leaf is the root.
        data[:_PAGE] = _first_page(self._width)
        data[_PAGE_COUNT] = (len(data) // _PAGE).to_bytes(4)
        return data
