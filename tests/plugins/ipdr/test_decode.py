import json
import struct
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

from helpers.commands import ropewalk, rows_of, without
from helpers.ipdr_wire import STRING, ULONG, Wire, message, text, usage
from ropewalk.api import kinds
from ropewalk.testing import decode_bytes
from ropewalk_ipdr.sequences import MAX_RANGES, Ranges

V6 = bytes.fromhex("20010db8000000000000000000000001")
EVERY_TYPE = [
    ("int", 0x21, b"\xff\xff\xff\xfe", -2),
    ("uint", 0x22, b"\xff\xff\xff\xfe", 2**32 - 2),
    ("long", 0x23, b"\x80" + bytes(7), -(2**63)),
    ("ulong", 0x24, b"\xff" * 8, 2**64 - 1),
    ("float", 0x25, b"\x3f\xc0\0\0", 1.5),
    ("double", 0x26, b"\xc0\x04" + bytes(6), -2.5),
    ("hex", 0x27, text(b"\0\xff"), "00ff"),
    ("string", 0x28, text(b"gr\xc3\xb6\xdfe <&>\x01"), "grö\\xdfe <&>\x01"),
    ("boolean", 0x29, b"\1", True),
    ("byte", 0x2A, b"\xff", -1),
    ("ubyte", 0x2B, b"\xff", 255),
    ("short", 0x2C, b"\xff\xfe", -2),
    ("ushort", 0x2D, b"\xff\xfe", 65534),
    ("seconds", 0x122, struct.pack(">I", 2**32 - 1), "2106-02-07T06:28:15.000Z"),
    ("msec", 0x224, struct.pack(">Q", 1773531900274), "2026-03-14T23:45:00.274Z"),
    ("far", 0x224, b"\xff" * 8, 2**64 - 1),
    ("v4", 0x322, bytes([192, 0, 2, 1]), "192.0.2.1"),
    ("v4old", 0x323, bytes([192, 0, 2, 2]), "192.0.2.2"),
    ("v6", 0x427, text(V6), "2001:db8::1"),
    ("v6none", 0x427, text(b""), None),
    ("uuid", 0x527, text(bytes(range(16))), "00010203-0405-0607-0809-0a0b0c0d0e0f"),
    ("usec", 0x623, struct.pack(">q", 1773531900274001), "2026-03-14T23:45:00.274001Z"),
    ("usecold", 0x627, struct.pack(">q", -1), "1969-12-31T23:59:59.999999Z"),
    ("mac", 0x723, bytes.fromhex("000000005e0053ab"), "00:00:5e:00:53:ab"),
    ("any4", 0x827, text(bytes([10, 0, 0, 1])), "10.0.0.1"),
    ("any6", 0x827, text(V6), "2001:db8::1"),
    ("derived", 0x9922, b"\0\0\0\7", 7),
]


def stream(fields, *records, wire=None, **template):
    wire = wire or Wire()
    data = b"".join(wire.data(number, record) for number, record in enumerate(records))
    return wire.connect() + wire.templates(fields, **template) + wire.start() + data


def every_type(dialect="2.1"):
    fields = [(name, type) for name, type, _, _ in EVERY_TYPE]
    return stream(fields, b"".join(raw for _, _, raw, _ in EVERY_TYPE), wire=Wire(dialect))


def values(row):
    return {name: row[name] for name, *_ in EVERY_TYPE}


EXPECTED = {name: value for name, _, _, value in EVERY_TYPE}


@pytest.mark.parametrize("dialect", ["2.0", "2.1"])
def test_every_type_wherever_the_stream_is_cut(dialect):
    data = every_type(dialect)
    for cuts in ((), range(len(data))):
        tables = decode_bytes("ipdr", data, cuts)
        assert [values(row) for row in tables["ipdr_usage"]] == [EXPECTED]
        assert not tables["rejects"]


@pytest.mark.parametrize("dialect", ["2.0", "2.1"])
def test_a_recording_without_its_greeting(dialect):
    wire = Wire(dialect)
    assert decode_bytes("ipdr", wire.templates() + wire.start() + wire.data(5))["ipdr_usage"][0]["octets"] == 5


