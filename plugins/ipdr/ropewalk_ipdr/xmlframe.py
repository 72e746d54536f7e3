"""Frames IPDR/XML documents: each <IPDR> element is a record, and no more than one of them is waited for."""

import codecs
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any
from xml.parsers import expat

import numpy as np

from ropewalk.api import Corrupt, Framer, Origin, Piece
from ropewalk_ipdr import tables
from ropewalk_ipdr.hostnames import host_name_in_xml
from ropewalk_ipdr.templates import MAX_DEPTH, MAX_FIELDS, MAX_TEMPLATES, Template, local_name, with_tables
from ropewalk_ipdr.xmlvalues import Shape, microseconds

_MAX_NAMES = 1 << 18
"""Characters in all the different names of a document's elements and attributes. The parser keeps each."""
_MAX_REVISED = 32 << 20
"""Bytes in all the templates that a document leads to. Each goes into a chunk of its own."""
_JUNK_AFTER_ROOT = expat.errors.codes[expat.errors.XML_ERROR_JUNK_AFTER_DOC_ELEMENT]
_UTF_16 = {codecs.BOM_UTF16_LE: "utf-16le", codecs.BOM_UTF16_BE: "utf-16be", b"<\0": "utf-16le", b"\0<": "utf-16be"}
_SPACE = " \t\r\n"


def looks_like_xml(start: bytes) -> bool:
    return start[:2] in _UTF_16 or start.removeprefix(codecs.BOM_UTF8).lstrip()[:1] in (b"<", b"")


@dataclass
class _Type:
    """What has been seen of the records of one type."""

    shape: Shape = field(default_factory=Shape)
    fields: int = 0
    template: Template | None = None
    """None after a record has added to the shape."""
    table: str = ""


@dataclass
class _Run:
    """Records of one template that have come in this read."""

    template: Template
    places: list[tuple[int, int, int]] = field(default_factory=list)
    """Of each, its start, its end and its number."""


