"""Inputs that crashed or hung a parser. `make fuzz` looks for more."""

import pytest

from ropewalk.config.document import read_document
from ropewalk.errors import RopewalkError
from ropewalk.textfile import read_xml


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
