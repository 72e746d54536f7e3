"""Holds one sink's counts against those of the journal. No count is ever made up to fit.

Of some stretches of chunks, one side knows only the total of records. Such a total is shared out over the hours that
have chunks in the stretch and lack records, and it never explains more records than it has.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

from ropewalk.journal.book import Counts, Entry, Key, Stretch

FATES = ("duplicate", "stored", "rejected", "filtered", "waiting", "missed")
COUNTS = ("received", *FATES)

_ORDER = ("missed", "before", "opening")


@dataclass
class Line:
    key: Key
    received: int = 0
    duplicate: int = 0
    stored: int = 0
    rejected: int = 0
    filtered: int = 0
    waiting: int = 0
    missed: int = 0
    opening: bool = False
    """One side was not counted, and is taken from the other."""

    @property
    def unaccounted(self) -> int:
        """Above 0, records were received and have no fate. Below 0, more have a fate than were received."""
        return self.received - self.duplicate - self.stored - self.rejected - self.filtered - self.waiting - self.missed

    def counts(self) -> dict[str, int]:
        return {name: getattr(self, name) for name in COUNTS}

    def add(self, other: Self) -> None:
        for name in COUNTS:
            setattr(self, name, getattr(self, name) + getattr(other, name))


def balanced(received: Counts, fates: Counts, waiting: Counts, stretches: Sequence[Stretch]) -> list[Line]:
    """A line for each key, and one more for its part of an opening balance."""
    lines = {key: Line(key) for key in sorted({*received, *fates, *waiting})}
    for key, entry in received.items():
        lines[key].received, lines[key].duplicate = sum(entry.counts), entry.counts[2]
    for key, entry in fates.items():
        lines[key].stored, lines[key].rejected, lines[key].filtered = entry.counts
    for key, entry in waiting.items():
        lines[key].waiting = sum(entry.counts)
    _name_the_unseen(lines, received, fates)
    openings = list(_share_out(lines, received, stretches))
    before = max((each.last for each in stretches if each.kind == "before"), default=-2)
    own = (line for key, line in lines.items() if key not in received or key in fates or received[key].last > before)
    return [line for line in (*openings, *own) if any(line.counts().values())]


def _overlap(one: Entry | Stretch, other: Entry | Stretch) -> bool:
    return one.first <= other.last and other.first <= one.last


def _name_the_unseen(lines: dict[Key, Line], received: Counts, fates: Counts) -> None:
    """Of chunks that the journal's side did not see, the sink may know the source and the hour."""
    for blank, unseen in ((lines[key], entry) for key, entry in received.items() if not key.source):
        blank.opening = True
        for key, entry in fates.items():
            if (surplus := -lines[key].unaccounted) > 0 and _overlap(entry, unseen):
                lines[key].received += surplus
                lines[key].opening = True
                blank.received = max(blank.received - surplus, blank.waiting)


def _share_out(lines: dict[Key, Line], received: Counts, stretches: Sequence[Stretch]) -> Iterator[Line]:
    """Yields the lines of the opening balance."""
    left = Counter[str]()
    for stretch in stretches:
        left[stretch.kind] += stretch.records
    kinds = {
        key: sorted({each.kind for each in stretches if _overlap(each, received[key])}, key=_ORDER.index)
        for key, line in lines.items()
        if line.unaccounted > 0 and key in received
    }
    # A line that only one kind of stretch can explain has the first claim on it.
    for key in sorted(kinds, key=lambda key: len(kinds[key])):
        line, unframed = lines[key], received[key].counts[1]
        for kind in kinds[key]:
            share = min(line.unaccounted, left[kind] + unframed)
            left[kind] -= max(share - unframed, 0)
            unframed = max(unframed - share, 0)
            if kind == "missed":
                line.missed += share
            else:
                line.received -= share
            if kind == "opening":
                yield Line(key, received=share, stored=share, opening=True)


def added_up(lines: Iterable[Line], by: str | None) -> list[tuple[Line, bool]]:
    """By source, and by `hour`, `day` or `origin`. With each sum comes whether all its lines balance."""
    sums: dict[tuple[bool, Key], Line] = {}
    faulty = set()
    for line in lines:
        group = not line.opening, line.key.within(by)
        if group in sums:
            sums[group].add(line)
        else:
            sums[group] = replace(line, key=group[1])
        if line.unaccounted:
            faulty.add(group)
    return [(sums[group], group not in faulty) for group in sorted(sums)]
