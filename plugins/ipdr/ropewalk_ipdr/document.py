"""The `ipdr-document` sink: IPDR records as XDR version 4 or XML documents, for systems that take those."""

import json
import re
import struct
import time
import uuid
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, BinaryIO, Literal
from xml.sax.saxutils import escape, quoteattr

import pyarrow as pa

from ropewalk.api import (
    Batch,
    Field,
    FileOptions,
    FileSink,
    FileWriter,
    Group,
    Layout,
    Many,
    Pad,
    Repeat,
    json_rows,
    note_of,
)
from ropewalk_ipdr.layout import USEC_AS_OPAQUE, Quirks, layout_of
from ropewalk_ipdr.remaining import remaining
from ropewalk_ipdr.templates import ARRAY, Descriptor, Template
from ropewalk_ipdr.wire import opaque, string
from ropewalk_ipdr.xdr import DESCRIPTOR, END, INDEFINITE, RECORD

_NAMESPACE = "http://www.ipdr.org/namespaces/ipdr"
_CURRENT_IDS = {0x323: 0x322, USEC_AS_OPAQUE: 0x623}
_MAC = 0x723


class DocumentOptions(FileOptions):
    tables: Many[str] = ("ipdr_*",)
    """Patterns for the tables that it gets. Only those made from IPDR templates are written."""
    encoding: Literal["xdr", "xml"] | None = None
    """Default: xml if the path ends in .xml, else xdr."""
    recorder: str = "ropewalk"
    """The recorder that the header names."""


class _Document(FileWriter):
    """The header names the first record's service definition, so it waits for that record."""

    def __init__(self, file: BinaryIO, options: DocumentOptions) -> None:
        super().__init__(file)
        self.recorder = options.recorder
        self._hashed = options.identities == "hash"
        self.count = 0
        self._begun = False

    def header(self, schemas: Sequence[str]) -> bytes:
        raise NotImplementedError

    def records(self, template: Template, fields: Sequence[Field], rows: pa.RecordBatch) -> bytes:
        """`fields` has one for each of the template's."""
        raise NotImplementedError

    def end(self) -> bytes:
        raise NotImplementedError

    def _begin(self, schemas: Sequence[str]) -> None:
        if not self._begun:
            self.file.write(self.header(schemas))
            self._begun = True

    def write(self, table: str, rows: pa.RecordBatch) -> None:
        template = Template.restore(json.loads(note_of(rows.schema, "ipdr")))
        self._begin([template.schema] if template.schema else [])
        whole = layout_of(template, Quirks()).fields
        descriptors, fields = remaining(template.fields, whole, rows.schema, hashed=self._hashed)
        self.file.write(self.records(template._replace(fields=tuple(descriptors)), fields, rows))
        self.count += len(rows)

    def finish(self) -> None:
        self._begin([])
        self.file.write(self.end())


def _descriptor_bytes(field: Descriptor) -> bytes:
    plain = field.type & ~ARRAY
    data = string(field.local_name) + struct.pack(">I", _CURRENT_IDS.get(plain, plain) | field.type & ARRAY)
    data += struct.pack(">I", len(field.members)) * bool(field.members) + INDEFINITE * bool(field.type & ARRAY)
    return data + b"".join(map(_descriptor_bytes, field.members))


def _without_times(type: pa.DataType) -> pa.DataType:
    if pa.types.is_list(type):
        return pa.list_(_without_times(type.value_type))
    if pa.types.is_struct(type):
        return pa.struct([part.with_type(_without_times(part.type)) for part in type])
    return pa.int64() if pa.types.is_timestamp(type) else type


class _Xdr(_Document):
    def __init__(self, file: BinaryIO, options: DocumentOptions) -> None:
        super().__init__(file, options)
        self._ids: dict[bytes, int] = {}

    def header(self, schemas: Sequence[str]) -> bytes:
        start = struct.pack(">I", 4) + string(self.recorder) + struct.pack(">Q", int(1000 * time.time()))
        lists = struct.pack(">II", 0, len(schemas)) + b"".join(map(string, schemas))
        return start + string(_NAMESPACE) + lists + opaque(uuid.uuid4().bytes) + INDEFINITE

    def records(self, template: Template, fields: Sequence[Field], rows: pa.RecordBatch) -> bytes:
        listed = b"".join(map(_descriptor_bytes, template.fields))
        descriptor = string(template.title) + struct.pack(">I", len(fields)) + listed
        announcement = b""
        if descriptor not in self._ids:
            self._ids[descriptor] = len(self._ids) + 1
            announcement = struct.pack(">II", DESCRIPTOR, self._ids[descriptor]) + descriptor
        values = {own.name: rows[own.name].cast(_without_times(own.type)).to_pylist() for own in rows.schema}
        data, sizes = Layout(Pad(bits=96), *fields).write(len(rows), values)
        for place, byte in enumerate(struct.pack(">II", RECORD, self._ids[descriptor]) + INDEFINITE):
            data[sizes.cumsum() - sizes + place] = byte
        return announcement + data.tobytes()

    def end(self) -> bytes:
        return struct.pack(">IiQ", END, self.count if self.count < 1 << 31 else -1, int(1000 * time.time()))


