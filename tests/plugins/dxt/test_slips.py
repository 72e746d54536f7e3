"""A stream that has lost or gained bytes gives no record that was not sent."""

import pytest

from helpers.dxt_wire import IMSI, T0, compressed, each, event, fields_1, fields_2, fields_3, type_1, type_4
from ropewalk.api import Origin, Records
from ropewalk.testing.formats import decode_bytes, load_format

LINK, PROTOCOL, IMEI_SN = 12, 18, 11
"""Places among the fields of type 1."""


def framed(format, data, step=None, **options):
    """The records in full, and why the framer stopped."""
    framer, step = load_format(format, **options).framer(Origin("test")), step or len(data)
    pieces = [piece for at in range(0, len(data), step) for piece in framer.feed(data[at : at + step])]
    pieces += framer.finish()
    return [bytes(record) for piece in pieces if piece.is_data for record in Records.of_piece(piece)], framer.broken


def backlog(version):
    """24 tickets in four intervals, as their fields. The last field differs in each."""
    fields = {1: fields_1(), 2: fields_2(), 3: fields_3()}[version]
    last = "I" if version == 3 else "Q"
    return [[*each("i", T0 + 300 * (n // 6)), *fields[1:-1], *each(last, 1200 + n)] for n in range(24)]


def damaged(data, start, end, step=1):
    for at in range(start, end, step):
        yield data[:at] + data[at + 1 :]
        yield data[:at] + b"\0" + data[at:]


def assert_a_sound_beginning(format, sent, streams, least, **options):
    feeder = load_format(format, **options)
    for data in streams:
        records, fault = framed(feeder, data)
        assert records == sent[: len(records)]
        assert len(records) >= least
        assert fault or records == sent


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_byte_lost_or_gained_anywhere_in_a_plain_ticket(version):
    sent = list(map(b"".join, backlog(version)))
    streams = damaged(b"".join(sent), 11 * len(sent[0]), 12 * len(sent[0]))
    assert_a_sound_beginning("dxt-tickets", sent, streams, 10, version=version)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_byte_lost_or_gained_anywhere_in_a_compressed_ticket(version):
    tickets = backlog(version)
    streams = damaged(compressed(tickets), len(compressed(tickets[:12])), len(compressed(tickets[:13])))
    assert_a_sound_beginning("dxt-tickets", list(map(b"".join, tickets)), streams, 4, version=version, mode=1)


def test_a_byte_lost_or_gained_anywhere_in_an_http_ticket():
    sent = [type_4(path=b"/%d" % n) for n in range(9)]
    streams = damaged(b"".join(sent), 3 * len(sent[0]), 4 * len(sent[0]))
    assert_a_sound_beginning("dxt-tickets", sent, streams, 2, version=4)


def test_bytes_lost_or_gained_anywhere_in_an_event():
    sent = [event(b"\x18" + IMSI, b"\6\x80", time=T0 * 10**6 + n) for n in range(9)]
    data, size = b"".join(sent), len(sent[0])
    many = data[: 3 * size + 12] + bytes(30) + data[3 * size + 12 :]
    assert_a_sound_beginning("dxt-events", sent, [many, *damaged(data, 3 * size, 4 * size)], 2, group=255)


@pytest.mark.parametrize("step", [1, 50, None])
def test_the_reject_starts_at_the_spliced_ticket_wherever_the_stream_is_cut(step):
    sent = list(map(b"".join, backlog(1)))
    data = b"".join(sent)[: 7 * 81 + 73] + b"".join(sent)[7 * 81 + 74 : 10 * 81]
    records, fault = framed("dxt-tickets", data, step, version=1)
    assert (records, "offset 567 is corrupt: bytes were lost or gained" in fault) == (sent[:7], True)


@pytest.mark.parametrize("mode", [0, 1])
@pytest.mark.parametrize(
    ("days", "link", "options", "kept"),
    [(2, 7, {}, 2), (0, 8, {}, 2), (2, 8, {}, 0), (2, 8, {"max_time_step": "3d"}, 2)],
)
def test_it_takes_both_another_link_and_a_far_time(mode, days, link, options, kept):
    tickets = [fields_1(), fields_1(T0 + 86400 * days)]
    tickets[1][LINK] = link.to_bytes(2, "little")
    data = compressed(tickets) if mode else b"".join(map(b"".join, tickets))
    assert len(framed("dxt-tickets", data, version=1, mode=mode, **options)[0]) == kept


@pytest.mark.parametrize("step", [7, None])
@pytest.mark.parametrize("options", [{}, {"value_checks": False}])
def test_unlikely_values_in_a_stream_that_is_in_step_are_kept(step, options):
    tickets = backlog(1)
    for fields in tickets[3::2]:
        fields[PROTOCOL], fields[IMEI_SN] = each("BI", 12, 65432101)
    found = framed("dxt-tickets", compressed(tickets), step, version=1, mode=1, **options)
    assert found == (list(map(b"".join, tickets)), None)


def test_a_cut_recording_keeps_its_whole_tickets_though_their_protocols_vary():
    tickets = backlog(1)
    for fields in tickets[::2]:
        fields[PROTOCOL] = b"\x0c"
    records, fault = framed("dxt-tickets", compressed(tickets)[:-3], version=1, mode=1)
    assert (len(records), "ends inside a record" in fault) == (23, True)


def test_holding_a_ticket_back_does_not_move_it_to_the_ids_of_the_next_read():
    rows = decode_bytes("dxt-tickets", type_1() * 5, [2 * 81, 4 * 81 + 1], version=1)["dxt_ticket_1"]
    places = [tuple(map(int, row["record_id"].split("-")[-2:])) for row in rows]
    assert places == [(1, 0), (1, 1), (2, 0), (2, 1), (3, 0)]
