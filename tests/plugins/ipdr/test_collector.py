"""The state machine on a manual clock, against bytes from the specification."""

import logging
import struct

import pytest

from helpers.ipdr_wire import STRING, ULONG, Wire, error_code, message, text
from ropewalk.api import Endpoint, Origin
from ropewalk.testing import ManualClock
from ropewalk_ipdr.collector import Collector
from ropewalk_ipdr.options import CollectorOptions, IpdrOptions

FIELDS = [("hostName", STRING), ("octets", ULONG), ("extra", ULONG)]
GET_SESSIONS = bytes.fromhex("02 14 00 00 0000000a 0001")
KEEP_ALIVE = bytes.fromhex("02 40 00 00 00000008")


class Machine:
    def __init__(self, dialect=None, **options):
        self.clock = ManualClock()
        origin = Origin("peer", clock=self.clock)
        options = CollectorOptions(listen=0, **options)
        self.collector = Collector(origin, IpdrOptions(dialect=dialect), options, "peer", logging.getLogger("test"))

    def said(self):
        if self.collector.closed:
            self.collector.leave()
        data, self.collector.outbox = bytes(self.collector.outbox), bytearray()
        return data

    def hear(self, data):
        self.pieces = self.collector.receive(data)
        return self.said()

    def after(self, seconds):
        self.clock.advance(seconds)
        self.collector.tick()
        return self.said()


def get_sessions(request):
    return message(0x14, struct.pack(">H", request))


def flow_start(session):
    return message(0x01, session=session)


def test_a_whole_conversation_in_2_1():
    wire, machine = Wire("2.1"), Machine()
    response = bytes.fromhex("02 06 00 00 0000001c 00000002 0000003c 00000008") + b"ropewalk"
    assert machine.hear(wire.connect(capabilities=15)) == response + GET_SESSIONS
    assert machine.hear(wire.sessions({1: "a", 7: "b"})) == flow_start(1) + flow_start(7)
    assert machine.hear(wire.templates()) == bytes.fromhex("02 13 01 00 00000008")
    assert machine.hear(wire.start() + wire.many(range(3))) == b""
    machine.collector.acknowledge(machine.collector.take_marks())
    assert machine.said() == bytes.fromhex("02 21 01 00 00000012 0001 0000000000000002")
    machine.collector.leave()
    stops = b"".join(message(0x03, b"\0\0" + text("the collector stops"), session) for session in (1, 7))
    assert machine.said() == stops + bytes.fromhex("02 07 00 00 00000008")


def test_a_whole_conversation_in_2_0_with_templates_after_the_start():
    wire, machine = Wire("2.0"), Machine()
    assert machine.hear(wire.connect()) == bytes.fromhex("02 06 00 00 00000010 00000002 0000003c") + GET_SESSIONS
    assert machine.hear(wire.sessions({1: "a"})) == flow_start(1)
    assert machine.hear(wire.start() + wire.templates() + wire.data(0)) == b""
    machine.collector.acknowledge(machine.collector.take_marks())
    assert machine.said() == bytes.fromhex("02 21 01 00 00000011 01 0000000000000000")


@pytest.mark.parametrize(
    ("pinned", "expected"),
    [
        (None, "00000022 7f000001 1281 00000002 0000003c 00000008" + b"ropewalk".hex()),
        ("2.0", "00000016 7f000001 1281 00000002 0000003c"),
    ],
)
def test_dialling(pinned, expected):
    machine = Machine(pinned)
    machine.collector.dial("2.1", Endpoint("127.0.0.1", 4737))
    assert machine.said() == bytes.fromhex("02 05 00 00" + expected)
    assert machine.hear(Wire("2.0").response()) == GET_SESSIONS
    assert machine.collector.dialect == "2.0"


@pytest.mark.parametrize(("sessions", "listed", "silent"), [((), [1, 2, 3], [0]), (("BILLING", "3"), [2, 3], [3])])
def test_which_sessions_are_started(sessions, listed, silent):
    wire, machine = Wire(), Machine(sessions=sessions)
    machine.hear(wire.connect(capabilities=0))
    assert machine.hear(wire.sessions({1: "a", 2: "billing", 3: "c"})) == b"".join(map(flow_start, listed))
    machine = Machine(sessions=sessions)
    machine.hear(wire.connect())
    assert (machine.after(4.9), machine.after(0.1)) == (b"", b"".join(map(flow_start, silent)))


def test_keepalives_go_on_while_a_session_takes_13_minutes_to_start():
    wire, machine = Wire(), Machine(session_retry=3600)
    machine.hear(wire.connect(keepalive=20) + wire.sessions({1: "a"}) + wire.templates())
    for _ in range(13 * 6):
        assert machine.after(10) == KEEP_ALIVE
        machine.hear(KEEP_ALIVE)
    machine.hear(wire.start() + wire.data(0))
    assert machine.collector.take_marks()[1].sequence == 0


def test_silence_is_error_0():
    machine = Machine(keepalive=30, session_retry=3600)
    machine.hear(Wire().connect() + Wire().sessions({}))
    assert machine.after(59) == KEEP_ALIVE
    error = machine.after(1)
    assert (error_code(error), error[8:12]) == (0, struct.pack(">I", int(machine.clock.time())))


