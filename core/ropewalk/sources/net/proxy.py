"""The header of the PROXY protocol, by which a load balancer names the peer that it passes on."""

import ipaddress
import re
import struct
from collections.abc import Callable

from ropewalk.ground.errors import Corrupt
from ropewalk.ground.options import Endpoint

_TEXT, _BINARY = b"PROXY ", b"\r\n\r\n\0\r\nQUIT\n"
_MAX_LINE = 107
_LINE = re.compile(rb"PROXY TCP([46]) ([0-9a-fA-F:.]+) ([0-9a-fA-F:.]+) (\d{1,5}) (\d{1,5})\r\n")
_LOCAL, _PROXY = 0x20, 0x21
_ADDRESS_SIZES = {0x11: 4, 0x21: 16}
"""By family and transport: TCP over IPv4, and over IPv6."""

Ends = tuple[Endpoint, Endpoint]
"""The true peer, and the address that it dialled."""


def _endpoint(address: ipaddress.IPv4Address | ipaddress.IPv6Address, port: int) -> Endpoint:
    return Endpoint(str(getattr(address, "ipv4_mapped", None) or address), port)


def _text(read: Callable[[int], bytes]) -> Ends | None:
    line = _TEXT
    while not line.endswith(b"\n"):
        if len(line) >= _MAX_LINE:
            raise Corrupt(f"its line is longer than {_MAX_LINE} bytes")
        line += read(1)
    if line.startswith(b"PROXY UNKNOWN") and line.endswith(b"\r\n"):
        return None
    fault = Corrupt(f"its line is not two addresses and two ports: {line!r}")
    if not (found := _LINE.fullmatch(line)) or max(int(found[4]), int(found[5])) > 65535:
        raise fault
    kind = ipaddress.IPv4Address if found[1] == b"4" else ipaddress.IPv6Address
    try:
        return _endpoint(kind(found[2].decode()), int(found[4])), _endpoint(kind(found[3].decode()), int(found[5]))
    except ValueError:
        raise fault from None


def _binary(read: Callable[[int], bytes]) -> Ends | None:
    command, family, length = struct.unpack(">BBH", read(4))
    if command not in (_LOCAL, _PROXY):
        raise Corrupt(f"it has version {command >> 4} and command {command & 15}, not version 2 and command 0 or 1")
    if command == _PROXY and (family >> 4 > 3 or family & 15 > 2):
        raise Corrupt(f"it has the unknown address family {family:#04x}")
    body = read(length)
    if command == _LOCAL or not (size := _ADDRESS_SIZES.get(family)):
        return None
    if length < 2 * size + 4:
        raise Corrupt(f"its {length} bytes are too few for its addresses")
    peer, local, peer_port, local_port = struct.unpack_from(f">{size}s{size}sHH", body)
    return _endpoint(ipaddress.ip_address(peer), peer_port), _endpoint(ipaddress.ip_address(local), local_port)


def read_header(read: Callable[[int], bytes]) -> Ends | None:
    """Reads version 1 or 2, and not a byte more, from a function that gives exactly as many as it is asked for.

    None is for a header that names no TCP peer, such as that of a health check. Raises `Corrupt`.
    """
    start = b""
    while start not in (_TEXT, _BINARY):
        start += read(1)
        if not (_TEXT.startswith(start) or _BINARY.startswith(start)):
            raise Corrupt(f"the connection starts with {start.hex(' ')}; is the load balancer set to send one?")
    return _text(read) if start == _TEXT else _binary(read)
