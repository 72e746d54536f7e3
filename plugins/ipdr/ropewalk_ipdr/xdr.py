"""Frames IPDR/XDR files. Their records have no length, so the walk needs the descriptors and the right quirks."""

import struct
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import groupby, product
from typing import Any, NamedTuple

import numpy as np

from ropewalk.api import Blob, Corrupt, Field, Framer, Group, Origin, Piece, Repeat
from ropewalk_ipdr import tables
from ropewalk_ipdr.hostnames import host_name
from ropewalk_ipdr.layout import Quirks, UnknownType, layout_of
from ropewalk_ipdr.templates import (
    ARRAY,
    MAX_DEPTH,
    MAX_FIELDS,
    MAX_TEMPLATES,
    STRUCTURE,
    Descriptor,
    Template,
    with_tables,
)
from ropewalk_ipdr.wire import Malformed, Reader, Short

VERSIONS = (3, 4)
DESCRIPTOR, RECORD, END = 1, 2, 3
INDEFINITE = b"\xff\xff\xff\xff"

_LOOK_AHEAD = 1 << 18
_U32 = struct.Struct(">I").unpack_from
_TWO_U32 = struct.Struct(">II").unpack_from


class Reading(NamedTuple):
    marker: bool
    """ffffffff stands before a record's values, as it should."""
    quirks: Quirks


_Step = int | Blob | list["_Step"]
"""So many bytes, a length and its bytes, or a count and so many times these steps."""


