import bz2
import gzip
import io
import lzma
import random
import zipfile
from functools import partial

import pyarrow as pa
import pytest

from helpers.packing import tarred, zipped
from helpers.pcap_wire import packets, pcap
from ropewalk.cli.decode import chunks_of_all
from ropewalk.formats.framing import Memory
from ropewalk.formats.offline import chunks_in
from ropewalk.formats.unpacking import Expansion, content_of
from ropewalk.testing.formats import load_format

COMPRESSIONS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": partial(lzma.compress, preset=0),
    "zstd": partial(pa.compress, codec="zstd", asbytes=True),
}
A, B = (b"".join(b"\0\x20\x09" + random.Random(n).randbytes(29) for n in range(at, at + 99)) for at in (0, 99))


def read(data, format="ebm"):
    """The records' bytes by origin, and the reasons for rejects."""
    expansion, found, reasons = Expansion(), {}, []
    blocks = content_of(io.BytesIO(data).read, expansion)
    for chunks in chunks_in(load_format(format), "f", blocks, Memory(), None, expansion):
        for chunk in chunks:
            if chunk.piece.is_data:
                found[chunk.origin] = found.get(chunk.origin, b"") + chunk.piece.data
            reasons += filter(None, [chunk.piece.reject])
    return found, reasons


@pytest.mark.parametrize("name", COMPRESSIONS)
def test_streams_joined_nested_and_cut(name):
    pack = COMPRESSIONS[name]
    assert read(pack(A) + pack(B)) == ({"f": A + B}, [])
    nested = pack(tarred({"./a": pack(A), "../z": zipped({"b": B}, zipfile.ZIP_BZIP2)}))
    assert read(nested) == ({"f/a": A, "f/z/b": B}, [])
    first = (A * 6)[: 16 << 10]
    assert read(pack(first) + pack(B)[:12]) == ({"f": first}, [f"the {name} stream is cut short"])


def test_damaged_archives_name_their_fault():
    tar = tarred({"a": A, "b": B})
    assert read(tar[:4096]) == ({"f/a": A}, ["the tar archive is cut short"])
    assert "no valid header" in read(tar[:4096] + b"?" + tar[4097:])[1][0]
    assert "list of files is missing" in read(zipped({"a": A})[:-30])[1][0]
    found, reasons = read(zipped({"a": A, "b": B}, zipfile.ZIP_STORED).replace(A[:9], bytes(9)))
    assert (found, "Bad CRC" in reasons[0]) == ({"f/b": B}, True)


@pytest.mark.parametrize("name", ["gzip", "xz", "zstd"])
def test_a_stream_beyond_the_ratio_gives_nothing(name):
    found, reasons = read(COMPRESSIONS[name](b"\0\4\x09\0" * (66 << 18)))
    assert (found, reasons) == ({}, [f"the {name} stream expands more than 200 times, which is the limit"])


@pytest.mark.parametrize(("format", "record"), [("ebm", b"\0\4\x09\0"), ("ipdr", b"\2\x40\0\0\0\0\0\x08")])
@pytest.mark.parametrize("pack", [gzip.compress, lambda data: zipped({"a": data, "b": data})])
def test_a_flood_of_tiny_records_is_refused(format, record, pack):
    found, reasons = read(pack(record * 1_000_000), format)
    assert sum(map(len, found.values())) < 120_000 * len(record)
    assert ["tiny records" in each for each in reasons] == [True]


def test_many_records_of_a_usual_size_pass():
    assert read(gzip.compress(A * 2000)) == ({"f": A * 2000}, [])


def test_captures_in_archives_and_beside_them_are_read_as_one(tmp_path):
    frames = packets(A + B, (40000, 7100))
    files = {
        "ring.tgz": gzip.compress(tarred({"1.pcap": pcap(frames[:4]), "2.pcap.xz": lzma.compress(pcap(frames[4:7]))})),
        "ring.zip": zipped({"3.pcap": pcap(frames[7:10])}),
        "4.pcap": pcap(frames[10:]),
    }
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    batches = chunks_of_all(load_format("ebm"), [str(tmp_path / name) for name in files], lambda _: None, [7100])
    pieces = [chunk.piece for batch in batches for chunk in batch]
    assert (b"".join(each.data for each in pieces if each.is_data), any(each.reject for each in pieces)) == (
        A + B,
        False,
    )
