import json
import random
import socket
import struct
import time

import pytest

from helpers.commands import ropewalk
from helpers.ebm_wire import definition, event, header, parameter, record
from ropewalk_ebm.simulate import MADE_UP


@pytest.fixture
def collector(appliance):
    return lambda **options: appliance(["ebm"], {"sapc": {"type": "ebm", "listen": "127.0.0.1:0", **options}}).start()


@pytest.mark.parametrize("name", ["stream", "stream_bare_node_id"])
def test_the_samples_give_the_same_rows_live_cut_anywhere(collector, samples, name):
    box, chance = collector(definitions=str(samples / "ebm/definition.xml")), random.Random(4)
    data = (samples / f"ebm/{name}.bin").read_bytes()
    with socket.create_connection(box.address("sapc")) as sock:
        while data:
            data = data[sock.send(data[: chance.randint(1, 300)]) :]
            time.sleep(0.025)
    box.settle(43)
    expected = [json.loads(line) for line in (samples / f"ebm/{name}.expected.jsonl").read_text().splitlines()]
    for table in ("ebm_rule_installed", "ebm_reported_usage"):
        for want, got in zip([row for row in expected if row["table"] == table], box.rows(table), strict=True):
            got |= {key: json.loads(got[key]) for key, value in want.items() if isinstance(value, list)}
            assert {key: got.get(key, table) for key in want} == want


def test_many_nodes_and_connections_with_drops_per_node(collector):
    box = collector(definitions=str(MADE_UP))
    for node, dropped in (("sapc-1", 5), ("sapc-2", 7)):
        flags = ("--node", node, "--dropped", dropped, "--connections", 10, "--records", 200)
        assert ropewalk("simulate", "ebm", "--connect", box.address("sapc"), *flags).returncode == 0
    assert box.settle(4040)["sources"]["sapc"]["breakdown"] == {"dropped_by_sender": {"sapc-1": 50, "sapc-2": 70}}
    assert "dropped_by_sender: sapc-1 50, sapc-2 70" in box.run("status").stdout
    tables = [f"ebm_{name}" for name in ("session_created", "session_updated", "session_ended", "usage_reported")]
    rows = [row for table in tables for row in box.rows(table)]
    assert len(rows) == 4000
    failures = box.query("SELECT sum(failures) AS n, count(DISTINCT cause) AS causes FROM ebm_failures")
    assert failures == [{"n": sum(row["header_event_result"] != "SUCCESS" for row in rows), "causes": 5}]
    uplink = sum(item["uplink"] for row in box.rows(tables[-1]) for item in json.loads(row["usage"]))
    assert box.query("SELECT sum(uplink) AS n FROM ebm_usage_reported__usage") == [{"n": uplink}]


def test_events_wait_for_their_definition_and_become_rows_once(collector, tmp_path):
    folder = tmp_path / "definitions"
    box = collector(definitions=str(folder))
    with socket.create_connection(box.address("sapc")) as sock:
        sock.sendall(header() + event("0001") + event("0010"))
        box.settle(3)
        assert {row["reason"].partition(";")[0] for row in box.rows("rejects")} == {
            "the definition for FFV 2 FIV 10 is wanted"
        }
        folder.mkdir()
        (folder / "wrong.xml").write_text(definition('<param type="N"/>', parameter("N", bits=64), version=(2, 9)))
        done = box.run("replay")
        assert (done.returncode, "the node sends FFV 2 FIV 10" in done.stdout) == (1, True)
        (folder / "right.xml").write_text("<eventspecification>")
        assert "right.xml: not well-formed" in box.reload()
        (folder / "right.xml").write_text(definition('<param type="N"/>', parameter("N", bits=4)))
        assert box.reload() is None
        sock.sendall(event("0011"))
        box.settle(4)
    assert [box.run("replay").returncode for _ in range(2)] == [0, 0]
    box.kill()
    box.start().settle()
    assert [(row["n"], row["time"]) for row in box.rows("ebm_thing")] == [
        (n, "2026-03-14T23:59:56.007Z") for n in (3, 1, 2)
    ]


@pytest.mark.parametrize("garbage", [b"\0\2\1 and so on", struct.pack(">HB", 9, 77) + b"and so on"])
def test_broken_framing_closes_that_connection_and_keeps_the_bytes(collector, garbage):
    box = collector()
    with (
        socket.create_connection(box.address("sapc"), 20) as sock,
        socket.create_connection(box.address("sapc")) as other,
    ):
        sock.sendall(header() + garbage)
        assert sock.recv(1) == b""
        other.sendall(header() + record(5, bytes(8)))
        box.settle(3)
    assert [(row["raw"], row["offset"]) for row in box.rows("rejects")] == [(garbage, 24)]
