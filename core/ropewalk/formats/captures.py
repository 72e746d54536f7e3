"""The TCP streams of a pcap or pcapng file. dpkt parses the packets, and they are put in order here."""

import os
import socket
import struct
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np

from ropewalk.ground.errors import Corrupt
from ropewalk.ground.options import Endpoint

_PCAP = (b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x4d\x3c\xb2\xa1", b"\xa1\xb2\x3c\x4d")
_PCAPNG = b"\n\r\r\n"
_MAX_BLOCK = 16 << 20
_MAX_STREAMS = 100_000
_GATHERED = 1 << 19
_SYN = 0x02


def is_capture(start: bytes) -> bool:
    return start[:4] in (*_PCAP, _PCAPNG)


@dataclass
class Stream:
    """One direction of one connection. Its bytes wait in a scratch file."""

    sender: Endpoint
    receiver: Endpoint
    time: float
    """Of its first packet, in seconds since 1970."""
    _spool: IO[bytes]
    _first: int
    """The sequence number of its first byte."""
    _last: int = 0
    _segments: "array[int]" = field(default_factory=lambda: array("q"))
    """For each: its place in the stream, its place in the file, and its size."""

    def add(self, sequence: int, data: bytes) -> None:
        # Sequence numbers wrap, so each is taken as the nearest to the one before.
        self._last += (sequence - self._first - self._last + (1 << 31)) % (1 << 32) - (1 << 31)
        self._segments.extend((self._last, self._spool.tell(), len(data)))
        self._spool.write(data)

    def blocks(self) -> Iterator[bytes]:
        """Its bytes in order, each once. Raises `Corrupt` where the capture lacks some."""
        segments = np.array(self._segments, np.int64).reshape(-1, 3)
        gathered, done = bytearray(), 0
        for at, place, size in map(np.ndarray.tolist, segments[np.argsort(segments[:, 0], kind="stable")]):
            if at > done:
                yield bytes(gathered)
                raise Corrupt(f"the capture lacks {at - done} bytes at offset {done}, so the rest is not read")
            if at + size > done:
                gathered += os.pread(self._spool.fileno(), at + size - done, place + done - at)
                done = at + size
            if len(gathered) >= _GATHERED:
                yield bytes(gathered)
                gathered.clear()
        yield bytes(gathered)

    def start(self) -> bytes:
        """Its first bytes, or all of a short one."""
        return next(self.blocks())

    def __bool__(self) -> bool:
        return bool(self._segments)


class _File:
    """What dpkt reads from. A length in the file cannot make it allocate much."""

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


def _packets(magic: bytes, file: _File) -> Iterator[tuple[float, Any]]:
    """The IP packets that hold TCP."""
    import dpkt

    def raw(data: bytes) -> Any:
        return (dpkt.ip6.IP6 if data[0] >> 4 == 6 else dpkt.ip.IP)(data)

    links = {0: dpkt.loopback.Loopback, 1: dpkt.ethernet.Ethernet, 113: dpkt.sll.SLL, 276: dpkt.sll2.SLL2}
    links |= dict.fromkeys((12, 101, 228, 229), raw) | {108: links[0]}
    faults = (dpkt.Error, struct.error, ValueError, IndexError, AttributeError, TypeError, RecursionError)
    try:
        reader = (dpkt.pcapng if magic == _PCAPNG else dpkt.pcap).Reader(file)
        if (link := links.get(reader.datalink())) is None:
            raise Corrupt(
                f"the capture has link type {reader.datalink()}, which is not Ethernet, Linux, loopback or IP"
            )
        for time, data in reader:
            try:
                layer = link(data)
            except faults:
                continue  # If it was part of a stream, that shows as a hole.
            while isinstance(layer, dpkt.Packet) and not isinstance(layer.data, dpkt.tcp.TCP):
                layer = layer.data
            if isinstance(layer, dpkt.ip.IP | dpkt.ip6.IP6):
                yield float(time), layer
    except faults as error:
        raise Corrupt(f"the capture is {'cut short' if file.is_cut else f'damaged: {error}'}") from None
    if file.is_cut:
        raise Corrupt("the capture is cut short")


def _endpoint(address: bytes, port: int) -> Endpoint:
    return Endpoint(socket.inet_ntop(socket.AF_INET if len(address) == 4 else socket.AF_INET6, address), port)


def streams_in(magic: bytes, blocks: Iterator[bytes], spool: IO[bytes]) -> tuple[list[Stream], str | None]:
    """Those that have bytes, in the order of their starts; and what is wrong with the file, if anything."""
    streams: list[Stream] = []
    current: dict[tuple[bytes, int, bytes, int], tuple[Stream, int]] = {}
    fault = None
    try:
        for time, packet in _packets(magic, _File(blocks)):
            tcp = packet.data
            key, opens = (packet.src, tcp.sport, packet.dst, tcp.dport), bool(tcp.flags & _SYN)
            first = (tcp.seq + opens) % (1 << 32)
            if (opens or tcp.data) and (key not in current or (opens and current[key][1] != first)):
                if len(streams) >= _MAX_STREAMS:
                    raise Corrupt(f"the capture has more than {_MAX_STREAMS} streams, which is the limit")
                streams.append(Stream(_endpoint(*key[:2]), _endpoint(*key[2:]), time, spool, first))
                current[key] = streams[-1], first
            if tcp.data:
                current[key][0].add(first, tcp.data)
    except Corrupt as error:
        fault = str(error)
    spool.flush()
    return list(filter(None, streams)), fault
