"""Holds records back until the bytes after them show that the stream is still in step."""

from collections.abc import Iterator, Mapping
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from ropewalk.api import Corrupt, Framer, Ints, Origin, Piece


class Ahead(Enum):
    """What is known of the bytes that have not arrived."""

    MORE = auto()
    PAUSE = auto()
    END = auto()


class Verdict(NamedTuple):
    sizes: Ints
    """The sizes on the wire of the records that are sound."""
    fault: str | None = None
    """Why the bytes after those records are corrupt."""
    expanded: bytes = b""
    """In a compressed stream, the sound records in full. They are all of one size."""


class CautiousFramer(Framer):
    """A record that has lost or gained a byte often looks sound, and only the next one does not.

    A subclass writes `judge`, which passes a record only when what follows it gives no cause for doubt.
    """

    def __init__(self, origin: Origin, context: Mapping[str, Any]) -> None:
        super().__init__(origin)
        self.context = context
        self._paused = False
        self._sizes: Ints = np.zeros(0, np.int64)
        """Of the records at the start of `buffer` that are sound, and are not given out yet."""
        self._expanded = b""
        self._read_ends: list[int] = []

    def judge(self, data: bytes, offset: int, ahead: Ahead) -> Verdict:
        """`data` starts at `offset` in the stream, just after the last record that was found sound."""
        raise NotImplementedError

    def pause(self) -> list[Piece]:
        """The feeder has fallen silent. If it did so exactly at the end of a record, the stream is in step."""
        self._paused = True
        pieces = self.feed(b"")
        self._paused = False
        return pieces

    def finish(self, *, orderly: bool = True) -> list[Piece]:
        """A file or a capture that was cut off keeps its whole records too."""
        return super().finish()

    def split(self, final: bool) -> Iterator[Piece]:
        judged = int(self._sizes.sum())
        ahead = Ahead.END if final else Ahead.PAUSE if self._paused else Ahead.MORE
        sizes, fault, expanded = self.judge(self.buffer[judged:], self.offset + judged, ahead)
        self._sizes, self._expanded = np.concatenate([self._sizes, sizes]), self._expanded + expanded
        # `ropewalk decode` makes a record's id from the number of its piece. So that the ids of a file never change,
        # a piece holds the records that ended in one read, and waits until the last of them is found sound.
        self._read_ends.append(self.offset + len(self.buffer))
        hurry, sound = final or fault or self.origin.live, self.offset + judged + int(sizes.sum())
        if self.origin.live:
            del self._read_ends[:-1]
        while self._read_ends and (hurry or self._read_ends[0] <= sound):
            if count := int(self._sizes.cumsum().searchsorted(self._read_ends.pop(0) - self.offset, "right")):
                yield self._piece(count)
        if fault:
            raise Corrupt(fault)

    def _piece(self, count: int) -> Piece:
        sizes, offset = self._sizes[:count], self.offset
        full = len(self._expanded) // len(self._sizes) * count
        data, self._sizes = self.take(int(sizes.sum())), self._sizes[count:]
        if full:
            data, self._expanded = self._expanded[:full], self._expanded[full:]
            return Piece(data, None, self.context, offset, count, offset + sizes.cumsum() - sizes)
        return Piece(data, None if sizes.min() == sizes.max() else sizes, self.context, offset, count)
