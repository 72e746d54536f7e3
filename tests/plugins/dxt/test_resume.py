import json
import random
import socket
import sqlite3
import struct
import time
from collections import Counter
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from helpers.commands import ropewalk, rows_of, start
from helpers.dxt_wire import (
    IMEI,
    IMSI,
    T0,
    ask,
    closed,
    compressed,
    data_address,
    deliver,
    dial,
    event,
    feed,
    fields_1,
    fields_2,
    fields_3,
    request,
    start_of,
    type_1,
    type_4,
)
from ropewalk.testing import free_port, wait_until
from ropewalk_dxt.held import IN_MEMORY, Multiset


@pytest.fixture
def box(appliance):
    sources = {"probes": {"type": "dxt", "listen": free_port()}}
    box = appliance(["dxt-tickets", "dxt-events"], sources, journal={"keep": 0}).start()
    box.control = box.address("probes")
    return box


def packets(box):
    box.settle()
    return sorted(row["packets"] for row in box.rows("dxt_ticket_1"))


def oldest_mark(box):
    with closing(sqlite3.connect(box.state_dir / "journal.db")) as db:
        return db.execute("SELECT min(mark) FROM chunks").fetchone()[0]


def test_the_resent_interval_is_stored_once_and_twins_stay_two(box):
    feed(box.control, type_1(T0 - 300, 1))
    assert feed(box.control, type_1(T0 - 300, 1)) == T0 - 300
    feed(box.control, type_1(T0, 2) + type_1(T0, 3))
    box.settle()
    wait_until(lambda: oldest_mark(box) == T0)
    box.kill()
    box.start()
    resent = [fields_1(T0, count) for count in (3, 2, 3, 4)] + [fields_1(T0 + 300, 2)]
    assert feed(box.control, compressed(resent), mode=1) == T0
    assert packets(box) == [1, 2, 2, 3, 3, 4]


def test_a_feeder_whose_old_connection_still_looks_open(box):
    with dial(data_address(ask(box.control, request()))) as old:
        old.sendall(type_1(T0, 1) + type_1(T0, 2)[:40])
        box.settle(1)
        response = ask(box.control, request())
        assert (start_of(response), closed(old)) == (T0, True)
        deliver(response, type_1(T0, 1) + type_1(T0, 2))
    assert (packets(box), box.rows("rejects")) == ([1, 2], [])


def test_a_wild_timestamp_moves_nothing_and_is_still_matched(box):
    data = type_1(T0, 1) + type_1(2**31 - 1, 2) + type_1(int(time.time()) + 120, 3) + type_1(-5, 4)
    assert [feed(box.control, data[: 81 * count]) for count in (4, 3, 3)] == [0, T0, T0]
    assert packets(box) == [1, 2, 3, 4]


def test_a_wild_timestamp_in_the_past_does_not_skip_the_backlog(box):
    wild = type_1(T0 + 86400, 9)
    feed(box.control, type_1(T0, 1) + wild + type_1(T0, 2))
    with dial(data_address(response := ask(box.control, request()))) as sock:
        for count, data in enumerate((wild * 2, type_1(T0 + 300, 3)), 4):
            sock.sendall(data)
            box.settle(count)
    assert (start_of(response), feed(box.control, b"")) == (T0, T0 + 300)


def test_two_handshakes_at_once_leave_one(box):
    with dial(box.control) as one, dial(box.control) as two:
        one.sendall(request())
        two.sendall(request())
        assert one.recv(16) == two.recv(16)


def test_a_probe_whose_clock_is_fast_still_moves_on(box):
    now = int(time.time())
    feed(box.control, type_1(now + 3600) * 1500)
    assert now <= feed(box.control, type_1(now + 3600) * 1501) <= time.time()
    assert len(packets(box)) == 1501


