import gzip

import pytest

from helpers.commands import ropewalk, rows_of
from helpers.rop_wire import (
    EXAMPLE_6,
    IMSI_ONLY,
    bits,
    bits_of,
    definition,
    error,
    event,
    footer,
    header,
    identified,
    main_file,
    message,
    name,
    parameter,
    record,
    release,
    request,
    trace_header,
    with_releases,
)
from ropewalk.api import Origin
from ropewalk.testing import decode_bytes, wait_until
from ropewalk.testing.formats import load_format

A, B = "001010000000001", "001010000000002"
LTE_HEADER = record(0, b"\0T".ljust(24) + bytes.fromhex("07ea030e172d00") + bytes(400))


def period(subfile, main=None, cuts=(), **options):
    origin = Origin(name(0))
    decode_bytes("gpeh", main or main_file(), origin=origin)
    origin.name = name(1)
    return decode_bytes("gpeh", subfile + footer(), cuts, origin=origin, **options)


@pytest.fixture
def xml(tmp_path):
    def write(text):
        (tmp_path / "d.xml").write_bytes(text.encode("latin-1"))
        return tmp_path / "d.xml"

    return write


def test_the_main_file_is_rows():
    long = [record(1, b"\2" + (b"CELL\0c\0" * 9300)[:64995]), record(1, b"\2" + (b"CELL\0c\0" * 9300)[64995:])]
    data = main_file()[:-10] + b"".join(long) + record(99, b"?") + error() + bytes(40)
    for cuts in ((), range(0, len(data), 501)):
        tables = decode_bytes("gpeh", data, cuts, name(0))
        assert not tables["rejects"]
        assert (
            tables["gpeh_header"][0].items()
            >= {
                "time": "2026-03-14T23:45:00.000Z",
                "format_version": "7-2",
                "information_version": "AB1",
                "node": "RNC01",
                "logical_name": "032",
            }.items()
        )
        assert [row["filters"] for row in tables["gpeh_recording"]] == [
            [{"name": "UE_FRACTION", "value": "1000"}],
            [{"name": "CELL", "value": "c"}] * 9300,
        ]
        assert (tables["gpeh_protocol"][0]["protocol"], tables["gpeh_link"][0]["path"]) == (
            "NBAP",
            "/p000400/A_GPEH.lnk",
        )
        assert [(row["time"][11:], row["error_type"]) for row in tables["gpeh_error"]] == [
            ("23:50:01.164Z", "communication_error")
        ]
        assert (tables["gpeh_unknown_record"][0]["raw"], tables["gpeh_file"][0]["ending"]) == ("0004633f", "error")


@pytest.mark.parametrize(("version", "module_bits"), [(b" 7- 1", 7), (b" 7- 2", 24)])
def test_example_6_decodes_to_the_values_that_it_lists(version, module_bits):
    data = message(at=(15 * 60 + 26 - 23 * 60 - 45) * 60 + 51.422, module_bits=module_bits)
    (row,) = period(data, main_file(version=version, date=(2009, 1, 12, 15, 15, 0)), range(99), l3=True)["gpeh_message"]
    listed = {
        "time": "2009-01-12T15:26:51.422Z",
        "event_id": 145,
        "ue_context": 268,
        "rnc_module_id": 4,
        "c_id_1": 1093,
        "rnc_id_3": 32,
    }
    listed |= {
        "c_id_4": None,
        "rnc_id_4": 33,
        "pdu_type": None,
        "protocol": "NBAP",
        "direction": "received",
        "message_length": 34,
    }
    assert (
        row.items()
        >= (listed | {"payload": EXAMPLE_6.hex(), "l3_name": "DedicatedMeasurementReport", "l3_error": None}).items()
    )
    measurement = {"measurementAvailable": {"dedicatedmeasurementValue": {"transmittedCodePowerValue": 69}}}
    item = {"RL-InformationItem-DM-Rprt": {"rL-ID": 0, "dedicatedMeasurementValueInformation": measurement}}
    links = {"all-RL": {"rL-InformationList-DM-Rprt": [{"id": 202, "criticality": "ignore", "value": item}]}}
    values = {
        44: {"CRNC-CommunicationContextID": 189},
        133: {"MeasurementID": 300},
        67: {"DedicatedMeasurementObjectType-DM-Rprt": links},
    }
    elements = [{"id": id, "criticality": "ignore", "value": value} for id, value in values.items()]
    assert row["l3_tree"] == {
        "initiatingMessage": {
            "procedureID": {"procedureCode": 18, "ddMode": "common"},
            "criticality": "ignore",
            "messageDiscriminator": "dedicated",
            "transactionID": {"shortTransActionId": 57},
            "value": {"DedicatedMeasurementReport": {"protocolIEs": elements}},
        }
    }


