import json
import struct
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from helpers.commands import ropewalk, without
from helpers.ebm_plain import PlainReader
from helpers.ebm_wire import bits_of, definition, enumeration, event, file_header, header, parameter, record, structure
from ropewalk.api import Origin, RopewalkError
from ropewalk.testing import ManualClock, decode_bytes
from ropewalk.testing.formats import load_format
from ropewalk_ebm.simulate import MADE_UP, EbmSimulator


def own(tables):
    rows = without(tables["ebm_thing"], "time", "source", "record_id", "node")
    return [{name: value for name, value in row.items() if not name.startswith("header_")} for row in rows]


def length(bits):
    return f"<lengthbits>{bits}</lengthbits>"


@pytest.mark.parametrize(
    ("type", "bits", "more", "wire", "value"),
    [
        ("UINT", 64, "", "1" * 64, 2**64 - 1),
        ("UINT", None, "<numberofbytes>2</numberofbytes>", f"{258:016b}", 258),
        ("UINT", 72, "", "1" * 72, "ff" * 9),
        ("UINT", 4, "<invalidvalue>0xF</invalidvalue>", "1111", None),
        ("UINT", 4, "<range><low>0</low><high>1</high></range>", "1110", 14),
        ("UINT", 4, "<usevalidbit>Yes</usevalidbit>", "1 0101", None),
        ("UINT", 4, "<optional/><usevalid>false</usevalid>", "0 0101", 5),
        ("UINT", 4, "<bytealign/>", "111 0101", 5),
        ("UINT", 4, "<optional>true</optional><wordalign/>", "0 11 0101", 5),
        ("signed", 5, "", "11110", -2),
        (
            "ENUM",
            3,
            '<enumeration><enum internal="A" value=""/><enum internal="B" value="2">b</enum></enumeration>',
            "010",
            "B",
        ),
        ("ENUM", 3, enumeration(A=1), "111", "7"),
        ("TBCD", 64, "", bits_of(bytes.fromhex("62029178563412f0")), "262019876543210"),
        ("TBCD", 72, "", bits_of(bytes.fromhex("5155f1ffffffffffff")), "15551"),
        ("TBCD", 64, "", "1" * 64, None),
        ("TBCD", None, length(3), "010" + bits_of(b"\x21\xf3"), "123"),
        ("IBCD", 12, "", f"{0xF21:012b}", "12"),
        ("IPADDRESS", 32, "", bits_of(bytes([192, 0, 2, 1])), "192.0.2.1"),
        ("IPADDRESSV6", 128, "", "0" * 127 + "1", "::1"),
        ("DNSNAME", None, length(7), "0001000 0000" + bits_of(b"\3ims\3net"), "ims.net"),
        ("DNSNAME", None, length(7), "0000111 0000" + bits_of(b"ims.net"), "ims.net"),
        ("STRING", None, length(6) + "<bytealign/>", "000011 00000" + bits_of("Zö".encode()), "Zö"),
        ("STRING", 32, "", bits_of(b"ab\0\0"), "ab"),
        ("BYTEARRAY", None, length(5), "00001 000000" + bits_of(b"\xff"), "\\xff"),
        ("BYTEARRAY", 16, "", bits_of(b"\x08\0"), r"\x08\x00"),
        ("BYTEARRAY", 16, "", bits_of(b"\n\0"), r"\x0a\x00"),
        ("BYTEARRAY", 16, "", bits_of(b"\0\0"), r"\x00\x00"),
        ("BYTEARRAY", 24, "", bits_of(b"a\xfe\0"), r"a\xfe\x00"),
        ("BYTEARRAY", 32, "", bits_of(b"a\0b\0"), r"a\x00b\x00"),
        ("BYTEARRAY", 40, "", bits_of("Zö\0\0".encode()), "Zö"),
        ("MYSTERY", 12, "", f"{0xABC:012b}", "abc0"),
    ],
)
def test_each_type_and_rule_against_literal_bits(decode, type, bits, more, wire, value):
    xml = definition(
        '<param type="MY TYPE"/><param type="END">END</param>',
        parameter("MY_TYPE", type, bits, more) + parameter("END", bits=3),
    )
    assert own(decode(xml, header(), event(wire + "101"))) == [{"my_type": value, "end": 5}]


