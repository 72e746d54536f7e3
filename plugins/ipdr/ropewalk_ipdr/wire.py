"""XDR values one at a time, for control messages and file headers. Records go through the layout engine."""

import struct
from typing import Any

from ropewalk.api import to_bytes, to_text

MAX_NAME = 4096


class Malformed(Exception):
    pass


class Short(Malformed):
    """More bytes might have made it whole."""


class Reader:
    def __init__(self, data: bytes, at: int = 0, pad_to: int = 1) -> None:
        self.data = data
        self.at = at
        self.pad_to = pad_to
        self.quirks = 0
        """Departures from the specification that were tolerated."""

    @property
    def left(self) -> int:
        return len(self.data) - self.at

    def take(self, size: int) -> bytes:
        if size > self.left:
            raise Short(f"{size} bytes are needed and {self.left} are left")
        self.at += size
        return self.data[self.at - size : self.at]

    def unpack(self, format: str) -> tuple[Any, ...]:
        return struct.unpack(f">{format}", self.take(struct.calcsize(f">{format}")))

    def count(self, limit: int, of: str) -> int:
        count: int = self.unpack("I")[0]
        if count > limit:
            raise Malformed(f"{count} {of} are more than the limit of {limit}")
        return count

    def opaque(self, limit: int = 1 << 20) -> bytes:
        size = self.count(limit, "bytes in a string")
        return self.take(size + -size % self.pad_to)[:size]

    def string(self) -> str:
        return to_text(self.opaque())

    def name(self) -> str:
        return to_text(self.opaque(MAX_NAME))


def opaque(data: bytes) -> bytes:
    return struct.pack(">I", len(data)) + data


def string(text: str) -> bytes:
    return opaque(to_bytes(text))
