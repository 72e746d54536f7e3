"""Takes the headers off a frame, through any tags and tunnels, down to its TCP segment.

Each layer is a function that removes its own header and returns the next layer. dpkt is not used here: it does not
know most of the tunnels, and does not tell a packet that was cut from one that is whole.
"""

import struct
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ropewalk.formats.captures.fragments import Fragments

_MAX_LAYERS = 64
_CUT = "packets cut short by the capture"
_NOT_TCP = "packets that are not TCP"
_DAMAGED = "packets with damaged headers"

Ends = tuple[bytes, int, bytes, int]
"""The sender's address and port, and the receiver's."""


class Segment(NamedTuple):
    ends: Ends
    sequence: int
    flags: int
    data: bytes
    lacking: int
    """Bytes after `data` that were sent, and that the capture cut off."""


class _PassedOver(Exception):
    """The message says what kind of packet it is."""


@dataclass(slots=True)
class _Packet:
    data: bytes
    time: int
    fragments: Fragments
    source: bytes = b""
    target: bytes = b""
    lacking: int = 0
    segment: Segment | None = None

    def number(self, at: int, size: int = 2) -> int:
        if len(self.data) < at + size:
            raise _PassedOver(_CUT)
        return int.from_bytes(self.data[at : at + size], "big")

    def skip(self, size: int) -> None:
        if len(self.data) < size:
            raise _PassedOver(_CUT)
        self.data = self.data[size:]

    def ends_at(self, size: int) -> None:
        """Leaves out the padding and checksum of the frame."""
        self.data, self.lacking = self.data[:size], max(0, size - len(self.data))

    def join(self, id: int, offset: int, *, more: bool) -> bool:
        if self.lacking:
            raise _PassedOver(_CUT)
        whole = self.fragments.add((self.source, self.target, id), self.time, offset, self.data, more=more)
        self.data = whole or b""
        return whole is not None


_Layer = Callable[[_Packet], "_Layer | None"]


def _other(packet: _Packet) -> None:
    raise _PassedOver(_NOT_TCP)


def _typed(at: int, size: int) -> _Layer:
    """A header of this size that has an EtherType at this place."""

    def layer(packet: _Packet) -> _Layer:
        kind = packet.number(at)
        packet.skip(size)
        return _snap if kind <= 1500 else _ETHER_TYPES.get(kind, _other)

    return layer


def _fixed(size: int, inner: _Layer) -> _Layer:
    def layer(packet: _Packet) -> _Layer:
        packet.skip(size)
        return inner

    return layer


_ethernet, _tag = _typed(12, 14), _typed(2, 4)


def _snap(packet: _Packet) -> _Layer:
    return _typed(6, 8) if packet.data.startswith(b"\xaa\xaa\x03\0\0\0") else _other


def _ip(packet: _Packet) -> _Layer:
    return {4: _ipv4, 6: _ipv6}.get(packet.number(0, 1) >> 4, _other)


def _ipv4(packet: _Packet) -> _Layer | None:
    first, size, id, fragment, protocol, packet.source, packet.target = struct.unpack_from(
        ">BxHHHxB2x4s4s", packet.data
    )
    header = 4 * (first & 15)
    if first >> 4 != 4 or header < 20 or 0 < size < header:
        raise _PassedOver(_DAMAGED)
    # The length is 0 where the sender's network card was left to cut the segments.
    packet.ends_at(size or len(packet.data))
    packet.skip(header)
    if protocol not in _PROTOCOLS:
        return _other
    if fragment & 0x3FFF and not packet.join(protocol << 16 | id, 8 * (fragment & 0x1FFF), more=fragment & 0x2000 > 0):
        return None
    return _PROTOCOLS[protocol]


def _ipv6(packet: _Packet) -> _Layer:
    size, protocol, packet.source, packet.target = struct.unpack_from(">4xHBx16s16s", packet.data)
    packet.skip(40)
    packet.ends_at(size or len(packet.data))
    return _PROTOCOLS.get(protocol, _other)


def _extension(unit: int) -> _Layer:
    """An IP extension header, whose length counts units of this size after its first 8 bytes."""

    def layer(packet: _Packet) -> _Layer:
        protocol = packet.number(0, 1)
        packet.skip(8 + unit * packet.number(1, 1))
        return _PROTOCOLS.get(protocol, _other)

    return layer


def _ipv6_fragment(packet: _Packet) -> _Layer | None:
    protocol, place, id = struct.unpack_from(">BxHI", packet.data)
    packet.skip(8)
    if protocol not in _PROTOCOLS:
        return _other
    return _PROTOCOLS[protocol] if packet.join(id, place & ~7, more=place & 1 > 0) else None


def _mpls(packet: _Packet) -> _Layer:
    last = packet.number(2, 1) & 1
    packet.skip(4)
    if not last:
        return _mpls
    # Nothing names what follows the labels: IP, or Ethernet with or without a control word.
    if packet.number(0, 1) >> 4 in (4, 6):
        return _ip
    has_control_word = packet.data[0] >> 4 == 0 and packet.number(12) not in _ETHER_TYPES
    return _fixed(4, _ethernet) if has_control_word else _ethernet


def _pppoe(packet: _Packet) -> _Layer:
    return _fixed(8, _ip) if packet.number(6) in (0x21, 0x57) else _other


