"""Reading IPDR/XML documents."""

import pytest

from helpers.commands import ropewalk, without
from ropewalk.api import Origin
from ropewalk.testing import decode_bytes

SAMIS = "ipdr_docsis_samis_type_1"
HEAD = """<IPDRDoc xmlns="urn:ipdr" xsi:schemaLocation="urn:ipdr calls.xsd" docId="d1" IPDRRecorderInfo="rec"
 creationTime="2026-03-14T23:45:00+01:00">"""
END = '<IPDRDoc.End count="2" endTime="2026-03-14T22:46:00Z"/></IPDRDoc>\n'
CALLS = """<IPDR xsi:type="v:Call"><v:IPDRCreationTime>2016-12-31T23:59:60.5Z</v:IPDRCreationTime>
  <who>grö&amp;<![CDATA[</IPDR>]]></who><at><x>007</x></at><tag>a</tag><tag>b</tag></IPDR >
<!-- <IPDR> --><IPDR xsi:type="v:Call"><who xsi:nil="true"/><tag>c</tag><extra/></IPDR>"""


def document(records):
    return (HEAD + records + END).encode()


def samis(**fields):
    inner = "".join(f"<d:{name}>{value}</d:{name}>" for name, value in fields.items())
    return f'<IPDR xsi:type="DOCSIS-SAMIS-TYPE-1">{inner}</IPDR>'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "iso-8859-1", "windows-1252"])
def test_a_document_wherever_it_is_cut(encoding):
    data = f'<?xml version="1.0" encoding="{encoding}"?>\n{HEAD}{CALLS}{END}<!-- end -->\n'.encode(encoding)
    for cuts in ((), range(len(data))):
        tables = decode_bytes("ipdr", data, cuts)
        first, second = tables["ipdr_call"]
        assert (first["time"], first["who"]) == ("2016-12-31T23:59:59.999Z", "grö&</IPDR>")
        assert (first["at_x"], first["tag"], first["ipdr_document"]) == ("007", ["a", "b"], "d1")
        names = ("sequence", "ipdrcreation_time", "who", "at_x", "tag", "extra")
        assert [second[name] for name in names] == [1, None, None, None, ["c"], ""]
        assert second["time"] > "2020"
        (summary,) = tables["ipdr_xdr_document"]
        names = ("encoding", "start_time", "service_definitions", "stated_records", "records")
        assert [summary[name] for name in names] == ["xml", "2026-03-14T22:45:00.000Z", ["calls.xsd"], 2, 2]
        assert not tables["rejects"]


def test_documents_that_follow_each_other_and_a_record_with_no_type_or_fields():
    data = b'<?xml version="1.0"?>' + document("<IPDR/>")
    for cuts in ((), range(2 * len(data))):
        tables = decode_bytes("ipdr", 2 * data, cuts)
        assert (len(tables["ipdr_calls"]), len(tables["ipdr_xdr_document"]), tables["rejects"]) == (2, 2, [])


def test_samis_has_the_columns_and_values_of_its_stream(tmp_path):
    ropewalk("simulate", "ipdr", "--out", "a.bin", "--records", 50, cwd=tmp_path)
    ropewalk("decode", "ipdr", "a.bin", "--to", "ipdr-document", "--out", "a.xml", cwd=tmp_path)
    streamed, read = (decode_bytes("ipdr", (tmp_path / name).read_bytes())[SAMIS] for name in ("a.bin", "a.xml"))
    own = ("record_id", "exporter", "ipdr_session", "ipdr_document")
    assert len(read) == 50
    assert without(read, *own) == without(streamed, *own)


@pytest.mark.parametrize(
    ("record", "reason"),
    [
        (samis(ServiceOctetsPassed="1_0"), "<ServiceOctetsPassed> is not an unsigned 64-bit integer"),
        (samis(ServiceOctetsPassed=2**64), "<ServiceOctetsPassed> is not an unsigned 64-bit integer"),
        (samis(CmMacAddr="00-11"), "<CmMacAddr> is not a MAC address"),
        (samis(RecCreationTime="noon"), "<RecCreationTime> is not a time"),
        ("<IPDR>loose<a/></IPDR>", "<IPDR> has text where only elements are expected"),
        ("<IPDRRec><a/></IPDRRec>", "an element of <IPDRDoc> is not <IPDR>"),
    ],
)
def test_a_bad_record_is_one_reject_with_its_place_and_bytes(record, reason):
    good = samis(CmMacAddr="00-00-5E-00-53-AB", ServiceOctetsPassed=f" {2**64 - 1} ", CmIpv4Addr="")
    data = document(good + record + good)
    tables = decode_bytes("ipdr", data)
    found = [(row["cm_mac_addr"], row["service_octets_passed"], row["cm_ipv4_addr"]) for row in tables[SAMIS]]
    assert found == [("00:00:5e:00:53:ab", 2**64 - 1, None)] * 2
    (reject,) = tables["rejects"]
    assert (reject["reason"], bytes.fromhex(reject["raw"])) == (reason, record.encode())
    assert reject["offset"] == data.index(record.encode())


