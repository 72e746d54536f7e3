"""Listeners behind a load balancer, and what `status` says of connections that fail."""

import logging
import ssl as blocking_ssl
import struct

import pytest
import trustme
from gevent import socket, ssl
from pydantic import ValidationError

from ropewalk.api import Endpoint, NetOptions, Network
from ropewalk.sources.tcp import StreamOptions
from ropewalk.testing import ManualClock, free_port, wait_until

SIGNATURE = bytes.fromhex("0d0a0d0a000d0a515549540a")
V4 = bytes.fromhex("c0000207 c0000201 9c40 1bbc")
V6 = bytes.fromhex("20010db8" + "00" * 11 + "07" + "20010db8" + "00" * 11 + "01" + "9c40 1bbc")


def v1(host="192.0.2.7"):
    return f"PROXY TCP4 {host} 192.0.2.1 40000 7100\r\n".encode()


def v2(command, family, body):
    return SIGNATURE + struct.pack(">BBH", command, family, len(body)) + body


@pytest.fixture
def network():
    network = Network(logging.getLogger("test"), ManualClock())
    yield network
    network.stop(0.1)


def tell(connection):
    while True:
        data = connection.receive()
        connection.send(f"{connection.peer.host} {connection.local.host} ".encode() + data)


def listening(network, **options):
    return network.listen(Endpoint("127.0.0.1", 0), NetOptions(proxy_protocol=True, **options), tell).address


def sending(address, data, source="127.0.0.1"):
    sock = socket.create_connection(address, 20, (source, 0))
    sock.sendall(data)
    return sock


def answer(sock):
    try:
        return sock.recv(200).decode()
    except ConnectionError:
        return ""


@pytest.mark.parametrize(
    ("header", "ends"),
    [
        (v1(), "192.0.2.7 192.0.2.1"),
        (b"PROXY TCP6 2001:DB8:0::7 ::ffff:192.0.2.1 1 2\r\n", "2001:db8::7 192.0.2.1"),
        (b"PROXY UNKNOWN\r\n", "127.0.0.1 127.0.0.1"),
        (b"PROXY UNKNOWN ::7 ::1 1 2\r\n", "127.0.0.1 127.0.0.1"),
        (v2(0x21, 0x11, V4), "192.0.2.7 192.0.2.1"),
        (v2(0x21, 0x21, V6 + b"\x04\x01\x00" + bytes(256)), "2001:db8::7 2001:db8::1"),
        (v2(0x20, 0x11, V4), "127.0.0.1 127.0.0.1"),
        (v2(0x21, 0x31, bytes(216)), "127.0.0.1 127.0.0.1"),
    ],
)
def test_the_header_names_the_peer_and_takes_no_byte_of_the_stream(network, header, ends):
    sock = sending(listening(network), header + b"data")
    assert answer(sock) == f"{ends} data"
    assert list(network.stats.peers) == ends.split()[:1]


@pytest.mark.parametrize(
    ("header", "why"),
    [
        (b"\x16\x03\x01", "starts with 16"),
        (v1("192.0.2"), "not two addresses"),
        (b"PROXY TCP4 192.0.2.7 192.0.2.1 70000 1\r\n", "not two addresses"),
        (b"PROXY " + b"x" * 200, "longer than 107"),
        (v2(0x31, 0x11, V4), "version 3"),
        (v2(0x21, 0x41, V4), "family 0x41"),
        (v2(0x21, 0x21, V4), "12 bytes are too few"),
    ],
)
def test_a_bad_header_is_named_until_a_good_one_comes(network, header, why):
    address = listening(network)
    assert answer(sending(address, header)) == ""
    assert "no PROXY header from 127.0.0.1" in network.stats.state
    assert why in network.stats.state
    assert answer(sending(address, v1() + b"?"))
    assert (network.stats.state, network.stats.counters["bad_proxy_headers"]) == ("", 1)


def test_slow_headers_hold_up_nobody(network):
    address = listening(network, max_connections=2)
    oldest, slow = sending(address, b""), sending(address, b"PROXY TC")
    wait_until(lambda: network.clock.waits.count(10) == 2)
    assert answer(sending(address, v1() + b"?")) == "192.0.2.7 192.0.2.1 ?"
    assert answer(oldest) == ""
    network.clock.advance(10)
    assert answer(slow) == ""
    assert "after 8 bytes: it did not come within 10 seconds" in network.stats.state
    assert network.stats.counters["bad_proxy_headers"] == 2
    network.clock.advance(300)
    wait_until(lambda: not network.stats.state)


