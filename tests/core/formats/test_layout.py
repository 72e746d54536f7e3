import ipaddress
import struct

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ropewalk.api import Blob, Group, Int, Layout, Pad, Records, Repeat, arrays, kinds, to_bytes, to_text
from ropewalk.formats.layout.text import text_column


def read(layout, *records):
    reading = layout.read(Records.loose(b"".join(records), [len(each) for each in records]))
    return {name: array.to_pylist() for name, array in reading.columns.items()}, reading


def bits(text):
    text = text.replace(" ", "")
    return int(text + "0" * (-len(text) % 8), 2).to_bytes(-(-len(text) // 8))


@pytest.mark.parametrize("count", [1, 200])
def test_fixed_records_agree_with_struct(count):
    layout = Layout(Int("a", 16, little=True), Pad(bits=8), Int("b", 32, signed=True), Int("c", 64), Int("d", 24))
    records = [struct.pack("<Hx", n) + struct.pack(">iQ", -n, 2**64 - 1 - n) + n.to_bytes(3) for n in range(count)]
    columns, _ = read(layout, *records)
    numbers = list(range(count))
    assert columns == {"a": numbers, "b": [-n for n in numbers], "c": [2**64 - 1 - n for n in numbers], "d": numbers}
    assert layout.size == 18
    assert layout.write(count, columns)[0].tobytes() == b"".join(records)


def test_bit_packed_fields_flags_strings_and_lists():
    layout = Layout(
        Int("a", 3),
        Int("b", 4, optional=True),
        Int("c", 5, valid=True, signed=True),
        Blob("s", kinds.Text(), prefix=3, align_content=8),
        Repeat("r", Group("", [Int("x", 2), Int("y", 3, optional=True)]), count_bits=4),
    )
    first = bits("101 0 1001 0 11110 010 0000000 01101000 01101001 0010 11 0 101 01 1")
    second = bits("000 1 1 00000 000 000 0000")
    columns, reading = read(layout, first, second)
    lists = [[{"x": 3, "y": 5}, {"x": 1, "y": None}], []]
    assert columns == {"a": [5, 0], "b": [9, None], "c": [-2, None], "s": ["hi", ""], "r": lists}
    assert reading.unread.tolist() == [3, 4]
    assert layout.write(2, columns)[0].tobytes() == first + second


def test_a_record_that_overruns_is_set_aside_and_the_rest_live():
    layout = Layout(Blob("s", prefix=32), Repeat("r", Int("n", 8), count_bits=32, objects=False))
    good = b"\0\0\0\2ab\0\0\0\1\7"
    columns, reading = read(layout, good, b"\xff\xff\xff\xffab", b"\0\0\0\0\xff\xff\xff\xff", b"\0", good)
    assert columns == {"s": [b"ab", b"ab"], "r": [[7], [7]]}
    assert reading.overrun.position.tolist() == [1, 2, 3]


def test_bytes_off_the_byte_boundary_sized_by_the_field_before():
    layout = Layout(Int("n", 3, is_size=True), Blob("data", sized=True), Blob("two", bits=16))
    columns, _ = read(layout, bits("010 11110000 00001111 10101010 01010101"), bits("000 00000001 00000010"))
    assert columns == {"n": [2, 0], "data": [b"\xf0\x0f", b""], "two": [b"\xaa\x55", b"\1\2"]}


def test_names_and_not_known():
    layout = Layout(Int("a", 8, kinds.Names({1: "one"}), null=255), Int("b", 16, kinds.Names({300: "big"})))
    columns, _ = read(layout, b"\1\1\x2c", b"\2\0\7", b"\xff\0\7")
    assert columns == {"a": ["one", "2", None], "b": ["big", "7", "7"]}


@given(st.lists(st.lists(st.sampled_from([0, 0, 0, 1, 0xAB, 0xDB8, 0xFFFE]), min_size=8, max_size=8), min_size=1))
def test_ipv6_text_is_the_usual_one(addresses):
    packed = [struct.pack(">8H", *groups) for groups in addresses]
    columns, _ = read(Layout(Blob("a", kinds.IpAddress(), bits=128)), *packed)
    assert columns["a"] == [str(ipaddress.IPv6Address(each)) for each in packed]


@given(st.lists(st.binary(min_size=4, max_size=4), min_size=1))
def test_ipv4_text(packed):
    columns, _ = read(Layout(Int("a", 32, kinds.Ipv4())), *packed)
    assert columns["a"] == [str(ipaddress.IPv4Address(each)) for each in packed]


@given(
    st.lists(
        st.lists(st.sampled_from([b"\\", b"x", b"ff", b"5c", b"\xff", b"\xc3", b"\xa9", b"a", b"\0"])).map(b"".join)
    )
)
def test_text_loses_no_byte(values):
    texts = text_column(pa.array(values, pa.binary())).to_pylist()
    assert texts == [to_text(value) for value in values]
    assert [to_bytes(text) for text in texts] == values


def test_text_is_plain_where_it_can_be():
    assert to_text("größe C:\\x".encode()) == "größe C:\\x"
    assert to_text(b"gr\xf6\xdfe") == "gr\\xf6\\xdfe"


@given(st.lists(st.integers(0, 2**64 - 1), min_size=1))
def test_ids_in_hex(numbers):
    ids = arrays.numbered(["a-", "b-"], np.arange(len(numbers)) % 2, np.array(numbers, np.uint64), 16)
    assert ids.to_pylist() == [f"{'ab'[at % 2]}-{number:016x}" for at, number in enumerate(numbers)]
