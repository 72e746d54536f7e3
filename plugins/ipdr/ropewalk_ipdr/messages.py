"""The messages of IPDR/SP in both dialects, to and from bytes."""

import ipaddress
import struct
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum, IntFlag
from typing import Any, Literal, NamedTuple, Self

from ropewalk.api import to_text
from ropewalk_ipdr.templates import MAX_FIELDS, MAX_TEMPLATES, Descriptor, Template
from ropewalk_ipdr.wire import Malformed, Reader, string

Dialect = Literal["2.0", "2.1"]

VERSION = 2
HEADER = struct.Struct(">BBBBI")
"""Version, message id, session id, flags, and the length with this header."""

CONFIG = {"2.0": "B", "2.1": "H"}
DATA_HEAD = {dialect: struct.Struct(f">H{config}BQ") for dialect, config in CONFIG.items()}
"""Template id, configuration id, flags and sequence number. The record's length follows."""

NEGOTIABLE = 1
DUPLICATE = 1
SESSION_ONLY = 0x8000


class Id(IntEnum):
    FLOW_START = 0x01
    FLOW_STOP = 0x03
    CONNECT = 0x05
    CONNECT_RESPONSE = 0x06
    DISCONNECT = 0x07
    SESSION_START = 0x08
    SESSION_STOP = 0x09
    TEMPLATE_DATA = 0x10
    FINAL_TEMPLATE_DATA_ACK = 0x13
    GET_SESSIONS = 0x14
    GET_SESSIONS_RESPONSE = 0x15
    GET_TEMPLATES = 0x16
    GET_TEMPLATES_RESPONSE = 0x17
    MODIFY_TEMPLATE = 0x1A
    MODIFY_TEMPLATE_RESPONSE = 0x1B
    FINISH_NEGOTIATION = 0x1C
    START_NEGOTIATION = 0x1D
    START_NEGOTIATION_REJECT = 0x1E
    DATA = 0x20
    DATA_ACK = 0x21
    ERROR = 0x23
    REQUEST = 0x30
    RESPONSE = 0x31
    KEEP_ALIVE = 0x40


class Capability(IntFlag):
    STRUCTURES = 1
    MULTISESSION = 2
    TEMPLATE_NEGOTIATION = 4


class Error(IntEnum):
    KEEPALIVE_EXPIRED = 0
    INVALID_FOR_CAPABILITIES = 1
    INVALID_FOR_STATE = 2
    DECODE_ERROR = 3
    PROCESS_TERMINATING = 4


class Stop(IntEnum):
    END_OF_DATA = 0
    HANDING_OFF = 1
    EXPORTER_TERMINATING = 2
    CONGESTION = 3
    RENEGOTIATE = 4
    NEGOTIATION_ACCEPTED = 5
    END_OF_DOCUMENT = 6
    TEMPLATES_CHANGED = 7


class FlowStop(IntEnum):
    NORMAL = 0
    PROCESS_ERROR = 1


def name_of(codes: type[IntEnum], code: int) -> str:
    return next((each.name for each in codes if each == code), str(code))


def message(id: Id, session: int = 0, body: bytes = b"") -> bytes:
    return HEADER.pack(VERSION, id, session, 0, HEADER.size + len(body)) + body


def error(time: float, code: int, text: str, session: int = 0) -> bytes:
    return message(Id.ERROR, session, struct.pack(">IH", int(time) % (1 << 32), code) + string(text))


def stop(id: Id, session: int, reason: int, text: str) -> bytes:
    return message(id, session, struct.pack(">H", reason) + string(text))


def ipv4_bytes(host: str) -> bytes:
    """The protocol has room for IPv4 only, so an IPv6 address is sent as zeros."""
    address = ipaddress.ip_address(host)
    return address.packed if address.version == 4 else bytes(4)


