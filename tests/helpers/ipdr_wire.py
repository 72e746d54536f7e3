"""IPDR/SP messages written out from the specification, with nothing from the plugin."""

import socket
import struct

STRING, ULONG = 0x28, 0x24
USAGE = [("hostName", STRING), ("octets", ULONG)]
DOCUMENT = bytes(range(16))


def text(value):
    value = value.encode() if isinstance(value, str) else value
    return struct.pack(">I", len(value)) + value


def message(id, body=b"", session=0):
    return struct.pack(">BBBBI", 2, id, session, 0, 8 + len(body)) + body


def usage(octets):
    return text("cmts") + struct.pack(">Q", octets)


class Wire:
    """One dialect's messages, for one session."""

    def __init__(self, dialect="2.1", session=1):
        self.new, self.session = dialect == "2.1", session
        self.config = "H" if self.new else "B"

    def greeting(self, capabilities=2, keepalive=60):
        return struct.pack(">II", capabilities, keepalive) + text("vendor") * self.new

    def connect(self, **greeting):
        return message(0x05, bytes([127, 0, 0, 1, 0x12, 0x81]) + self.greeting(**greeting))

    def response(self, **greeting):
        return message(0x06, self.greeting(**greeting))

    def sessions(self, names):
        blocks = b"".join(
            bytes([id, 0xA1]) + text(name) + text("") + struct.pack(">II", 1000, 50) for id, name in names.items()
        )
        return message(0x15, b"\0\1" + text("vendor") * (not self.new) + struct.pack(">I", len(names)) + blocks)

    def blocks(self, fields=USAGE, name="Usage", id=1, off=(), schema="urn:example"):
        descriptors = [
            struct.pack(">II", type, number) + text(field) + bytes([field not in off]) * self.new
            for number, (field, type) in enumerate(fields)
            if self.new or field not in off
        ]
        return (
            struct.pack(">IH", 1, id)
            + text(schema)
            + text(name)
            + struct.pack(">I", len(descriptors))
            + b"".join(descriptors)
        )

    def templates(self, *arguments, config=1, flags=0, message_id=0x10, **more):
        return message(
            message_id, struct.pack(f">{self.config}B", config, flags) + self.blocks(*arguments, **more), self.session
        )

    def start(self, first=0, dropped=0, document=DOCUMENT, boot=1000, window=100):
        return message(0x08, struct.pack(">IQQBII", boot, first, dropped, 1, 10, window) + document, self.session)

    def stop(self, reason=0):
        return message(0x09, struct.pack(">H", reason) + text("done"), self.session)

    def data(self, sequence, record=None, template=1, config=1, flags=0):
        head = struct.pack(f">H{self.config}BQ", template, config, flags, sequence)
        return message(0x20, head + text(usage(sequence) if record is None else record), self.session)

    def many(self, sequences, **more):
        return b"".join(self.data(sequence, **more) for sequence in sequences)

    def ack(self, sequence, config=1):
        return message(0x21, struct.pack(f">{self.config}Q", config, sequence), self.session)

    def opening(self, **start):
        return self.connect() + self.templates() + self.start(**start)


class Peer:
    """The exporter's end of a socket."""

    def __init__(self, where):
        self.sock = where if isinstance(where, socket.socket) else socket.create_connection(where)
        self.sock.settimeout(20)
        self.file = self.sock.makefile("rb")
        self.send = self.sock.sendall

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.file.close()
        self.sock.close()

    def next(self, keepalives=False):
        """The next message, or b"" at the end."""
        while head := self.file.read(8):
            whole = head + self.file.read(int.from_bytes(head[4:]) - 8)
            if keepalives or head[1] != 0x40:
                return whole
        return b""

    def until(self, wanted):
        """The messages up to one that is this, or has this id."""
        found = []
        while not found or wanted not in (found[-1], found[-1][1]):
            found.append(self.next())
            assert found[-1], f"the connection ended after {found}"
        return found

    def rest(self):
        return list(iter(self.next, b""))


def error_code(found):
    assert found[1] == 0x23
    return int.from_bytes(found[12:14])