def test_each_record_gets_the_reading_that_fits_it():
    fields = [("a", 0x427), ("at", 0x627), ("s", STRING)]
    usec, tail = struct.pack(">q", 1), text("end")
    records = [
        text(V6) + usec + tail,
        V6 + usec + tail,
        bytes(16) + text(usec) + tail,
        text(b"") + usec + tail + b"\xa1",
    ]
    rows = sorted(decode_bytes("ipdr", stream(fields, *records))["ipdr_usage"], key=lambda row: row["sequence"])
    assert [row["a"] for row in rows] == ["2001:db8::1", "2001:db8::1", "::", None]
    assert {(row["at"], row["s"]) for row in rows} == {("1970-01-01T00:00:00.000001Z", "end")}
    pinned = decode_bytes("ipdr", stream(fields, *records[:2]), ipv6="prefixed")
    assert (len(pinned["ipdr_usage"]), len(pinned["rejects"])) == (1, 1)


ODD_ADDRESSES = [
    (bytes(4) + V6 + bytes(4) + V6, "2001:db8::1", "2001:db8::1"),
    (bytes(4) + V6 + text(V6 + b"\0\0\1\0"), "2001:db8::1", "2001:db8::1%256"),
    (text(bytes([192, 0, 2, 7])) + text(bytes([192, 0, 2, 7, 0, 0, 0, 3])), "192.0.2.7", "192.0.2.7%3"),
    (text(b"") + text(b"\1\2\3"), None, "010203"),
]


@pytest.mark.parametrize(("raw", "a", "b"), ODD_ADDRESSES)
def test_odd_addresses_in_a_stream_and_in_a_file(raw, a, b):
    fields, record = [("a", 0x427), ("b", 0x427), ("n", ULONG)], raw + struct.pack(">Q", 1234)
    for data in (stream(fields, record, name="T"), xdr(fields, [record])):
        assert [(row["a"], row["b"], row["n"]) for row in decode_bytes("ipdr", data)["ipdr_t"]] == [(a, b, 1234)]
    assert kinds.ZonedIpAddress().wire(b) == raw[-len(kinds.ZonedIpAddress().wire(b)) :]


def test_a_bad_record_is_one_reject_with_its_place_and_bytes():
    data = stream([("hostName", STRING), ("octets", ULONG)], usage(0), usage(1)[:-1], usage(2) + b"stray")
    tables = decode_bytes("ipdr", data)
    assert [row["octets"] for row in tables["ipdr_usage"]] == [0, 2]
    (reject,) = tables["rejects"]
    assert bytes.fromhex(reject["raw"]) == Wire().data(1, usage(1)[:-1]) == data[reject["offset"] :][:40]
    assert "does not fit its template, Usage" in reject["reason"]


def test_an_unknown_base_type_rejects_the_records_for_replay():
    (reject,) = decode_bytes("ipdr", stream([("odd", 0x7F)], b"?"))["rejects"]
    assert (reject["reason"], reject["replayable"]) == ("field odd has type 0x7f, whose encoding is not known", True)


def test_names_time_and_disabled_fields():
    fields = [
        ("http://example.com/ns:RecCreationTime", 0x224),
        ("off", ULONG),
        ("Sequence", 0x2B),
        ("a:x", 0x2B),
        ("b:x", 0x2B),
    ]
    data = stream(
        fields, struct.pack(">Q", 1000) + b"\7\1\2", name="", schema="http://example.com/a/My-Type.xsd", off=["off"]
    )
    (row,) = decode_bytes("ipdr", data)["ipdr_my_type"]
    assert row["time"] == row["rec_creation_time"] == "1970-01-01T00:00:01.000Z"
    assert (row["sequence"], row["sequence_2"], row["x"], row["x_2"], "off" in row) == (0, 7, 1, 2, False)


def test_a_type_cannot_take_the_name_of_our_own_tables():
    tables = decode_bytes("ipdr", stream([("n", 0x2B)], b"\1", name="SP-Gap"))
    assert not tables["ipdr_sp_gap"]
    assert tables[tables["ipdr_sp_template"][0]["table_name"]][0]["n"] == 1


def test_older_configurations_stay_decodable_and_interleaved_sessions_apart():
    one, two = Wire(session=1), Wire(session=2)
    data = one.opening() + two.templates(name="Other") + two.start() + one.data(0) + two.data(0)
    data += one.templates([("n", 0x2B)], config=2) + one.data(1, b"\x09", config=2) + two.data(1) + one.data(2)
    tables = decode_bytes("ipdr", data)
    assert sorted((row["sequence"], row.get("octets"), row.get("n")) for row in tables["ipdr_usage"]) == [
        (0, 0, None),
        (1, None, 9),
        (2, 2, None),
    ]
    assert len({row["record_id"] for row in tables["ipdr_usage"] + tables["ipdr_other"]}) == 5


