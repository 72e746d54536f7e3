import sqlite3
import struct
from contextlib import closing

import pytest

from helpers.commands import ropewalk
from helpers.rop_wire import EXAMPLE_6, REQUEST, error, footer, protocol, record, trace_header, trace_message
from ropewalk.testing import decode_bytes

IMSI = "001010000000007"
NAME = "RNCRNC120260314.2345-0000_TRACE_12.bin"
OPENING = record(1, b"\0" + IMSI.encode()) + protocol(1, b"RRC") + protocol(3, b"NBAP")


def test_every_record_wherever_the_file_is_cut():
    connection = record(3, struct.pack(">3BHBbi", 23, 45, 60, 7, 1, 3, 268))
    messages = trace_message(REQUEST, protocol=1, pdu_type=4) + trace_message(
        at=(0, 0, 1, 0), ids=(-1, -1), direction=1, protocol=3
    )
    data = trace_header() + OPENING + connection + messages + record(9, b"") + footer()
    for cuts in ((), range(len(data))):
        tables = decode_bytes("ue-trace", data, cuts, NAME, l3=True)
        keys = ("time", "imsi", "trace_id", "identifier_b", "direction", "protocol", "pdu_type", "payload", "l3_name")
        assert [tuple(row[key] for key in keys) for row in tables["ue_trace_message"]] == [
            (
                "2026-03-14T23:46:01.005Z",
                IMSI,
                12,
                268,
                "uplink",
                "RRC",
                "UL-CCCH",
                REQUEST.hex(),
                "rrcConnectionRequest",
            ),
            (
                "2026-03-15T00:00:01.000Z",
                None,
                12,
                None,
                "downlink",
                "NBAP",
                None,
                EXAMPLE_6.hex(),
                "DedicatedMeasurementReport",
            ),
        ]
        assert (
            tables["ue_trace_connection"][0].items()
            >= {"time": "2026-03-14T23:45:59.999Z", "status": "removed", "imsi": IMSI}.items()
        )
        assert (
            tables["ue_trace_header"][0].items()
            >= {"time_zone": "CET", "daylight_saving": "active", "node": "RNC1"}.items()
        )
        assert tables["ue_trace_file"][0].items() >= {"sender_type": "RNC", "ending": "footer", "messages": 2}.items()
        assert [len(tables[f"ue_trace_{name}"]) for name in ("recording", "protocol", "footer", "unknown_record")] == [
            1,
            2,
            1,
            1,
        ]
        assert not tables["rejects"]


@pytest.mark.parametrize(
    ("ending", "table"), [(error(6, 3), "error"), (error(5, 3), "error"), (footer(7), "footer"), (footer(6), "footer")]
)
def test_both_numberings_of_error_and_footer(ending, table):
    tables = decode_bytes("ue-trace", trace_header(b"GMT inactive") + ending)
    assert (
        tables["ue_trace_file"][0]["ending"],
        tables[f"ue_trace_{table}"][0].get("error_type", "processor_overload"),
    ) == (table, "processor_overload")


@pytest.mark.parametrize(
    ("options", "time"),
    [({}, "23:46"), ({"times": "local"}, "21:46"), ({"times": "local", "utc_offset": "+05:30"}, "18:16")],
)
def test_local_times(options, time):
    tables = decode_bytes("ue-trace", trace_header() + OPENING + trace_message() + footer(), **options)
    assert tables["ue_trace_message"][0]["time"][:16] == f"2026-03-14T{time}"


def test_equipment_two_subscribers_and_an_overrun():
    def subjects(*recordings):
        data = trace_header() + b"".join(record(1, each) for each in recordings) + trace_message() + footer()
        return [(row["imsi"], row["imei"], row["imeisv"]) for row in decode_bytes("ue-trace", data)["ue_trace_message"]]

    assert subjects(b"\x02350", b"\x03351\0") == [(None, "350", "351")]
    assert subjects(b"\x00001", b"\x00002") == [(None, None, None)]
    tables = decode_bytes("ue-trace", trace_header() + record(4, trace_message()[3:-1]) + trace_message() + footer())
    assert (len(tables["ue_trace_message"]), len(tables["rejects"])) == (1, 1)


def test_a_trace_that_spans_files(tmp_path):
    later = trace_header(date=(2026, 3, 15, 0, 0, 0)) + trace_message(at=(0, 1, 0, 0)) + error()
    files = {
        "RNCRNC120260315.0000-0015_TRACE_12.bin": later,
        NAME: trace_header() + OPENING + trace_message() + footer(),
    }
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    assert ropewalk("decode", "ue-trace", *files, "--to", "sqlite", "--out", "db", cwd=tmp_path).returncode == 0
    with closing(sqlite3.connect(tmp_path / "db")) as db:
        assert db.execute("SELECT imsi, protocol FROM ue_trace_message").fetchall() == [(IMSI, "RRC")] * 2
        assert db.execute("SELECT imsi, files, incomplete_files, messages FROM ue_trace_sessions").fetchall() == [
            (IMSI, 2, 1, 2)
        ]