def test_flags_lists_and_an_empty_string_against_literal_bits(decode):
    parameters = parameter("N", bits=3) + parameter("S", "STRING", None, length(2)) + parameter("IMSI", "TBCD", 8)
    members = (
        '<param type="N" optional="true" usevalid="true">BOTH</param><struct type="PAIR" optional="TRUE">GONE</struct>'
        '<param type="S">EMPTY</param><param type="N">ODD</param><struct type="PAIR" seqmaxlen="1">PAIRS</struct>'
        '<shortalign/><param type="N" seqmaxlen="9">PLAIN</param>'
    )
    xml = definition(
        members,
        parameters,
        structure("PAIR", '<param type="N">A</param><param type="IMSI" optional="true">WHO</param>'),
    )
    wire = "0 1 111  1  00 000  001  00000010 011 0 00100001 100 1  0000000000000  00000001 110"
    assert own(decode(xml, header(), event(wire))) == [
        {"imsi": "12", "both": None, "gone_a": None, "gone_who": None, "empty": "", "odd": 1}
        | {"pairs": [{"a": 3, "who": "12"}, {"a": 4, "who": None}], "plain": [6]}
    ]


TYPES = st.one_of(
    st.tuples(
        st.sampled_from(["UINT", "signed", "ENUM"]),
        st.integers(1, 64),
        st.sampled_from([enumeration(A=0, B=1), "<invalidvalue>0</invalidvalue>"]),
    ),
    st.sampled_from(
        [
            ("TBCD", 64, ""),
            ("TBCD", 72, ""),
            ("IBCD", 12, ""),
            ("IPADDRESS", 32, ""),
            ("IPADDRESSV6", 128, ""),
            ("ODD", 24, ""),
        ]
    ),
    st.tuples(st.sampled_from(["STRING", "BYTEARRAY", "DNSNAME"]), st.none(), st.integers(1, 4).map(length)),
)


@st.composite
def definitions_and_events(draw):
    """A definition, and the bits of events for it. Those are random, but for short lists and readable texts."""
    parameters, structures, random = [], [], draw(st.randoms(use_true_random=False))

    def members(depth):
        xml, writers = "", []
        for index in range(draw(st.integers(1, 4))):
            kind = draw(
                st.sampled_from(["param"] * 4 + ["struct"] * 2 * (depth < 3) + ["bytealign", "wordalign"] * (index > 0))
            )
            if kind.endswith("align"):
                xml += f"<{kind}/>"
                writers.append(lambda bits, to=8 if kind == "bytealign" else 32: bits + "0" * (-(61 + len(bits)) % to))
                continue
            flags = draw(st.sets(st.sampled_from(["optional", "usevalid", "seqmaxlen"])))
            if kind == "struct":
                inner, body = members(depth + 1)
                structures.append(structure(name := f"S{len(structures)}", inner))
            else:
                parameters.append(parameter(name := f"P{len(parameters)}", *(type := draw(TYPES))))
                body = value_writer(*type)
            attributes = " ".join(f'{flag}="{5 if flag == "seqmaxlen" else "true"}"' for flag in sorted(flags))
            xml += f'<{kind} type="{name}" {attributes}>M{index}</{kind}>'
            writers.append(lambda bits, flags=flags, body=body: member(bits, flags, body))

        def write(bits):
            for writer in writers:
                bits = writer(bits)
            return bits

        return xml, write

    def value_writer(type, width, more):
        def write(bits):
            if width:
                return bits + f"{random.getrandbits(width):0{width}b}"
            prefix = int(more[12])
            data = random.choice([b"", b"a", b"\1a", b"\2ab\1c", "é".encode(), b"\xe9x"])[: 2**prefix - 1]
            bits += f"{len(data):0{prefix}b}"
            return bits + "0" * (-(61 + len(bits)) % 8) + bits_of(data)

        return write

    def member(bits, flags, body):
        if "optional" in flags and (bits := bits + random.choice("001"))[-1] == "1":
            return bits
        bits += random.choice("001") * ("usevalid" in flags)
        count = random.randint(0, 3) if "seqmaxlen" in flags else 1
        bits += f"{count:08b}" * ("seqmaxlen" in flags)
        for _ in range(count):
            bits = body(bits)
        return bits

    xml, write = members(0)
    events = [write("") for _ in range(draw(st.integers(1, 5)))]
    events += [events[0][: draw(st.integers(0, len(events[0])))]]
    return definition(xml, "".join(parameters), "".join(structures)), events


def present(value):
    if isinstance(value, dict):
        return {name: present(part) for name, part in value.items() if part is not None}
    return [present(item) for item in value] if isinstance(value, list) else value


