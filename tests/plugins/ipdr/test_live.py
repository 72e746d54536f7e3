"""Exporters against the real daemon."""

import os
import random
import signal
import socket
import sqlite3
import struct
import subprocess
import threading
import time
from contextlib import closing, suppress

import pytest

from helpers.commands import ropewalk, start
from helpers.ipdr_wire import Peer, Wire, message, text
from ropewalk.testing import free_port, wait_until

SAMIS = "ipdr_docsis_samis_type_1"


@pytest.fixture
def collector(appliance):
    def make(name="box", config=None, **options):
        options = (
            options if {"connect", "discover", "capability_file"} & set(options) else {"listen": free_port(), **options}
        )
        return appliance(["ipdr"], {"cmts": {"type": "ipdr", **options}}, name, **(config or {})).start()

    return make


def play(box, path):
    done = ropewalk("simulate", "ipdr", "--connect", box.address("cmts"), "--play", path)
    assert done.returncode == 0, done.stderr


def records(box):
    box.settle()
    assert not box.rows("rejects") + box.rows("ipdr_sp_error")
    return sum(box.count(row["table_name"]) for row in box.query("SELECT DISTINCT table_name FROM ipdr_sp_template"))


def test_the_reference_exporter_with_two_sessions(collector, samples):
    box = collector()
    for _ in range(2):
        play(box, samples / "ipdr-real/reference_two_sessions.bin")
        assert records(box) == 155


@pytest.mark.parametrize("killed", [False, True])
def test_the_reference_exporter_resends(collector, samples, killed):
    box = collector()
    play(box, samples / "ipdr-real/reference_resend_1.bin")
    if killed:
        box.kill()
        box.start()
    play(box, samples / "ipdr-real/reference_resend_2.bin")
    assert records(box) == 10
    assert box.status()["sources"]["cmts"]["counters"]["duplicates"] == 6


def test_a_real_cmts_that_we_dial(collector, samples):
    with socket.create_server(("127.0.0.1", 0)) as server:
        box = collector(connect=server.getsockname()[1])
        with Peer(server.accept()[0]) as peer:
            assert peer.next()[1] == 0x05
            peer.send((samples / "ipdr-real/e6000_handshake.bin").read_bytes())
            assert [found[1:3] for found in peer.until(0x13)] == [b"\x14\0", b"\x01\1", b"\x13\1"]
            wait_until(lambda: box.rows("ipdr_sp_session"))
            assert records(box) == 0
            assert box.stop() == 0
            assert [found[1] for found in peer.rest()] == [0x03, 0x07]
    assert box.rows("ipdr_sp_session")[0]["vendor"] == "ARRIS E6000 Exporter"


def test_nothing_is_acknowledged_until_it_is_durable(collector):
    box, wire = collector(), Wire()
    with Peer(box.address("cmts")) as peer, closing(sqlite3.connect(box.state_dir / "journal.db", 30)) as db:
        peer.send(wire.connect(keepalive=1) + wire.sessions({1: "a"}) + wire.templates() + wire.start())
        wait_until(lambda: box.rows("ipdr_sp_session"))
        peer.until(0x13)
        db.execute("BEGIN IMMEDIATE")
        peer.send(wire.many(range(5)))
        assert [peer.next(keepalives=True)[1] for _ in range(4)] == [0x40] * 4
        db.rollback()
        assert peer.next() == wire.ack(4)
        box.kill()
    assert records(box.start()) == 5


def test_holes_gaps_drops_and_old_templates_across_a_restart(collector):
    box, wire = collector(), Wire()
    with Peer(box.address("cmts")) as peer:
        peer.send(wire.opening() + wire.many([0, 1, 5, 6]))
        peer.until(wire.ack(6))
    box.kill()
    box.start()
    for _ in range(2):
        with Peer(box.address("cmts")) as peer:
            peer.send(wire.connect() + wire.templates([("n", 0x2B)], config=2) + wire.start(first=20, dropped=10))
            peer.send(wire.many([1, 2, 5, 20]))
            peer.until(wire.ack(20))
    counters = box.settle()["sources"]["cmts"]["peers"]["127.0.0.1"]["counters"]
    assert sorted(row["octets"] for row in box.rows("ipdr_usage")) == [0, 1, 2, 5, 6, 20]
    gaps = [(row["first_sequence"], row["last_sequence"], row["announced"]) for row in box.rows("ipdr_sp_gap")]
    assert gaps == [(2, 4, 0), (7, 19, 1)]
    assert (counters["dropped_by_sender"], counters["missing_records"], counters["duplicates"]) == (10, 13, 6)
    assert [row["dropped"] for row in box.rows("ipdr_sp_session")] == [0, 10, 10]