class XmlFramer(Framer):
    def __init__(self, origin: Origin, exporter: str) -> None:
        super().__init__(origin)
        self._exporter = exporter
        self._begin()

    def _begin(self) -> None:
        """Gets ready for a document that starts where the buffer does."""
        self._parser = parser = expat.ParserCreate()
        parser.XmlDeclHandler, parser.StartDoctypeDeclHandler = self._declared, self._doctype
        parser.StartElementHandler, parser.EndElementHandler = self._opened, self._closed
        if hasattr(parser, "SetReparseDeferralEnabled"):
            parser.SetReparseDeferralEnabled(False)
        self._base = self._fed = self._settled = self._start = self.offset
        self._encoding = ""
        self._header: dict[str, Any] | None = None
        self._end: dict[str, Any] = {}
        self._ended = False
        self._types: dict[str, _Type] = {}
        self._type: _Type | None = None
        self._title = self._schema = ""
        self._document: str | None = None
        self._open: list[tuple[Shape, set[str]]] = []
        """For each open element within the root, its shape and the names of the children that it has had."""
        self._runs: dict[int, _Run] = {}
        self._others: list[Piece] = []
        self._count = self._revised = 0

    def split(self, final: bool) -> Iterator[Piece]:
        while self._fed < self.offset + len(self.buffer):
            fault, another = None, False
            try:
                self._parse()
            except Corrupt as error:
                fault = str(error)
            except expat.ExpatError as error:
                at = self._base + self._parser.ErrorByteIndex
                if another := error.code == _JUNK_AFTER_ROOT:
                    self._settled = at
                else:
                    fault = f"the XML is not well-formed at offset {at}: {expat.ErrorString(error.code)}"
            yield from self._take_settled()
            if fault:
                raise Corrupt(fault)
            if another:
                self._begin()
        if final and (self._header or self._ended):
            rest = self.buffer.decode(self._encoding, "replace").strip(_SPACE)
            if not rest or (self._ended and rest.endswith(("-->", "?>"))):
                self._settled = self.offset + len(self.buffer)
                self.take(len(self.buffer))

    def closing(self) -> Iterator[Piece]:
        if self._header is not None:
            yield self._summary()
            if not self.broken:
                yield Piece(b"", offset=self.offset, reject="the document ends before </IPDRDoc>")

    def _parse(self) -> None:
        self._encoding = self._encoding or _UTF_16.get(self.buffer[:2], "utf-8")
        data = self.buffer[self._fed - self.offset :][: self.origin.max_frame]
        self._fed += len(data)
        self._parser.Parse(data, False)
        if self._fed - self._settled > self.origin.max_frame:
            raise Corrupt(f"the XML element after offset {self._settled} is larger than max_frame")
        if sum(len(name or "") for name in self._parser.intern) > _MAX_NAMES:
            raise Corrupt(f"the names in the document are beyond the limit of {_MAX_NAMES} characters")

    def _take_settled(self) -> Iterator[Piece]:
        for run in self._runs.values():
            starts, ends, numbers = np.array(run.places).T
            context = {
                "template": run.template,
                "xml": self._encoding,
                "exporter": self._exporter,
                "document": self._document,
                "numbers": numbers.astype("<i8").tobytes(),
            }
            data = b"".join([self.buffer[start - self.offset : end - self.offset] for start, end, _ in run.places])
            self.origin.node = self.origin.node or host_name_in_xml(data[: ends[0] - starts[0]], self._encoding)
            yield Piece(data, ends - starts, context, run.places[0][0], offsets=starts)
        yield from self._others
        self._runs, self._others = {}, []
        self.take(self._settled - self.offset)

    def _summary(self) -> Piece:
        assert self._header
        start = {} if self._header["start_time"] is None else {"time": self._header["start_time"]}
        return Piece.note(tables.DOCUMENT, records=self._count, **start, **self._header, **self._end)

    # Called by the parser.

    def _declared(self, version: str, encoding: str | None, standalone: int) -> None:
        if self._encoding != "utf-8":
            if encoding and encoding.lower() not in ("utf-16", self._encoding):
                raise Corrupt(f"the XML is in UTF-16, but declares the encoding {encoding[:40]}")
        elif encoding:
            try:
                is_single_byte = len(bytes(range(256)).decode(encoding, "replace")) == 256
            except (LookupError, ValueError):
                is_single_byte = False
            if not is_single_byte:
                raise Corrupt(f"the XML is in the encoding {encoding[:40]}, which is not read; convert it to UTF-8")
            self._encoding = encoding

    def _doctype(self, name: str, system: str | None, public: str | None, has_declarations: bool) -> None:
        if has_declarations:
            raise Corrupt("the <!DOCTYPE> has declarations; entities are not allowed, so write their text out")

    def _opened(self, tag: str, attributes: dict[str, str]) -> None:
        name = tag.rpartition(":")[2]
        self.effort += 0.25
        if not self._open:
            self._opened_outside_records(name, {local_name(key): value for key, value in attributes.items()})
            return
        if len(self._open) > MAX_DEPTH + 1:
            raise Corrupt(f"<{name[:40]}> is nested more than {MAX_DEPTH} deep in its record")
        parent, siblings = self._open[-1]
        shape = parent.children.get(name)
        if self._type is None:
            shape = parent
        elif shape is None:
            self._type.fields += 1
            if self._type.fields > MAX_FIELDS:
                raise Corrupt(f"the records of one type have more than {MAX_FIELDS} fields")
            shape = parent.children[name] = Shape()
            self._type.template = None
        elif name in siblings and not shape.repeats:
            shape.repeats, self._type.template = True, None
        siblings.add(name)
        self._open.append((shape, set()))
        if attributes:
            unread = (key for key in attributes if not key.startswith("xmlns") and not key.endswith((":nil", ":type")))
            self.origin.stats.count("unread_xml_attributes", len(list(unread)))

    def _opened_outside_records(self, name: str, attributes: dict[str, str]) -> None:
        if self._header is None:
            if name != "IPDRDoc":
                raise Corrupt(f"expected an IPDR document, but the root element is <{name[:40]}> and not <IPDRDoc>")
            self._take_header(attributes)
            return
        self._start, self._type = self._base + self._parser.CurrentByteIndex, None
        if name == "IPDR":
            self._title = attributes.get("type", "")
            if self._title not in self._types and len(self._types) >= MAX_TEMPLATES:
                raise Corrupt(f"the document has more than {MAX_TEMPLATES} types of record")
            self._type = self._types.setdefault(self._title, _Type())
        elif name == "IPDRDoc.End":
            count = attributes.get("count", "").strip()
            stated = int(count) if re.fullmatch(r"[0-9]{1,9}", count) else None
            self._end = {"stated_records": stated, "end_time": _milliseconds(attributes.get("endTime", ""))}
        self._open.append((self._type.shape if self._type else Shape(), set()))

    def _take_header(self, attributes: dict[str, str]) -> None:
        # `schemaLocation` lists pairs of a namespace and the place of its schema.
        schemas = attributes.get("schemaLocation", "").split()[1::2]
        schemas += attributes.get("noNamespaceSchemaLocation", "").split()
        self._document, self._schema = attributes.get("docId"), next(iter(schemas), "")
        self._header = {
            "exporter": self._exporter,
            "ipdr_document": self._document,
            "encoding": "xml",
            "recorder": attributes.get("IPDRRecorderInfo"),
            "namespace": attributes.get("xmlns"),
            "service_definitions": schemas,
            "start_time": _milliseconds(attributes.get("creationTime", "")),
        }
        self._settled = self._base + self._parser.CurrentByteIndex

    def _closed(self, tag: str) -> None:
        if len(self._open) > 1:
            self._open.pop()
            return
        end = self._end_of(tag)
        if not self._open:
            self._others.append(self._summary())
            self._header, self._ended = None, True
        elif end - self._start > self.origin.max_frame:
            raise Corrupt(f"the XML element at offset {self._start} is larger than max_frame")
        elif self._type:
            template = self._type.template or self._revise(self._type)
            self._runs.setdefault(id(template), _Run(template)).places.append((self._start, end, self._count))
            self._count += 1
        elif local_name(tag) != "IPDRDoc.End":
            data = self.buffer[self._start - self.offset : end - self.offset]
            self._others.append(Piece(data, offset=self._start, reject="an element of <IPDRDoc> is not <IPDR>"))
        self._open, self._settled = [], end

    def _end_of(self, tag: str) -> int:
        """The parser stands before an end tag, but after an element that has none."""
        at = self._base + self._parser.CurrentByteIndex - self.offset
        name, close = f"</{tag}".encode(self._encoding), ">".encode(self._encoding)
        if self.buffer.startswith(name, at):
            after = self.buffer.find(close, at + len(name))
            if after >= 0 and not self.buffer[at + len(name) : after].strip(b" \t\r\n\0"):
                at = after + len(close)
        return self.offset + at

    def _revise(self, type: _Type) -> Template:
        template = Template(0, self._schema, self._title, (), type.table)
        docsis = bool(re.search("DOCSIS|SAMIS", self._title or self._schema, re.IGNORECASE))
        template = template._replace(fields=type.shape.descriptors(docsis=docsis))
        if not type.table:
            known = [Template(0, self._schema, title, (), each.table) for title, each in self._types.items()]
            (template,) = with_tables([template], [each for each in known if each.table])
        self._revised += template.size
        if self._revised > _MAX_REVISED:
            raise Corrupt(f"the records differ so much that their templates pass the limit of {_MAX_REVISED >> 20} MiB")
        type.template, type.table = template, template.table
        return template


def _milliseconds(text: str) -> int | None:
    with suppress(ValueError):
        return microseconds(text.strip()) // 1000
    return None
