"""Reads rows straight from the pages of a SQLite file, with no need for its header, its schema or its inner pages.

SQLite itself gives up when one of those is damaged. The layouts are from https://www.sqlite.org/fileformat2.html.
"""

import os
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ropewalk.ground.storage import PAGE_SIZE

_TABLE_LEAF = 13
_FREE = 2
"""A page's type in the pointer map. Such a page may still hold rows that were deleted."""
_MAP_SPAN = PAGE_SIZE // 5 + 1
"""Page 2 and every so many after it is a pointer map, with five bytes for each of the pages in between."""
_MOST_LOCAL, _LEAST_LOCAL = PAGE_SIZE - 35, (PAGE_SIZE - 12) * 32 // 255 - 23
_INTEGER_SIZES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8}
_CONSTANTS = {0: None, 8: 0, 9: 1}
_GARBLED = (IndexError, ValueError, struct.error)


class Cell(NamedTuple):
    """One row of some table."""

    rowid: int
    columns: int
    place: int
    """Where it would be in the file, if the log were written back."""


def _varint(data: bytes, at: int) -> tuple[int, int]:
    """The number, and where it ends. Ours all fit in eight bytes."""
    value = 0
    for end in range(at + 1, at + 9):
        value = value << 7 | data[end - 1] & 0x7F
        if data[end - 1] < 0x80:
            return value, end
    raise ValueError("the number is too long")


def _types(data: bytes, start: int) -> tuple[list[int], int]:
    """The serial types of the record that starts here, and where its values start."""
    size, at = _varint(data, start)
    types = []
    while at < start + size:
        each, at = _varint(data, at)
        types.append(each)
    return types, at


def _values(record: bytes) -> tuple[Any, ...]:
    types, at = _types(record, 0)
    values: list[Any] = []
    for each in types:
        size = (each - 12) // 2 if each >= 12 else 8 if each == 7 else _INTEGER_SIZES.get(each, 0)
        raw, at = record[at : at + size], at + size
        if each >= 12:
            values.append(raw.decode() if each % 2 else raw)
        elif each == 7:
            values.append(struct.unpack(">d", raw)[0])
        else:
            values.append(int.from_bytes(raw, signed=True) if size else _CONSTANTS.get(each))
    if at != len(record):
        raise ValueError("the values do not fill the record")
    return tuple(values)


def _summed(sums: tuple[int, int], data: bytes, order: str) -> tuple[int, int]:
    first, second = sums
    for one, other in struct.iter_unpack(f"{order}II", data):
        first = (first + one + second) & 0xFFFFFFFF
        second = (second + other + first) & 0xFFFFFFFF
    return first, second


def _committed(log: Path) -> dict[int, bytes]:
    """The pages that whole transactions in the write-ahead log have changed, by number."""
    pages: dict[int, bytes] = {}
    with suppress(OSError, struct.error), log.open("rb") as file:
        head, pending = file.read(32), {}
        order = ">" if struct.unpack_from(">I", head)[0] & 1 else "<"
        sums = _summed((0, 0), head[:24], order)
        while len(frame := file.read(24 + PAGE_SIZE)) == 24 + PAGE_SIZE and frame[8:16] == head[16:24]:
            if (sums := _summed(sums, frame[:8] + frame[24:], order)) != struct.unpack_from(">II", frame, 16):
                break
            number, commits = struct.unpack_from(">II", frame)
            pending[number] = frame[24:]
            if commits:
                pages |= pending
                pending = {}
    return pages


class Pages:
    """For a file that `storage.connect` made. It is only read, and a page that the disk cannot give counts as empty."""

    def __init__(self, path: Path) -> None:
        self._logged = _committed(path.with_name(f"{path.name}-wal"))
        self._descriptor = os.open(path, os.O_RDONLY)
        self._count = max([os.fstat(self._descriptor).st_size // PAGE_SIZE, *self._logged])

    def close(self) -> None:
        os.close(self._descriptor)

    def _page(self, number: int) -> bytes:
        with suppress(OSError):
            return self._logged.get(number) or os.pread(self._descriptor, PAGE_SIZE, (number - 1) * PAGE_SIZE)
        return b""

    def leaves(self) -> Iterator[list[Cell]]:
        """The rows of each page in turn, which for most pages are none."""
        pointers = b""
        for number in range(2, self._count + 1):
            page, since_map = self._page(number), (number - 2) % _MAP_SPAN
            if not since_map:
                pointers = page
            elif page[:1] == bytes([_TABLE_LEAF]) and pointers[5 * since_map - 5 :][:1] != bytes([_FREE]):
                yield self._cells(number, page)
            else:
                yield []

    @staticmethod
    def _cells(number: int, page: bytes) -> list[Cell]:
        cells = []
        for index in range(min(int.from_bytes(page[3:5]), PAGE_SIZE // 6)):
            with suppress(*_GARBLED):
                (start,) = struct.unpack_from(">H", page, 8 + 2 * index)
                rowid, at = _varint(page, _varint(page, start)[1])
                cells.append(Cell(rowid, len(_types(page, at)[0]), number * PAGE_SIZE + start))
        # No checksum covers a rowid, but those of one page must rise.
        ids = [-1, *(cell.rowid for cell in cells), 1 << 62]
        return [cell for at, cell in enumerate(cells) if ids[at] < cell.rowid < ids[at + 2]]

    def row(self, place: int) -> tuple[Any, ...] | None:
        """The values of the cell at this place, or None if they are garbled. A whole REAL comes as an integer."""
        with suppress(*_GARBLED):
            page = self._page(place // PAGE_SIZE)
            size, at = _varint(page, place % PAGE_SIZE)
            at = _varint(page, at)[1]
            if size <= _MOST_LOCAL:
                return _values(page[at : at + size])
            local = _LEAST_LOCAL + (size - _LEAST_LOCAL) % (PAGE_SIZE - 4)
            local = local if local <= _MOST_LOCAL else _LEAST_LOCAL
            parts, link, seen = [page[at : at + local]], page[at + local : at + local + 4], set()
            for left in range(size - local, 0, 4 - PAGE_SIZE):
                if link in seen or not (page := self._page(int.from_bytes(link))):
                    return None
                seen.add(link)
                parts.append(page[4 : 4 + left])
                link = page[:4]
            return _values(b"".join(parts))
        return None