def _gre(packet: _Packet) -> _Layer:
    flags, kind = struct.unpack_from(">HH", packet.data)
    packet.skip(4 + 4 * (flags & 0xB000).bit_count())  # Checksum, key and sequence number.
    if kind == 0x88BE:
        # ERSPAN type I has no sequence number, and no header of its own. Type II has both.
        return _erspan if flags & 0x1000 else _ethernet
    return _erspan if kind == 0x22EB else _ETHER_TYPES.get(kind, _other)


def _erspan(packet: _Packet) -> _Layer:
    if packet.number(0, 1) >> 4 != 2:
        return _fixed(8, _ethernet)
    last = packet.number(10)
    packet.skip(20 if last & 1 else 12)  # Type III, with or without the platform's own header.
    return _ip if last >> 10 & 31 == 2 else _ethernet


def _udp(packet: _Packet) -> _Layer:
    source, target = struct.unpack_from(">HH", packet.data)
    packet.skip(8)
    if tunnel := _UDP_PORTS.get(target) or _UDP_PORTS.get(source):
        return tunnel
    # VXLAN is often given another port. It is known there by its fixed bits and an EtherType in the right place.
    looks_like_vxlan = packet.data[:4] == b"\x08\0\0\0" and len(packet.data) > 22 and packet.data[7] == 0
    return _vxlan if looks_like_vxlan and packet.number(20) in _ETHER_TYPES else _other


def _vxlan(packet: _Packet) -> _Layer:
    flags, protocol = struct.unpack_from(">B2xB", packet.data)
    packet.skip(8)
    # With this flag it is VXLAN-GPE, which names what it carries.
    return {1: _ipv4, 2: _ipv6, 3: _ethernet, 5: _mpls}.get(protocol, _other) if flags & 4 else _ethernet


def _geneve(packet: _Packet) -> _Layer:
    return _typed(2, 8 + 4 * (packet.number(0, 1) & 63))


def _gtp(packet: _Packet) -> _Layer:
    flags, message = struct.unpack_from(">BB", packet.data)
    if flags >> 5 != 1 or message != 255:
        return _other
    size = 12 if flags & 7 else 8
    while flags & 4 and packet.number(size - 1, 1):
        if not (words := packet.number(size, 1)):
            raise _PassedOver(_DAMAGED)
        size += 4 * words
    return _fixed(size, _ip)


def _tzsp(packet: _Packet) -> _Layer:
    if packet.number(0, 1) != 1 or packet.number(2) != 1:
        return _other
    at = 4
    while (tag := packet.number(at, 1)) != 1:
        at += 2 + packet.number(at + 1, 1) if tag else 1
    return _fixed(at + 1, _ethernet)


def _tcp(packet: _Packet) -> None:
    source, target, sequence, words, flags = struct.unpack_from(">HHI4xBB", packet.data)
    header, size = 4 * (words >> 4), len(packet.data) + packet.lacking
    if not 20 <= header <= size:
        raise _PassedOver(_DAMAGED)
    ends, data = (packet.source, source, packet.target, target), packet.data[header:]
    packet.segment = Segment(ends, sequence, flags, data, size - header - len(data))


_LINKS: dict[int, _Layer] = {
    **dict.fromkeys((0, 108), _fixed(4, _ip)),  # BSD loopback
    1: _ethernet,
    **dict.fromkeys((12, 14, 101, 228, 229), _ip),
    113: _typed(14, 16),  # Linux cooked
    276: _typed(0, 20),  # Linux cooked, version 2
}
_ETHER_TYPES: dict[int, _Layer] = {
    0x0800: _ipv4,
    0x86DD: _ipv6,
    0x6558: _ethernet,
    **dict.fromkeys((0x8100, 0x88A8, 0x9100, 0x9200), _tag),
    **dict.fromkeys((0x8847, 0x8848), _mpls),
    0x8864: _pppoe,
    0x88E7: _fixed(4, _ethernet),  # 802.1ah
    0x8926: _typed(4, 6),  # VN-Tag
}
_PROTOCOLS: dict[int, _Layer] = {
    **dict.fromkeys((0, 43, 60), _extension(8)),
    4: _ipv4,
    6: _tcp,
    17: _udp,
    41: _ipv6,
    44: _ipv6_fragment,
    47: _gre,
    51: _extension(4),  # IPsec's authentication header
    97: _fixed(2, _ethernet),  # EtherIP
    137: _mpls,
}
_UDP_PORTS: dict[int, _Layer] = {
    2152: _gtp,
    4754: _gre,
    **dict.fromkeys((4789, 4790, 8472), _vxlan),
    6081: _geneve,
    6635: _mpls,
    37008: _tzsp,
}


class Packets:
    """Finds the segments of one capture, and counts the frames that give none."""

    def __init__(self) -> None:
        self._fragments = Fragments()
        self._passed_over: Counter[str] = Counter()

    @property
    def passed_over(self) -> Counter[str]:
        return self._passed_over + Counter({"IP fragments whose other parts are missing": self._fragments.unjoined})

    def segment(self, time: int, link: int, data: bytes) -> Segment | None:
        packet, layer = _Packet(data, time, self._fragments), _LINKS.get(link)
        try:
            if layer is None:
                raise _PassedOver(f"packets of link type {link}, which is not Ethernet, Linux, loopback or IP")
            for _ in range(_MAX_LAYERS):
                if (layer := layer(packet)) is None:
                    break
            else:
                raise _PassedOver(f"packets with more than {_MAX_LAYERS} headers")
        except (_PassedOver, struct.error) as why:
            self._passed_over[str(why) if isinstance(why, _PassedOver) else _CUT] += 1
        if packet.segment and packet.segment.lacking:
            self._passed_over[_CUT] += 1
        return packet.segment