@dataclass(frozen=True)
class Greeting:
    """CONNECT or CONNECT_RESPONSE."""

    dialect: Dialect
    capabilities: int
    keepalive: int
    vendor: str = ""

    @classmethod
    def read(cls, id: int, body: Reader) -> Self:
        if id == Id.CONNECT:
            body.take(6)
        capabilities, keepalive = body.unpack("II")
        if not body.left:
            return cls("2.0", capabilities, keepalive)
        start = body.at
        try:
            vendor = body.string()
        except Malformed:
            # Some exporters send the name with no length before it.
            body.at, body.quirks = start, body.quirks + 1
            vendor = to_text(body.take(body.left).rstrip(b"\0"))
        return cls("2.1", capabilities, keepalive, vendor[:200])

    def _body(self) -> bytes:
        return struct.pack(">II", self.capabilities, self.keepalive) + string(self.vendor) * (self.dialect == "2.1")

    def connect(self, host: str, port: int) -> bytes:
        return message(Id.CONNECT, 0, ipv4_bytes(host) + struct.pack(">H", port) + self._body())

    def response(self) -> bytes:
        return message(Id.CONNECT_RESPONSE, 0, self._body())


class SessionStart(NamedTuple):
    boot_time: int
    first_sequence: int
    dropped: int
    primary: bool
    ack_time: int
    ack_sequence: int
    document: bytes

    @classmethod
    def read(cls, body: Reader) -> Self:
        return cls(*body.unpack("IQQ?II16s"))

    def message(self, session: int) -> bytes:
        return message(Id.SESSION_START, session, struct.pack(">IQQ?II16s", *self))


class SessionBlock(NamedTuple):
    id: int
    name: str
    description: str
    ack_time: int
    ack_sequence: int


def read_sessions(body: Reader, dialect: Dialect) -> list[SessionBlock]:
    body.take(2)
    if dialect == "2.0":
        body.string()
    return [
        SessionBlock(body.unpack("Bx")[0], body.string(), body.string(), *body.unpack("II"))
        for _ in range(body.count(256, "sessions"))
    ]


def sessions_response(request: int, sessions: Sequence[SessionBlock], dialect: Dialect, vendor: str) -> bytes:
    body = struct.pack(">H", request) + string(vendor) * (dialect == "2.0") + struct.pack(">I", len(sessions))
    for id, name, description, *intervals in sessions:
        body += struct.pack(">Bx", id) + string(name) + string(description) + struct.pack(">II", *intervals)
    return message(Id.GET_SESSIONS_RESPONSE, 0, body)


@dataclass(frozen=True)
class TemplateSet:
    """The body of each of the four messages that carry templates."""

    config: int | None
    """None in version 2.0's GET_TEMPLATES_RESPONSE, which does not say."""
    flags: int
    templates: Sequence[Template]

    @classmethod
    def read(cls, id: int, body: Reader, dialect: Dialect) -> Self:
        config: Any = None
        flags = 0
        if id != Id.GET_TEMPLATES_RESPONSE:
            config, flags = body.unpack(f"{CONFIG[dialect]}B")
        else:
            body.take(2)
            if dialect == "2.1":
                (config,) = body.unpack("H")
        templates = []
        for _ in range(body.count(MAX_TEMPLATES, "templates")):
            (template,), schema, type_name, fields = body.unpack("H"), body.name(), body.name(), []
            for _ in range(body.count(MAX_FIELDS, "fields")):
                (type, number), name = body.unpack("II"), body.name()
                fields.append(Descriptor(name, type, number, dialect == "2.0" or body.unpack("?")[0]))
            templates.append(Template(template, schema, type_name, tuple(fields)))
        return cls(config, flags, templates)

    def message(self, id: Id, session: int, dialect: Dialect, request: int = 0) -> bytes:
        if id != Id.GET_TEMPLATES_RESPONSE:
            body = struct.pack(f">{CONFIG[dialect]}B", self.config or 0, self.flags)
        else:
            body = struct.pack(">H", request) + struct.pack(">H", self.config or 0) * (dialect == "2.1")
        return message(id, session, body + _listed(_template_bytes(each, dialect) for each in self.templates))


def _listed(items: Iterable[bytes]) -> bytes:
    parts = list(items)
    return struct.pack(">I", len(parts)) + b"".join(parts)


def _template_bytes(template: Template, dialect: Dialect) -> bytes:
    """Version 2.0 turns a field off by leaving it out."""
    fields = (
        struct.pack(">II", field.type, field.id) + string(field.name) + bytes([field.enabled]) * (dialect == "2.1")
        for field in template.fields
        if field.enabled or dialect == "2.1"
    )
    return struct.pack(">H", template.id) + string(template.schema) + string(template.type_name) + _listed(fields)
