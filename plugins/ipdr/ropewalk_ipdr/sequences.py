"""Which sequence numbers of a document have been taken, and whether a record that has one of them is new."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from ropewalk.api import StoredFormat
from ropewalk_ipdr.checksums import UNKNOWN

MAX_RANGES = 4096


def _add_boot_and_climb(values: dict[str, Any]) -> None:
    values.update(boot_time=None, rebooted=False, climb=None, inherited=values.pop("checksums"))


_FORMAT = StoredFormat(_add_boot_and_climb)


class Ranges:
    """A set of numbers as ascending, inclusive ranges.

    Past the limit the lowest range is forgotten. Its records could then be stored twice, but none is ever lost.
    """

    def __init__(self, firsts: Sequence[int] = (), lasts: Sequence[int] = ()) -> None:
        self.firsts, self.lasts = list(firsts), list(lasts)

    @property
    def highest(self) -> int | None:
        return self.lasts[-1] if self.lasts else None

    def within(self, first: int, last: int) -> list[tuple[int, int]]:
        """The parts of the range that are in the set."""
        indices = range(bisect_left(self.lasts, first), bisect_right(self.firsts, last))
        return [(max(self.firsts[index], first), min(self.lasts[index], last)) for index in indices]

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


class Comparison(NamedTuple):
    """How some records compare with those that took their numbers before."""

    different: int | None = None
    """The first number that has other content now."""
    same: int = 0
    """How many have the same content."""
    unknown: Sequence[int] = ()
    """The numbers whose checksums are no longer kept."""


@dataclass
class Progress:
    """A document's checkpoint."""

    taken: Ranges = field(default_factory=Ranges)
    """The numbers of this edition."""
    dropped: Sequence[int] = (0, 0)
    """The first number and the dropped count of its last SESSION_START, so that a repeat is not counted again."""
    edition: int = 0
    """Counts the times that the exporter was seen to use this document's id for another document."""
    boot_time: int | None = None
    rebooted: bool = False
    """The exporter has stated more than one boot time in this document."""
    climb: Sequence[int] | None = None
    """The first and the last new number since the new numbers last went down."""
    inherited: dict[int, int] = field(default_factory=dict)
    """The checksums in a checkpoint of version 1, by number. It had a few, and only for the document id zero."""

    def note_boot(self, boot_time: int) -> None:
        self.rebooted |= self.boot_time not in (None, boot_time)
        self.boot_time = boot_time

    def compare(self, first: int, checksums: Sequence[int], known: Sequence[int]) -> Comparison:
        same, unknown = 0, []
        for low, high in self.taken.within(first, first + len(checksums) - 1):
            for number in range(low, high + 1):
                before = known[number - first] or self.inherited.get(number, UNKNOWN)
                if before == checksums[number - first]:
                    same += 1
                elif before == UNKNOWN:
                    unknown.append(number)
                else:
                    return Comparison(number)
        return Comparison(None, same, unknown)

    def renew(self, number: int) -> None:
        """Opens the next edition, since this number has come with other content.

        If the numbers have climbed to it from below, the new document began with that climb, whose records stay known.
        """
        kept = self.taken.within(*self.climb) if self.climb and number > self.climb[1] else []
        self.taken = Ranges([first for first, _ in kept], [last for _, last in kept])
        self.edition, self.inherited, self.climb = self.edition + 1, {}, self.climb if kept else None

    def take(self, first: int, last: int) -> list[tuple[int, int]]:
        """Returns the parts of the range that are new."""
        if new := self.taken.add(first, last):
            self.climb = (self.climb[0] if self.climb and new[0][0] > self.climb[1] else new[0][0], new[-1][1])
        return new

    def stored(self) -> dict[str, Any]:
        return _FORMAT.stamped(vars(self) | {"taken": [self.taken.firsts, self.taken.lasts]})

    @classmethod
    def restore(cls, stored: dict[str, Any] | None) -> Self:
        kept = _FORMAT.upgraded(stored, "the checkpoint of an IPDR document")
        return cls(**kept | {"taken": Ranges(*kept["taken"])}) if kept else cls()