@given(definitions_and_events())
def test_the_engine_agrees_with_the_plain_reader(tmp_path_factory, case):
    xml, events = case
    path, data = tmp_path_factory.getbasetemp() / "generated.xml", header() + b"".join(map(event, events))
    path.write_text(xml)
    tables, expected = decode_bytes("ebm", data, definitions=path), [row for _, row in PlainReader(xml).records(data)]
    got = sorted(tables["ebm_thing"], key=lambda row: row["record_id"])
    assert present(without(got, "time", "source", "record_id", "node", "unread")) == [row for row in expected if row]
    assert len(tables["rejects"]) == expected.count(None)


def test_the_simulator_agrees_with_the_plain_reader_and_follows_any_definition(samples):
    for path in (MADE_UP, samples / "ebm/definition.xml"):
        data = b"".join(EbmSimulator(EbmSimulator.Options(out="-", definitions=path, records=300)).stream())
        rows = [row for _, row in PlainReader(path.read_bytes()).records(data)]
        imsis = {value for row in rows for name, value in row.items() if name.endswith("imsi")}
        assert (len(rows), {imsi[:11] for imsi in imsis}) == (300, {"00101000000"})
        assert not decode_bytes("ebm", data, definitions=path)["rejects"]


def test_headers_in_both_forms_and_error_records(decode):
    error = record(5, bytes([0, 0, 1, 2]) + struct.pack(">I", 17))
    tables = decode(definition(), header(), header(node=b"\x1cepg-with-a-rather-long-name1", zone=(1, 3, 30)), error)
    assert [
        (row["node"], row["utc_offset"], row["cause"], row["fiv"], row["time"]) for row in tables["ebm_stream_header"]
    ] == [
        ("sapc-1", 120, "communication_failure", 10, "2026-03-14T23:59:55.000Z"),
        ("epg-with-a-rather-long-name1", -210, "communication_failure", 10, "2026-03-14T23:59:55.000Z"),
    ]
    (row,) = tables["ebm_stream_error"]
    assert (row["time"], row["error_type"], row["dropped_events"]) == ("2026-03-15T00:00:01.000Z", "congestion", 17)


def test_an_sgsn_mme_header_follows_the_xml_and_its_events_are_local(decode):
    widths = dict.fromkeys(["RECORD_TYPE", "FFV", "FIV", "TIME_YEAR", "TIME_MONTH", "TIME_DAY"], 8) | {"TIME_YEAR": 16}
    widths = {
        "RECORD_LENGTH": 16,
        **widths,
        **dict.fromkeys(["BYTE_HOUR", "BYTE_MINUTE", "BYTE_SECOND", "CAUSE_OF_HEADER"], 8),
    }
    widths |= {"UTC_SIGN": 1, "OFFSET_HOUR": 7, "OFFSET_MINUTE": 8}
    parameters = "".join(parameter(name, bits=bits) for name, bits in widths.items()) + parameter(
        "NODE_ID", "STRING", 64
    )
    members = "".join(f'<param type="{name}"/>' for name in [*widths, "NODE_ID"])
    xml = definition(
        "", parameters, records=f"<record><name>H</name><type>4</type><elements>{members}</elements></record>"
    )
    data = record(4, struct.pack(">BBH5B3B8s", 2, 10, 2026, 3, 14, 23, 0, 0, 2, 0x80 | 5, 0, b"mme-7"))
    tables = decode(xml, data, event(at=(18, 0, 1, 0)), event_time="local")
    assert [(row["node"], row["utc_offset"], row["cause"]) for row in tables["ebm_stream_header"]] == [
        ("mme-7", -300, "reconfiguration")
    ]
    assert tables["ebm_thing"][0]["time"] == "2026-03-14T23:00:01.000Z"


def test_a_log_file_has_a_local_header_and_utc_events(decode):
    data = (
        file_header((2013, 8, 16, 1, 31, 0)),
        event(at=(23, 31, 5, 0)),
        record(2, bytes([1, 40, 0, 1])),
        record(3, b"\2"),
    )
    tables = decode(definition(), *data, origin="in/A20130816.0131+0200-20130816.0146+0200_EPG7_1_ebmc.20")
    assert [
        (row["time"], row["node"]) for name in ("file_header", "thing", "file_error") for row in tables[f"ebm_{name}"]
    ] == [
        ("2013-08-15T23:31:00.000Z", "EPG7"),
        ("2013-08-15T23:31:05.000Z", "EPG7"),
        ("2013-08-15T23:40:00.000Z", "EPG7"),
    ]
    assert (tables["ebm_file_footer"][0]["cause"], tables["rejects"]) == (2, [])
    tables = decode(definition(), *data[:2], utc_offset="+02:00")
    assert (tables["ebm_thing"][0]["time"], tables["rejects"][0]["reason"]) == (
        "2013-08-15T23:31:05.000Z",
        "the log file has no footer",
    )


