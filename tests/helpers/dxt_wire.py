"""DXT blocks, tickets and events written out from the specification, with nothing from the plugins."""

import socket
import struct

T0 = 1773531900
IMSI = struct.pack("<HHQ", 232, 1, 1324894342)
IMEI = struct.pack("<II", 35000000, 654321)
APN = b"internet\0" + b"\xff" * 7
VALUE_1 = [
    struct.pack("<I", 10),
    struct.pack("<I", 11),
    struct.pack("<Q", 2**64 - 1),
    struct.pack("<Q", 13),
    struct.pack("<Q", 14),
]


def each(form, *values):
    return [struct.pack(f"<{code}", value) for code, value in zip(form, values, strict=True)]


def space_1(direction=1, msin=1324894342):
    return each("HHQHHHHBBIIHHHHBB", 232, 1, msin, 232, 2, 3, 4, 5, 2, 35000000, 654321, 7, 8, 9, 6, direction, 0xFF)


def fields_1(time=T0, packets=10, signaling=1, **space):
    return [
        *each("i", time),
        *space_1(**space),
        *each("BBBBB", 11, 20, 0xFF, 128, signaling),
        *each("I", packets),
        *VALUE_1[1:],
    ]


def type_1(*arguments, **more):
    return b"".join(fields_1(*arguments, **more))


def fields_2(signaling=0, core_port=443, time=T0):
    protocol = [*each("HH", core_port, 50000), bytes([198, 51, 100, 7]), *each("BBBB", 12, 0xFF, 5, signaling)]
    return [*each("i", time), *space_1(), APN, *protocol, *VALUE_1]


def fields_3(lower=1000, upper=2000, samples=3):
    space = [*each("HHQIIHHB", 310, 26, 123456789, 35000000, 654321, 7, 8, 0), b"sixteen1.example"]
    return [*each("i", T0), *space, *each("BH", 13, 80), b"\xff" * 4, *each("QQI", lower, upper, samples)]


def type_4(protocol=65, host=b"example.com", path=b"/E#\xff", direction=0):
    values = struct.pack("<Hi5Q", 0x2345, T0, 1, 2, 3, 4, 5)
    space = IMSI + IMEI + struct.pack("<HHHHBB", 7, 6, 8, 9, direction, 1) + APN
    http = struct.pack("<BH4sBBH", protocol, 80, bytes([192, 0, 2, 10]), 2, 1, 404)
    return (
        values
        + space
        + http
        + b"".join(struct.pack("<H", len(text)) + text for text in (b"text/html", b"", host, path))
    )


def compressed(tickets, lsb=False):
    data, before = b"", [None] * len(tickets[0])
    for fields in tickets:
        bits = "".join(str(int(field != old)) for field, old in zip(fields, before, strict=True))
        octets = [bits[at : at + 8].ljust(8, "0") for at in range(0, len(bits), 8)]
        data += bytes(int(octet[::-1] if lsb else octet, 2) for octet in octets)
        data += b"".join(field for field, old in zip(fields, before, strict=True) if field != old)
        before = fields
    return data


def event(*fields, time=T0 * 10**6, group=255, type=1):
    body = b"".join(fields)
    return struct.pack("<HBBQ", 12 + len(body), group, type, time) + body


def request(version=1, mode=0, protocol=11, link=7):
    return struct.pack("<HBBH", version, mode, protocol, link) + bytes(10)


def dial(address, source="127.0.0.1"):
    return socket.create_connection(address, 20, (source, 0))


def ask(address, block, source="127.0.0.1"):
    with dial(address, source) as sock:
        sock.sendall(block)
        return sock.recv(16, socket.MSG_WAITALL)


def data_address(response):
    return socket.inet_ntoa(response[8:12]), int.from_bytes(response[6:8], "little")


def start_of(response):
    return int.from_bytes(response[12:], "little")


def closed(sock):
    try:
        return sock.recv(1) == b""
    except ConnectionResetError:
        return True


def deliver(response, data, source="127.0.0.1"):
    """Sends data, closes properly, and waits for the other side to close."""
    with dial(data_address(response), source) as sock:
        sock.sendall(data)
        sock.shutdown(socket.SHUT_WR)
        assert closed(sock)


def feed(address, data, **terms):
    """A handshake and its data. Returns the start time that was asked for."""
    response = ask(address, request(**terms))
    deliver(response, data)
    return start_of(response)
