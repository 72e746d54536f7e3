"""Finds the sources and services that want the same port."""

import socket
from collections.abc import Iterator, Mapping
from ipaddress import IPv4Address, IPv6Address, ip_address
from itertools import combinations
from typing import NamedTuple

from ropewalk.config.document import Key
from ropewalk.ground.options import Endpoint, Options


class Claim(NamedTuple):
    key: Key
    """Section, name and option."""
    protocol: str
    address: Endpoint

    @property
    def owner(self) -> str:
        return f"{str(self.key[0])[:-1]} {self.key[1]}"


def claims_of(section: str, name: str, options: Options, listen_keys: Mapping[str, str]) -> Iterator[Claim]:
    for key, protocol in listen_keys.items():
        address = getattr(options, key, None)
        if isinstance(address, Endpoint) and address.port:
            yield Claim((section, name, key), protocol, address)


def clashes(claims: list[Claim]) -> Iterator[tuple[Claim, Claim]]:
    """Each pair of which only one can bind, the earlier claim first."""
    for one, other in combinations(claims, 2):
        is_same_port = (one.protocol, one.address.port) == (other.protocol, other.address.port)
        if is_same_port and _overlap(one.address.host, other.address.host):
            yield one, other


def _overlap(one: str, other: str) -> bool:
    if one == other:
        return True
    try:
        first, second = _resolved(one), _resolved(other)
    except (OSError, ValueError):
        return False
    return first == second or _covers(first, second) or _covers(second, first)


def _resolved(host: str) -> IPv4Address | IPv6Address:
    """The address that a listener would bind."""
    address = ip_address(socket.getaddrinfo(host, 0, type=socket.SOCK_STREAM)[0][4][0])
    return getattr(address, "ipv4_mapped", None) or address


def _covers(wide: IPv4Address | IPv6Address, other: IPv4Address | IPv6Address) -> bool:
    """A listener on `::` takes IPv4 too."""
    return wide.is_unspecified and wide.version >= other.version
