"""The register of nodes, in this process: a real journal and real framers, with a clock that the test moves."""

import sqlite3
import struct
from contextlib import closing
from itertools import permutations

import gevent
import pytest

from helpers import ebm_wire, ipdr_wire, rop_wire
from ropewalk.api import Origin, Piece, Span
from ropewalk.ground.clock import Clock
from ropewalk.journal.writer import Journal, JournalOptions
from ropewalk.nodes import losses, register, roll
from ropewalk.nodes.naming import place_of
from ropewalk.nodes.options import NodeOptions
from ropewalk.nodes.periods import note_period
from ropewalk.nodes.report import nodes_at_rest
from ropewalk.nodes.store import existing_store
from ropewalk.plugins.registry import Registry
from ropewalk.sources.base import SourceContext
from ropewalk.testing import ManualClock

HOUR, DAY = 3600, 86400
NOON = 1_773_576_000
"""2026-03-15, 12:00 UTC."""


class StillClock(ManualClock):
    """No timer fires, so the register writes only when it is woken or told to."""

    def skip(self, seconds):
        self._now += seconds


class Site:
    """One source, named in."""

    def __init__(self, folder):
        self.folder, self.clock = folder, StillClock(NOON)

    def start(self, **options):
        self.journal = Journal(self.folder, JournalOptions(min_free=0), Clock())
        self.journal.start()
        self.register = register.Register(self.folder, self.journal, self.clock)
        self.context = SourceContext("in", {}, self.journal, self.clock)
        self.watch = self.register.watch("in")
        self.watch.start(self.context.stats)
        self.context.on_append = self.watch.saw
        self.register.configure({"in": NodeOptions(**options)})
        return self

    def stop(self):
        self.register.close()
        self.journal.drain(10)
        self.journal.close()

    def restart(self, down=0, **options):
        self.stop()
        self.clock.skip(down)
        self.start(**options)

    def listen(self, seconds):
        for step in [200] * (seconds // 200) + [seconds % 200]:
            self.clock.skip(step)
            self.watch.keep_time()

    def origin(self, name):
        """A name with a port is a peer."""
        stats = self.context.stats.peer(name.partition(":")[0]) if ":" in name else self.context.stats
        return Origin(name, ":" in name, self.clock, self.context.memory, stats)

    def hear(self, node, name="192.0.2.1:9", dropped=0):
        origin = self.origin(name)
        origin.node = node
        origin.stats.count("dropped_by_sender", dropped)
        self.watch.saw(origin, [Piece(b"x")])

    def feed(self, format, name, *reads):
        kind, origin = Registry([format]).formats[format], self.origin(name)
        framer = kind(kind.Options()).framer(origin)
        for data in reads:
            self.context.append(format, origin, framer.feed(data))
        self.context.append(format, origin, framer.finish()).wait()

    def states(self):
        return {each["node"]: each["state"] for each in self.register.report()["known"]}

    def concerns(self):
        return [each["text"] for each in self.register.report()["concerns"]]

    def losses(self):
        """As they are stored."""
        self.restart()
        return {(each["node"], each["kind"]): each["amount"] for each in self.register.report()["losses"]}


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.setattr(register, "_BREATH", 0.001)
    site = Site(tmp_path).start()
    yield site
    site.stop()


def test_one_of_two_nodes_behind_an_address_falls_silent_and_stays_so_across_a_restart(site):
    site.hear("east")
    for _ in range(21):
        site.listen(60)
        site.hear("west")
    assert site.concerns() == ["Node east of source in has been silent for 21 minutes."]
    site.restart()
    assert site.states() == {"east": "silent", "west": "awaited"}
    assert nodes_at_rest(site.folder, ["in"])["concerns"] == site.register.report()["concerns"]
    site.hear("east")
    site.listen(1201)
    assert site.states() == {"east": "ok", "west": "silent"}


@pytest.mark.parametrize("what", ["stop", "suspend", "clock ahead", "clock back", "full", "backlog"])
def test_time_in_which_the_source_did_not_listen_raises_no_alarm(site, what):
    site.hear("east")
    site.listen(1000)
    if what == "stop":
        site.restart(down=30 * DAY)
    elif what == "suspend":
        site.clock.skip(DAY)
    elif what == "full":
        site.journal.full = True
        site.listen(DAY)
        site.journal.full = False
    elif what == "backlog":
        site.context.stats.busy_since = site.clock.monotonic()
        site.listen(DAY)
        site.context.stats.busy_since = None
    else:
        site.clock.epoch += 400 * DAY * (1 if what == "clock ahead" else -1)
    assert not site.concerns()
    site.listen(590 if what in ("stop", "suspend", "full") else 190)
    assert not site.concerns()
    site.listen(20)
    assert site.states() == {"east": "silent"}


def test_a_quiet_night_is_learned_and_an_outage_is_not(site):
    for hour in range(7 * 24):
        site.listen(HOUR)
        if hour % 24 < 17:
            site.hear("office")
        if not 70 < hour < 90:
            site.hear("hourly")
        if hour % 24 == 0:
            site.hear("daily", "north/file")
        assert site.states().get("daily") != "silent"
    site.restart()
    found = {each["node"]: round(each["usual_pause"] / HOUR) for each in site.register.report()["known"]}
    assert found == {"office": 8, "hourly": 1, "daily": 24}
    site.listen(3 * HOUR)
    assert site.states() == {"office": "awaited", "hourly": "silent", "daily": "awaited"}


def test_expected_nodes(site):
    expect = ["EAST", "192.0.2.9", "link 7", "link 1"]
    site.restart(expect=expect, silent_after="1h")
    site.listen(1800)
    site.restart(expect=expect, silent_after="1h")
    for node, peer in ("east", "192.0.2.1:9"), ("west", "192.0.2.9:9"), ("link 10 protocol 1", "192.0.2.1:9"):
        site.hear(node, peer)
    site.hear("link 7 protocol 1")
    site.listen(1801)
    assert site.concerns() == ["Node link 1 of source in is expected, but has never sent a record."]
    site.register.configure({"in": NodeOptions(silent_after="1h")})
    assert set(site.states()) == {"east", "west", "link 7 protocol 1", "link 10 protocol 1"}


@pytest.mark.parametrize(
    ("path", "place"),
    [
        ("a.bin", ""),
        ("north/10.0.0.1/a.bin", "north/10.0.0.1"),
        ("north/2026/03/14/a.bin", "north"),
        ("2026-03-14/north/a.bin", "north"),
        ("north_20260314/09/a.bin", "north"),
        ("rnc2001/day.tar.gz/inner/a.bin", "rnc2001"),
    ],
)
def test_a_folder_is_one_node_whatever_the_day(path, place):
    assert place_of(Origin(path)) == place


def test_nodes_with_no_name_go_by_address_or_folder(site):
    for name in ("192.0.2.1:1", "192.0.2.1:2", "north/a", "north/b", "c"):
        site.hear(None, name)
    site.hear("bell\a\n", "c")
    assert set(site.states()) == {"192.0.2.1", "north", "in", "bell\\x07"}
    assert place_of(Origin("[::1]:80", True)) == "::1"


def test_ebm_nodes_in_one_stream_and_their_drops(site):
    error = ebm_wire.record(5, struct.pack(">4BI", 23, 59, 56, 2, 4321))
    both = ebm_wire.header(node=b"east") + error + ebm_wire.header(node=b"west")
    site.feed("ebm", "192.0.2.1:9", ebm_wire.event(), both)
    assert set(site.states()) == {"east", "west"}
    assert site.losses() == {("east", "dropped_by_sender"): 4321}


def test_an_ipdr_exporter_is_named_by_its_records_also_for_what_it_lost_before_them(site):
    wire, fields = ipdr_wire.Wire(), [("Made", 0x224), ("x:CmtsHostName", 0x28)]
    for name in ("north", "south"):
        record, document = bytes(8) + ipdr_wire.text(name), name.encode().ljust(16)
        opening = wire.connect() + wire.templates(fields) + wire.start(dropped=len(name), document=document)
        site.feed("ipdr", "192.0.2.1:9", opening, wire.many([0, 1, 9] if name == "south" else [0], record=record))
    xml = '<IPDRDoc docId="1"><IPDR><d:CMTShostName>a&amp;b</d:CMTShostName></IPDR></IPDRDoc>'
    site.feed("ipdr", "usage.xml", xml.encode())
    head = struct.pack(">I", 4) + ipdr_wire.text("") + bytes(8) + ipdr_wire.text("") + bytes(8) + ipdr_wire.text("id")
    described = struct.pack(">II", 1, 1) + ipdr_wire.text("T") + b"\0\0\0\1" + ipdr_wire.text("CmtsHostName")
    record = struct.pack(">IIIi", 0x28, 2, 1, -1) + ipdr_wire.text("west")
    site.feed("ipdr", "usage.xdr", head + b"\xff" * 4 + described + record + struct.pack(">IIq", 3, 1, 0))
    assert set(site.states()) == {"north", "south", "a&b", "west"}
    assert site.losses() == {
        ("north", "dropped_by_sender"): 5,
        ("south", "dropped_by_sender"): 5,
        ("south", "missing_records"): 7,
    }


def test_a_skipped_gpeh_period_is_missing_until_its_file_comes(site):
    def deliver(node, minute):
        name = rop_wire.name(0, f"A20260315.01{minute:02}+0000-0200+0000", node)
        site.feed("gpeh", name, rop_wire.main_file(date=(2026, 3, 15, 1, minute, 0)))

    for node, minute in ("RNC01", 0), ("RNC02", 15), ("RNC02", 30), ("RNC01", 45):
        deliver(node, minute)
    assert site.losses() == {("RNC01", "missing_periods"): 2}
    deliver("RNC01", 30)
    assert site.losses() == {("RNC01", "missing_periods"): 1}
    assert site.concerns() == ["Node RNC01 of source in has 1 period with no file."]
    assert losses.loss_history(site.folder) == [(NOON - 11 * HOUR, "in", "RNC01", "missing_periods", 1, 1)]
    site.listen(2251)
    assert site.states() == {"RNC01": "silent", "RNC02": "silent"}


def test_each_ue_trace_has_its_own_periods(site):
    for trace, minute in (1, 0), (2, 15), (1, 30):
        name = f"RNCRNC120260315.01{minute:02}-01{minute + 15}_TRACE_{trace}.bin"
        site.feed("ue-trace", name, rop_wire.trace_header(date=(2026, 3, 15, 1, minute, 0)) + rop_wire.footer())
    assert site.losses() == {("RNC1", "missing_periods"): 1}


def test_the_order_of_files_does_not_change_the_missing_periods(tmp_path):
    wild = [-200 * 96, 900 * 96]
    for numbers in permutations([0, 1, 4, 6]):
        with existing_store(tmp_path) as db:
            for number in [*wild, *numbers, *numbers]:
                note_period(db, "in", "a", Span(NOON + 900 * number - 2, 900), NOON)
            assert db.execute("SELECT hour, count FROM losses").fetchall() == [(NOON, 2), (NOON + HOUR, 1)]
            assert [each.amount for each in losses.unacknowledged(db)] == [3]


def test_acknowledged_losses_leave_the_status_and_stay_in_the_history(site):
    site.hear("east", dropped=3)
    site.hear("west", dropped=2**64 - 1)
    site.restart(down=HOUR)
    with existing_store(site.folder) as db:
        assert [each.amount for each in losses.acknowledge(db, None, "east")] == [3]
    site.hear("east", dropped=4)
    assert site.losses() == {("east", "dropped_by_sender"): 4, ("west", "dropped_by_sender"): 2**61}
    east = [
        (each.hour, each.amount, each.unacknowledged)
        for each in losses.loss_history(site.folder)
        if each.node == "east"
    ]
    assert east == [(NOON, 3, 0), (NOON + HOUR, 4, 4)]
    assert [each.amount for each in losses.loss_history(site.folder, since=NOON + HOUR + 1)] == [4]
    assert len(losses.loss_history(site.folder, until=NOON + HOUR)) == 2


def test_a_loss_that_reached_only_the_journal_is_counted_once_at_the_next_start(site, monkeypatch):
    def full(*_):
        raise sqlite3.OperationalError("database or disk is full")

    with monkeypatch.context() as patch:
        patch.setattr(losses, "add", full)
        site.hear("east", dropped=3)
        while not site.concerns():
            gevent.sleep(0.005)
        assert "disk is full" in site.concerns()[0]
        site.stop()
    assert not losses.loss_history(site.folder)
    site.start()
    assert site.losses() == site.losses() == {("east", "dropped_by_sender"): 3}


def test_a_damaged_store_is_set_aside_and_a_later_one_is_left_alone(site):
    site.stop()
    (site.folder / "nodes.db").write_bytes(b"no database" * 1000)
    assert "cannot be shown" in nodes_at_rest(site.folder, ["in"])["concerns"][0]["text"]
    site.start().hear("east", dropped=1)
    assert "was damaged" in site.concerns()[0]
    assert site.losses() == {("east", "dropped_by_sender"): 1}
    site.stop()
    with closing(sqlite3.connect(site.folder / "nodes.db")) as db:
        db.execute("PRAGMA user_version = 9")
    site.start().hear("west")
    assert ("later ropewalk" in site.concerns()[0], site.states()) == (True, {"west": "ok"})


def test_the_bounds(site, monkeypatch, tmp_path):
    monkeypatch.setattr(roll, "MAX_NODES", 7)
    for number in range(9):
        site.hear(f"n{number}")
    site.listen(HOUR)
    silent, full = site.concerns()
    assert (silent, "not watched" in full) == ("7 nodes of source in are silent: n0, n1, n2, n3, n4 and 2 more.", True)
    with existing_store(tmp_path / "none") as db:
        for hour in range(240):
            losses.add(db, "in", "a", "missing_records", 2, NOON + hour * HOUR)
        losses.bound_history(db, 100)
        assert db.execute("SELECT count(*), sum(count) FROM losses").fetchone() == (50 + 9, 480)


def test_a_loss_that_a_source_counts_by_itself_is_kept(site):
    site.context.stats.count("missed_messages", 6, by="topic/0")
    site.register.save()
    assert site.losses() == {("topic/0", "missed_messages"): 6}