START = datetime(2026, 3, 14, 23, 59, 55, tzinfo=UTC)


def at(moment):
    return event(at=(moment.hour, moment.minute, moment.second, 0))


def times(tables):
    return [datetime.fromisoformat(row["time"]) for row in tables["ebm_thing"]]


@pytest.mark.parametrize(
    "minutes",
    [
        [-7, 1, -1, 2, 0],
        range(0, 30 * 1440, 11 * 60),
        [step + jitter for step in range(0, 3 * 1440, 7) for jitter in (0, -9)],
        [0, 1, 11 * 60 + 59, 2, 3, -11 * 60, 4, 5],
        [0, -480, -480, 540, 540, 0, 0, 1],
    ],
    ids=["midnight", "sparse weeks", "dense days", "wild", "wild pairs"],
)
def test_dates(decode, minutes):
    moments = [START + timedelta(minutes=each) for each in minutes]
    data = header() + b"".join(map(at, moments))
    for cuts in ((), range(0, len(data), 29)):
        assert times(decode(definition(), data, cuts=cuts)) == moments


def test_a_leap_second_sorts_right(decode):
    tables = decode(
        definition(), header(), event(at=(23, 59, 59, 998)), event(at=(23, 59, 60, 500)), event(at=(0, 0, 0, 0))
    )
    assert [row["time"][8:] for row in tables["ebm_thing"]] == [
        "14T23:59:59.998Z",
        "14T23:59:59.999Z",
        "15T00:00:00.000Z",
    ]


@pytest.mark.parametrize("hours", [13, 24, 24 * 9 + 5])
def test_the_date_after_a_silence(decode, tmp_path, hours):
    decode(definition())
    format, origin = (
        load_format("ebm", definitions=tmp_path / "d.xml"),
        Origin("peer", True, ManualClock(START.timestamp())),
    )
    framer, later = format.framer(origin), START + timedelta(hours=hours)
    framer.feed(header() + at(START))
    for _ in range(6 * hours):
        origin.clock.advance(600)
        framer.feed(record(5, bytes(8)) * (hours == 24))
    format.framer = lambda _: framer
    assert times(decode_bytes(format, at(later) * 3)) == [later] * 3


CAUSES = parameter("CAUSE_PROT_TYPE", "ENUM", 2, enumeration(GTPV2_CAUSE=1, RADIUS_CAUSE=2)) + parameter(
    "CAUSE_CODE", bits=8
)
GTP = parameter("GTPV2_CAUSE_CODE", "ENUM", 8, enumeration(NO_RESOURCES=73))


@pytest.mark.parametrize(
    ("own_types", "second"),
    [
        (GTP, None),
        ("", f"<eventspecification><parametertypes>{GTP}</parametertypes></eventspecification>"),
        (
            "",
            '<causecodespecification><causecodes><protocol name="GTPV2">'
            '<cc value="73"><name>NO_RESOURCES</name></cc></protocol></causecodes></causecodespecification>',
        ),
    ],
)
def test_the_three_shapes_of_cause_codes(decode, tmp_path, own_types, second):
    if second:
        (tmp_path / "ebm_cause_codes.xml").write_text(second)
    xml = definition('<param type="CAUSE_PROT_TYPE"/><param type="CAUSE_CODE" usevalid="true"/>', CAUSES + own_types)
    data = header() + event("01 0 01001001") + event("10 0 01001001") + event("01 1 01001001")
    for tables in (decode(xml, data), decode_bytes("ebm", data, definitions=tmp_path)):
        assert [row["cause_code_name"] for row in tables["ebm_thing"]] == ["NO_RESOURCES", "73", None]


def test_the_choice_of_definition(tmp_path, caplog):
    for version in [(2, 5), (2, 10), (3, 1)]:
        (tmp_path / f"{version}.xml").write_text(definition(version=version, name=f"V{version}"))
    data = b"".join(header(version) + event() for version in [(2, 10), (2, 7), (2, 4), (3, 9)])
    tables = decode_bytes("ebm", data, definitions=tmp_path)
    assert [len(tables[f"ebm_v_{name}"]) for name in ("2_10", "2_5", "3_1")] == [1, 1, 1]
    assert "the definition for FFV 2 FIV 4 is wanted" in tables["rejects"][0]["reason"]
    assert "the node sends FFV 2 FIV 7, and is read with (2, 5).xml" in caplog.text
    assert len(decode_bytes("ebm", data, definitions=tmp_path / "(3, 1).xml")["ebm_v_3_1"]) == 4
    (tmp_path / "other.xml").write_text(definition(version=(3, 1)))
    with pytest.raises(RopewalkError, match="differ, yet both are FFV 3 FIV 1"):
        load_format("ebm", definitions=tmp_path)


