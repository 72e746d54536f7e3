"""Figures 1 to 10, and the data ports, on the wire."""

import signal
import socket
import sqlite3
import threading
from contextlib import closing, suppress

import pytest

from helpers.dxt_wire import T0, ask, closed, data_address, deliver, dial, event, feed, request, start_of, type_1
from ropewalk.testing import free_port, wait_until

REQUEST = bytes.fromhex("0100 00 0b 0700 0000 00000000 00000000")


@pytest.fixture
def collector(appliance):
    def make(plugins=("dxt-tickets", "dxt-events"), name="box", config=None, **options):
        sources = {"probes": {"type": "dxt", "listen": free_port(), **options}}
        box = appliance(plugins, sources, name, **(config or {})).start()
        box.control = box.address("probes")
        return box

    return make


def granted(terms, port, time="00000000"):
    return bytes.fromhex(terms) + port.to_bytes(2, "little") + bytes.fromhex("7f000001" + time)


def refused(reason):
    return bytes.fromhex("0000" + reason + "00000000" * 3)


def test_figure_1_success_and_the_feeder_closes(collector):
    port = free_port()
    box = collector(data_ports=port)
    with dial(box.control) as sock:
        for byte in REQUEST:
            sock.sendall(bytes([byte]))
        assert sock.recv(16, socket.MSG_WAITALL) == granted("0100 00 0b 0700", port)
        sock.settimeout(0.5)
        with pytest.raises(TimeoutError):
            sock.recv(1)
    deliver(granted("0100 00 0b 0700", port), type_1(0x69B5F2FC))
    assert ask(box.control, REQUEST) == granted("0100 00 0b 0700", port, "fcf2b569")


def test_figure_2_feeder_not_supported_and_either_plugin_alone(collector):
    tickets, events = collector(["dxt-tickets"], "tickets"), collector(["dxt-events"], "events")
    assert [ask(tickets.control, request(version)) for version in (0, 5, 0x8000)] == [refused("0000")] * 3
    assert ask(events.control, REQUEST) == refused("0000")
    assert ask(events.control, request(0x8000))[:6] == bytes.fromhex("0080 00 0b 0700")


@pytest.mark.parametrize("sent", [b"", REQUEST[:15]])
def test_figure_3_request_time_out(collector, sent):
    with dial(collector(request_timeout="300ms").control) as sock:
        sock.sendall(sent)
        assert sock.recv(16) == b""


def test_figures_4_and_5_modes(collector):
    first = free_port()
    ports = [first, *(free_port() for _ in range(4))]
    box = collector(data_ports=ports)
    assert ask(box.control, bytes.fromhex("0100 07 0b 0700" + "00" * 10)) == granted("0100 00 0b 0700", ports[0])
    assert ask(box.control, bytes.fromhex("0100 01 0b 0700" + "00" * 10)) == granted("0100 01 0b 0700", ports[1])
    assert ask(box.control, request(4, mode=1)) == granted("0400 00 0b 0700", ports[2])
    assert ask(box.control, request(0x8000, mode=1)) == granted("0080 00 0b 0700", ports[3])
    with dial(("127.0.0.1", ports[0])) as superseded:
        assert closed(superseded)


def test_figure_6_a_feeder_that_gives_up_and_closes_leaves_nothing_behind(collector):
    box = collector()
    for sent in (b"", REQUEST[:7], REQUEST):
        with dial(box.control) as sock:
            sock.sendall(sent)
    assert feed(box.control, type_1()) == 0
    status = box.wait_for(lambda status: not status["sources"]["probes"]["peers"]["127.0.0.1"]["connections"])
    assert (status["journal"]["records"], "Traceback" in box.log) == (1, False)


def test_figure_7_temporarily_not_available_while_the_journal_is_full(collector):
    box = collector(config={"journal": {"max_size": "1MiB"}})
    box.settle()
    with closing(sqlite3.connect(box.state_dir / "records.db")) as db:
        db.execute("BEGIN IMMEDIATE")
        sender = threading.Thread(target=feed, args=(box.control, type_1() * 30000), kwargs={"link": 1})
        sender.start()
        box.wait_for(lambda status: status["journal"]["full"])
        assert ask(box.control, REQUEST) == refused("0010")
    sender.join()
    box.settle(30000)
    wait_until(lambda: ask(box.control, REQUEST)[:2] == b"\1\0")
    assert box.count("dxt_ticket_1") == 30000


def test_figure_7_also_while_stopping(collector):
    box = collector()
    with dial(box.control) as sock:
        box.wait_for(lambda status: status["sources"]["probes"]["peers"])
        box.process.send_signal(signal.SIGTERM)
        wait_until(lambda: "stopping" in box.log)
        sock.sendall(REQUEST)
        assert sock.recv(16) == refused("0010")


@pytest.mark.parametrize(("maintenance", "reason"), [("database", "0020"), ("offline", "0030")])
def test_figures_8_and_9_maintenance(collector, maintenance, reason):
    assert ask(collector(maintenance=maintenance).control, REQUEST) == refused(reason)


def test_figure_10_protocol_not_supported(collector):
    box = collector(protocols=[12, 13])
    assert ask(box.control, REQUEST) == refused("0100")
    assert ask(box.control, request(protocol=12))[:2] == b"\1\0"