OLD = Wire("2.0", 0)


@pytest.mark.parametrize(
    ("data", "code"),
    [
        (OLD.data(0), 2),
        (OLD.connect() + OLD.connect(), 2),
        (OLD.connect() + OLD.templates() + OLD.data(0), 2),
        (OLD.opening() + OLD.stop() + OLD.data(0), 2),
        (OLD.connect() + message(0x01), 2),
        (OLD.connect() + OLD.templates(message_id=0x1B), 1),
        (Wire().connect() + message(0x30), 1),
        (OLD.opening() + OLD.data(0, template=2), 3),
        (OLD.opening() + OLD.data(0, config=2), 3),
        (OLD.connect() + message(0x77), 3),
        (OLD.connect() + message(0x08, b"short"), 3),
        (OLD.connect() + message(0x10, b"\1\0\xff\xff\xff\xff"), 3),
        (OLD.connect() + b"\2\x20\0\0\x7f\xff\xff\xff", 3),
        (b"GET / HTTP/1.1\r\n", 3),
    ],
)
def test_errors_have_the_right_code_end_the_connection_and_keep_the_bytes(data, code):
    machine = Machine()
    said = machine.hear(data)
    assert error_code(said[said.index(b"\2\x23") :]) == code
    assert machine.collector.closed
    assert not machine.collector.take_marks()
    assert data.endswith(next(piece.data for piece in machine.pieces if piece.reject))


def test_in_2_1_an_error_in_one_session_leaves_the_others():
    one, two, machine = Wire(session=1), Wire(session=2), Machine(keepalive=600)
    machine.hear(one.connect(keepalive=600) + one.sessions({1: "a", 2: "b"}))
    machine.hear(one.templates() + one.start() + two.templates() + two.start())
    said = machine.hear(one.data(0) + one.data(1, template=9) + one.data(2) + two.data(0))
    assert (error_code(said), said[2], len(said)) == (0x8003, 1, int.from_bytes(said[4:8]))
    assert {id: mark.sequence for id, mark in machine.collector.take_marks().items()} == {1: 0, 2: 0}
    assert machine.hear(message(0x23, struct.pack(">IH", 0, 0x8002) + text("oops"), 2)) == b""
    restart = message(0x03, b"\0\1" + text("to start again"), 1) + flow_start(1) + flow_start(2)
    assert machine.after(30) == get_sessions(2) + restart
    assert error_code(machine.after(30).removeprefix(get_sessions(3))) == 2


@pytest.mark.parametrize(("code", "refused"), [(2, True), (4, False)])
def test_an_exporters_error_ends_the_connection(code, refused):
    machine = Machine()
    machine.hear(Wire().connect())
    assert machine.hear(message(0x23, struct.pack(">IH", 0, code) + text("no"))) == b""
    assert (bool(machine.collector.closed), machine.collector.query_refused) == (True, refused)


def test_a_late_list_of_sessions_is_still_followed():
    wire, machine = Wire(), Machine(ask_templates=True)
    machine.hear(wire.connect())
    machine.after(5)
    machine.hear(wire.sessions({1: "a"}))
    assert machine.after(5) == flow_start(1)


@pytest.mark.parametrize(("old", "new"), [(b"o" * 16, b"n" * 16), (bytes(16), bytes(16))])
def test_an_acknowledgement_never_crosses_into_a_new_document(old, new):
    wire, machine = Wire(), Machine()
    machine.hear(wire.opening(document=old) + wire.many(range(9)))
    marks = machine.collector.take_marks()
    machine.hear(wire.stop(6) + wire.start(document=new))
    machine.collector.acknowledge(marks)
    assert machine.said() == b""


def test_negotiation_in_2_1_half_granted():
    wire, machine = Wire(), Machine(fields=["host_name"])
    assert machine.hear(wire.connect(capabilities=7))[8:12] == b"\0\0\0\6"
    machine.hear(wire.sessions({1: "a"}))
    assert machine.hear(wire.templates(FIELDS, flags=1)) == wire.templates(
        FIELDS, off=["octets", "extra"], message_id=0x1A
    )
    assert machine.hear(wire.templates(FIELDS, off=["extra"], message_id=0x1B)) == message(0x13, session=1)
    assert machine.hear(wire.start() + wire.data(0)) == b""
    assert [field.enabled for field in machine.pieces[-1].context["template"].fields] == [True, True, False]


def test_negotiation_in_2_1_is_asked_for_once_where_it_is_not_offered():
    wire, machine = Wire(), Machine(fields={"usage": ["octets"]})
    machine.hear(wire.connect(capabilities=7) + wire.sessions({1: "a"}))
    assert machine.hear(wire.templates() + wire.start()) == message(0x13, session=1) + message(0x1D, session=1)
    assert machine.hear(message(0x1E, session=1) + wire.templates() + wire.start()) == message(0x13, session=1)


