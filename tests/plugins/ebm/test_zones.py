import struct
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from helpers.ebm_wire import definition, event, file_header, header, mme_header, mme_header_xml, record
from ropewalk.api import RopewalkError
from ropewalk_ebm.simulate import EbmSimulator

MME = definition(**mme_header_xml())
JULY = (2026, 7, 1, 10, 0, 0)


def times(tables):
    return [row["time"] for row in tables["ebm_thing"]]


@pytest.mark.parametrize(
    ("zone", "options", "hour", "offset", "warning"),
    [
        (b"Europe/Athens", {}, 13, 180, None),
        (b"America/New_York", {}, 6, -240, None),
        (b"UTC-0300", {}, 7, -180, None),
        (b"EEST", {"utc_offset": "+03:00"}, 13, 180, None),
        (b"EEST", {}, 10, None, "its time zone 'EEST' is not known"),
        (b"Europe/Athens", {"utc_offset": "+02:00"}, 12, 120, "check utc_offset"),
    ],
)
def test_the_zone_of_a_header_that_names_it(decode, caplog, zone, options, hour, offset, warning):
    tables = decode(MME, mme_header(JULY, zone), event(at=(hour, 0, 5, 0)), event_time="local", **options)
    assert times(tables) == ["2026-07-01T10:00:05.000Z"]
    (row,) = tables["ebm_stream_header"]
    assert (row["node"], row["time_zone"], row["utc_offset"]) == ("mme-7", zone.decode(), offset)
    assert warning in caplog.text if warning else not caplog.text


@pytest.mark.parametrize("day", [(2026, 3, 28), (2026, 10, 24)], ids=["spring", "autumn"])
def test_a_named_zone_follows_daylight_saving_within_a_stream(decode, day):
    moments = [datetime(*day, 20, tzinfo=UTC) + timedelta(minutes=7 * step) for step in range(300)]
    clocks = [each.astimezone(ZoneInfo("Europe/Athens")) for each in moments]
    data = mme_header((*day, 20, 0, 0), b"Europe/Athens") + b"".join(event(at=(t.hour, t.minute, 0, 0)) for t in clocks)
    for cuts in ((), range(0, len(data), 50)):
        assert list(map(datetime.fromisoformat, times(decode(MME, data, cuts=cuts, event_time="local")))) == moments


@pytest.mark.parametrize(
    ("start", "hours", "event_time", "advice"),
    [
        (header(date=JULY, zone=(1, 5, 0)), [5, 5, 5], "utc", "set event_time: local"),
        (header(date=JULY, zone=(0, 13, 0)), [23, 4, 23], "utc", "set event_time: local"),
        (header(date=JULY, zone=(0, 2, 0)), [10, 10, 10], "local", "set event_time: utc"),
        (file_header((2026, 7, 1, 12, 0, 0)), [12], "utc", "set event_time: local"),
        (header(date=JULY, zone=(0, 2, 0)), [12, 10, 10], "utc", None),
        (header(date=JULY, zone=(0, 2, 0)), [10] * 5 + [11] + [12] * 20, "utc", None),
        (header(date=JULY, zone=(1, 5, 0)), [5, 5, 5], "local", None),
    ],
)
def test_a_wrong_event_time_is_pointed_out(decode, caplog, start, hours, event_time, advice):
    events = [event(at=(hour, 1, 0, 0)) for hour in hours]
    name = "A20260701.1200+0200-20260701.1215+0200_1_ebs.1"
    decode(definition(), start, *events, record(3, b"\0"), event_time=event_time, origin=name)
    assert advice in caplog.text if advice else not caplog.text


def test_events_far_from_a_header_of_an_unknown_zone_are_pointed_out(decode, caplog):
    decode(MME, mme_header(JULY, b"EEST"), event(at=(13, 0, 0, 0)))
    assert "set event_time and utc_offset" in caplog.text


def test_events_with_no_header_are_pointed_out(decode, caplog):
    assert len(decode(definition(), event())["ebm_thing"]) == 1
    assert "their date is a guess" in caplog.text


def test_a_header_of_an_unknown_layout_gives_no_false_name(decode, caplog):
    tables = decode(definition(), mme_header(JULY, b"Europe/Athens"), event(at=(10, 0, 5, 0)))
    (row,) = tables["ebm_stream_header"]
    assert (row["time"], row["node"], row["cause"], row["utc_offset"]) == ("2026-07-01T10:00:00.000Z", None, None, None)
    assert [(row["node"], row["time"]) for row in tables["ebm_thing"]] == [(None, "2026-07-01T10:00:05.000Z")]
    assert "has an unknown layout" in caplog.text


def test_an_impossible_time_of_day_is_not_taken_for_a_time(decode, caplog):
    clocks = [(31, 0, 0, 0), (20, 63, 0, 0), (10, 0, 63, 0), (10, 0, 1, 0)]
    tables = decode(definition(), header(date=JULY), *(event(at=each) for each in clocks))
    assert times(tables) == ["2026-07-01T10:00:00.000Z"] * 3 + ["2026-07-01T10:00:01.000Z"]
    assert "missing or impossible time of day" in caplog.text


def test_headers_and_errors_in_a_leap_second(decode):
    error = record(5, struct.pack(">4BI", 23, 59, 60, 2, 1))
    tables = decode(definition(), header(date=(2016, 12, 31, 23, 59, 60)), error)
    assert {tables[f"ebm_stream_{name}"][0]["time"] for name in ("header", "error")} == {"2016-12-31T23:59:59.999Z"}


def test_the_simulator_sends_the_header_of_its_definition(tmp_path):
    def first_record(xml):
        (path := tmp_path / "d.xml").write_text(xml)
        options = EbmSimulator.Options(out="-", definitions=path, node="mme-7", start="2026-07-01T10:00:00Z")
        return next(EbmSimulator(options).stream())

    assert first_record(MME) == mme_header(JULY, b"UTC")
    with pytest.raises(RopewalkError, match="NODE_ID holds 3 bytes"):
        first_record(definition(**mme_header_xml(node_length_bits=2)))


@pytest.mark.parametrize(("month", "day", "hour", "doubt"), [(1, 9, 1, False), (7, 9, 0, False), (10, 25, 0, True)])
def test_utc_offset_names_a_zone(decode, caplog, month, day, hour, doubt):
    log = file_header((2026, month, day, 2, 30, 0)), event(at=(2, 30, 5, 0))
    tables = decode(definition(), *log, event_time="local", utc_offset="Europe/Oslo")
    assert times(tables) == [f"2026-{month:02}-{day:02}T0{hour}:30:05.000Z"]
    assert ("the clocks change" in caplog.text) == doubt
