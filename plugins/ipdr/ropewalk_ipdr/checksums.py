"""The checksums of a session's recent records, which tell a resent record from a new one with the same number."""

import struct
import zlib
from collections.abc import Iterator, Sequence

from ropewalk.api import Memory, StoredFormat

PAGE = 1024
"""Records whose checksums share one checkpoint."""
SLOTS = 256
"""Pages that are kept for each session, whatever the number of its documents."""
UNKNOWN = 0

_FORMAT = StoredFormat()


class Checksums:
    """For one document, the CRC-32 of the record that last came with each number.

    A page takes the slot of an older one. The first page has a slot that no other page of its document takes, since
    an exporter that numbers anew starts there.
    """

    def __init__(self, memory: Memory, session: str, document: str) -> None:
        self._memory = memory
        self._session = session
        self._document = document
        self._pages: dict[int, list[int]] = {}
        self._changed: set[int] = set()

    def exchange(self, first: int, checksums: Sequence[int]) -> list[int]:
        """Puts these in from number `first` on, and returns those that were there."""
        known: list[int] = []
        for index, start, end in _spans(first, len(checksums)):
            page, new = self._page(index), checksums[len(known) : len(known) + end - start]
            page += [UNKNOWN] * (end - len(page))
            known += page[start:end]
            page[start:end] = new
            self._changed.add(index)
        return known

    def save(self, keep: float | None) -> None:
        for index in sorted(self._changed):
            page = self._pages[index]
            stored = {"document": self._document, "page": index, "checksums": struct.pack(f"<{len(page)}I", *page)}
            self._memory.put(self._key(index), _FORMAT.stamped(stored), keep=keep)

    def _key(self, index: int) -> str:
        place = 1 + (index - 1) % (SLOTS - 1) if index else 0
        return f"checksums {self._session} {(zlib.crc32(self._document.encode()) + place) % SLOTS}"

    def _page(self, index: int) -> list[int]:
        if index not in self._pages:
            if len(self._pages) >= SLOTS:
                # Only numbers that leap about reach so many pages in one read.
                oldest = next(iter(self._pages))
                del self._pages[oldest]
                self._changed.discard(oldest)
            kept = _FORMAT.upgraded(self._memory.get(self._key(index)), "the checksums of an IPDR session")
            data = kept["checksums"] if kept and (kept["document"], kept["page"]) == (self._document, index) else b""
            self._pages[index] = list(struct.unpack(f"<{len(data) // 4}I", data))
        return self._pages[index]


def _spans(first: int, count: int) -> Iterator[tuple[int, int, int]]:
    """Each page that holds some of these numbers, and where they start and end in it."""
    for index in range(first // PAGE, (first + count - 1) // PAGE + 1):
        yield index, max(first - index * PAGE, 0), min(first + count - index * PAGE, PAGE)