def test_allow_and_the_limit_for_one_address_use_the_true_peer(network):
    address = listening(network, proxies="127.0.0.1", allow="192.0.2.0/24", max_connections_per_peer=1)
    socks = []
    for header, source, refusal in [
        (v1(), "127.0.0.1", None),
        (v1("192.0.2.8"), "127.0.0.1", None),
        (v1(), "127.0.0.1", "refused 192.0.2.7: max_connections_per_peer is 1"),
        (v1("198.51.100.1"), "127.0.0.1", "refused 198.51.100.1: it is not in allow"),
        (b"PROXY UNKNOWN\r\n", "127.0.0.1", "refused 127.0.0.1: it is not in allow"),
        (v1("192.0.2.9"), "127.0.0.2", "refused 127.0.0.2: it is not in proxies"),
    ]:
        socks.append(sending(address, header + b"?", source))
        assert bool(answer(socks[-1])) == (refusal is None)
        assert (refusal or "") in network.stats.state
    assert network.stats.counters["refused_connections"] == 4


def test_without_proxies_only_an_allowed_address_may_send_a_header(network):
    address = listening(network, allow=["192.0.2.0/24", "127.0.0.1"])
    assert answer(sending(address, v1() + b"?", "127.0.0.2")) == ""
    assert answer(sending(address, v1() + b"?"))


@pytest.mark.parametrize(
    ("host", "believed"), [("127.0.0.1", True), ("::1", True), ("198.51.100.10", False), ("2001:db8::a", False)]
)
def test_with_neither_proxies_nor_allow_only_loopback_may_send_a_header(network, monkeypatch, host, believed):
    address = listening(network)
    # Tests stay on loopback, so the listener is told that the connection comes from this host.
    monkeypatch.setattr("ropewalk.sources.net.network.endpoint_of", lambda peer: Endpoint(host, peer[1]))
    assert bool(answer(sending(address, v1() + b"?"))) == believed
    refusal = f"refused {host}: only loopback may send a PROXY header until proxies is set"
    assert network.stats.state.startswith(refusal) != believed


def test_health_checks_are_no_errors(network):
    address = listening(network, proxies="127.0.0.1", allow="192.0.2.0/24")
    for data in (b"", v2(0x20, 0, b""), v1("127.0.0.1")):
        sending(address, data).close()
    wait_until(lambda: network.stats.counters == {"health_checks": 3})
    assert network.stats.state == ""


def test_tls_comes_after_the_header(network, tmp_path):
    authority, context = trustme.CA(), ssl.SSLContext(blocking_ssl.PROTOCOL_TLS_CLIENT)
    authority.issue_cert("collector.test").private_key_and_cert_chain_pem.write_to_path(tmp_path / "cert.pem")
    context.load_verify_locations(cadata=authority.cert_pem.bytes().decode())
    address = listening(network, tls={"cert": tmp_path / "cert.pem"})
    sending(address, v1() + b"this is no TLS").close()
    wait_until(lambda: "no TLS with 192.0.2.7" in network.stats.state)
    with context.wrap_socket(sending(address, v2(0x21, 0x11, V4)), server_hostname="collector.test") as sock:
        sock.sendall(b"secret")
        assert (answer(sock), network.stats.state) == ("192.0.2.7 192.0.2.1 secret", "")


def test_options_that_could_do_nothing_are_refused():
    with pytest.raises(ValidationError, match="proxies needs proxy_protocol"):
        StreamOptions(listen=7100, proxies="127.0.0.1")
    with pytest.raises(ValidationError, match="proxy_protocol needs listen"):
        StreamOptions(connect="127.0.0.1:7100", proxy_protocol=True)


def test_each_dialled_peer_has_its_own_error(network):
    addresses = [Endpoint(host, free_port()) for host in ("127.0.0.1", "127.0.0.2")]
    for address in addresses:
        network.dial(address, NetOptions(), tell)
    while addresses:
        wait_until(lambda: len(network.clock.waits) == len(addresses))
        assert sorted(network.stats.state.split("; ")) == [
            f"cannot reach {each}: Connection refused" for each in addresses
        ]
        network.listen(reached := addresses.pop(), NetOptions(), tell)
        network.clock.advance(60)
        wait_until(lambda: str(reached) not in network.stats.state)
    assert network.stats.state == ""