def test_messages_that_do_not_decode_keep_their_bytes_and_say_why():
    rows = period(
        message(b"\0\x12\x4c") + message(b"", length=200) + message(b"\1", id=900, protocol=None, at=901), l3=True
    )["gpeh_message"]
    assert [(row["payload"][:6], row["l3_name"], row["l3_error"][:14]) for row in rows[:1]] == [
        ("00124c", None, "not valid NBAP")
    ]
    assert (len(rows[1]["payload"]) < 8, rows[1]["l3_error"]) == (True, "the message's body was not recorded")
    assert (rows[2]["protocol"], rows[2]["time"]) == ("SABP", "2026-03-15T00:00:01.000Z")


def test_every_kind_of_parameter(xml, caplog):
    modes = '<enumeration rncapplicationmode="TDD"><enumValue value="1">NO</enumValue></enumeration>'
    modes += '<enumeration rncapplicationmode="FDD"><enumValue value="1">EVENT_VALUE_CAFÉ</enumValue></enumeration>'
    parameters = [
        parameter("IMEISV", 64),
        parameter("IMSI", 60, False),
        parameter("MODE", 3, type="ENUM", more=modes),
        parameter("GONE", 9),
        parameter("NOTHING", 0),
        parameter("MISSING", None),
        parameter("LABEL", 24, type="STRING"),
        parameter("MESSAGE_LENGTH", 12),
        parameter("WIDE", 73),
        parameter("MESSAGE_CONTENTS", 16384, False),
    ]
    names = [
        "IMEISV",
        "IMSI",
        "MODE",
        "GONE",
        "NOTHING",
        "MISSING",
        "LABEL",
        "MESSAGE_LENGTH",
        "WIDE",
        "*MESSAGE_CONTENTS",
    ]
    path = xml(definition([(400, "INTERNAL_ALL", names), (401, "ODD", ["NOWHERE"])], "".join(parameters)))
    wire = (
        bits(0x9500000012345601, 64)
        + "1" * 60
        + "001"
        + bits(None, 9)
        + bits_of(b"ab\0")
        + bits(2, 12)
        + "0"
        + "1" * 72
        + bits_of(b"hi")
    )
    tables = period(event(400, wire) + event(401), definitions=path)
    assert list(tables["gpeh_internal_all"][0].items())[-8:] == [
        ("imeisv", "9500000012345601"),
        ("imsi", None),
        ("mode", "CAFÉ"),
        ("gone", None),
        ("label", "ab"),
        ("message_length", 2),
        ("wide", "ff" * 9),
        ("message_contents", "6869"),
    ]
    assert [row["event_id"] for row in tables["gpeh_undefined_event"]] == [401]
    assert "<event> ODD stays undefined: its parameter EVENT_PARAM_NOWHERE is not defined" in caplog.text


def test_with_no_xml_or_the_wrong_one_events_keep_their_common_fields_and_bytes(xml, caplog):
    data = identified(A), event(640, "1" * 9, cells=False)
    rows = period(b"".join(data))["gpeh_undefined_event"]
    assert [(row["event_id"], row["ue_context"], row["raw"]) for row in rows] == [
        (384, 268, data[0].hex()),
        (640, None, data[1].hex()),
    ]
    for width in (1, 200):
        wrong = xml(definition([(384, "INTERNAL_IMSI", ["X"])], parameter("X", width), "ZZ"))
        tables = period(data[0], definitions=wrong)
        assert (
            "does not fit d.xml; the definition of revision AB1 is wanted"
            in tables["gpeh_undefined_event"][0]["reason"]
        )
    assert "does not fit" in caplog.text


@pytest.mark.parametrize("module_bits", [7, 24])
def test_a_subfile_with_no_main_file_goes_by_its_name_and_says_so(module_bits, caplog):
    tables = decode_bytes("gpeh", message(module_bits=module_bits, at=5) + footer(), origin=name(3, node="RNC9"))
    assert [(row["time"], row["node"], row["payload"]) for row in tables["gpeh_message"]] == [
        ("2026-03-14T23:45:05.000Z", "RNC9", EXAMPLE_6.hex())
    ]
    assert (tables["gpeh_file"][0]["guessed"], "has no main file" in caplog.text) == (True, True)


