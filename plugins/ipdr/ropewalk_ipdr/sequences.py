"""Which sequence numbers of a document have been taken."""

import zlib
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from ropewalk.api import StoredFormat

MAX_RANGES = 4096
CHECKED = 256

_FORMAT = StoredFormat()


class Ranges:
    """A set of numbers as ascending, inclusive ranges.

    Past the limit the lowest range is forgotten. Its records could then be stored twice, but none is ever lost.
    """

    def __init__(self, firsts: Sequence[int] = (), lasts: Sequence[int] = ()) -> None:
        self.firsts, self.lasts = list(firsts), list(lasts)

    @property
    def highest(self) -> int | None:
        return self.lasts[-1] if self.lasts else None

    def add(self, first: int, last: int) -> list[tuple[int, int]]:
        """Returns the parts of the range that are new."""
        low, high = bisect_left(self.lasts, first - 1), bisect_right(self.firsts, last + 1)
        new, at = [], first
        for index in range(low, high):
            if self.firsts[index] > at:
                new.append((at, self.firsts[index] - 1))
            at = max(at, self.lasts[index] + 1)
        if at <= last:
            new.append((at, last))
        if low < high:
            first, last = min(first, self.firsts[low]), max(last, self.lasts[high - 1])
        self.firsts[low:high], self.lasts[low:high] = [first], [last]
        if len(self.firsts) > MAX_RANGES:
            del self.firsts[0], self.lasts[0]
        return new


@dataclass
class Progress:
    """A document's checkpoint."""

    taken: Ranges = field(default_factory=Ranges)
    dropped: Sequence[int] = (0, 0)
    """The first number and the dropped count of its last SESSION_START, so that a repeat is not counted again."""
    edition: int = 0
    """Counts the documents of an exporter that gives them all the id zero."""
    checksums: dict[int, int] = field(default_factory=dict)
    """For such a document, those of its first and its latest records, by number."""

    def check(self, first: int, records: Sequence[bytes]) -> None:
        """A number that comes again with other content is no resend, so it opens a new edition."""
        new = dict(enumerate(map(zlib.crc32, records), first))
        if any(self.checksums[number] != new[number] for number in self.checksums.keys() & new.keys()):
            self.taken, self.edition, self.checksums = Ranges(), self.edition + 1, {}
        self.checksums |= new
        if len(self.checksums) > 4 * CHECKED:
            numbers = sorted(self.checksums)
            self.checksums = {number: self.checksums[number] for number in numbers[:CHECKED] + numbers[-CHECKED:]}

    def stored(self) -> dict[str, Any]:
        return _FORMAT.stamped(vars(self) | {"taken": [self.taken.firsts, self.taken.lasts]})

    @classmethod
    def restore(cls, stored: dict[str, Any] | None) -> Self:
        kept = _FORMAT.upgraded(stored, "the checkpoint of an IPDR document")
        return cls(Ranges(*kept["taken"]), kept["dropped"], kept["edition"], kept["checksums"]) if kept else cls()
