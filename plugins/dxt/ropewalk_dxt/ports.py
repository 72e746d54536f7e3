"""Data ports. A data connection has no header, so its port and its peer's address must name one handshake."""

import ipaddress
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial

from ropewalk.api import Connection, Endpoint, Listener, Network, PortInUse, RopewalkError
from ropewalk_dxt.control import Request
from ropewalk_dxt.options import DxtOptions
from ropewalk_dxt.resume import Feed

_RESERVED_TIMEOUTS = 10
"""For so many handshake timeouts, a port is kept for a feeder that was expected there and has not come."""
_MAX_LATE = 64
"""Such feeders that a port remembers."""


@dataclass(frozen=True)
class Handshake:
    terms: Request
    feed: Feed
    start: int
    peer: str | None
    """None for a relayed one, whose feeder may have any of several addresses."""
    expires: float
    rivals: frozenset[int] = frozenset()
    """Other links that were once sent to the same port from the same address, and never came."""


@dataclass(eq=False)
class _Port:
    serves: tuple[int, int, int]
    listener: Listener = field(init=False)
    unclaimed: dict[str | None, Handshake] = field(default_factory=dict)
    late: list[Handshake] = field(default_factory=list)
    """Handshakes that expired here or were replaced. Their feeders may yet come."""

    def is_free_for(self, peer: str | None) -> bool:
        return not self.unclaimed if peer is None else peer not in self.unclaimed and None not in self.unclaimed

    def give_up(self, peer: str | None) -> None:
        gone = self.unclaimed.pop(peer)
        others = [each for each in self.late if (each.peer, each.feed.key) != (peer, gone.feed.key)]
        self.late = [*others, gone][-_MAX_LATE:]

    def rivals_of(self, handshake: Handshake) -> list[Handshake]:
        """The late feeders whose connections could be taken for that of this handshake."""
        others = (each for each in self.late if each.feed.key != handshake.feed.key)
        return [each for each in others if None in (each.peer, handshake.peer) or each.peer == handshake.peer]


def is_in(host: str, networks: Iterable[ipaddress.IPv4Network | ipaddress.IPv6Network]) -> bool:
    return any(ipaddress.ip_address(host) in network for network in networks)


class DataPorts:
    def __init__(
        self, network: Network, options: DxtOptions, host: str, collect: Callable[[Connection, Handshake], None]
    ) -> None:
        self._network = network
        self._options = options
        self._host = host
        self._collect = collect
        self._ports: list[_Port] = []

    def offer(self, handshake: Handshake) -> int:
        """Returns the port on which the handshake now waits, in place of any earlier one of its feed."""
        for port in self._ports:
            self._expire(port)
            for peer in [peer for peer, each in port.unclaimed.items() if each.feed.key == handshake.feed.key]:
                port.give_up(peer)
        serves = (handshake.terms.version, handshake.terms.protocol, handshake.terms.mode)
        free = [port for port in self._ports if port.serves == serves and port.is_free_for(handshake.peer)]
        chosen = next((port for port in free if not port.rivals_of(handshake)), None) or self._open(serves)
        chosen = chosen or self._least_contested(handshake, free)
        chosen.serves, chosen.unclaimed[handshake.peer] = serves, handshake
        return chosen.listener.address.port

    def _expire(self, port: _Port) -> None:
        now = self._network.clock.monotonic()
        for peer in [peer for peer, each in port.unclaimed.items() if each.expires <= now]:
            self._network.stats.count("expired_handshakes")
            port.give_up(peer)

    def _open(self, serves: tuple[int, int, int]) -> _Port | None:
        if len(self._ports) >= self._options.max_data_ports:
            return None
        port, ours = _Port(serves), {each.listener.address.port for each in self._ports}
        for number in (number for span in self._options.data_ports or [range(1)] for number in span):
            try:
                if number not in ours:
                    address = Endpoint(self._host, number)
                    port.listener = self._network.listen(address, self._options, partial(self._claim, port))
                    self._ports.append(port)
                    return port
            except PortInUse:
                continue
        return None

    def _least_contested(self, handshake: Handshake, free: list[_Port]) -> _Port:
        """For when no port can be opened. An idle one may get another use; the connections that it has go on."""

        def reserved_until(port: _Port) -> float:
            reserve = _RESERVED_TIMEOUTS * self._options.handshake_timeout
            return max((each.expires + reserve for each in port.rivals_of(handshake)), default=0)

        port = min([*free, *(port for port in self._ports if not port.unclaimed)], key=reserved_until, default=None)
        if port is None or reserved_until(port) > self._network.clock.monotonic():
            raise RopewalkError("no data port is free; widen data_ports, or raise max_data_ports")
        return port

    def _claim(self, port: _Port, connection: Connection) -> None:
        self._expire(port)
        host = connection.peer.host
        handshake = port.unclaimed.pop(host, None)
        if handshake is None and is_in(host, self._options.relayed_feeders):
            handshake = port.unclaimed.pop(None, None)
        if handshake:
            # A feeder that has come is late nowhere.
            came = handshake.peer, handshake.feed.key
            for other in self._ports:
                other.late = [each for each in other.late if (each.peer, each.feed.key) != came]
            rivals = frozenset(each.terms.link for each in port.rivals_of(handshake)) - {handshake.terms.link}
            self._collect(connection, replace(handshake, rivals=rivals))
        else:
            if len(late := [each for each in port.late if each.peer == host]) == 1:
                port.late.remove(late[0])
            connection.stats.count("connections_without_handshake")
            self._network.log.warning("%s came to data port %d with no handshake", host, connection.local.port)