def test_negotiation_in_2_0_comes_before_the_flow():
    wire, machine = Wire("2.0"), Machine(fields="hostName,octets")
    machine.hear(wire.connect(capabilities=6))
    assert machine.hear(wire.sessions({1: "a"})) == message(0x16, b"\0\2", 1)
    proposal = wire.templates(FIELDS, off=["extra"], config=0, message_id=0x1A)
    assert machine.hear(message(0x17, b"\0\2" + wire.blocks(FIELDS), 1)) == proposal
    assert machine.hear(wire.templates(message_id=0x1B)) == message(0x1C) + flow_start(1)


def test_no_negotiation_with_an_exporter_that_cannot():
    wire, machine = Wire(), Machine(fields=["octets"], ask_templates=True)
    machine.hear(wire.connect(capabilities=2))
    assert machine.hear(wire.sessions({1: "a"})) == message(0x16, b"\0\2", 1)
    assert machine.hear(message(0x17, b"\0\2\0\1" + wire.blocks(), 1)) == flow_start(1)
    assert machine.hear(wire.templates(flags=1) + wire.start()) == message(0x13, session=1)


@pytest.mark.parametrize("sessions", [(), ["billing"]])
def test_a_session_is_started_when_it_enters_the_list_and_again_when_it_returns(sessions, caplog):
    wire, machine = Wire(), Machine(sessions=sessions, keepalive=600)
    machine.hear(wire.connect(keepalive=600))
    said = [machine.hear(wire.sessions({}))]
    assert machine.collector.origin.stats.state == "vendor (2.1), no session to start"
    for request, listed in enumerate([{}, {1: "billing"}, {1: "billing"}, {}, {1: "billing"}], 2):
        assert machine.after(30) == get_sessions(request)
        said.append(machine.hear(wire.sessions(listed)))
    assert said == [b"", b"", flow_start(1), b"", b"", flow_start(1)]
    assert machine.collector.origin.stats.state == "vendor (2.1)"
    assert caplog.text.count("lists no session") == 1


def test_the_list_is_not_asked_for_while_all_named_sessions_run():
    wire, machine = Wire(), Machine(sessions=["billing"], keepalive=600)
    machine.hear(wire.connect(keepalive=600) + wire.sessions({1: "billing"}) + wire.templates() + wire.start())
    assert machine.after(30) == b""
    machine.hear(wire.stop())
    assert machine.after(30) == get_sessions(2)


def test_a_later_session_in_2_0_does_not_finish_the_negotiation_again():
    wire, machine = Wire("2.0"), Machine(fields="octets", keepalive=600)
    machine.hear(wire.connect(capabilities=6, keepalive=600))
    assert machine.hear(wire.sessions({})) == message(0x1C)
    machine.after(30)
    assert machine.hear(wire.sessions({1: "a"})) == flow_start(1)


def test_a_refusal_of_the_second_query_is_told_from_one_of_the_first():
    wire, machine = Wire(), Machine()
    machine.hear(wire.connect() + wire.sessions({1: "a"}))
    machine.after(30)
    machine.hear(message(0x23, struct.pack(">IH", 0, 2) + text("no")))
    assert (machine.collector.query_refused, machine.collector.repeat_refused) == (False, True)


@pytest.mark.parametrize("fault", [message(0x23, struct.pack(">IH", 0, 0x8002) + text(""), 2), Wire(session=2).data(0)])
def test_no_error_starts_a_session_that_was_not_chosen(fault):
    wire, machine = Wire(), Machine(sessions=["a"], keepalive=600)
    machine.hear(wire.connect(keepalive=600) + wire.sessions({1: "a", 2: "b"}) + wire.templates() + wire.start())
    machine.hear(fault)
    assert machine.after(30) + machine.after(30) == b""


@pytest.mark.parametrize(
    ("fields", "unmatched"),
    [
        ({"usage": ["octets", "octtes"]}, ["octtes"]),
        ({"usgae": ["octets"]}, ["usgae"]),
        (["octets", "other", "neither"], ["neither"]),
        ({"usage": ["host_name"], "sec*": ["Other"]}, []),
    ],
)
def test_words_in_fields_that_match_nothing_in_any_session_are_reported_once(fields, unmatched, caplog):
    one, two, machine = Wire(), Wire(session=2), Machine(fields=fields)
    machine.hear(one.connect() + one.sessions({1: "a", 2: "b"}))
    machine.hear(one.templates() + two.templates([("other", ULONG)], name="Second") + one.templates())
    assert machine.collector.origin.stats.counters["unmatched_fields"] == len(caplog.messages) == len(unmatched)
    assert all(word in caplog.text for word in unmatched)


def test_names_that_all_miss_do_not_turn_a_type_off():
    wire, machine = Wire(), Machine(fields={"usage": ["octtes"]})
    machine.hear(wire.connect(capabilities=7) + wire.sessions({1: "a"}))
    assert machine.hear(wire.templates(flags=1)) == message(0x13, session=1)


def test_an_acknowledgement_does_not_cross_into_a_document_that_reuses_the_id():
    wire, machine = Wire(), Machine()
    machine.hear(wire.opening() + wire.many(range(9)))
    marks = machine.collector.take_marks()
    machine.hear(wire.stop(6) + wire.start())
    machine.collector.acknowledge(marks)
    assert machine.said() == b""