def test_documents_with_the_id_zero():
    wire, zero = Wire(), bytes(16)
    first = wire.opening(document=zero) + wire.many(range(3))
    resent = wire.stop(6) + wire.start(document=zero) + wire.many(range(3))
    rebooted = wire.start(document=zero, boot=2000) + wire.many(range(3))
    renewed = wire.start(document=zero, boot=2000) + wire.data(0) + wire.data(1, usage(77))
    rows = decode_bytes("ipdr", first + resent + rebooted + renewed)["ipdr_usage"]
    assert [row["octets"] for row in rows] == [0, 1, 2, 0, 1, 2, 0, 77]
    assert len({row["record_id"] for row in rows}) == 8


def test_a_vendor_id_with_no_length():
    greeting = message(0x06, struct.pack(">II", 0, 60) + b"Some Vendor")
    assert (
        decode_bytes("ipdr", greeting + Wire().templates() + Wire().start())["ipdr_sp_session"][0]["vendor"]
        == "Some Vendor"
    )


@pytest.mark.parametrize(
    ("data", "reason"), [(b"<html/>", "root element is <html>"), (b"\x1f\0\0\0\0", "this is neither")]
)
def test_another_kind_of_file_is_named(data, reason):
    assert reason in decode_bytes("ipdr", data)["rejects"][0]["reason"]


@given(st.lists(st.tuples(st.integers(0, 60), st.integers(0, 8))))
def test_ranges_agree_with_a_set(additions):
    ranges, seen = Ranges(), set()
    for first, more in additions:
        numbers = set(range(first, first + more + 1))
        assert sorted(numbers - seen) == [n for a, b in ranges.add(first, first + more) for n in range(a, b + 1)]
        seen |= numbers
    assert len(ranges.firsts) == sum(n - 1 not in seen for n in seen)


def test_ranges_are_bounded_and_forget_rather_than_drop():
    ranges = Ranges()
    for number in range(0, 4 * MAX_RANGES, 2):
        ranges.add(number, number)
    assert len(ranges.firsts) == MAX_RANGES
    assert ranges.add(1, 1) == [(1, 1)]


def xdr(fields, records, version=4, marker=b"\xff" * 4, end=True):
    def string(value):
        return text(value) + bytes(-len(value) % 4 if version == 3 else 0)

    head = struct.pack(">I", version) + string("rec") + struct.pack(">Q", 5) + string("ns") + struct.pack(">I", 1)
    head += string("uri") + string("p") + struct.pack(">I", 1) + string("a.xsd") + string(bytes(16)) + b"\xff" * 4
    descriptors = b"".join(string(name) + struct.pack(f">{len(more)}I", *more) for name, *more in fields)
    count = len(fields) - sum(more[1] for _, *more in fields if more[0] >> 31)
    body = struct.pack(">II", 1, 9) + string("T") + struct.pack(">I", count) + descriptors
    body += b"".join(struct.pack(">II", 2, 9) + marker + record for record in records)
    return head + body + struct.pack(">IiQ", 3, -1, 6) * end


@pytest.mark.parametrize("marker", [b"\xff" * 4, b""])
@pytest.mark.parametrize("small", [b"\7", b"\0\0\0\7"])
@pytest.mark.parametrize("v6", [text(V6), bytes(4) + V6, V6])
def test_files_in_the_wild(marker, small, v6):
    data = xdr([("n", 0x21), ("small", 0x2B), ("a", 0x427)], [b"\xff\xff\xff\xfe" + small + v6] * 3, marker=marker)
    tables = decode_bytes("ipdr", data)
    assert [(row["n"], row["small"], row["a"]) for row in tables["ipdr_t"]] == [(-2, 7, "2001:db8::1")] * 3
    assert not tables["rejects"]


def test_a_quirk_that_shows_only_late_in_a_large_file():
    records = [text(V6) + struct.pack(">I", n) for n in range(30000)] + [bytes(4) + V6 + b"\0\0\0\7"]
    data = xdr([("a", 0x427), ("n", 0x22)], records)
    rows = decode_bytes("ipdr", data, range(0, len(data), 100_000))["ipdr_t"]
    assert sorted((row["sequence"], row["n"]) for row in rows) == [
        *zip(range(30000), range(30000), strict=True),
        (30000, 7),
    ]


NESTED = xdr(
    [
        ("tags", 0x40000028, 9),
        ("at", 0x80000000, 2),
        ("x", 0x21),
        ("y", 0x122),
        ("legs", 0xC0000000, 1, 9),
        ("who", 0x28),
    ],
    [b"\0\0\0\2" + text("a") + text("b") + struct.pack(">iI", -1, 2) + b"\0\0\0\1" + text("c")],
)


