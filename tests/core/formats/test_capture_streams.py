"""Captures as they are taken: through tunnels, in pieces and long ago. tshark judges the frames that are built here."""

import random
import struct
import subprocess
from contextlib import closing

import pytest

from helpers.commands import ropewalk, rows_of
from helpers.ipdr_wire import Wire
from ropewalk.formats.captures.streams import Capture
from ropewalk.ground.errors import Corrupt

T0 = 1741953600
DATA = random.Random(1).randbytes(3000)


def ipv4(protocol, payload, fragment=0, id=0, ends="c0000207 c0000201"):
    return (
        struct.pack(">BxHHHBBxx", 0x45, 20 + len(payload), id, fragment, 64, protocol) + bytes.fromhex(ends) + payload
    )


def ipv6(protocol, payload):
    ends = b"".join(bytes.fromhex("20010db8") + bytes(11) + bytes([last]) for last in (7, 1))
    return struct.pack(">IHBB", 6 << 28, len(payload), protocol, 64) + ends + payload


def ethernet(payload, kind=0x0800):
    return bytes.fromhex("00005e005301 00005e005302") + kind.to_bytes(2, "big") + payload


def outer(protocol, header, payload):
    return ethernet(ipv4(protocol, bytes.fromhex(header) + payload, ends="c6336401 c6336402"))


def udp(port, header, payload):
    return outer(17, f"c350 {port:04x} {8 + len(bytes.fromhex(header) + payload):04x} 0000" + header, payload)


def tcp(at, data=b"", flags=0x18, first=2**32 - 1000):
    return struct.pack(">HHIIBBHI", 40000, 7100, (first + at) % 2**32, 1, 0x50, flags, 65535, 0) + data


def sent(data=DATA, size=500, **more):
    """A SYN and the data, as IP packets."""
    segments = [tcp(at, data[at : at + size], **more) for at in range(0, len(data), size)]
    return [ipv4(6, each) for each in (tcp(-1, flags=2, **more), *segments)]


def pcap(frames, link=101, start=T0):
    """A frame each second."""
    records = (struct.pack("<4I", at, 0, len(each), len(each)) + each for at, each in enumerate(frames, start))
    return struct.pack("<IHHQII", 0xA1B2C3D4, 2, 4, 0, 65535, link) + b"".join(records)


def read(*files):
    """Each stream's bytes, with the reason if it ends early; and what was passed over."""
    with closing(Capture()) as capture:
        for number, data in enumerate(files):
            capture.read(str(number), data[:4], iter([data]))
        found = []
        for stream in capture.streams():
            found.append(b"")
            try:
                for block in stream.blocks():
                    found[-1] += block
            except Corrupt as fault:
                found.append(str(fault))
        assert not capture.faults
        return found, dict(capture.passed_over)


WRAPS = {
    "erspan 1": lambda ip: outer(47, "0000 88be", ethernet(ip)),
    "erspan 2": lambda ip: outer(47, "1000 88be 00000001 1000 0001 00000000", ethernet(ip) + b"FCS!"),
    "erspan 3": lambda ip: outer(47, "1000 22eb 00000001 2000 0001 00000000 0000 0000", ethernet(ip)),
    "erspan 3, platform": lambda ip: outer(
        47, "0000 22eb 2000 0001 00000000 0000 0001 0c000000 00000000", ethernet(ip)
    ),
    "gre, all fields": lambda ip: outer(47, "b000 0800 00000000 0000002a 00000001", ip),
    "nvgre": lambda ip: outer(47, "2000 6558 00002a00", ethernet(ip)),
    "vxlan": lambda ip: udp(4789, "08000000 00002a00", ethernet(ip)),
    "vxlan-gpe": lambda ip: udp(4790, "0c000001 00002a00", ip),
    "geneve": lambda ip: udp(6081, "0200 6558 00002a00 01020301 00000000", ethernet(ip)),
    "gtp-u": lambda ip: udp(2152, f"34ff {len(ip) + 8:04x} 00000001 0000 00 85 01 0009 00", ip),
    "tzsp": lambda ip: udp(37008, "01 00 0001 00 0a01ff 01", ethernet(ip)),
    "etherip": lambda ip: outer(97, "3000", ethernet(ip)),
    "ip in ipv6": lambda ip: ethernet(ipv6(60, bytes.fromhex("0400 0104 00000000") + ip), 0x86DD),
    "three vlans": lambda ip: ethernet(bytes.fromhex("0001 88a8 0002 8100 0003 0800") + ip, 0x9100),
    "pseudowire": lambda ip: ethernet(bytes.fromhex("00064040 000c8140 00000000") + ethernet(ip), 0x8847),
    "pppoe": lambda ip: ethernet(bytes.fromhex(f"1100 0001 {len(ip) + 2:04x} 0021") + ip, 0x8864),
    "802.1ah": lambda ip: ethernet(bytes.fromhex("0000002a") + ethernet(ip), 0x88E7),
    "vn-tag": lambda ip: ethernet(bytes.fromhex("00010002 0800") + ip, 0x8926),
    "vxlan in erspan": lambda ip: outer(47, "0000 88be", udp(4789, "08000000 00002a00", ethernet(ip))),
}


@pytest.mark.parametrize("name", WRAPS)
def test_a_stream_is_found_in_a_tunnel(name):
    assert read(pcap(map(WRAPS[name], sent()), 1)) == ([DATA], {})