def test_two_connections_of_one_exporter_double_nothing_and_two_exporters_stay_apart(collector):
    box, wire = collector(), Wire()
    address = box.address("cmts")
    with (
        Peer(address) as old,
        Peer(address) as new,
        Peer(socket.create_connection(address, 9, ("127.0.0.2", 0))) as other,
    ):
        for peer, numbers in ((old, range(5)), (new, range(3, 9)), (other, range(2))):
            peer.send(wire.opening() + wire.many(numbers))
            peer.until(wire.ack(numbers[-1]))
        old.send(wire.many(range(5, 10)))
        old.until(wire.ack(9))
    assert records(box) == 12


def test_dialling_falls_back_to_2_0_and_stops_asking_an_exporter_that_refuses_queries(collector):
    wire = Wire("2.0", 0)
    with socket.create_server(("127.0.0.1", 0)) as server:
        box = collector(connect=server.getsockname()[1], reconnect="50ms")
        with Peer(server.accept()[0]) as peer:
            assert len(peer.next()) > 22
        with Peer(server.accept()[0]) as peer:
            assert len(peer.next()) == 22
            peer.send(wire.response())
            peer.until(0x14)
            peer.send(message(0x23, struct.pack(">IH", 0, 2) + text("what?")))
        with Peer(server.accept()[0]) as peer:
            assert len(peer.next()) == 22
            peer.send(wire.response())
            assert peer.next() == message(0x01)
            peer.send(wire.templates() + wire.start() + wire.data(0))
            assert peer.next() == wire.ack(0)
    assert wait_until(lambda: box.rows("ipdr_sp_error"))[0]["code"] == "INVALID_FOR_STATE"


def test_a_full_journal_stops_the_flow_and_starts_it_again(collector):
    box, wire = collector(config={"journal": {"max_size": "1MiB"}}), Wire()
    box.settle()
    with Peer(box.address("cmts")) as peer, closing(sqlite3.connect(box.state_dir / "records.db")) as db:
        db.execute("BEGIN IMMEDIATE")
        peer.send(wire.connect() + wire.sessions({1: "a"}) + wire.templates() + wire.start())
        sender = threading.Thread(target=peer.send, args=[wire.many(range(40000))])
        sender.start()
        assert peer.until(0x03)[-1][8:10] == b"\0\1"
        db.rollback()
        peer.until(0x01)
        peer.until(wire.ack(39999))
        sender.join()
    assert records(box) == 40000


def test_version_discovery_answering(collector):
    box = collector(discovery_listen="127.0.0.1:0")
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.settimeout(10)
        for question in (b"noise", bytes([127, 0, 0, 1, 0, 0, 0, 9]) + b"IPDR"):
            sock.sendto(question, box.address("cmts", 1))
        assert sock.recv(99) == struct.pack(">IIHHI", 1, 2, box.address("cmts").port, 0, 0)


def test_version_discovery_asking_and_a_capability_file(collector, tmp_path):
    with (
        socket.socket(type=socket.SOCK_DGRAM) as udp,
        socket.create_server(("127.0.0.1", 0)) as discovered,
        socket.create_server(("127.0.0.1", 0)) as capable,
    ):
        (tmp_path / "c.xml").write_text(
            '<CapabilityRsp xmlns="urn:x"><supportedProtocolList><supportedProtocolItem protocolMapping="File"/>'
            '<supportedProtocolItem version="2" protocolMapping="Streaming" encoding="XDR"><extension>'
            "<exporterAddress>127.0.0.1</exporterAddress><transportType>TCP</transportType>"
            f"<portNumber>{capable.getsockname()[1]}</portNumber></extension></supportedProtocolItem>"
            "</supportedProtocolList></CapabilityRsp>"
        )
        udp.bind(("127.0.0.1", 0))
        collector(discover=udp.getsockname()[1], capability_file=str(tmp_path / "c.xml"))
        question, asker = udp.recvfrom(99)
        assert (question[:4], question[8:]) == (bytes([127, 0, 0, 1]), b"IPDR")
        udp.sendto(struct.pack(">IIHHIIIHH", 2, 2, 9, 0, 1, 1, 2, discovered.getsockname()[1], 0), asker)
        for server in (discovered, capable):
            with Peer(server.accept()[0]) as peer:
                assert peer.next()[1] == 0x05


@pytest.mark.parametrize("dialect", ["2.0", "2.1"])
def test_the_simulator_listens_and_negotiates(collector, dialect):
    port = free_port()
    with start(
        "simulate", "ipdr", "--listen", port, "--dialect", dialect, "--sessions", 2, "--records", 3000
    ) as exporter:
        box = collector(connect=port, reconnect="100ms", fields=["CmMacAddr", "service_octets_passed"])
        assert "6,000 records sent and acknowledged" in exporter.communicate()[0]
    assert records(box) == 6000
    assert list(box.rows(SAMIS)[0])[-3:] == ["sequence", "cm_mac_addr", "service_octets_passed"]


