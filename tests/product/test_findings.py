"""Inputs that crashed or hung a parser. `make fuzz` looks for more."""

import pytest

from ropewalk.api import Chunk, Piece
from ropewalk.config.document import read_document
from ropewalk.ground.errors import RopewalkError
from ropewalk.ground.textfile import read_xml
from ropewalk.testing import decode_bytes
from ropewalk_ipdr.discovery import capable_exporter
from ropewalk_kafka.parts import Partition, messages_of


@pytest.fixture
def file_of(tmp_path):
    def write(data):
        (tmp_path / "input").write_bytes(data)
        return tmp_path / "input"

    return write


@pytest.mark.parametrize(
    "data",
    [
        b'a: "\\UFFFFFFFF"',
        b'a: "\\U00110000"',
        b"%YAML 1." + b"1" * 5000 + b"\n---\n",
        b"a: b\xc2\x85\xc2\x85c: [",
        b"a: b\xe2\x80\xa8]",
    ],
    ids=["escape beyond int", "escape beyond Unicode", "long version", "next line", "line separator"],
)
def test_yaml_faults_have_a_line(file_of, data):
    with pytest.raises(RopewalkError, match=r"input:\d+: not valid YAML"):
        read_document(file_of(data))


def test_yaml_with_a_long_run_of_spaces(file_of):
    assert read_document(file_of(b"a:" + b" " * 1_000_000 + b"b")).values["a"] == "b"


@pytest.mark.parametrize("encoding", [b"undefined", b"punycode", b"idna", b"unicode_escape"])
def test_xml_that_declares_a_codec_which_is_no_character_set(file_of, encoding):
    with pytest.raises(RopewalkError, match="save it as UTF-8"):
        read_xml(file_of(b'<?xml version="1.0" encoding="' + encoding + b'"?><a>\\ud800\xff</a>'))


def first_part(id, size):
    return b"\x85\xa8ropewalk\x01\xa2id\xa5%05d\xa4size\xce%s\xa2at\x00\xa4data\xc4\x01x" % (id, size.to_bytes(4))


def test_a_kafka_chunk_that_would_grow_without_end():
    (piece,) = Partition().take(0, first_part(0, 2**32 - 1))
    assert piece.reject == "the chunk is larger than the limit of 256 MiB"


def test_many_kafka_chunks_that_never_finish():
    partition = Partition()
    dropped = [piece.offset for offset in range(66_000) for piece in partition.take(offset, first_part(offset, 9))]
    assert dropped == list(range(66_000 - 1 - (64 << 20) // 1025))


def test_a_kafka_chunk_whose_reject_is_no_text():
    (message,) = messages_of(Chunk("0" * 32, 1, "in", "ebm", "peer", 0, Piece(b"a", reject={})), 4096)
    (piece,) = Partition().take(0, message)
    assert piece.reject.startswith("the message is no chunk")


def test_a_capability_file_with_an_endless_port(file_of):
    xml = b"""<a><supportedProtocolItem protocolMapping="Streaming" version="2.2"><transportType>TCP</transportType>
    <exporterAddress>192.0.2.1</exporterAddress><portNumber>%s</portNumber></supportedProtocolItem></a>"""
    with pytest.raises(RopewalkError, match="needs an <exporterAddress> and a <portNumber>"):
        capable_exporter(file_of(xml % (b"9" * 5000)))


def test_an_ebm_enumeration_that_is_named_like_a_part_of_the_time(file_of):
    xml = b"""<eventspecification><parametertypes>
    <parametertype name="N" type="UINT" numberofbits="8"/>
    <parametertype name="BUSY_HOUR" type="ENUM" numberofbits="8"><enum internal="YES" value="1"/></parametertype>
    </parametertypes><events><event name="E" id="0"><elements>
    <param type="N">EVENT_ID</param><param>BUSY_HOUR</param>
    <param type="N">HOUR</param><param type="N">MINUTE</param><param type="N">SECOND</param>
    </elements></event></events></eventspecification>"""
    header, event = bytes.fromhex("000c 00 0101 07ea030f0a0000"), bytes.fromhex("0008 01 00 01 0a0b0c")
    tables = decode_bytes("ebm", header + event + b"\0\4\3\0", definitions=file_of(xml))
    assert [row["reason"] for row in tables["rejects"]] == []
    assert [(row["busy_hour"], row["time"][:19]) for row in tables["ebm_e"]] == [("YES", "2026-03-15T10:11:12")]
