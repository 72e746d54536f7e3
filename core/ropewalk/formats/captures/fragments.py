"""Joins IP fragments. A mirror's tunnel makes full frames too large for the path, so they are common there."""

from collections.abc import Hashable
from dataclasses import dataclass, field

from ropewalk.formats.captures.files import SECOND

_KEPT = 1024
"""Datagrams that wait for fragments, and as many whole ones, whose fragments a mirror may bring again."""
_PATIENCE = 30 * SECOND
_LARGEST = 65535
_MAX_PARTS = 256


@dataclass
class _Datagram:
    time: int
    parts: dict[int, bytes] = field(default_factory=dict)
    size: int | None = None

    def has(self, time: int, offset: int, data: bytes) -> bool:
        return abs(time - self.time) <= _PATIENCE and self.parts.get(offset) == data

    def takes(self, time: int, offset: int, data: bytes) -> bool:
        """False for a fragment of another datagram with the same id."""
        fits = len(self.parts) < _MAX_PARTS and sum(map(len, self.parts.values())) + len(data) <= _LARGEST
        return fits and abs(time - self.time) <= _PATIENCE and offset not in self.parts

    def whole(self) -> bytes | None:
        done = 0
        while part := self.parts.get(done):
            done += len(part)
        return b"".join(self.parts[at] for at in sorted(self.parts))[:done] if done == self.size else None


class Fragments:
    def __init__(self) -> None:
        self._waiting: dict[Hashable, _Datagram] = {}
        self._joined: dict[Hashable, _Datagram] = {}
        self._given_up = 0

    @property
    def unjoined(self) -> int:
        """The fragments that have not become part of a whole datagram."""
        return self._given_up + sum(len(each.parts) for each in self._waiting.values())

    def add(self, key: Hashable, time: int, offset: int, data: bytes, *, more: bool) -> bytes | None:
        """The datagram's payload, if this fragment completes it."""
        if (known := self._waiting.get(key) or self._joined.get(key)) and known.has(time, offset, data):
            return None
        if key in self._waiting and not self._waiting[key].takes(time, offset, data):
            self._give_up(key)
        datagram = self._waiting.setdefault(key, _Datagram(time))
        datagram.parts[offset] = data
        if not more:
            datagram.size = offset + len(data)
        if (whole := datagram.whole()) is not None:
            self._joined[key] = self._waiting.pop(key)
        if len(self._joined) > _KEPT:
            del self._joined[next(iter(self._joined))]
        if len(self._waiting) > _KEPT:
            self._give_up(next(iter(self._waiting)))
        return whole

    def _give_up(self, key: Hashable) -> None:
        self._given_up += len(self._waiting.pop(key).parts)