@pytest.mark.parametrize(
    ("rest", "reason"),
    [
        ("\n", "ends before </IPDRDoc>"),
        ("<IPDR><a>1", "ends inside a record"),
        ("<IPDR><a></b></IPDR>", "mismatched tag"),
        ("<IPDR><a>&secret;</a></IPDR>", "undefined entity"),
        ("<IPDR>" + "<a>" * 20, "nested more than 8 deep"),
        ("<IPDR><a>" + "x" * 50_000, "larger than max_frame"),
        ("<!--" + "x" * 50_000, "larger than max_frame"),
        ("<IPDR>" + "".join(f"<a{n}/>" for n in range(1501)), "more than 1500 fields"),
    ],
    ids=lambda value: value[:20],
)
def test_a_damaged_document_gives_the_records_before_the_damage(rest, reason):
    tables = decode_bytes("ipdr", (HEAD + CALLS + rest).encode(), origin=Origin("a.xml", max_frame=20_000))
    assert len(tables["ipdr_call"]) == tables["ipdr_xdr_document"][0]["records"] == 2
    assert reason in tables["rejects"][0]["reason"]


@pytest.mark.parametrize("actual", ["utf-8", "utf-16"])
@pytest.mark.parametrize("declared", ["utf-06", "shift_jis"])
def test_an_encoding_that_is_not_read_is_named(declared, actual):
    data = f'<?xml version="1.0" encoding="{declared}"?>{HEAD}{END}'.encode(actual)
    assert f"the encoding {declared}" in decode_bytes("ipdr", data)["rejects"][0]["reason"]


def test_ever_new_names_meet_a_limit():
    data = document("".join(f'<IPDR {"a" * 9000}{n}=""/>' for n in range(40)))
    assert "names in the document are beyond the limit" in decode_bytes("ipdr", data)["rejects"][0]["reason"]


def test_entities_are_refused_and_no_other_file_is_read(tmp_path):
    record = document("<IPDR><a>&e;</a></IPDR>")
    (tmp_path / "a.dtd").write_text('<!ENTITY e "text">')
    for doctype, reason in (
        ('[<!ENTITY e "text">]', "not allowed"),
        (f'SYSTEM "{tmp_path}/a.dtd"', "undefined entity"),
    ):
        tables = decode_bytes("ipdr", f"<!DOCTYPE IPDRDoc {doctype}>".encode() + record)
        assert reason in tables["rejects"][0]["reason"]
        assert not tables["ipdr_calls"]


def test_a_real_document_has_the_text_of_its_xdr_twin(samples):
    xml, xdr = (
        decode_bytes("ipdr", (samples / "ipdr-real/xdr" / name).read_bytes())["ipdr_ipdr_voip_type"]
        for name in ("voip3.XML", "voip3.XDR")
    )
    names = ("sequence", "subscriber_id", "unique_call_id", "call_duration")
    assert [[str(row[name]) for name in names] for row in xml] == [[str(row[name]) for name in names] for row in xdr]


def test_the_inbox_completes_a_document_that_was_cut(appliance, tmp_path):
    (folder := tmp_path / "in").mkdir()
    data = document("\n".join(samis(ServiceOctetsPassed=n) for n in range(200)))
    (folder / "cut.xml").write_bytes(data[:12_000])
    source = {"type": "inbox", "format": "ipdr", "path": str(folder), "settle": 0.1}
    box = appliance(["inbox", "ipdr"], {"documents": source}).start()
    box.wait_for(lambda status: status["sources"]["documents"]["counters"].get("files_failed"))
    (folder / ".whole").write_bytes(data)
    (folder / ".whole").rename(folder / "whole.xml")
    box.wait_for(lambda _: box.count("files") == 2)
    assert [row["status"] for row in box.rows("files")] == ["failed", "completed"]
    assert sorted((row["sequence"], row["service_octets_passed"]) for row in box.rows(SAMIS)) == [
        (n, n) for n in range(200)
    ]
