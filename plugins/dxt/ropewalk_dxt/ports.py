"""Data ports. A data connection has no header, so its port and its peer's address must name one handshake."""

import ipaddress
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial

from ropewalk.api import Connection, Endpoint, Listener, Network, PortInUse, RopewalkError
from ropewalk_dxt.control import Request
from ropewalk_dxt.feeder import Feeder
from ropewalk_dxt.options import DxtOptions


@dataclass(frozen=True)
class Handshake:
    terms: Request
    feeder: Feeder
    start: int
    peer: str | None
    """None for a relayed one, whose feeder may have any of several addresses."""
    expires: float


@dataclass(eq=False)
class _Port:
    serves: tuple[int, int, int]
    listener: Listener = field(init=False)
    unclaimed: dict[str | None, Handshake] = field(default_factory=dict)
    not_before: float = 0
    """A handshake expired here, and its feeder may yet come. Until then, any other port is preferred."""

    def is_free_for(self, peer: str | None) -> bool:
        return not self.unclaimed if peer is None else peer not in self.unclaimed and None not in self.unclaimed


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
        """Returns the port on which the handshake now waits, in place of any earlier one of its stream."""
        terms, now = handshake.terms, self._network.clock.monotonic()
        for port in self._ports:
            self._expire(port)
            port.unclaimed = {peer: each for peer, each in port.unclaimed.items() if each.terms.stream != terms.stream}
        serves = (terms.version, terms.protocol, terms.mode)
        free = [port for port in self._ports if port.serves == serves and port.is_free_for(handshake.peer)]
        chosen = next((port for port in free if port.not_before <= now), None) or self._open(serves)
        chosen = chosen or next(iter(free), None) or self._reopen(serves)
        chosen.unclaimed[handshake.peer] = handshake
        return chosen.listener.address.port

    def _expire(self, port: _Port) -> None:
        now = self._network.clock.monotonic()
        for peer in [peer for peer, each in port.unclaimed.items() if each.expires <= now]:
            self._network.stats.count("expired_handshakes")
            port.not_before = port.unclaimed.pop(peer).expires + 10 * self._options.handshake_timeout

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

    def _reopen(self, serves: tuple[int, int, int]) -> _Port:
        """Gives another use to a port on which nobody is expected. The connections that it has go on."""
        idle = min((port for port in self._ports if not port.unclaimed), key=lambda port: port.not_before, default=None)
        if idle is None:
            raise RopewalkError("no data port is free; widen data_ports, or raise max_data_ports")
        idle.serves = serves
        return idle

    def _claim(self, port: _Port, connection: Connection) -> None:
        self._expire(port)
        host = connection.peer.host
        handshake = port.unclaimed.pop(host, None)
        if handshake is None and is_in(host, self._options.relayed_feeders):
            handshake = port.unclaimed.pop(None, None)
        if handshake:
            self._collect(connection, handshake)
        else:
            connection.stats.count("connections_without_handshake")
            self._network.log.warning("%s came to data port %d with no handshake", host, connection.local.port)
