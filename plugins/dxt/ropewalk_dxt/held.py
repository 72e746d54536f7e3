"""The stored records that a feeder may send again. Each of them matches one resent record, and no more."""

import tempfile
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

import gevent
import numpy as np
from numpy.typing import NDArray

from ropewalk.api import Ints, Mask, Records, in_thread
from ropewalk_dxt.feeder import Feeder

IN_MEMORY = 1 << 18
"""Hashes of a multiset. More go to a file."""

_PLACE = (1 << 36) - 1
"""The bits of an index entry that say where a record is in the spool. The others are from the hash of its key."""


def hashes_of(records: Records) -> Ints:
    """Python's keyed 64-bit hash. It never leaves this process, and no peer can aim at a collision."""
    return np.fromiter(map(hash, records), np.int64, len(records))


class Multiset:
    """Sorted hashes, and at the first of each run of equal ones, how many of them have been matched."""

    def __init__(self, parts: Iterable[Ints], folder: Path) -> None:
        self._file: IO[bytes] | None = None
        self.left = 0
        waiting = [np.zeros(0, np.int64)]
        for part in parts:
            waiting.append(part)
            self.left += len(part)
            if self.left > IN_MEMORY:
                self._file = self._file or tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
                self._file.writelines(each.tobytes() for each in waiting)
                waiting.clear()
        self.members: NDArray[Any]
        self._matched: NDArray[Any]
        if self._file:
            # Written out, since a hole in a mapped file would kill the process if the disk were full.
            self._file.writelines(bytes(4 * IN_MEMORY) for _ in range(self.left // IN_MEMORY + 1))
            self._file.flush()
            self.members = np.memmap(self._file, np.int64, "r+", 0, self.left)
            self._matched = np.memmap(self._file, np.int32, "r+", 8 * self.left, self.left)
            in_thread(self.members.sort)
        else:
            self.members, self._matched = np.sort(np.concatenate(waiting)), np.zeros(self.left, np.int32)

    def take(self, hashes: Ints) -> Mask:
        """Which of these are in the set. Each member matches once, so a twin beyond those held does not."""
        order = np.argsort(hashes, kind="stable")
        ordered = hashes[order]
        first, end = self.between(ordered, ordered)
        among_equals = np.arange(len(ordered)) - ordered.searchsorted(ordered, "left")
        found = first + self._matched.take(first, mode="clip") + among_equals < end
        np.add.at(self._matched, first[found], 1)
        self.left -= int(found.sum())
        matched = np.empty(len(hashes), bool)
        matched[order] = found
        return matched

    def between(self, low: Ints, high: Ints) -> tuple[Ints, Ints]:
        """For each pair of bounds, where the members within them start and end in `members`."""
        return self.members.searchsorted(low, "left"), self.members.searchsorted(high, "right")

    def close(self) -> None:
        if self._file:
            self._file.close()


class Held:
    """Matches records by their bytes, and then by their fields if the feeder says that a resend can differ."""

    def __init__(self, feeder: Feeder, stored: Iterable[Records], folder: Path) -> None:
        self._feeder = feeder
        self._spool = tempfile.SpooledTemporaryFile(16 * IN_MEMORY, dir=str(folder))  # noqa: SIM115
        """The records that can differ, each after its size."""
        self._hashes = Multiset(map(self._spooled, stored), folder)
        self._index = Multiset(self._entries(), folder)
        self._alike = lru_cache(256)(self._read)

    def _spooled(self, records: Records) -> Ints:
        if (keys := self._feeder.resend_keys(records)) is not None:
            block = b"".join([len(record).to_bytes(4) + record for record in records])
            head = np.array([len(records), len(block)], np.int64)
            first, sizes = self._spool.tell() + head.nbytes + 8 * len(records), records.size + 4
            entries = hashes_of(keys) & ~_PLACE | first + sizes.cumsum() - sizes
            self._spool.write(head.tobytes() + entries.tobytes() + block)
        return hashes_of(records)

    def _entries(self) -> Iterator[Ints]:
        """The index entries that `_spooled` put before each block of records."""
        self._spool.seek(0)
        while head := self._spool.read(16):
            count, size = np.frombuffer(head, np.int64).tolist()
            yield np.frombuffer(self._spool.read(8 * count), np.int64)
            self._spool.seek(size, 1)

    def _read(self, first: int, end: int) -> list[tuple[int, Mapping[int, bytes]]]:
        """The hash and the fields of the records at a stretch of the index, in the order in which they were stored."""
        found = []
        for entry in self._index.members[first:end].tolist():
            self._spool.seek(entry & _PLACE)
            record = self._spool.read(int.from_bytes(self._spool.read(4)))
            found.append((hash(record), self._feeder.resend_fields(record)))
        return found

    def take(self, records: Records) -> Mask:
        """Which of these records are stored already."""
        if not self._hashes.left:
            return np.zeros(len(records), bool)
        matched = self._hashes.take(hashes_of(records))
        rest = np.flatnonzero(~matched)
        if len(rest) and (keys := self._feeder.resend_keys(records[rest])) is not None:
            low = hashes_of(keys) & ~_PLACE
            first, end = self._index.between(low, low | _PLACE)
            for at in np.flatnonzero(first < end).tolist():
                record = records.buffer[records.start[rest[at]] : records.end[rest[at]]].tobytes()
                matched[rest[at]] = self._take_one(record, self._alike(int(first[at]), int(end[at])))
                if at % 64 == 0:
                    gevent.sleep(0)
        return matched

    def _take_one(self, record: bytes, candidates: list[tuple[int, Mapping[int, bytes]]]) -> bool:
        sent, at = self._feeder.resend_fields(record), 0
        while at < len(candidates):
            if any(sent.get(name, value) != value for name, value in candidates[at][1].items()):
                at += 1
            elif self._hashes.take(np.array([candidates.pop(at)[0]]))[0]:
                return True
        return False

    def close(self) -> None:
        for each in (self._hashes, self._index, self._spool):
            each.close()
