"""The fields of IPDR/XML records. Each record is turned into its XDR form, so that both give the same columns.

A document does not state its fields' types, and its schema is not at hand. So a field is text, except for the
creation time and the fields of DOCSIS records that we know.
"""

import re
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Any
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from ropewalk.api import kinds
from ropewalk_ipdr.docsis import SAMIS_FIELDS
from ropewalk_ipdr.templates import ARRAY, CREATION_TIMES, STRUCTURE, Descriptor
from ropewalk_ipdr.wire import opaque

_STRING, _MILLISECONDS, _MAC = 0x28, 0x224, 0x723
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_INTEGER = re.compile(r"[-+]?[0-9]{1,20}")
_ADDRESS = kinds.ZonedIpAddress()


class BadValue(Exception):
    """The message names the field, and not its value, which may be an identity."""


@dataclass
class Shape:
    """What an element has held in any record so far."""

    children: dict[str, "Shape"] = field(default_factory=dict)
    repeats: bool = False

    def descriptors(self, *, docsis: bool) -> tuple[Descriptor, ...]:
        return tuple(
            Descriptor(
                name,
                (STRUCTURE if child.children else _type_of(name, docsis=docsis)) | ARRAY * child.repeats,
                members=child.descriptors(docsis=docsis),
            )
            for name, child in self.children.items()
        )


def _type_of(name: str, *, docsis: bool) -> int:
    if name.replace("_", "").lower() in CREATION_TIMES:
        return _MILLISECONDS
    return SAMIS_FIELDS.get(name, _MAC if name.endswith("MacAddr") else _STRING) if docsis else _STRING


def microseconds(text: str) -> int:
    """Of an XML time, since 1970. One with no zone is in UTC, and a leap second stays at the end of its minute."""
    moment = datetime.fromisoformat(re.sub(r"(?<=T\d\d:\d\d:)60(\.\d+)?", "59.999999", text))
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // _MICROSECOND


def _integer(text: str) -> int:
    if not _INTEGER.fullmatch(text):
        raise ValueError(text)
    return int(text)


def _time(unit: int) -> Callable[[str], int]:
    """A time that no calendar holds is written as its number."""
    return lambda text: int(text) if _INTEGER.fullmatch(text) else microseconds(text) // unit


def _mac(text: str) -> int:
    if not re.fullmatch(r"[0-9A-Fa-f]{12}", digits := re.sub(r"[-:.]", "", text)):
        raise ValueError(text)
    return int(digits, 16)


def _packed(notation: str, convert: Callable[[str], Any]) -> Callable[[str], bytes]:
    pack = struct.Struct(notation).pack
    return lambda text: pack(convert(text) if text else 0)


_ENCODERS: dict[int, tuple[str, Callable[[str], bytes]]] = {
    0x21: ("a 32-bit integer", _packed(">i", _integer)),
    0x22: ("an unsigned 32-bit integer", _packed(">I", _integer)),
    0x24: ("an unsigned 64-bit integer", _packed(">Q", _integer)),
    0x27: ("bytes in hex", lambda text: opaque(bytes.fromhex(text))),
    0x29: ("true or false", _packed("?", lambda text: ("false", "true", "0", "1").index(text) % 2)),
    0x122: ("a time", _packed(">I", _time(1_000_000))),
    _MILLISECONDS: ("a time", _packed(">Q", _time(1000))),
    0x322: ("an IPv4 address", _packed(">I", kinds.Ipv4().wire)),
    0x427: ("an IPv6 address", lambda text: opaque(_ADDRESS.wire(text))),
    _MAC: ("a MAC address", _packed(">Q", _mac)),
}
"""By type id, what a value must be, and what gives its XDR form. No text at all gives a filler."""


def as_xdr(record: bytes, encoding: str, fields: Sequence[Descriptor]) -> tuple[bytes, list[bool]]:
    """A record's XDR form, and for each of its columns whether it has a value."""
    builder, parser = TreeBuilder(), expat.ParserCreate(encoding)
    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = builder.start, builder.end
    parser.CharacterDataHandler = builder.data
    try:
        parser.Parse(record, True)
    except expat.ExpatError as error:
        raise BadValue(f"the record is not well-formed XML: {expat.ErrorString(error.code)}") from None
    present: list[bool] = []
    return _members(builder.close(), fields, present), present


def _members(element: Element | None, fields: Sequence[Descriptor], present: list[bool]) -> bytes:
    children: dict[str, list[Element]] = {}
    if element is not None:
        if (element.text or "").strip() or any(child.tail and child.tail.strip() for child in element):
            raise BadValue(f"<{element.tag}> has text where only elements are expected")
        for child in element:
            children.setdefault(child.tag.rpartition(":")[2], []).append(child)
    parts = []
    for each in fields:
        found = children.get(each.name, ())
        if each.type & ARRAY:
            present.append(True)
            parts += [len(found).to_bytes(4), *(_value(item, each, []) for item in found)]
        else:
            parts.append(_value(found[0] if found else None, each, present))
    return b"".join(parts)


def _value(element: Element | None, descriptor: Descriptor, present: list[bool]) -> bytes:
    if descriptor.members:
        return _members(element, descriptor.members, present)
    text, type = "" if element is None else element.text or "", descriptor.type & ~ARRAY
    if type == _STRING:
        present.append(element is not None and not _is_nil(element))
        return opaque(text.encode())
    text, (expected, encode) = text.strip(), _ENCODERS[type]
    present.append(bool(text) or (type == 0x27 and element is not None and not _is_nil(element)))
    try:
        return encode(text)
    except (ValueError, OverflowError, struct.error):
        raise BadValue(f"<{descriptor.name}> is not {expected}") from None


def _is_nil(element: Element) -> bool:
    return any(key.endswith(":nil") and value in ("true", "1") for key, value in element.items())
