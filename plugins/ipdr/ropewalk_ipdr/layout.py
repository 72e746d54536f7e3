"""From a template to a layout and a table."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Literal, NamedTuple

import pyarrow as pa

from ropewalk.api import (
    COMMON_COLUMNS,
    TIME,
    Blob,
    Field,
    Group,
    Int,
    Layout,
    Namer,
    Pad,
    Repeat,
    Table,
    column,
    identity_by_name,
    kinds,
)
from ropewalk_ipdr.tables import DOCUMENT_ID, EXPORTER, SESSION_ID
from ropewalk_ipdr.templates import ARRAY, CREATION_TIMES, STRUCTURE, Descriptor, Template

IPV6, USEC_AS_OPAQUE = 0x427, 0x627
UNSIGNED_INT, UNSIGNED_BYTE, UNSIGNED_SHORT = 0x22, 0x2B, 0x2D

_BASE: dict[int, Field] = {
    0x21: Int("", 32, signed=True),
    0x22: Int("", 32),
    0x23: Int("", 64, signed=True),
    0x24: Int("", 64),
    0x25: Int("", 32, kinds.Float(32)),
    0x26: Int("", 64, kinds.Float(64)),
    0x27: Blob("", prefix=32),
    0x28: Blob("", kinds.Text(), prefix=32),
    0x29: Int("", 8, kinds.Flag()),
    0x2A: Int("", 8, signed=True),
    0x2B: Int("", 8),
    0x2C: Int("", 16, signed=True),
    0x2D: Int("", 16),
}
_ADDRESS = {"identity": "address"}
_DERIVED: dict[int, Field] = {
    0x122: Int("", 32, kinds.Time("s")),
    0x224: Int("", 64, kinds.Time("ms", unsigned=True)),
    0x322: Int("", 32, kinds.Ipv4(), notes=_ADDRESS),
    0x323: Int("", 32, kinds.Ipv4(), notes=_ADDRESS),
    0x427: Blob("", kinds.ZonedIpAddress(), prefix=32, notes=_ADDRESS),
    0x527: Blob("", kinds.Uuid(), prefix=32),
    0x623: Int("", 64, kinds.Time("us"), signed=True),
    0x627: Int("", 64, kinds.Time("us"), signed=True),
    0x723: Int("", 64, kinds.Mac(), notes={"identity": "mac"}),
    0x827: Blob("", kinds.ZonedIpAddress(), prefix=32, notes=_ADDRESS),
}
_OWN_COLUMNS = [
    EXPORTER,
    SESSION_ID,
    DOCUMENT_ID,
    column("sequence", pa.uint64(), "The record's number in its document"),
]


class Quirks(NamedTuple):
    """One reading of the types on which exporters disagree."""

    ipv6: Literal["prefixed", "bare", "after_length", "zero_length"] = "prefixed"
    """`after_length`: 16 bytes follow whatever the length says. `zero_length`: they follow a length of 0."""
    usec_prefixed: bool = False
    wide: bool = False
    """unsignedByte and unsignedShort take four bytes."""
    pad_to: int = 1


class UnknownType(Exception):
    pass


def types_in(fields: Sequence[Descriptor]) -> Iterator[int]:
    for field in fields:
        if field.enabled:
            yield field.type & ~ARRAY
            yield from types_in(field.members)


def widened(field: Descriptor) -> Descriptor:
    """Under the `wide` quirk a byte may hold 1111, so it is taken as the unsignedInt that it is."""
    type = field.type & ~0xFF | UNSIGNED_INT if field.type & 0xFF in (UNSIGNED_BYTE, UNSIGNED_SHORT) else field.type
    return field._replace(type=type, members=tuple(map(widened, field.members)))


def _value(descriptor: Descriptor, name: str, quirks: Quirks) -> Field:
    type = descriptor.type & ~ARRAY
    field = _DERIVED.get(type) or _BASE.get(type & 0xFF)
    if field is None or type & STRUCTURE:
        raise UnknownType(f"field {descriptor.local_name} has type {descriptor.type:#x}, whose encoding is not known")
    notes = {"identity": identity_by_name(descriptor.local_name), **field.notes}
    field = replace(field, name=name, doc=descriptor.name, notes=notes)
    if type == IPV6 and quirks.ipv6 != "prefixed":
        assert isinstance(field, Blob)
        field = replace(field, zero_means=16) if quirks.ipv6 == "zero_length" else replace(field, bits=128, prefix=0)
    if (type == IPV6 and quirks.ipv6 == "after_length") or (type == USEC_AS_OPAQUE and quirks.usec_prefixed):
        return Group("", [Pad(bits=32), field])
    return replace(field, pad_to=quirks.pad_to) if isinstance(field, Blob) else field


def _fields(descriptors: Sequence[Descriptor], prefix: str, namer: Namer, quirks: Quirks) -> list[Field]:
    fields: list[Field] = []
    for descriptor in descriptors:
        if not descriptor.enabled:
            continue
        name = prefix + descriptor.local_name
        item: Field | None = None
        if descriptor.members and descriptor.type & ARRAY:
            item = Group("", _fields(descriptor.members, "", Namer((), split_words=True), quirks))
        elif descriptor.type & ARRAY:
            item = _value(descriptor, "item", quirks)
        if item:
            objects = bool(descriptor.members)
            fields.append(Repeat(namer(name), item, count_bits=32, objects=objects, doc=descriptor.name))
        elif descriptor.members:
            fields.append(Group("", _fields(descriptor.members, f"{name}_", namer, quirks)))
        else:
            fields.append(_value(descriptor, namer(name), quirks))
    return fields


@lru_cache(1024)
def layout_of(template: Template, quirks: Quirks) -> Layout:
    namer = Namer([*COMMON_COLUMNS, *(each.name for each in _OWN_COLUMNS)], split_words=True)
    descriptors = tuple(map(widened, template.fields)) if quirks.wide else template.fields
    return Layout(*_fields(descriptors, "", namer, quirks))


def time_column(layout: Layout) -> pa.Field | None:
    times = {each.name.replace("_", ""): each for each in layout.columns if pa.types.is_timestamp(each.type)}
    return next((times[name] for name in CREATION_TIMES if name in times), None)


@lru_cache(1024)
def is_dated(template: Template) -> bool:
    """Whether its records hold the time when they were made."""
    try:
        return time_column(layout_of(template, Quirks())) is not None
    except UnknownType:
        return False


@lru_cache(1024)
def table_of(template: Template, quirks: Quirks) -> Table:
    """The template goes along as a note, for the sink that writes IPDR documents."""
    layout = layout_of(template, quirks)
    if quirks.wide:
        template = template._replace(fields=tuple(map(widened, template.fields)))
    own = time_column(layout)
    time = own.with_name("time").with_type(TIME) if own is not None else column("time", TIME, "When it arrived")
    return Table(template.table, [time, *_OWN_COLUMNS, *layout.columns], template.title, {"ipdr": json.dumps(template)})
