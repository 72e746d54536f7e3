"""The Metawin side: the state machine of figure 12, with every wait of the specification."""

import logging
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass

from ropewalk.api import Closed, Endpoint, NetOptions, Network
from ropewalk_dxt.control import SIZE, ByteOrder, Grant, Reason, Request, read_response

log = logging.getLogger("ropewalk.simulate.dxt")

RESPONSE_TIMEOUT = 30
# In minutes.
CONTROL_FAILED = 5
DATA_PORT_FAILED = 10
NO_COMMON_MODE = 60
AFTER_REFUSAL: dict[int, int] = {
    Reason.VERSION_NOT_SUPPORTED: 60,
    Reason.PROTOCOL_NOT_SUPPORTED: 60,
    Reason.TEMPORARILY_UNAVAILABLE: 5,
    Reason.DATABASE_UNREACHABLE: 180,
    Reason.FEEDERS_OFFLINE: 360,
}


class _Wait(Exception):
    def __init__(self, minutes: int, why: str) -> None:
        super().__init__(why)
        self.minutes = minutes


@dataclass
class Metawin:
    network: Network
    control: Endpoint
    request: Request
    modes: Sequence[int]
    """Those that it can speak, the best first."""
    feed: Callable[[int, int], Iterable[bytes]]
    """Gives the bytes from a start time on, in a mode."""
    net: NetOptions
    order: ByteOrder = "network"
    speedup: float = 1
    connections: int = 0
    trouble: str = ""

    def run(self) -> None:
        """Returns when all is sent and the DataXtender has closed its side too, or when the network is stopped."""
        while not self.network.stopping.is_set():
            try:
                if self._transfer(self._handshake()):
                    return
            except _Wait as wait:
                self.trouble = str(wait)
                log.warning(
                    "%s: %s; next try in %g seconds", self.request.stream, wait, 60 * wait.minutes / self.speedup
                )
                self.network.pause(60 * wait.minutes / self.speedup)

    def _ask(self, mode: int) -> Grant:
        request = self.request._replace(mode=mode)
        try:
            with closing(self.network.connect(self.control, self.net)) as connection:
                connection.send(request.block())
                answer = read_response(connection.receive_exactly(SIZE, RESPONSE_TIMEOUT), self.order)
        except Closed as end:
            raise _Wait(CONTROL_FAILED, f"no handshake with {self.control}: {end}") from None
        if isinstance(answer, int):
            raise _Wait(AFTER_REFUSAL.get(answer, CONTROL_FAILED), f"refused with reason {answer:#06x}")
        if answer.terms._replace(mode=mode) != request:
            raise _Wait(CONTROL_FAILED, "the response is for another feeder")
        return answer

    def _handshake(self) -> Grant:
        for mode in self.modes:
            if (grant := self._ask(mode)).terms.mode in self.modes:
                return grant
        raise _Wait(NO_COMMON_MODE, "no mode is known to both")

    def _transfer(self, grant: Grant) -> bool:
        """Says whether it got to the end. If the DataXtender closes before, the next handshake is due at once."""
        try:
            connection = self.network.connect(grant.data, self.net)
        except Closed as end:
            raise _Wait(DATA_PORT_FAILED, f"no data connection to {grant.data}: {end}") from None
        self.connections += 1
        with closing(connection):
            try:
                for data in self.feed(grant.start, grant.terms.mode):
                    if connection.has_ended():
                        raise Closed("closed by the DataXtender")
                    # A DataXtender with no room stops reading, for as long as that lasts.
                    connection.send(data, timeout=3600)
                if connection.has_ended():
                    raise Closed("closed by the DataXtender")
                connection.end_sending()
                connection.receive()
            except Closed as end:
                self.trouble = str(end)
                return end.orderly
        return False