def test_the_specifications_names_in_any_order_and_for_two_nodes(tmp_path):
    files = {
        "x/p001400/A20260314.2345-0000_GPEH.lnk.gz": message() + footer(),
        "y/p001400/A20260314.2345-0000_GPEH.lnk.gz": message(at=1) + footer(),
    }
    files |= {f"{node}/p001200/A20260314.2345-0000_gpehfile:2.lnk.gz": main_file(label=node.encode()) for node in "xy"}
    for path, data in files.items():
        (tmp_path / path).parent.mkdir(parents=True)
        (tmp_path / path).write_bytes(gzip.compress(data))
    done = ropewalk("decode", "gpeh", *files, cwd=tmp_path)
    assert (done.stderr, [row["node"] for row in rows_of(done, "gpeh_message")]) == ("", ["x", "y"])


def test_uetr_and_ctr_files(caplog):
    body = message() + message(context=None) + footer()
    uetr = decode_bytes(
        "gpeh", header() + record(1, b"\0" + A.encode()) + body, origin="A20200101.0000-0015_uetrfile.bin"
    )
    assert [row["imsi"] for row in uetr["gpeh_message"]] == [A, None]
    assert "name and header disagree" in caplog.text
    ctr = decode_bytes("gpeh", header() + record(1, b"\1UtranCell=1") + body)
    assert ([row["imsi"] for row in ctr["gpeh_message"]], ctr["gpeh_recording"][0]["cell"]) == (
        [None, None],
        "UtranCell=1",
    )


@pytest.mark.parametrize(("size", "reason"), [(0, "it has no footer"), (9, "ends inside a record")])
def test_a_cut_file_gives_its_good_records_and_is_flagged(size, reason):
    tables = decode_bytes("gpeh", header() + message() + message()[:size])
    assert (len(tables["gpeh_message"]), tables["gpeh_file"][0]["ending"]) == (1, "cut")
    assert reason in tables["rejects"][0]["reason"]


