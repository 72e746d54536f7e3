"""Cuts a data connection into events, and stops at a wrong length or group."""

import struct

import numpy as np

from ropewalk.api import LengthFramer, Origin
from ropewalk_dxt import Ahead, CautiousFramer, Verdict
from ropewalk_dxt_events.fields import reads_whole
from ropewalk_dxt_events.layout import HEAD_SIZE

_HEAD = struct.Struct("<HBxQ")
_DAYS_SINCE_1970 = 20_000
"""Roughly. A timestamp of any unit, divided by this, is about a day."""


class _Lengths(LengthFramer):
    length, smallest = "<H", HEAD_SIZE


class EventFramer(CautiousFramer):
    """An event is released by the length and group of the next one, or by a pause or an end exactly after it."""

    def __init__(self, origin: Origin, largest: int, group: int | None, link: int | None) -> None:
        super().__init__(origin, {"link": link})
        self._largest, self._group = largest, group
        self._lengths = _Lengths(origin)
        self._lengths.largest = largest

    def judge(self, data: bytes, offset: int, ahead: Ahead) -> Verdict:
        self._lengths.buffer, self._lengths.offset = data, offset
        sizes, fault = self._lengths.scan()
        if self._group is not None:
            starts = np.concatenate([[0], sizes.cumsum()]) + 2
            groups = np.frombuffer(data, np.uint8).take(starts[starts < len(data)])
            if len(foreign := np.flatnonzero(groups[: len(sizes) + (not fault)] != self._group)):
                sizes = sizes[: foreign[0]]
                fault = (
                    f"the event at offset {offset + sizes.sum()} is of group {groups[foreign[0]]}, not {self._group}"
                )
        if not len(sizes):
            return Verdict(sizes, fault)
        end = int(sizes.sum())
        last, left = end - int(sizes[-1]), len(data) - end
        if fault and left < 2 * HEAD_SIZE and ahead is Ahead.MORE:
            return Verdict(sizes[:-1])
        if fault and self._has_slipped(data[last : end + 2 * HEAD_SIZE], end - last):
            return Verdict(
                sizes[:-1], f"bytes were lost or gained in the event at offset {offset + last}, or just after it"
            )
        if ahead is Ahead.END and left == 1 and not HEAD_SIZE <= data[-1] <= self._largest:
            return Verdict(sizes[:-1], f"a byte is left over after the event at offset {offset + last}")
        released = fault or left > 2 or ahead is Ahead.END or (ahead is Ahead.PAUSE and not left)
        return Verdict(sizes if released else sizes[:-1], fault)

    def _has_slipped(self, data: bytes, size: int) -> bool:
        """Whether the event that `data` starts with may hold a splice, given that no sound head follows it."""
        _, own_group, own_time = _HEAD.unpack_from(data)
        next_time = _HEAD.unpack_from(data.ljust(size + HEAD_SIZE, b"\0"), size)[2]
        if abs(next_time - own_time) > own_time // _DAYS_SINCE_1970 and not reads_whole(data[:size]):
            return True
        # The head of a like event, but in the wrong place.
        for at in range(1, min(size + HEAD_SIZE, len(data) - HEAD_SIZE + 1)):
            length, group, time = _HEAD.unpack_from(data, at)
            alike = group == own_group and abs(time - own_time) <= own_time // _DAYS_SINCE_1970
            if at != size and alike and HEAD_SIZE <= length <= self._largest:
                return True
        # If the bytes were lost in its own timestamp, only the next event's length and group are left to go by.
        nearby = (data[at : at + 3] for at in (size - 1, size + 1))
        return any(
            each[2:] == bytes([own_group]) and HEAD_SIZE <= int.from_bytes(each[:2], "little") <= self._largest
            for each in nearby
        )