def _xml_text(text: str) -> str:
    """XML 1.0 cannot hold most control characters, so they get the escape of bytes that are not text."""
    return re.sub(
        r"[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]",
        lambda found: "".join(f"\\x{byte:02x}" for byte in found[0].encode()),
        text,
    )


def _xml_name(name: str) -> str:
    return re.sub(r"^(?![A-Za-z_])", "_", re.sub(r"[^A-Za-z0-9_.-]", "_", name))


def _xml_value(descriptor: Descriptor, value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if descriptor.type & 0xFF in (0x25, 0x26):
        return str(value).replace("Infinity", "INF")
    if descriptor.type & ~ARRAY == _MAC:
        return str(value).upper().replace(":", "-")
    return "" if value is None else escape(_xml_text(str(value)), {"\r": "&#13;"})


def _elements(descriptors: Sequence[Descriptor], fields: Sequence[Field], row: Mapping[str, Any]) -> Iterator[str]:
    for descriptor, field in zip(descriptors, fields, strict=True):
        item = field.item if isinstance(field, Repeat) else field
        if isinstance(item, Group):
            rows = row.get(field.name) or [] if isinstance(field, Repeat) else [row]
            contents = ["".join(_elements(descriptor.members, item.members, each)) for each in rows]
        else:
            values = row.get(field.name) or [] if isinstance(field, Repeat) else [row.get(field.name)]
            contents = [_xml_value(descriptor, value) for value in values]
        tag = _xml_name(descriptor.local_name)
        yield from (f"<{tag}>{content}</{tag}>" for content in contents)


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


class _Xml(_Document):
    def header(self, schemas: Sequence[str]) -> bytes:
        attributes = {
            "xmlns": _NAMESPACE,
            "xmlns:xsi": "http://www.w3.org/2001/XMLSchema-instance",
            **({"xsi:schemaLocation": f"{_NAMESPACE} {schemas[0]}"} if schemas else {}),
            "docId": str(uuid.uuid4()),
            "creationTime": _now(),
            "IPDRRecorderInfo": self.recorder,
            "version": "3.5",
        }
        listed = " ".join(f"{name}={quoteattr(_xml_text(value))}" for name, value in attributes.items())
        return f'<?xml version="1.0" encoding="UTF-8"?>\n<IPDRDoc {listed}>\n'.encode()

    def records(self, template: Template, fields: Sequence[Field], rows: pa.RecordBatch) -> bytes:
        opening = f'<IPDR xsi:type="{_xml_name(template.title)}">'
        contents = ("".join(_elements(template.fields, fields, row)) for row in json_rows(rows))
        return "".join(f"{opening}{content}</IPDR>\n" for content in contents).encode()

    def end(self) -> bytes:
        return f'<IPDRDoc.End count="{self.count}" endTime="{_now()}"/>\n</IPDRDoc>\n'.encode()


class DocumentSink(FileSink):
    """IPDR documents: one under `decode`, and rolled ones in a folder for each table in the daemon."""

    name = "ipdr-document"
    Options = DocumentOptions
    options: DocumentOptions
    one_file = True
    folders_are_tables = True

    def open(self) -> str | None:
        self.suffix = f".{self.options.encoding or ('xml' if self.options.path.suffix.lower() == '.xml' else 'xdr')}"
        return super().open()

    def parts(self, batch: Batch) -> Iterable[tuple[str, Hashable, pa.RecordBatch]]:
        return super().parts(batch) if note_of(batch.rows.schema, "ipdr") else ()

    def writer(self, file: BinaryIO, table: str, schema: pa.Schema) -> FileWriter:
        return (_Xml if self.suffix == ".xml" else _Xdr)(file, self.options)