def test_further_versions_and_the_advertised_address(collector):
    box = collector(versions={"0x105": 1}, advertise="127.0.0.9", address_order="little")
    response = ask(box.control, request(0x105))
    assert (response[:2], response[8:12]) == (b"\5\1", bytes([9, 0, 0, 127]))
    deliver(response[:8] + bytes([127, 0, 0, 1]), type_1())
    assert wait_until(lambda: box.count("dxt_ticket_1")) == 1


def test_many_feeders_behind_one_address_each_resume_on_their_own(collector):
    box = collector()
    responses = {link: ask(box.control, request(link=link)) for link in range(1, 21)}
    other = ask(box.control, request(link=99), "127.0.0.2")
    assert len({data_address(response) for response in responses.values()}) == 20
    assert data_address(other) == data_address(responses[1])
    for link in reversed(responses):
        deliver(responses[link], type_1(T0 + link))
    deliver(other, type_1(T0 + 99), "127.0.0.2")
    assert all(feed(box.control, b"", link=link) == T0 + link for link in [*responses, 99])
    assert start_of(ask(box.control, request(link=1, protocol=12))) == 0


def test_a_data_connection_needs_an_unclaimed_handshake_of_its_own_address(collector):
    box = collector(handshake_timeout="1s", data_ports=free_port())
    response = ask(box.control, REQUEST)
    assert ask(box.control, request(link=8)) == refused("0010")
    with suppress(OSError):
        deliver(response, type_1(), "127.0.0.2")
    wait_until(lambda: ask(box.control, request(version=2, link=8))[:2] == b"\2\0")
    deliver(response, b"")
    with suppress(OSError):
        deliver(response, type_1())
    counters = box.status()["sources"]["probes"]["counters"]
    assert (counters["connections_without_handshake"], counters["expired_handshakes"], counters.get("records")) == (
        2,
        1,
        None,
    )


def test_a_feeder_that_comes_very_late_is_known_by_the_link_in_its_tickets(collector):
    box = collector(handshake_timeout="300ms", max_data_ports=1)
    late = ask(box.control, request(link=7))
    wait_until(lambda: ask(box.control, request(link=8))[:2] == b"\1\0")
    with suppress(OSError):
        deliver(late, type_1() * 3)
    assert start_of(wait_until(lambda: (answer := ask(box.control, request(link=8)))[0] and answer)) == 0
    counters = box.status()["sources"]["probes"]["counters"]
    assert (counters["connections_without_handshake"], counters.get("records")) == (1, None)


def test_corruption_and_idleness_close_the_data_connection(collector):
    box = collector(idle_timeout="500ms")
    for data, terms in ((type_1() + type_1(direction=5), {}), (event(group=3), {"version": 0x8000}), (b"", {})):
        with dial(data_address(ask(box.control, request(**terms)))) as sock:
            sock.sendall(data)
            assert closed(sock)
    box.settle(1)
    assert [row["replayable"] for row in wait_until(lambda: box.count("rejects") == 2 and box.rows("rejects"))] == [
        0,
        0,
    ]
    assert (box.run("replay").returncode, box.count("dxt_ticket_1")) == (0, 1)


def test_routes(collector):
    back = collector(name="back", relays="127.0.0.1", relayed_feeders="127.0.0.8/30")
    routes = [{"links": ["10-19", 30], "to": back.control.port}, {"links": 40, "to": free_port()}]
    front = collector(name="front", routes=routes)
    response = ask(front.control, request(link=12), "127.0.0.9")
    with suppress(OSError):
        deliver(response, type_1(T0 + 9), "127.0.0.3")
    deliver(response, type_1(), "127.0.0.9")
    feed(front.control, type_1(T0 + 1), link=20)
    assert [start_of(ask(front.control, request(link=link))) for link in (12, 20, 30)] == [T0, T0 + 1, 0]
    assert ask(front.control, request(version=7, link=12)) == refused("0000")
    assert ask(front.control, request(link=40)) == refused("0010")
    assert [box.settle()["journal"]["records"] for box in (front, back)] == [1, 1]


def test_a_route_to_itself_is_refused(collector):
    port = free_port()
    assert ask(collector(listen=port, routes=[{"links": 7, "to": port}]).control, REQUEST) == refused("0010")


def test_third_party_feeders(collector):
    box = collector(["feeders", "dxt-events"])
    assert [feed(box.control, data, version=9) for data in (b"\2\5\2\6", b"\2\6\2\7")] == [0, 6]
    feed(box.control, event(group=17), version=0x8000, protocol=17)
    feed(box.control, event(), version=0x8000, protocol=255)
    box.settle(5)
    assert ([row["at"] for row in box.rows("tiny")], box.count("dxt_event_paging"), box.count("dxt_event")) == (
        [5, 6, 7],
        1,
        1,
    )


def test_behind_a_load_balancer_a_data_port_knows_its_feeder_by_the_header(collector):
    def header(feeder):
        return f"PROXY TCP4 {feeder} 192.0.2.1 40000 7000\r\n".encode()

    port = free_port()
    box = collector(data_ports=port, proxy_protocol=True, proxies="127.0.0.1", allow="192.0.2.0/24")
    assert data_address(ask(box.control, header("192.0.2.7") + REQUEST)) == ("192.0.2.1", port)
    with dial(("127.0.0.1", port)) as other:
        other.sendall(header("192.0.2.8"))
        assert closed(other)
    deliver(granted("0100 00 0b 0700", port), header("192.0.2.7") + type_1())
    peers = box.settle(1)["sources"]["probes"]["peers"]
    assert {host: peer["counters"].get("records") for host, peer in peers.items()} == {
        "192.0.2.7": 1,
        "192.0.2.8": None,
    }
