"""The frames of a pcap or pcapng file.

dpkt reads pcap. It gives every frame of a pcapng file the link type and clock of the first interface, so pcapng is
read here.
"""

import struct
import time
from collections.abc import Iterator
from typing import NamedTuple

from ropewalk.ground.errors import Corrupt

_PCAP = (b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x4d\x3c\xb2\xa1", b"\xa1\xb2\x3c\x4d")
_PCAPNG = b"\n\r\r\n"
_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6
_RESOLUTION, _OFFSET = 9, 14
_MAX_BLOCK = 16 << 20
_MAX_INTERFACES = 65536
SECOND = 1_000_000
_END_OF_TIME = SECOND << 33

Frame = tuple[int, int, bytes]
"""Microseconds since 1970, the link type, and the bytes."""


def is_capture(start: bytes) -> bool:
    return start[:4] in (*_PCAP, _PCAPNG)


class _File:
    """Reads across blocks. A length in the file cannot make it allocate much."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks, self._data, self._at = blocks, b"", 0
        self.is_cut = False

    def read(self, size: int) -> bytes:
        if not 0 <= size <= _MAX_BLOCK:
            raise Corrupt(f"the capture has a block of {size} bytes, and the limit is {_MAX_BLOCK >> 20} MiB")
        while len(self._data) - self._at < size and (more := next(self._blocks, None)) is not None:
            self._data, self._at = self._data[self._at :] + more, 0
        data = self._data[self._at : self._at + size]
        self._at += len(data)
        self.is_cut |= 0 < len(data) < size
        return data


class _Interface(NamedTuple):
    link: int
    snap: int
    ticks: int
    """In a second."""
    offset: int
    """Seconds to add to each time."""

    @classmethod
    def read(cls, body: bytes, order: str) -> "_Interface":
        link, snap = struct.unpack_from(order + "H2xI", body)
        at, ticks, offset = 8, SECOND, 0
        while at + 4 <= len(body):
            code, size = struct.unpack_from(order + "HH", body, at)
            if code == _RESOLUTION:
                ticks = (2 if body[at + 4] & 0x80 else 10) ** (body[at + 4] & 0x7F)
            elif code == _OFFSET:
                (offset,) = struct.unpack_from(order + "q", body, at + 4)
            at += 4 + size + -size % 4
        return cls(link, snap, ticks, offset)


def _pcap(file: _File) -> Iterator[Frame]:
    import dpkt

    try:
        reader = dpkt.pcap.Reader(file)
        link = reader.datalink() & 0xFFFF  # The upper bits tell of a checksum after each frame.
        for seconds, data in reader:
            yield round(seconds * SECOND), link, data
    except dpkt.Error as error:
        raise ValueError(error) from None


def _pcapng(file: _File) -> Iterator[Frame]:
    order, now = "<", int(time.time() * SECOND)
    interfaces: list[_Interface] = []
    while head := file.read(12):
        if head[:4] == _PCAPNG:
            if head[8:] not in _ORDERS:
                raise ValueError("a section has no byte order")
            order, interfaces = _ORDERS[head[8:]], []
        kind, size = struct.unpack_from(order + "II", head)
        if size < 12:
            raise ValueError(f"a block has length {size}")
        block = head + file.read(size - 12)
        file.is_cut |= len(block) < size
        if file.is_cut or block[-4:] != head[4:8]:
            raise ValueError("the two lengths of a block differ")
        body = block[8:-4]
        if kind == _INTERFACE and len(interfaces) < _MAX_INTERFACES:
            interfaces.append(_Interface.read(body, order))
        elif kind in (_PACKET, _OLD_PACKET):
            number, high, low, kept = struct.unpack_from(order + ("4I" if kind == _PACKET else "H2x3I"), body)
            if number >= len(interfaces):
                raise ValueError(f"a packet is of interface {number}, which is not described")
            interface = interfaces[number]
            now = (high << 32 | low) * SECOND // interface.ticks + interface.offset * SECOND
            if not 0 <= now < _END_OF_TIME:
                raise ValueError(f"a packet has the time {now // SECOND}")
            yield now, interface.link, body[20 : 20 + kept]
        elif kind == _SIMPLE_PACKET:
            # It has no time, so it gets that of the packet before it.
            (length,) = struct.unpack_from(order + "I", body)
            yield now, interfaces[0].link, body[4 : 4 + min(length, interfaces[0].snap or length)]


def frames(magic: bytes, blocks: Iterator[bytes]) -> Iterator[Frame]:
    """Raises `Corrupt` after the last good one."""
    file = _File(blocks)
    try:
        yield from (_pcapng if magic == _PCAPNG else _pcap)(file)
    except (struct.error, ValueError, IndexError) as error:
        raise Corrupt(f"the capture is {'cut short' if file.is_cut else f'damaged: {error}'}") from None
    if file.is_cut:
        raise Corrupt("the capture is cut short")
