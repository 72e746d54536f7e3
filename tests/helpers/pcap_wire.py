"""Captures, byte by byte."""

import struct

PEER, COLLECTOR = bytes([192, 0, 2, 1]), bytes([192, 0, 2, 2])


def packets(data, ports, *, back=False, first=2**32 - 700, size=500):
    """A SYN and the data, whose sequence numbers wrap."""

    def packet(at, flags, payload):
        tcp = struct.pack(">HHIIBBHI", *ports[:: -1 if back else 1], (first + at) % 2**32, 0, 0x50, flags, 65535, 0)
        ends = COLLECTOR + PEER if back else PEER + COLLECTOR
        ip = struct.pack(">BBHIBBH", 0x45, 0, 40 + len(payload), 0, 64, 6, 0) + ends
        return (bytes(12) + b"\x81\x00\x00\x07\x08\x00" + ip + tcp + payload).ljust(64, b"\0")

    return [packet(-1, 2, b""), *(packet(at, 0x10, data[at : at + size]) for at in range(0, len(data), size))]


def pcap(frames):
    records = (struct.pack("<4I", 1773531900, at, len(each), len(each)) + each for at, each in enumerate(frames))
    return struct.pack("<IHHQII", 0xA1B2C3D4, 2, 4, 0, 65535, 1) + b"".join(records)