def test_a_missing_file_is_counted_and_no_subscriber_is_assumed_across_it_or_an_error(tmp_path):
    files = {
        (1, 0): OPENING + footer(),
        (1, 45): OPENING + footer(),
        (2, 0): OPENING + footer(),
        (2, 30): trace_message() + footer(),
        (3, 0): OPENING + error(),
        (3, 15): trace_message() + footer(),
        (4, 0): OPENING + footer(),
        (4, 45): record(1, b"\x00001019") + footer(),
    }
    for (trace, minute), body in files.items():
        hour, end = divmod(minute + 15, 60)
        path = tmp_path / f"RNCRNC120260315.00{minute:02}-{hour:02}{end:02}_TRACE_{trace}.bin"
        path.write_bytes(trace_header(date=(2026, 3, 15, 0, minute, 0)) + body)
    assert ropewalk("decode", "ue-trace", *tmp_path.iterdir(), "--to", "sqlite", "--out", tmp_path / "db").stdout == ""
    with closing(sqlite3.connect(tmp_path / "db")) as db:
        missing = db.execute("SELECT trace_id, sum(missing_files) FROM ue_trace_sessions GROUP BY 1").fetchall()
        assert missing == [(1, 2), (2, 1), (3, 0), (4, 0)]
        assert db.execute("SELECT imsi FROM ue_trace_message").fetchall() == [(None,), (None,)]
        assert db.execute("SELECT trace_id, imsi FROM ue_trace_error").fetchall() == [(3, IMSI)]
    assert "trace cut short" in ropewalk("trace", IMSI, "--db", tmp_path / "db").stdout


def test_a_period_is_as_long_as_its_file_s_name_says(tmp_path):
    # A trace's spans, each with the hour and minute of its header. Only its first file names the subscriber.
    traces = {
        1: {"0000-0005": (0, 0), "0005-0010": (0, 5), "0015-0020": (0, 15)},
        2: {"0000-0100": (0, 0), "0100-0200": (1, 0), "0300-0400": (3, 0)},
        3: {"0130-0145": (0, 30), "0145-0300": (0, 45), "0315-0330": (1, 15)},  # Summer time begins.
        4: {"0012-0015": (0, 12), "0015-0030": (0, 15), "0045-0100": (0, 45)},
        5: {"0000-0015": (0, 12), "0030-0045": (0, 30)},
    }
    for trace, spans in traces.items():
        for number, (span, start) in enumerate(spans.items()):
            data = trace_header(date=(2026, 3, 15, *start, 0)) + OPENING * (not number) + footer()
            (tmp_path / f"RNCRNC120260315.{span}_TRACE_{trace}.bin").write_bytes(data)
    assert ropewalk("decode", "ue-trace", *tmp_path.iterdir(), "--to", "sqlite", "--out", tmp_path / "db").stdout == ""
    with closing(sqlite3.connect(tmp_path / "db")) as db:
        sql = "SELECT sum(missing_files), sum(files * (imsi IS NOT NULL)) FROM ue_trace_sessions GROUP BY trace_id"
        assert db.execute(sql).fetchall() == [(1, 2), (1, 2), (1, 2), (1, 2), (1, 1)]


@pytest.mark.parametrize(("second", "warned"), [(60, False), (61, False), (62, True)])
def test_a_leap_second_stays_in_its_minute(second, warned, caplog):
    tables = decode_bytes("ue-trace", trace_header() + trace_message(at=(23, 59, second, 5)) + footer())
    assert tables["ue_trace_message"][0]["time"] == "2026-03-14T23:59:59.999Z"
    assert ("does not exist" in caplog.text) == warned


@pytest.mark.parametrize(("flag", "hour"), [(b"active", "00"), (b"inactive", "01")])
def test_the_header_tells_which_of_a_named_zones_repeated_hours_it_is(flag, hour):
    header = trace_header(b"CET " + flag.ljust(9), (2026, 10, 25, 2, 15, 0))
    data = header + OPENING + trace_message(at=(2, 16, 0, 0)) + footer()
    tables = decode_bytes("ue-trace", data, times="local", utc_offset="europe/paris")
    assert tables["ue_trace_message"][0]["time"][:16] == f"2026-10-25T{hour}:16"
