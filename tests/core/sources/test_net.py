import logging
import socket as blocking
import ssl as blocking_ssl
from contextlib import ExitStack

import gevent
import pytest
import trustme
from gevent import socket

from helpers.words import framed, stored
from ropewalk.api import Backoff, Closed, Endpoint, NetOptions, Network, RopewalkError
from ropewalk.testing import ManualClock, free_port, wait_until

ANY = Endpoint("127.0.0.1", 0)


@pytest.fixture
def network():
    network = Network(logging.getLogger("test"), ManualClock())
    yield network
    network.stop(0.1)


def echo(connection):
    while True:
        connection.send(connection.receive())


def answers(sock):
    try:
        sock.sendall(b"?")
        return sock.recv(1) == b"?"
    except ConnectionError:
        return False


def test_backoff_doubles_with_jitter_up_to_its_limit():
    backoff = Backoff(1, 8, seed=1)
    delays = [backoff.next() for _ in range(6)]
    assert all(0.75 * full <= delay < full for delay, full in zip(delays, [1, 2, 4, 8, 8, 8], strict=True))
    backoff.reset()
    assert backoff.next() <= 1


def test_a_crowd_is_taken_in_few_turns_of_a_busy_loop(network):
    served, turns = [], 0
    listener = network.listen(ANY, NetOptions(), served.append)
    with ExitStack() as stack:
        for _ in range(120):
            stack.enter_context(blocking.create_connection(listener.address))
        while len(served) < 120 and turns < 1000:
            gevent.sleep(0)
            turns += 1
    assert turns < 20


def test_ipv6(network):
    if not blocking.has_dualstack_ipv6():
        pytest.skip("this machine has no IPv6")
    listener = network.listen(Endpoint("::1", 0), NetOptions(allow="::1"), echo)
    connection = network.connect(listener.address, NetOptions())
    connection.send(b"hello")
    assert (connection.receive(), connection.peer.host) == (b"hello", "::1")


def test_allow_list_and_connection_limits(network):
    options = NetOptions(allow="127.0.0.0/30", max_connections=3, max_connections_per_peer=2)
    address = network.listen(ANY, options, echo).address
    socks = [socket.create_connection(address, 5, (f"127.0.0.{host}", 0)) for host in (9, 1, 1, 1, 2, 3)]
    assert [answers(sock) for sock in socks] == [False, True, True, False, True, False]
    assert network.stats.counters["refused_connections"] == 3
    socks[1].close()
    wait_until(lambda: answers(socket.create_connection(address, 5)))


def test_idle_timeout_runs_on_the_injected_clock(network):
    sock = socket.create_connection(network.listen(ANY, NetOptions(idle_timeout="1h"), echo).address, 5)
    for _ in range(2):
        assert answers(sock)
        wait_until(lambda: network.clock.waits == [3600])
        network.clock.advance(3599)
    network.clock.advance(1)
    assert sock.recv(1) == b""


def test_dialling_backs_off_and_reconnects(network):
    address, served = Endpoint("127.0.0.1", free_port()), []
    network.dial(address, NetOptions(reconnect=10, reconnect_max=40), served.append)
    for full in (10, 20, 40, 40):
        (wait,) = wait_until(lambda: network.clock.waits)
        assert 0.75 * full <= wait <= full
        network.clock.advance(wait)
    wait_until(lambda: network.stats.counters["failed_dials"] == 5)
    network.listen(address, NetOptions(), lambda connection: None)
    for count in (1, 2):
        network.clock.advance(*wait_until(lambda: network.clock.waits))
        wait_until(lambda count=count: len(served) == count)


def test_a_port_in_use_is_named(network):
    address = network.listen(ANY, NetOptions(), echo).address
    with pytest.raises(RopewalkError, match=f"cannot listen on {address}: Address already in use"):
        network.listen(address, NetOptions(), echo)


def test_a_peer_with_data_always_waiting_starves_no_other(network):
    order = []

    def sip(connection):
        while True:
            order.append(connection.receive(size=1))

    address = network.listen(ANY, NetOptions(), sip).address
    with blocking.create_connection(address) as busy, blocking.create_connection(address) as quiet:
        busy.sendall(b"b" * 30000)
        quiet.sendall(b"q")
        wait_until(lambda: len(order) == 30001)
    assert order.index(b"q") < 15000


def test_stop_interrupts_a_reader_but_lets_it_answer(network):
    def polite(connection):
        with pytest.raises(Closed, match="the source stops"):
            connection.receive()
        connection.send(b"bye")

    sock = socket.create_connection(network.listen(ANY, NetOptions(), polite).address, 5)
    gevent.sleep(0.05)
    network.stop()
    assert sock.recv(9) == b"bye"


@pytest.fixture
def pki(tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "us.pem")
    trustme.CA().issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "stranger.pem")
    return {name: str(tmp_path / f"{name}.pem") for name in ("ca", "us", "stranger")}


def test_tls_listener_demands_a_trusted_client_certificate(appliance, pki):
    tls = {"cert": pki["us"], "ca": pki["ca"]}
    box = appliance(["words"], {"in": {"type": "words", "listen": "127.0.0.1:0", "tls": tls}}).start()
    for name in ("stranger", None, "us"):
        context = blocking_ssl.create_default_context(cafile=pki["ca"])
        if name:
            context.load_cert_chain(pki[name])
        try:
            with context.wrap_socket(
                blocking.create_connection(box.address("in")), server_hostname="127.0.0.1"
            ) as sock:
                sock.sendall(framed(str(name)))
                sock.unwrap()
        except OSError:
            pass
    assert box.settle(1)["sources"]["in"]["counters"]["failed_tls_handshakes"] == 2
    assert stored(box) == ["us"]


def test_tls_dialler_checks_the_server(network, pki):
    trusting = NetOptions(tls={"ca": pki["ca"]})
    good, bad = (network.listen(ANY, NetOptions(tls={"cert": pki[name]}), echo).address for name in ("us", "stranger"))
    connection = network.connect(good, trusting)
    connection.send(b"x" * 50000)
    assert connection.receive_exactly(50000, 5) == b"x" * 50000
    with pytest.raises(Closed, match="certificate verify failed"):
        network.connect(bad, trusting)
    with pytest.raises(Closed, match="mismatch"):
        network.connect(good, NetOptions(tls={"ca": pki["ca"], "server_name": "other.example"}))
