import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from helpers.commands import ropewalk, without
from helpers.dxt_wire import IMEI, IMSI, T0, compressed, each, event, fields_1, fields_2, fields_3, type_1, type_4
from ropewalk.testing import decode_bytes

WHO = {
    "imsi": "232011324894342",
    "imsi_mcc": 232,
    "imsi_mnc": 1,
    "imsi_msin": 1324894342,
    "imei_tac": 35000000,
    "imei_sn": 654321,
    "imei": "35000000654321",
}
WHERE = {"link_id": 7, "local_device_id": 8, "remote_device_id": 9, "tap_group_id": 6}
CELL = {
    "cell_mcc": 232,
    "cell_mnc": 2,
    "cell_lac": 3,
    "cell_ci": 4,
    "cell_rac": 5,
    "rat": "GERAN",
    "direction": "downlink",
    "qos": None,
}
VOLUME = {"packets": 10, "physical_packets": 11, "pdu_bytes": 2**64 - 1, "sdu_bytes": 13, "physical_bytes": 14}
EXPECTED = {
    1: WHO
    | WHERE
    | CELL
    | VOLUME
    | {"protocol": 11, "message_type": 20, "sub_message_type": None, "cause": 128, "signaling": 1},
    2: WHO
    | WHERE
    | CELL
    | VOLUME
    | {"apn": "internet", "core_port": 443, "mobile_port": 50000, "server_ip": "198.51.100.7"}
    | {"protocol": 12, "function": None, "layer": 5, "signaling": 0, "message_type": None, "cause": None},
    3: WHO
    | {
        "imsi": "310026123456789",
        "imsi_mcc": 310,
        "imsi_mnc": 26,
        "imsi_msin": 123456789,
        "orig_link_id": 7,
        "dest_link_id": 8,
    }
    | {"direction": "uplink", "apn": "sixteen1.example", "protocol": 13, "core_port": 80, "server_ip": None}
    | {"delay_lower": 1000, "delay_upper": 2000, "samples": 3},
    4: WHO
    | WHERE
    | {"signaling_request_bytes": 1, "signaling_response_bytes": 2, "content_request_bytes": 3}
    | {"content_response_bytes": 4, "content_bytes": 5, "direction": "uplink", "rat": "UTRAN", "apn": "internet"}
    | {"protocol": 65, "protocol_name": "HTTP", "server_port": 80, "server_ip": "192.0.2.10", "http_kind": "response"}
    | {"http_method": 1, "http_code": 404, "http_content_type": "text/html", "http_transfer_encoding": ""}
    | {"http_host": "example.com", "http_path": "/E#\\xff"},
}
FIELDS = {1: fields_1(), 2: fields_2(), 3: fields_3(), 4: [type_4()]}


def tickets(data, version, cuts=(), **options):
    tables = decode_bytes("dxt-tickets", data, cuts, version=version, **options)
    return without(tables[f"dxt_ticket_{version}"], "record_id", "source"), tables["rejects"]


@pytest.mark.parametrize(("version", "size"), [(1, 81), (2, 104), (3, 72), (4, 111 + 24)])
def test_every_field_of_each_type_wherever_the_stream_is_cut(version, size):
    data = b"".join(FIELDS[version]) * 3
    assert len(data) == 3 * size
    for cuts in ((), range(len(data))):
        assert tickets(data, version, cuts) == ([{"time": "2026-03-14T23:45:00.000Z"} | EXPECTED[version]] * 3, [])


@pytest.mark.parametrize("lsb", [False, True])
@pytest.mark.parametrize("version", [1, 2, 3])
@given(data=st.data())
def test_mode_1_gives_what_mode_0_gives(version, lsb, data):
    sent = [FIELDS[version]]
    for changed in data.draw(st.lists(st.sets(st.integers(0, len(sent[0]) - 1)), max_size=5)):
        sent.append(
            [bytes([field[0] ^ 1]) + field[1:] if at in changed else field for at, field in enumerate(sent[-1])]
        )
    wire = compressed(sent, lsb)
    cuts = data.draw(st.lists(st.integers(0, len(wire)), max_size=5))
    options = {"bit_order": "lsb"} if lsb and version == 3 else {}
    assert tickets(wire, version, cuts, mode=1, **options) == tickets(b"".join(map(b"".join, sent)), version)


def test_mode_1_by_the_figure():
    wire = b"\xff\xff\xff\xf0" + type_1() + b"\x80\0\x01\0" + struct.pack("<iI", T0 + 60, 99) + bytes(4)
    rows, _ = tickets(wire, 1, mode=1)
    assert [(row["time"][14:16], row["packets"]) for row in rows] == [("45", 10), ("46", 99), ("46", 99)]