def test_bad_records_are_one_reject_each_and_longer_ones_keep_their_rest(decode, caplog):
    xml = definition('<param type="S">S</param>', parameter("S", "STRING", None, length(8)))
    good, short = event("0" * 11), event("11111111 000" + bits_of(b"ab"))
    tables = decode(xml, header(), good, short, event(id=9), record(9, b"?"), event("0" * 11 + bits_of(b"more!")), good)
    assert [row["unread"] for row in tables["ebm_thing"]] == [None, b"more!\0\0".hex(), None]
    assert sorted(row["reason"] for row in tables["rejects"]) == [
        "event 9 is not in d.xml (FFV 2 FIV 10); the node sends FFV 2 FIV 10",
        "record type 9 is not known",
        "the record is too short for THING of d.xml (FFV 2 FIV 10); the node sends FFV 2 FIV 10",
    ]
    assert "records are longer than THING" in caplog.text


BOMB = "".join(structure(f"S{n}", f'<struct type="S{n + 1}"/>' * 9) for n in range(12)) + structure("S12", "")


@pytest.mark.parametrize(
    ("xml", "message"),
    [
        (
            '<!DOCTYPE e [<!ENTITY a "b">]><eventspecification>&a;</eventspecification>',
            "<!ENTITY a>: entities are not allowed",
        ),
        (definition('<param type="NOPE"/>'), '<event> THING: <param type="NOPE"> refers to no <parametertype>'),
        (
            definition('<struct type="A"/>', "", structure("A", '<struct type="B"/>')),
            '<struct type="B"> in <structuretype> A refers to no',
        ),
        (
            definition(
                '<struct type="A"/>', "", structure("A", '<struct type="B"/>') + structure("B", '<struct type="A"/>')
            ),
            "A contains itself, by way of A > B > A",
        ),
        (definition('<struct type="S0"/>', "", BOMB), "more than 1900 members"),
        (definition('<param type="P"/>', parameter("P", bits="many")), "<parametertype> P: <numberofbits> is 'many'"),
        (definition()[:-30], "not well-formed XML"),
        ("<eventspecification><internalevents/></eventspecification>", "this is a GPEH definition"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_xml_is_refused_by_file_and_element(decode, xml, message):
    with pytest.raises(RopewalkError, match=r"d\.xml: ") as raised:
        decode(xml)
    assert message in str(raised.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_xml_as_people_save_it(tmp_path, encoding):
    xml = definition(name="Café").replace("<eventspecification>", '<eventspecification xmlns="urn:x"><!-- é --><odd/>')
    (tmp_path / "d.xml").write_bytes(xml.replace("\n", "\r\n").encode(encoding))
    (table,) = set(decode_bytes("ebm", header() + event(), definitions=tmp_path)) - {"ebm_stream_header"}
    assert table.startswith("ebm_caf_")


def test_a_definition_of_real_size(decode):
    parameters = "".join(
        parameter(f"P{n}", bits=7, more=f"<description>{'words ' * 200}</description>") for n in range(400)
    )
    xml = definition("".join(f'<param type="P{n}" optional="true"/>' for n in range(400)), parameters)
    one = xml[xml.index("<event>") : xml.index("</events>")]
    xml = xml.replace("</events>", "".join(one.replace("<id>3", f"<id>{id}") for id in range(4, 40)) + "</events>")
    tables = decode(xml, header(), event("0 0000101" * 400, id=39))
    assert len(xml) > 1_000_000
    assert [tables["ebm_thing_37"][0][f"p{n}"] for n in (0, 399)] == [5, 5]


def test_describe():
    done = ropewalk("describe", "ebm", "-o", f"definitions={MADE_UP}", "--json")
    columns = {each["name"]: each for each in json.loads(done.stdout)["ebm_usage_reported"]["columns"]}
    assert columns["usage[].uplink"] == {
        "name": "usage[].uplink",
        "type": "uint64",
        "unit": "bytes",
        "identity": "",
        "description": "Traffic since the last report",
    }
    assert (columns["subscriber_msisdn"]["identity"], columns["header_duration"]["unit"]) == ("msisdn", "ms")