@pytest.mark.parametrize(
    ("format", "data", "named"),
    [
        ("gpeh", trace_header(), "use the format ue-trace"),
        ("gpeh", trace_header(b"GMT\0\0"), "use the format ue-trace"),
        ("ue-trace", header(), "use the format gpeh"),
        ("ue-trace", message(), "use the format gpeh"),
        ("gpeh", bytes.fromhex("001804020a07ea030e173b37"), "use the format ebm"),
        ("gpeh", b"\0\0\0\4\0\0\0\3abc", "use the format ipdr"),
        ("gpeh", b"<?xml version", "it is XML"),
        ("gpeh", LTE_HEADER, "an LTE cell trace"),
        ("ue-trace", LTE_HEADER, "an LTE cell trace"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_of_another_format_is_named_as_such(format, data, named):
    assert named in decode_bytes(format, data)["rejects"][0]["reason"]


@pytest.fixture
def rnc(appliance, tmp_path):
    def make(**options):
        source = {
            "type": "inbox",
            "format": "gpeh",
            "path": str(tmp_path / "in"),
            "settle": 0,
            "poll": "50ms",
            **options,
        }
        return appliance(["inbox", "gpeh"], {"rnc": source}).start()

    return make


def drop(box, files, wait=True):
    before, folder = box.count("files"), box.folder.parent / "in"
    for path, data in files.items():
        (folder / ".coming").write_bytes(data)
        (folder / ".coming").rename(folder / path)
    if wait:
        wait_until(lambda: box.count("files") >= before + len(files), what=lambda: box.log)


def test_any_order_of_arrival_across_restarts_and_what_is_missing(rnc):
    def missing():
        return [(row["complete"], row["missing"]) for row in box.query("SELECT * FROM gpeh_periods")]

    box = rnc()
    drop(box, {name(2): message(module_bits=7) + footer()}, wait=False)
    box.wait_for(lambda status: status["sources"]["rnc"]["state"] == "1 waiting")
    box.kill()
    box.start()
    drop(box, {name(0): main_file(4, version=b" 7- 1", label=b"Label")})
    wait_until(lambda: missing() == [(0, "3 of 4 subfiles")], what=missing)
    box.kill()
    box.start()
    last = message(module_bits=7, at=2) + message(module_bits=7, at=3) + footer()
    drop(box, {name(1): footer(), name(3): footer(), name(4): last[:-20]})
    assert missing() == [(0, "the end of Mp4 (cut)")]
    drop(box, {name(4): last})
    assert missing() == [(1, None)]
    assert [(row["node"], row["rnc_module_id"]) for row in box.rows("gpeh_message")] == [("RNC01", 4)] * 3


def test_a_main_file_that_never_comes(rnc):
    box = rnc(main_file_wait="300ms")
    drop(box, {name(1): message() + footer()})
    assert [(row["complete"], row["missing"]) for row in box.rows("gpeh_periods")] == [(0, "the main file")]


def test_replay_writes_each_undefined_event_to_its_table_once(rnc, tmp_path):
    box = rnc(definitions=str(tmp_path / "definitions"))
    drop(
        box, {name(0): main_file(), name(1): identified(A) + event(438, at=2) + event(457, at=3, context=1) + footer()}
    )
    marks = box.rows("gpeh_ue_context")
    assert (box.count("gpeh_undefined_event"), box.rows("rejects"), box.status()["sinks"]["db"]["held"]) == (3, [], 3)
    (tmp_path / "definitions").mkdir()
    (tmp_path / "definitions/d.xml").write_text(IMSI_ONLY)
    assert [box.run("replay").stdout for _ in range(2)] == [
        f"db: {count} rows written, 1 records still held\n" for count in (2, 0)
    ]
    assert ([row["imsi"] for row in box.rows("gpeh_internal_imsi")], box.count("gpeh_drop")) == ([A], 1)
    assert (box.count("gpeh_undefined_event"), box.rows("gpeh_ue_context")) == (3, marks)
    assert [row["title"] for row in rows_of(box.run("trace", A, "--json"))] == ["internal_imsi", "drop"]


def test_a_replay_corrects_whose_messages_they_are_and_the_rates(rnc, tmp_path):
    box = rnc(definitions=str(tmp_path / "definitions"))
    events = [request(at=1), release(457, A, 9, 2, at=20), message(at=30), release(438, A, 2, 0, at=40), message(at=50)]
    drop(box, {name(0): main_file(), name(1): b"".join(events) + footer()})
    rates = "SELECT abnormal, normal, drop_percent FROM gpeh_releases_by_cell"
    assert (box.rows("gpeh_subscriber_messages"), *box.query(rates)[0].values()) == ([], 1, 0, None)
    (tmp_path / "definitions").mkdir()
    (tmp_path / "definitions/d.xml").write_text(with_releases())
    assert box.run("replay").returncode == 0
    assert sorted(row["time"][17:19] for row in box.rows("gpeh_subscriber_messages")) == ["01", "30"]
    assert [tuple(row.values()) for row in box.query(rates)] == [(1, 1, 50.0)]
    ids = [row["record_id"] for row in box.rows("gpeh_ue_context")]
    assert len(set(ids)) == len(ids)


@pytest.mark.parametrize(
    ("parameter_name", "unit", "resolution", "shown"),
    [
        ("POWER", "dBm", "0.1", "0.1 dBm"),
        ("POWER", "dBm", "1", "dBm"),
        ("DELAY", "ms", "10", "10 ms"),
        ("LOAD", "N/A", "0.5", "steps of 0.5"),
        ("GAIN", "dB", "0.5 dB", "dB, in steps of 0.5 dB"),
        ("RSCP_CELL_2", "dBm", "1", "coded level: n is from n - 116 to n - 115 dBm (3GPP TS 25.133)"),
        ("CPICH_EC_NO", "dB", "0.5", "coded level: n is from n / 2 - 24.5 to n / 2 - 24 dB (3GPP TS 25.133)"),
        ("RSCP", "1 dBm", "N/A", "coded level: n is from n - 116 to n - 115 dBm (3GPP TS 25.133)"),
        ("UL_INTERFERENCE", "dBm", "0.1", "coded level, not plain dBm, in steps of 0.1"),
        ("RSCP_REPORTS", "N/A", "1", ""),
        ("RSCP_THRESHOLD", "dBm", "N/A", "coded level, not plain dBm"),
    ],
)
def test_a_unit_says_what_the_stored_number_means(xml, parameter_name, unit, resolution, shown):
    tags = f"<paramunit>{unit}</paramunit><paramresolution>{resolution}</paramresolution>"
    path = xml(definition([(400, "PROBE", [parameter_name])], parameter(parameter_name, 8, more=tags)))
    (table,) = (each for each in load_format("gpeh", definitions=path).tables() if each.name == "gpeh_probe")
    assert table.schema.field(parameter_name.lower()).metadata.get(b"unit", b"").decode() == shown


def test_a_subfile_finds_a_main_file_that_release_f2b47a1_remembered():
    origin = Origin("in/" + name(1))
    kept = {"start": 1_773_531_900, "node": "RNC01", "format": "7-2", "revision": "AB1", "warning": None}
    origin.memory.put("gpeh main file RNC01 A20260315.0145+0200-0200+0200", kept)
    assert decode_bytes("gpeh", message() + footer(), origin=origin)["gpeh_file"][0]["guessed"] is False