def test_events_resume_earlier_and_are_matched_over_that_stretch(box):
    def at(*seconds):
        return b"".join(event(time=(T0 + each) * 10**6 + 5) for each in seconds)

    feed(box.control, at(-200, -50, -62, 0), version=0x8000, protocol=255)
    assert feed(box.control, at(-50, -62, 0, -30, 0, 10), version=0x8000, protocol=255) == T0 - 60
    box.settle()
    assert sorted(row["timestamp"] // 10**6 - T0 for row in box.rows("dxt_event")) == [-200, -62, -50, -30, 0, 0, 10]
    box.reload(sources={"probes": box.config["sources"]["probes"] | {"resume_overlap": "1h"}})
    assert feed(box.control, b"", version=0x8000, protocol=255) == T0 + 10 - 120


def test_a_resent_event_may_lack_or_gain_fields_but_not_differ_in_one(box):
    imsi, imei, accepted, refused = b"\x18" + IMSI, b"\x1a" + IMEI, b"\6\x80", b"\6\xc7"
    feed(box.control, event(imsi, imei, accepted) + event(imsi, accepted, type=2), version=0x8000, protocol=255)
    box.kill()
    box.start()
    again = [event(imsi, refused), event(accepted, imsi), event(imsi, imei, accepted, type=2), event(accepted)]
    feed(box.control, b"".join(again), version=0x8000, protocol=255)
    box.settle(4)
    assert [(row["event_type"], row["cause"], row["imsi_mcc"], row["imei"]) for row in box.rows("dxt_event")] == [
        (1, 128, 232, "35000000654321"),
        (2, 128, 232, None),
        (1, 199, 232, None),
        (1, 128, None, None),
    ]


def test_each_version_on_one_link_and_protocol_is_a_feeder_of_its_own(box):
    with dial(data_address(ask(box.control, request()))) as first:
        first.sendall(type_1(T0, 1))
        box.settle(1)  # Nothing follows the ticket, so it is the pause that releases it.
        assert feed(box.control, b"".join(fields_2(time=T0 + 900)), version=2) == 0
        assert feed(box.control, event(time=T0 + 1200, group=11), version=0x8000) == 0
        first.sendall(type_1(T0 + 300, 2))
        first.shutdown(socket.SHUT_WR)
        assert closed(first)
    assert [feed(box.control, b"", version=version) - T0 for version in (1, 2, 0x8000)] == [300, 900, 1140]


def test_a_reset_does_not_release_the_last_ticket_of_type_4(box):
    with dial(data_address(ask(box.control, request(4)))) as sock:
        sock.sendall(type_4(host=b"a") + type_4(host=b"b"))
        box.settle(1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    ask(box.control, request(4))
    assert box.settle()["journal"]["records"] == 1
    feed(box.control, type_4(host=b"a") + type_4(host=b"b"), version=4)
    box.settle(2)
    assert [row["http_host"] for row in box.rows("dxt_ticket_4")] == ["a", "b"]


@given(st.lists(st.integers(0, 9), min_size=1), st.lists(st.lists(st.integers(0, 12), min_size=1)))
def test_the_multiset_agrees_with_a_counter(tmp_path_factory, held, batches):
    multiset, counter = Multiset([np.array(held)], tmp_path_factory.getbasetemp()), Counter(held)
    for batch in batches:
        for value, matched in zip(batch, multiset.take(np.array(batch)), strict=True):
            assert matched == (counter[value] > 0)
            counter[value] -= matched


def test_a_large_multiset_lies_in_a_file(tmp_path):
    with closing(Multiset([np.arange(IN_MEMORY)[::-1]] * 2, tmp_path)) as multiset:
        assert isinstance(multiset.members, np.memmap)
        assert multiset.take(np.array([5, -1, 5, 5, IN_MEMORY])).tolist() == [True, False, True, False, False]


def test_the_samples_give_the_same_rows_live(box, samples):
    expected = {}
    for link, case in enumerate(json.loads((samples / "dxt/cases.json").read_text())):
        terms = case["options"] or {"version": 0x8000, "protocol": 255}
        feed(box.control, (samples / "dxt" / case["files"][0]).read_bytes(), link=link, **terms)
        for line in (samples / "dxt" / case["expected"]).read_text().splitlines():
            row = json.loads(line)
            expected.setdefault(row.pop("table"), []).append(row)
    box.settle()
    for table, rows in expected.items():
        for want, got in zip(rows, box.rows(table), strict=True):
            got["time"] = got["time"][:23] + "Z"
            assert {key: str(got[key]) for key in want} == {key: str(value) for key, value in want.items()}


@pytest.mark.parametrize(
    ("format", "flags", "options"),
    [
        ("dxt-tickets", ["--mode", 1], ["-o", "version=1", "-o", "mode=1"]),
        ("dxt-tickets", ["--version", 4], ["-o", "version=4"]),
        ("dxt-events", [], []),
    ],
    ids=["mode 1", "type 4", "events"],
)
def test_broken_connections_and_sigkill_in_mid_interval(box, tmp_path, format, flags, options):
    flags = ["simulate", format, *flags, "--start", "2026-03-14T23:45Z", "--records", 2000, "--intervals", 8]
    live, chance = [*flags, "--connect", box.control, "--speedup", 3000], random.Random(3)
    seen = 0
    with start(*live, "--rate", 4000) as feeder:
        for turn in range(8):
            seen = box.wait_for(
                lambda status, seen=seen: status["journal"]["records"] > seen or feeder.poll() is not None
            )["journal"]["records"]
            time.sleep(chance.uniform(0, 0.2))
            if turn % 2:
                box.kill()
                box.start()
            else:
                # A handshake for the same link breaks the feeder's connection.
                ask(
                    box.control,
                    request(0x8000, 0, 255, 1) if "events" in format else request(1, 0, 65 if 4 in flags else 11, 1),
                    "127.0.0.2",
                )
        assert seen < 16000
        assert feeder.wait(60) == 0
    box.settle(16000)
    ropewalk(*flags, "--out", tmp_path / "all")
    generated = rows_of(ropewalk("decode", format, *options, tmp_path / "all"))
    names = [name for name in generated[0] if name not in ("table", "source", "record_id", "feeder_link_id", "time")]

    def counted(rows):
        return Counter((row["time"][:19], *(row[name] for name in names)) for row in rows)

    assert counted(box.rows(generated[0]["table"])) == counted(generated)
    assert "events" in format or max(counted(generated).values()) > 1


def test_the_views(box):
    bins = [(0, 10, 50), (10, 20, 30), (10, 20, 10), (20, 40, 9), (40, 80, 1)]
    feed(box.control, type_1(T0, 1) + type_1(T0, 2, msin=5) + type_1(T0 + 300, 4))
    feed(box.control, b"".join(fields_2()), version=2, protocol=12)
    feed(box.control, b"".join(field for each in bins for field in fields_3(*each)), version=3, protocol=13)
    feed(box.control, type_4(host=b"a") * 2 + type_4(host=b"b"), version=4, protocol=65)
    box.settle()

    def query(sql):
        return [tuple(row.values()) for row in box.query(sql)]

    assert query("SELECT link_id, protocol, packets, subscribers FROM dxt_volume_by_link") == [
        (7, 11, 3, 2),
        (7, 12, 10, 1),
        (7, 11, 4, 1),
    ]
    assert query("SELECT cell_ci, sum(packets) FROM dxt_volume_by_cell") == [(4, 17)]
    assert query("SELECT apn, sdu_bytes FROM dxt_volume_by_apn") == [("internet", 13)]
    assert query("SELECT samples, p50, p90, p95, p99 FROM dxt_delay_percentiles") == [(100, 10, 20, 40, 40)]
    assert query("SELECT imsi, http_host, billing_bytes FROM dxt_http_billing") == [
        ("232011324894342", "a", 20),
        ("232011324894342", "b", 10),
    ]