def test_arrays_and_structures_in_a_file():
    (row,) = decode_bytes("ipdr", NESTED)["ipdr_t"]
    assert (row["tags"], row["at_x"], row["at_y"], row["legs"]) == (
        ["a", "b"],
        -1,
        "1970-01-01T00:00:02.000Z",
        [{"who": "c"}],
    )


def test_version_3_pads_and_a_cut_file_gives_its_good_records():
    data = xdr([("s", 8), ("n", 4)], [text("abcde") + bytes(3) + b"\xff" * 8] * 3, version=3, end=False)
    for cut, count, reason in ((len(data), 3, "no end element"), (len(data) - 1, 2, "ends inside a record")):
        tables = decode_bytes("ipdr", data[:cut])
        assert [(row["s"], row["n"]) for row in tables["ipdr_t"]] == [("abcde", 2**64 - 1)] * count
        assert reason in tables["rejects"][0]["reason"]


@pytest.mark.parametrize(("data", "table"), [(every_type(), "ipdr_usage"), (NESTED, "ipdr_t")], ids=["types", "nested"])
def test_an_xdr_document_keeps_every_value(tmp_path, data, table):
    assert ropewalk("decode", "ipdr", "--to", "ipdr-document", "--out", tmp_path / "a.xdr", input=data).returncode == 0
    written = (tmp_path / "a.xdr").read_bytes()
    record = b"".join(raw for _, _, raw, _ in EVERY_TYPE) if table == "ipdr_usage" else data[-47:-16]
    assert written.startswith(b"\0\0\0\4" + text("ropewalk"))
    assert written[:-8].endswith(b"\0\0\0\2\0\0\0\1\xff\xff\xff\xff" + record + b"\0\0\0\3\0\0\0\1")
    own = ("record_id", "exporter", "ipdr_session", "ipdr_document")
    assert without(decode_bytes("ipdr", written)[table], *own) == without(decode_bytes("ipdr", data)[table], *own)


def test_an_xml_document(tmp_path):
    (tmp_path / "nested").write_bytes(NESTED)
    ropewalk(
        "decode", "ipdr", "-", "nested", "--to", "ipdr-document", "--out", "a.xml", input=every_type(), cwd=tmp_path
    )
    first, second, end = ElementTree.parse(tmp_path / "a.xml").getroot()
    found = {each.tag.partition("}")[2]: each.text for each in first}
    assert (found["mac"], found["boolean"], found["ulong"]) == ("00-00-5E-00-53-AB", "true", str(2**64 - 1))
    assert found["string"] == "grö\\xdfe <&>\\x01"
    assert list(second.itertext()) == ["a", "b", "-1", "1970-01-01T00:00:02.000Z", "c"]
    assert end.get("count") == "2"


@pytest.mark.parametrize(
    ("name", "twin"), [("voip3.XDR", "voip3.XML"), ("primitiveTypes.1.xdr", "primitiveTypes.1.xml")]
)
def test_real_files_agree_with_their_xml_twins(samples, name, twin):
    done = ropewalk("decode", "ipdr", samples / "ipdr-real/xdr" / name)
    rows = [{key.replace("_", ""): value for key, value in row.items()} for row in rows_of(done) if "sequence" in row]
    records = ElementTree.parse(samples / "ipdr-real/xdr" / twin).getroot()[:-1]
    assert (done.returncode, len(rows)) == (0, len(records))
    for row, record in zip(rows, records, strict=True):
        for each in record[2:]:
            key = each.tag.partition("}")[2].lower()
            got = row[key]
            if key == "ipaddress":
                assert ".".join(map(str, struct.pack(">i", got))) == each.text
            elif key.endswith("time"):
                assert each.text.endswith(f"{got // 1000 % 60:02}.{got % 1000:03}Z")
            elif key == "myhexbinary":
                assert bytes.fromhex(got).decode() == each.text
            else:
                assert got == (127 if key == "mybyte" else each.text if isinstance(got, str) else json.loads(each.text))


def test_a_real_file_with_arrays_agrees_with_its_csv_twin(samples):
    rows = decode_bytes("ipdr", (samples / "ipdr-real/xdr/unboundedArray.XDR").read_bytes())[
        "ipdr_ipdr_unboundedarray_type"
    ]
    lines = [f"{row['start_time']},{row['end_time']},({';'.join(row['movie_title'])})" for row in rows]
    assert lines == (samples / "ipdr-real/xdr/unboundedArray.csv").read_text().splitlines()[3:]