def test_tshark_finds_the_same_segment_in_each_tunnel(tool):
    frames = [wrap(ipv4(6, tcp(100 * at, b"payload"))) for at, wrap in enumerate(WRAPS.values())]
    command = [tool("tshark"), "-r", "-", "-T", "fields", "-e", "tcp.dstport", "-e", "tcp.payload"]
    lines = subprocess.run(command, input=pcap(frames, 1), capture_output=True).stdout.decode().splitlines()
    assert dict(zip(WRAPS, lines, strict=True)) == dict.fromkeys(WRAPS, "7100\t" + b"payload".hex())


def test_interfaces_with_their_own_link_types_and_clocks(tool, tmp_path):
    links = {
        1: lambda ip: udp(10000, "08000000 00002a00", ethernet(ip)),
        113: lambda ip: bytes.fromhex("0000 0001 0006 0200000000010000 8100 0007 0800") + ip,
        276: lambda ip: bytes.fromhex("0800 0000 00000002 0001 00 06 0200000000010000") + ip,
        0: lambda ip: b"\2\0\0\0" + ip,
    }
    for at, (link, wrap) in enumerate(links.items()):
        (tmp_path / f"{at}.pcap").write_bytes(pcap(map(wrap, sent()[2 * at : 2 * at + 2]), link, T0 + 2 * at))
    (tmp_path / "wifi.pcap").write_bytes(pcap([bytes(40)] * 3, 105))
    subprocess.run([tool("editcap"), "-F", "nsecpcap", tmp_path / "1.pcap", tmp_path / "nano.pcap"], check=True)
    (tmp_path / "1.pcap").unlink()
    merged = subprocess.run([tool("mergecap"), "-w", "-", *tmp_path.glob("*.pcap")], capture_output=True).stdout
    assert read(merged) == ([DATA], {"packets of link type 105, which is not Ethernet, Linux, loopback or IP": 3})
    with closing(Capture()) as capture:
        capture.read("merged", merged[:4], iter([merged]))
        assert [time for time, _ in capture.streams()[0].timed_blocks()] == list(range(T0 + 1, T0 + 7))


@pytest.mark.parametrize("version", [4, 6])
def test_fragments_are_joined_also_when_mirrored_twice(version):
    def halves(id, ip):
        whole = bytes.fromhex("0000 88be") + ethernet(ip)
        if version == 4:
            return [ipv4(47, whole[32:], 4, id), ipv4(47, whole[:32], 0x2000, id)]
        return [ipv6(44, struct.pack(">BxHI", 47, at, id) + part) for at, part in ((32, whole[32:]), (1, whole[:32]))]

    frames = [half for id, ip in enumerate(sent()) for half in halves(id, ip) for _ in range(2)]
    assert read(pcap(frames)) == ([DATA], {})
    assert read(pcap(frames[:-2])) == ([DATA[:2500]], {"IP fragments whose other parts are missing": 1})


def test_packets_that_come_twice_or_late_are_read_once():
    syn, *data = sent()
    frames = [each for ip in (syn, *data) for each in (ethernet(ip), WRAPS["three vlans"](ip))]
    assert read(pcap(frames, 1)) == ([DATA], {"packets that came twice": 6})
    keep_alive = ipv4(6, tcp(-1, b"\0"))
    assert read(pcap([keep_alive, data[1], data[0], *data[2:]])) == ([DATA], {})
    assert read(pcap([syn, *data, *sent(DATA[::-1])[1:2]]))[1] == {"packets that came again with other bytes": 1}


def test_a_lost_end_is_named():
    *frames, last = sent()
    assert read(pcap([*frames, last[:140]])) == (
        [DATA[:2600], "the capture lacks 400 bytes at offset 2600"],
        {"packets cut short by the capture": 1},
    )
    fin = ipv4(6, tcp(3000, flags=0x11))
    assert read(pcap([*frames, fin])) == ([DATA[:2500], "the capture lacks 500 bytes at offset 2500"], {})


@pytest.mark.parametrize("seed", range(5))
def test_the_files_of_a_ring_in_any_order(seed):
    frames = sent() + sent(DATA[::-1], first=5000)
    files = [pcap(frames[at : at + 3], start=T0 + at) for at in range(0, len(frames), 3)]
    random.Random(seed).shuffle(files)
    assert read(*files) == ([DATA, DATA[::-1]], {})


def test_reading_starts_again_after_a_missing_file():
    frames = sent()
    found, passed_over = read(pcap(frames[5:], start=T0 + 5), pcap(frames[:3]))
    assert found == [DATA[:1000], "the capture lacks 1000 bytes at offset 1000", DATA[2000:]]
    assert passed_over == {"holes in streams between two files": 1}


def test_decode_gives_rows_their_packets_times_and_tells_what_it_passed_over(tmp_path):
    wire = Wire()
    sends, at, frames = [wire.connect() + wire.templates() + wire.start(0), *(wire.many([n]) for n in range(4))], 0, []
    for data in sends:
        frames.append(ipv4(6, tcp(at, data)))
        at += len(data)
    (tmp_path / "b.pcap").write_bytes(pcap(frames[:3]))
    (tmp_path / "a.pcap").write_bytes(pcap([*frames[3:], ipv4(1, bytes(8))], start=T0 + 3))
    done = ropewalk("decode", "ipdr", tmp_path / "a.pcap", tmp_path / "b.pcap")
    rows = [row for row in rows_of(done) if "octets" in row]
    assert [row["time"][:19] for row in rows] == [f"2025-03-14T12:00:0{second}" for second in range(1, 5)]
    assert (done.returncode, "packets that are not TCP: 1" in done.stderr) == (0, True)
    assert [row for row in rows_of(ropewalk("decode", "ipdr", tmp_path / "b.pcap")) if "octets" in row] == rows[:2]
