"""The simulated feeder against a scripted DataXtender, on a manual clock."""

import logging

import gevent
import pytest
from gevent.server import StreamServer

from helpers.dxt_wire import T0
from ropewalk.api import Endpoint, NetOptions, Network
from ropewalk.testing import ManualClock, decode_bytes, free_port, wait_until
from ropewalk_dxt import Request
from ropewalk_dxt.metawin import Metawin
from ropewalk_dxt_tickets.simulate import TicketSimulator


class Script:
    """Answers each request with the next of its answers: bytes, None to close, or ... to say nothing."""

    def __init__(self):
        self.clock, self.requests, self.received, self.answers, self.drops = ManualClock(), [], [], [], 0
        self.servers = [StreamServer(("127.0.0.1", 0), handler) for handler in (self.control, self.data)]
        for server in self.servers:
            server.start()

    def control(self, sock, _):
        self.requests.append(sock.recv(16))
        answer = self.answers.pop(0)
        if answer is not None:
            sock.sendall(b"" if answer is ... else answer)
            sock.recv(1)

    def data(self, sock, _):
        if self.drops:
            self.drops -= 1
        else:
            self.received.append(sock.makefile("rb").read())

    def grant(self, mode=0, port=None, start=0):
        port = port or self.servers[1].server_port
        return (
            bytes([1, 0, mode, 11, 7, 0])
            + port.to_bytes(2, "little")
            + bytes([127, 0, 0, 1])
            + start.to_bytes(4, "little")
        )

    def run(self, *answers, modes=(0,), port=None):
        def feed(start, mode):
            gevent.sleep(0.05)
            yield f"from {start} in mode {mode}".encode()

        self.answers = list(answers)
        network, control = (
            Network(logging.getLogger("test"), self.clock),
            Endpoint("127.0.0.1", port or self.servers[0].server_port),
        )
        self.feeder = gevent.spawn(Metawin(network, control, Request(1, 0, 11, 7), modes, feed, NetOptions()).run)


@pytest.fixture
def script():
    script = Script()
    yield script
    if hasattr(script, "feeder"):
        script.feeder.kill()
    for server in script.servers:
        server.stop(0)


def refusal(reason):
    return bytes(2) + reason.to_bytes(2, "little") + bytes(12)


@pytest.mark.parametrize(
    ("answer", "minutes"),
    [
        (refusal(0), 60),
        (refusal(1), 60),
        (refusal(0x1000), 5),
        (refusal(0x2000), 180),
        (refusal(0x3000), 360),
        (None, 5),
        (..., 5),
        ("dead data port", 10),
        ("unknown mode", 60),
    ],
)
def test_each_backoff(script, answer, minutes):
    answer = {"dead data port": script.grant(port=free_port()), "unknown mode": script.grant(mode=9)}.get(
        answer, answer
    )
    script.run(answer, script.grant(start=T0))
    if answer is ...:
        wait_until(lambda: script.requests and script.clock.waits[:1] == [30])
        script.clock.advance(30)
    wait_until(lambda: script.clock.waits == [60 * minutes])
    script.clock.advance(60 * minutes - 1)
    assert script.requests == [bytes.fromhex("0100 00 0b 0700" + "00" * 10)]
    script.clock.advance(1)
    script.feeder.get(timeout=10)
    assert script.received == [b"from 1773531900 in mode 0"]


def test_a_control_port_that_is_down(script):
    script.run(port=free_port())
    assert wait_until(lambda: script.clock.waits) == [300]


def test_figure_4_takes_a_mode_that_is_proposed(script):
    script.run(script.grant(mode=0), modes=(1, 0))
    script.feeder.get(timeout=10)
    assert ([each[2] for each in script.requests], script.received) == ([1], [b"from 0 in mode 0"])


def test_figure_5_tries_another_mode_at_once(script):
    script.run(script.grant(mode=9), script.grant(mode=0), modes=(1, 0))
    script.feeder.get(timeout=10)
    assert [each[2] for each in script.requests] == [1, 0]


def test_a_closed_data_connection_brings_a_new_handshake_at_once(script):
    script.drops = 1
    script.run(script.grant(), script.grant(start=5))
    script.feeder.get(timeout=10)
    assert script.received == [b"from 5 in mode 0"]


def test_it_resends_from_the_time_given():
    simulator = TicketSimulator(TicketSimulator.Options(connect=1, records=5, start="2026-03-14T23:45Z"))
    everything, later = (b"".join(simulator.feed(1, start, 0)) for start in (0, T0 + 300))
    assert everything[5 * 81 :] == later
    assert {row["time"][11:16] for row in decode_bytes("dxt-tickets", later, version=1)["dxt_ticket_1"]} == {
        "23:50",
        "23:55",
    }
