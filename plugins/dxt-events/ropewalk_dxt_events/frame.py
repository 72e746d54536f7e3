"""Cuts a data connection into events, and stops at one of another group."""

from collections.abc import Iterator

import numpy as np

from ropewalk.api import Corrupt, Ints, LengthFramer, Origin, Piece
from ropewalk_dxt_events.layout import HEAD_SIZE


class EventFramer(LengthFramer):
    length, smallest = "<H", HEAD_SIZE

    def __init__(self, origin: Origin, largest: int, group: int | None, link: int | None) -> None:
        super().__init__(origin)
        self.largest, self._group, self._link = largest, group, link

    def pieces(self, sizes: Ints) -> Iterator[Piece]:
        groups = np.frombuffer(self.buffer, np.uint8).take(sizes.cumsum() - sizes + 2)
        foreign = np.flatnonzero(groups != (groups if self._group is None else self._group))
        count = foreign[0] if len(foreign) else len(sizes)
        if count:
            yield self.take_records(sizes[:count], {"link": self._link})
        if len(foreign):
            raise Corrupt(f"the event at offset {self.offset} is of group {groups[count]}, not {self._group}")
