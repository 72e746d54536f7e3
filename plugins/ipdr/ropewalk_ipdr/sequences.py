"""Which sequence numbers of a document have been taken."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

MAX_RANGES = 4096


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
    ended: bool = False
    opening: int | None = None
    """A checksum of record 0."""
    edition: int = 0
    """Tells apart the documents of an exporter that gives them all the id zero."""

    def stored(self) -> dict[str, Any]:
        return vars(self) | {"version": 1, "taken": [self.taken.firsts, self.taken.lasts]}

    @classmethod
    def restore(cls, stored: dict[str, Any] | None) -> Self:
        if stored is None:
            return cls()
        return cls(Ranges(*stored["taken"]), stored["dropped"], stored["ended"], stored["opening"], stored["edition"])