def test_fail_over_and_back_with_ids_that_both_collectors_agree_on(collector):
    primary, backup = collector("primary"), collector("backup")
    addresses = [word for box in (primary, backup) for word in ("--connect", box.address("cmts"))]
    with start("simulate", "ipdr", *addresses, "--records", 20000, "--rate", 2000) as exporter:
        wait_until(lambda: primary.count(SAMIS))
        assert not backup.count(SAMIS)
        primary.kill()
        wait_until(lambda: backup.count(SAMIS))
        primary.start()
        assert exporter.wait(60) == 0
    ids = [{row["record_id"]: row["sequence"] for row in box.rows(SAMIS)} for box in (primary, backup) if box.settle()]
    assert sorted((ids[0] | ids[1]).values()) == list(range(20000))
    assert 19999 in ids[0].values()
    assert backup.rows("ipdr_sp_session")[-1]["reason"] == "HANDING_OFF"


def test_sigkill_at_random_moments_under_load(collector):
    """The exporter never resends what was acknowledged, so at the end a lost record would be missing."""
    box, chance, total = collector(), random.Random(2), 400_000
    with start(
        "simulate", "ipdr", "--connect", box.address("cmts"), "--records", total, "--rate", 16000, "--window", 5000
    ) as exporter:
        kills = 0
        while exporter.poll() is None and kills < 14:
            status = box.wait_for(lambda status: exporter.poll() is not None or status["sinks"]["db"]["state"] == "ok")
            time.sleep(chance.uniform(0.1, 0.9))
            if kills % 2 and status["sinks"]["db"]["pid"]:
                os.kill(status["sinks"]["db"]["pid"], signal.SIGKILL)
            else:
                box.kill()
                box.start()
            kills += 1
        assert exporter.wait(120) == 0
    assert kills >= 6
    box.settle()
    query = f"SELECT count(*) AS n, count(DISTINCT sequence) AS different, max(sequence) AS last FROM {SAMIS}"
    assert box.query(query) == [{"n": total, "different": total, "last": total - 1}]


def relay(server, target, heard):
    def pump(source, sink, mark):
        with suppress(OSError):
            while data := source.recv(1400):
                heard.append((mark, data))
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)

    with server.accept()[0] as near, socket.create_connection(target) as far:
        back = threading.Thread(target=pump, args=(far, near, "O"))
        back.start()
        pump(near, far, "I")
        back.join()


@pytest.mark.parametrize("options", [{"ask_templates": True}, {"fields": ["CmMacAddr"]}])
def test_tshark_finds_nothing_malformed(collector, tool, tmp_path, options):
    box, heard = collector(keepalive=1, **options), []
    with socket.create_server(("127.0.0.1", 0)) as server:
        thread = threading.Thread(target=relay, args=(server, box.address("cmts"), heard))
        thread.start()
        arguments = ("--connect", server.getsockname()[1], "--records", 99, "--rate", 2, "--timeout", 2)
        with start("simulate", "ipdr", *arguments):
            wait_until(lambda: box.count(SAMIS) >= 4)
            box.stop()
        thread.join()
    (tmp_path / "dump").write_text("".join(f"{mark}\n000000 {data.hex(' ')}\n" for mark, data in heard))
    subprocess.run([tool("text2pcap"), "-q", "-D", "-T", "40000,4737", "dump", "a.pcapng"], cwd=tmp_path, check=True)

    def tshark(*words):
        command = [tool("tshark"), "-r", "a.pcapng", "-d", "tcp.port==4737,ipdr", *words]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout

    ids = set(tshark("-T", "fields", "-e", "ipdr.message_id").replace(",", " ").split())
    own = {0x1A, 0x1B} if "fields" in options else {0x16, 0x17}
    assert set(map(int, ids)) == {0x05, 0x06, 0x14, 0x15, 0x01, 0x10, 0x13, 0x08, 0x20, 0x21, 0x40, 0x03, 0x07} | own
    assert tshark("-Y", "_ws.malformed || _ws.expert.severity >= warning") == ""


def test_the_document_sink_in_the_daemon(collector):
    box = collector(config={"sinks": {"docs": {"type": "ipdr-document", "path": "docs"}}})
    assert ropewalk("simulate", "ipdr", "--connect", box.address("cmts"), "--records", 50).returncode == 0
    box.kill()
    box.start().wait_for(lambda status: status["sinks"]["docs"]["state"] == "ok")
    assert box.stop() == 0
    (path,) = box.state_dir.glob("docs/*/*.xdr")
    assert ropewalk("decode", "ipdr", path).stdout.count(f'"table":"{SAMIS}"') == 50