def _steps(fields: Sequence[Field]) -> list[_Step]:
    steps: list[_Step] = []
    for each in fields:
        bits = each.bits_on_wire()
        if bits is not None:
            steps.append(bits // 8)
        elif isinstance(each, Repeat):
            steps.append(_steps([each.item]))
        elif isinstance(each, Group):
            steps += _steps(each.members)
        elif isinstance(each, Blob):
            steps.append(each)
    runs = groupby(steps, lambda step: isinstance(step, int))
    return [step for fixed, run in runs for step in ([sum(n for n in run if isinstance(n, int))] if fixed else run)]


@lru_cache(1024)
def _plan(template: Template, quirks: Quirks) -> list[_Step]:
    return _steps(layout_of(template, quirks).fields)


def _skip(steps: list[_Step], buffer: bytes, at: int, limit: int) -> int:
    for step in steps:
        if isinstance(step, int):
            at += step
            continue
        (count,) = _U32(buffer, at)
        at += 4
        if isinstance(step, Blob):
            count = count or step.zero_means
            at += count + -count % step.pad_to
        elif count > Repeat.MAX_ITEMS:
            raise Malformed(f"an array has {count} items, and the limit is {Repeat.MAX_ITEMS}")
        else:
            for _ in range(count):
                at = _skip(step, buffer, at, limit)
        if at > limit:
            raise Malformed("a record is larger than max_frame")
    return at


def _descriptors(reader: Reader, count: int, budget: list[int], depth: int = 0) -> tuple[Descriptor, ...]:
    budget[0] -= count
    if depth > MAX_DEPTH or budget[0] < 0:
        raise Malformed(f"a descriptor has more than {MAX_FIELDS} fields, or is nested more than {MAX_DEPTH} deep")
    fields = []
    for _ in range(count):
        name, (type,) = reader.name(), reader.unpack("I")
        members = reader.unpack("I")[0] if type & STRUCTURE else 0
        if type & ARRAY:
            reader.take(4)
        if 1 <= type & 0xFF <= 8:
            type += 0x20  # Version 3 numbers the same eight types from 1.
        fields.append(
            Descriptor(name, type, members=_descriptors(reader, members, budget, depth + 1) if members else ())
        )
    return tuple(fields)


@dataclass
class _Walk:
    """The elements in the buffer under one reading: each its kind, its end, and a template or the end's values."""

    reading: Reading
    elements: list[tuple[int, int, Any]] = field(default_factory=list)
    fault: str | None = None

    @property
    def ended(self) -> bool:
        return bool(self.elements) and self.elements[-1][0] == END

    def merit(self) -> tuple[bool, int, bool]:
        return self.ended, len(self.elements), not self.fault


class XdrFramer(Framer):
    def __init__(self, origin: Origin, exporter: str) -> None:
        super().__init__(origin)
        self._exporter = exporter
        self._header: dict[str, Any] | None = None
        self._templates: dict[int, Template] = {}
        self._readings: list[Reading] = []
        self._count = 0

    def split(self, final: bool) -> Iterator[Piece]:
        while self.buffer and (final or len(self.buffer) >= _LOOK_AHEAD):
            if self._header is None and not self._take_header():
                return
            walk = self._best_walk(final)
            # A wrong reading shows only at the element after the one that it misread, so the last two wait.
            settled = final or walk.ended or walk.fault
            yield from self._take(walk.elements if settled else walk.elements[:-2], walk.reading)
            if walk.fault:
                raise Corrupt(f"at offset {self.offset}, {walk.fault}")
            if not walk.ended:
                return

    def closing(self) -> Iterator[Piece]:
        if self._header is not None:
            yield self._summary()
            yield from () if self.broken else [Piece(b"", offset=self.offset, reject="the file has no end element")]

    def _take_header(self) -> bool:
        reader = Reader(self.buffer)
        try:
            (version,) = reader.unpack("I")
            if version not in VERSIONS:
                raise Malformed(f"its version is {version}, not 3 or 4")
            reader.pad_to = 4 if version == 3 else 1
            recorder, (start,), namespace = reader.name(), reader.unpack("q"), reader.name()
            for _ in range(2 * reader.count(64, "namespaces")):
                reader.name()
            definitions = [reader.name() for _ in range(reader.count(128, "service definitions"))]
            id = reader.opaque(256)
            reader.take(4)
        except Short:
            return False
        except Malformed as error:
            raise Corrupt(f"the IPDR/XDR header at offset {self.offset} is malformed: {error}") from None
        self.take(reader.at)
        self._header = {
            "exporter": self._exporter,
            "ipdr_document": str(uuid.UUID(bytes=id)) if len(id) == 16 else id.hex(),
            "encoding": "xdr",
            "version": version,
            "recorder": recorder,
            "namespace": namespace,
            "service_definitions": definitions,
            "start_time": start,
        }
        self._templates, self._count = {}, 0
        self._readings = [
            Reading(marker, Quirks(ipv6, usec, wide, reader.pad_to))  # type: ignore[arg-type]
            for marker, ipv6, usec, wide in product(
                (True, False), ("prefixed", "zero_length", "after_length", "bare"), (False, True), (False, True)
            )
        ]
        return True

    def _best_walk(self, final: bool) -> _Walk:
        """The reading so far stands until it fails. Once records are out, only a faultless one may replace it."""
        best = self._walk(self._readings[0])
        if best.fault or (not best.ended and (final or len(best.elements) <= 2)):
            others = [self._walk(reading) for reading in self._readings[1:]]
            best = max([best, *(walk for walk in others if not (self._count and walk.fault))], key=_Walk.merit)
            self._readings.sort(key=lambda reading: reading != best.reading)
        return best

    def _walk(self, reading: Reading) -> _Walk:
        walk, buffer, at = _Walk(reading), self.buffer, 0
        templates = dict(self._templates)
        plans: dict[int, list[_Step]] = {}
        try:
            while not walk.ended:
                kind, id = _TWO_U32(buffer, at)
                if kind == RECORD:
                    if id not in plans:
                        if id not in templates:
                            raise Malformed(f"a record names descriptor {id}, which the file has not given")
                        plans[id] = _plan(templates[id], reading.quirks)
                    if reading.marker and _U32(buffer, at + 8)[0] != 0xFFFFFFFF:
                        raise Malformed("a record lacks the ffffffff before its values")
                    at = _skip(plans[id], buffer, at + 8 + 4 * reading.marker, at + self.origin.max_frame)
                    if at > len(buffer):
                        break
                    walk.elements.append((RECORD, at, templates[id]))
                elif kind == DESCRIPTOR:
                    reader = Reader(buffer, at + 8, reading.quirks.pad_to)
                    name, fields = reader.name(), _descriptors(reader, reader.unpack("I")[0], [MAX_FIELDS])
                    if len(templates) >= MAX_TEMPLATES and id not in templates:
                        raise Malformed(f"the file has more than {MAX_TEMPLATES} descriptors")
                    assert self._header
                    schema = next(iter(self._header["service_definitions"]), "")
                    (templates[id],) = with_tables([Template(id, schema, name, fields)], templates.values())
                    plans.pop(id, None)
                    at = reader.at
                    walk.elements.append((DESCRIPTOR, at, templates[id]))
                elif kind == END:
                    walk.elements.append((END, at + 16, struct.unpack_from(">iq", buffer, at + 4)))
                else:
                    raise Malformed(f"an element is of kind {kind}, not 1, 2 or 3")
        except (struct.error, Short):
            pass
        except (Malformed, UnknownType) as error:
            walk.fault = str(error)
        return walk

    def _take(self, elements: list[tuple[int, int, Any]], reading: Reading) -> Iterator[Piece]:
        records: dict[Template, list[tuple[int, int, int]]] = {}
        own: list[tuple[int, int, int]] = []
        start, current, end_values = 0, None, None
        for kind, end, content in elements:
            if kind == RECORD:
                if content is not current:
                    current, own = content, records.setdefault(content, [])
                own.append((start, end, self._count))
                self._count += 1
            elif kind == DESCRIPTOR:
                self._templates[content.id] = content
                self.effort += 8
            else:
                end_values = content
            start = end
        assert self._header
        for template, own in records.items():
            starts, ends, numbers = np.array(own).T
            context = {
                "template": template,
                "reading": reading,
                "exporter": self._exporter,
                "document": self._header["ipdr_document"],
                "numbers": numbers.astype("<i8").tobytes(),
            }
            if not self.origin.node:
                values = self.buffer[own[0][0] + 8 + 4 * reading.marker : own[0][1]]
                self.origin.node = host_name(template, values, reading.quirks.pad_to)
            data = b"".join([self.buffer[first:last] for first, last, _ in own])
            yield Piece(data, ends - starts, context, self.offset + own[0][0], offsets=self.offset + starts)
        self.take(start)
        if end_values:
            stated, time = end_values
            yield self._summary(stated_records=None if stated < 0 else stated, end_time=time)
            self._header = None

    def _summary(self, **end: Any) -> Piece:
        assert self._header
        return Piece.note(tables.DOCUMENT, time=self._header["start_time"], records=self._count, **self._header, **end)
