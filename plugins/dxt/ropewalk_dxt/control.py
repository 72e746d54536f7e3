"""The three blocks of the control connection, 16 bytes each."""

import ipaddress
import struct
from enum import IntEnum
from typing import Literal, NamedTuple, Self

from ropewalk.api import Endpoint

SIZE = 16
ByteOrder = Literal["network", "little"]

_REQUEST = struct.Struct("<HBBH10x")
_GRANT = struct.Struct("<HBBHH4si")
_REFUSAL = struct.Struct("<HH12x")


class Reason(IntEnum):
    VERSION_NOT_SUPPORTED = 0x0000
    PROTOCOL_NOT_SUPPORTED = 0x0001
    TEMPORARILY_UNAVAILABLE = 0x1000
    DATABASE_UNREACHABLE = 0x2000
    FEEDERS_OFFLINE = 0x3000

    def block(self) -> bytes:
        return _REFUSAL.pack(0, self)


class Request(NamedTuple):
    version: int
    mode: int
    protocol: int
    link: int

    @classmethod
    def read(cls, block: bytes) -> Self:
        return cls(*_REQUEST.unpack(block))

    def block(self) -> bytes:
        return _REQUEST.pack(*self)

    @property
    def stream(self) -> str:
        """The link and the protocol, in words. Each version on them is a feeder of its own."""
        return f"link {self.link} protocol {self.protocol}"


class Grant(NamedTuple):
    terms: Request
    data: Endpoint
    start: int

    def block(self, order: ByteOrder) -> bytes:
        address = ipaddress.IPv4Address(self.data.host).packed
        return _GRANT.pack(*self.terms, self.data.port, address if order == "network" else address[::-1], self.start)


def read_response(block: bytes, order: ByteOrder) -> Grant | int:
    """A grant, or the reason for a refusal."""
    version, reason = _REFUSAL.unpack(block)
    if not version:
        return int(reason)
    *terms, port, address, start = _GRANT.unpack(block)
    host = ipaddress.IPv4Address(address if order == "network" else address[::-1])
    return Grant(Request(*terms), Endpoint(str(host), port), start)