@pytest.mark.parametrize(
    ("version", "mode", "good", "bad", "reason"),
    [
        (1, 0, type_1(), type_1(direction=2) + type_1(), "its direction is 2"),
        (1, 0, type_1(), type_1(signaling=9), "its signaling is 9"),
        (1, 0, type_1(), type_1()[:80], "ends inside a record"),
        (1, 1, compressed([fields_1()]), b"\0\0\0\x01" + bytes(4), "padding bit"),
        (1, 1, compressed([fields_1()]), b"\0\0\x80\0\x07", "its direction is 7"),
        (1, 1, b"", b"\x7f\xff\xff\xf0" + type_1(), "the first ticket must have every field"),
        (4, 0, type_4(), type_4() + b"\x45\x24" + type_4(), "no framing word follows it"),
        (4, 0, type_4(), type_4(direction=3) + type_4(), "its direction is 3"),
        (4, 0, type_4(), type_4() + b"\x45", "ends inside a record"),
        (4, 0, b"", b"\x23\x45" + type_4(), "does not start with the framing word"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_corruption_keeps_what_came_before_and_the_suspect_bytes(version, mode, good, bad, reason):
    rows, (reject,) = tickets(good + bad, version, mode=mode)
    assert len(rows) == bool(good)
    assert (reject["raw"], reject["offset"], reject["replayable"]) == (bad.hex(), len(good), False)
    assert reason in reject["reason"]


def test_signaling_aliases_and_http_residue():
    rows, _ = tickets(b"".join(fields_2(1, 16) + fields_2(1, 0xFFFF)), 2)
    assert [(row["message_type"], row["cause"], row["core_port"]) for row in rows] == [
        (16, 50000, 16),
        (None, 50000, 65535),
    ]
    (row,), _ = tickets(type_4(protocol=67), 4, http_method_names={1: "GET"})
    assert {value for name, value in row.items() if name.startswith("http_")} == {None}
    assert (row["server_ip"], row["protocol_name"]) == ("192.0.2.10", "HTTP_RESIDUE")


def test_the_sites_names():
    names = {
        "link_names": {"7": "Gn"},
        "device_names": {8: "SGSN"},
        "tap_group_names": {6: "all"},
        "protocol_names": {"0x41": "web"},
    }
    (row,), _ = tickets(type_4(), 4, http_method_names={1: "GET"}, **names)
    assert {name: value for name, value in row.items() if name.endswith("_name")} == {
        "link_name": "Gn",
        "tap_group_name": "all",
        "local_device_name": "SGSN",
        "remote_device_name": "9",
        "protocol_name": "web",
        "http_method_name": "GET",
    }


def events(*data, cuts=(), **options):
    tables = decode_bytes("dxt-events", b"".join(data), cuts, **options)
    common = (
        "source",
        "record_id",
        "timestamp",
        "event_group",
        "event_type",
        "event_group_name",
        "event_type_name",
        "time",
    )
    return [
        {key: value for key, value in row.items() if value is not None} for row in without(tables["dxt_event"], *common)
    ], tables


@pytest.mark.parametrize(
    ("parts", "imsi"),
    [
        ((1, 1, 5), "001010000000005"),
        ((405, 854, 5), "405854000000005"),
        ((302, 1, 5), "302001000000005"),
        ((901, 1, 5), "901001000000005"),
        ((232, 1, 10**10), None),
        ((1000, 1, 1), None),
    ],
)
def test_imsi_gets_its_zeros_back(parts, imsi):
    (row,), _ = events(event(b"\x18" + struct.pack("<HHQ", *parts)), three_digit_mnc=[901])
    assert row.get("imsi") == imsi


@pytest.mark.parametrize(
    ("parts", "imei"), [((1234500, 42), "01234500000042"), ((0, 0), None), ((10**8, 1), None), ((1, 10**6), None)]
)
def test_imei_gets_its_zeros_back(parts, imei):
    (row,), _ = events(event(b"\x1a" + struct.pack("<II", *parts)))
    assert row.get("imei") == imei


def test_radio_access_types():
    rows, _ = events(*(event(bytes([40, code])) for code in range(1, 8)))
    assert [row["rat"] for row in rows] == ["UTRAN", "GERAN", "WLAN", "GAN", "HSPA Evolution", "EUTRAN", "7"]


@pytest.mark.parametrize(
    ("fields", "right", "wrong"),
    [(b"\7\x0ainternet\6\x80\5\5", "field", "name"), (b"\7\x08internet\6\x80\5\5", "name", "field")],
)
def test_an_apn_read_with_the_wrong_kind_of_length_is_never_stored(fields, right, wrong):
    rows, tables = events(event(fields), apn_length=wrong)
    assert (rows, [(each["replayable"], "apn_length" in each["reason"]) for each in tables["rejects"]]) == (
        [],
        [(True, True)],
    )
    assert events(event(fields), apn_length=right)[0] == [{"apn": "internet", "cause": 128, "nsapi": 5}]


def area(name, *parts):
    values = {"mcc": 232, "mnc": 1, "lac": 300, "rac": 4, "ci": 500, "sac": 600}
    parts = ("mcc", "mnc", *parts)
    data = b"".join(each(["B" if part == "rac" else "H" for part in parts], *(values[part] for part in parts)))
    return [(data, {f"{name}{alt}_{part}": values[part] for part in parts}) for alt in ("", "_alt")]


def numbers(name, suffixes, code, value):
    return [(struct.pack(f"<{code}", value), {name + suffix: value}) for suffix in suffixes]


ALT, ABC = ("", "_alt"), ("_a", "_b", "_c")
EVERY_FIELD = {
    3: [(bytes([10, 0, 0, 1]), {f"ipv4_{letter}": "10.0.0.1"}) for letter in "ab"],
    5: numbers("", ["nsapi", "cause"], "B", 200),
    7: [(b"\3ims", {"apn": "ims"})],
    8: numbers("", ["local_device_id", "remote_device_id", "link_id", "tap_group_id"], "H", 258),
    12: area("cell_cs", "lac", "ci") + area("cell_ps", "lac", "rac", "ci") + area("location_area", "lac"),
    18: area("routing_area", "lac", "rac") + area("service_area", "lac", "sac") + area("plmn"),
    24: [
        (IMSI, {key.replace("imsi", name): value for key, value in WHO.items() if "imsi" in key})
        for name in ("imsi", "imsi_alt")
    ],
    26: [(IMEI, {f"imei{alt}_tac": 35000000, f"imei{alt}_sn": 654321, f"imei{alt}": WHO["imei"]}) for alt in ALT],
    28: numbers("tlli", ALT, "I", 2**32 - 2) + numbers("teid", ALT, "I", 2**32 - 3),
    34: numbers("ptmsi", ALT, "I", 2**32 - 4) + numbers("tmsi", ALT, "I", 2**32 - 5),
    40: [(b"\3", {"rat": "WLAN"})],
    100: numbers("counter16", ABC, "h", -2),
    120: numbers("counter32", ABC, "i", -3),
    140: numbers("counter64", ABC, "q", -4),
    160: numbers("ucounter16", ABC, "H", 2**16 - 2),
    180: numbers("ucounter32", ABC, "I", 2**32 - 2),
    200: numbers("ucounter64", ABC, "Q", 2**64 - 2),
    220: numbers("timestamp", ABC, "Q", 2**63 + 1),
    240: numbers("duration", ABC, "q", -5),
}
FLAT = [(bytes([first + at]) + data, row) for first, run in EVERY_FIELD.items() for at, (data, row) in enumerate(run)]


def test_every_event_field_alone_and_all_together():
    assert len(FLAT) == 58
    assert events(*(event(data) for data, _ in FLAT))[0] == [row for _, row in FLAT]
    rows, _ = events(event(*(data for data, _ in FLAT)), max_event_size=999)
    assert rows == [{key: value for _, row in FLAT for key, value in row.items()}]


@given(
    st.lists(st.lists(st.sampled_from(FLAT), max_size=8, unique_by=lambda field: field[0]), min_size=1),
    st.lists(st.integers(0, 300)),
)
def test_events_with_any_fields_in_any_order(chosen, cuts):
    rows, _ = events(*(event(*(data for data, _ in fields)) for fields in chosen), cuts=cuts)
    assert rows == [{key: value for _, row in fields for key, value in row.items()} for fields in chosen]


def test_timestamps_and_names():
    data = [event(time=T0 * scale + scale // 4) for scale in (1, 10**3, 10**6, 10**9)] + [event(group=3, type=2)]
    rows = events(*data, event_type_names={3: {2: "Paging"}})[1]["dxt_event"]
    assert [row["time"][17:] for row in rows] == ["00.000Z", "00.250Z", "00.250Z", "00.250Z", "00.000Z"]
    assert [(row["event_group_name"], row["event_type_name"]) for row in rows[3:]] == [
        ("PDP Context Information", "Activation"),
        ("3", "Paging"),
    ]
    assert events(event(time=1500), timestamp_unit="ms")[1]["dxt_event"][0]["time"] == "1970-01-01T00:00:01.500Z"


def test_unknown_and_repeated_fields_are_kept_and_reported_once():
    data = event(b"\5\1", b"\x63abc") * 3 + event(b"\5\1", b"\5\2")
    assert events(data)[0] == [{"nsapi": 1, "unread": "63616263"}] * 3 + [{"nsapi": 1, "unread": "0502"}]
    done = ropewalk("decode", "dxt-events", input=data)
    assert (
        done.returncode,
        done.stderr.count("unknown field type 99"),
        done.stderr.count("repeated field type 5"),
    ) == (0, 1, 1)


def test_the_other_apn_length_is_a_replayable_reject_until_it_is_set():
    data = event(b"\7\5ims"), event(b"\5\1")
    rows, tables = events(*data)
    assert (rows, tables["rejects"][0]["replayable"]) == ([{"nsapi": 1}], True)
    assert events(*data, apn_length="field")[0] == [{"apn": "ims"}, {"nsapi": 1}]


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        (b"\x0b\0" + bytes(20), "length 11, outside 12 to 128"),
        (event(bytes(117)), "length 129"),
        (event(group=3), "group 3, not 255"),
    ],
)
def test_corrupt_events(bad, reason):
    rows, tables = events(event(), bad, group=255)
    assert (len(rows), tables["rejects"][0]["raw"]) == (1, bad.hex())
    assert reason in tables["rejects"][0]["reason"]


def test_a_recording_needs_its_version():
    done = ropewalk("decode", "dxt-tickets", input=type_1())
    assert (done.returncode, "give version" in done.stderr) == (2, True)
