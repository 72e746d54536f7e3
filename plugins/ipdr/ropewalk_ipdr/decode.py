"""The `ipdr` format: DATA messages and file records to rows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pyarrow as pa

from ropewalk.api import (
    Corrupt,
    Format,
    Framer,
    Int,
    Lane,
    Layout,
    Origin,
    Output,
    Pad,
    Piece,
    Reading,
    Records,
    Row,
    Step,
    Stream,
    Table,
    arrays,
    last_day,
)
from ropewalk_ipdr.layout import IPV6, USEC_AS_OPAQUE, Quirks, UnknownType, layout_of, table_of, time_column, types_in
from ropewalk_ipdr.messages import DATA_HEAD, HEADER, VERSION, Id
from ropewalk_ipdr.options import IpdrOptions
from ropewalk_ipdr.stream import StreamFramer
from ropewalk_ipdr.tables import TABLES
from ropewalk_ipdr.templates import Template
from ropewalk_ipdr.xdr import VERSIONS, XdrFramer

_INDEFINITE = 0xFFFFFFFF
_DATA = {
    dialect: Layout(Pad(bits=8 * (HEADER.size + head.size - 8)), Int("sequence", 64), Int("length", 32))
    for dialect, head in DATA_HEAD.items()
}


class _EitherFramer(Framer):
    """Tells a recorded stream from a file by its first bytes, and then works through the framer for that."""

    def __init__(self, origin: Origin, options: IpdrOptions) -> None:
        super().__init__(origin)
        self._options = options
        self._inner: Framer | None = None

    def split(self, final: bool) -> Iterator[Piece]:
        if self._inner is None:
            if len(self.buffer) < 4:
                return
            name = self.origin.name.rpartition("/")[2]
            if self.buffer[0] == VERSION:
                self._inner = StreamFramer(self.origin, self._options, self.origin.name)
            elif int.from_bytes(self.buffer[:4]) in VERSIONS:
                self._inner = XdrFramer(self.origin, self._options.exporter or name)
            else:
                seems = "XML, which is not read" if self.buffer.lstrip(b"\xef\xbb\xbf \r\n")[:1] == b"<" else "neither"
                raise Corrupt(f"expected an IPDR/SP stream or an IPDR/XDR file of version 3 or 4, and this is {seems}")
        inner = self._inner
        inner.buffer, inner.offset = self.buffer, self.offset
        try:
            yield from inner.split(final)
        finally:
            self.buffer, self.offset = inner.buffer, inner.offset

    def closing(self) -> Iterator[Piece]:
        if self._inner:
            self._inner.broken = self.broken
            yield from self._inner.closing()


def _is_exporters(start: bytes) -> bool:
    """Either side may dial, so it takes a message that only an exporter sends."""
    at = 0
    while at + HEADER.size <= len(start):
        version, id, _, _, size = HEADER.unpack_from(start, at)
        if version != VERSION or size < HEADER.size:
            break
        if id in (Id.GET_SESSIONS_RESPONSE, Id.TEMPLATE_DATA, Id.SESSION_START, Id.DATA):
            return True
        at += size
    return False


class IpdrFormat(Format):
    """IPDR/SP streams and IPDR/XDR files."""

    name = "ipdr"
    Options = IpdrOptions
    options: IpdrOptions
    table_prefix = "ipdr_"

    def framer(self, origin: Origin) -> Framer:
        return _EitherFramer(origin, self.options)

    def captured(
        self, streams: Sequence[Stream], origin: Callable[[Stream], Origin]
    ) -> Iterator[tuple[Stream, Framer]]:
        for stream in streams:
            if _is_exporters(stream.start()):
                yield stream, StreamFramer(origin(stream), self.options, stream.sender.host)

    def tables(self) -> Sequence[Table]:
        return TABLES

    @classmethod
    def findings(cls, tables: Mapping[str, Sequence[str]]) -> Mapping[str, str]:
        query = last_day("ipdr_sp_gap", "time, exporter, ipdr_session, first_sequence, missing")
        return {"Gaps in IPDR sessions": query} if "ipdr_sp_gap" in tables else {}

    @classmethod
    def step(cls, table: str, row: Row, *, decode: bool = False) -> Step:
        details = {name: value for name, value in row.items() if "octets" in name or "bytes" in name}
        return Step(table.removeprefix("ipdr_"), Lane("IPDR", 80), details=details)

    def decode(self, records: Records, out: Output) -> None:
        for context, alike in records.by_context("template", "dialect", "reading"):
            template = Template.restore(context["template"])
            try:
                if context["dialect"]:
                    self._decode_messages(template, context["dialect"], alike, out)
                else:
                    _decode_elements(template, context["reading"], alike, out)
            except UnknownType as error:
                out.reject(alike, str(error))

    def _readings(self, template: Template) -> list[Quirks]:
        types = set(types_in(template.fields))
        ipv6: Any = ("prefixed", "bare") if self.options.ipv6 == "auto" else (self.options.ipv6,)
        usec = (False, True) if USEC_AS_OPAQUE in types else (False,)
        return [Quirks(*each) for each in product(ipv6 if IPV6 in types else ipv6[:1], usec)]

    def _decode_messages(self, template: Template, dialect: str, messages: Records, out: Output) -> None:
        readings = self._readings(template)
        layouts = [layout_of(template, quirks) for quirks in readings]
        head = _DATA[dialect]
        assert head.size
        length = arrays.numbers_of(head.read(messages).columns["length"])
        room = messages.size - head.size
        length = np.where(length == _INDEFINITE, room, length)
        out.reject(messages[length > room], "the record is longer than its DATA message", replayable=False)
        out.count("ipdr_stray_bytes", np.maximum(room - length, 0).sum())
        records = messages.within(head.size, length)[length <= room]

        def emit(quirks: Quirks, reading: Reading) -> None:
            if len(reading.records):
                sequence = head.read(reading.records.whole()).columns["sequence"]
                prefixes = [f"{chunk.piece.context.get('identity', ''):20}-" for chunk in records.chunks]
                ids = arrays.numbered(prefixes, reading.records.chunk, sequence.to_numpy(), 16)
                session = reading.records.numbers(lambda chunk: chunk.piece.context.get("session", 0))
                _emit(template, quirks, reading, out, sequence=sequence, record_id=ids, ipdr_session=session)
                out.count("ipdr_stray_bytes", reading.unread.sum() // 8)

        # Nearly always the first reading fits every record exactly, and then no other is tried.
        first = layouts[0].read(records)
        if len(layouts) == 1 or not (len(first.overrun) or first.unread.any()):
            emit(readings[0], first)
            unfit = first.overrun
        else:
            left = np.array([layout.measure(records) for layout in layouts])
            fits = left.max(axis=0) >= 0
            choice = np.where(left >= 0, left, left.max() + 1).argmin(axis=0)
            for index, chosen in records[fits].split(choice[fits]):
                emit(readings[index], layouts[index].read(chosen))
            unfit = records[~fits]
        out.reject(unfit, f"the record does not fit its template, {template.title}")


def _decode_elements(template: Template, stored: Sequence[Any], elements: Records, out: Output) -> None:
    marker, quirks = stored[0], Quirks(*stored[1])
    reading = out.read(
        layout_of(template, quirks), elements.within(8 + 4 * marker), f"its descriptor, {template.title}"
    )
    records = reading.records
    sequence = np.zeros(len(records), np.uint64)
    for index in np.unique(records.chunk):
        own = records.chunk == index
        sequence[own] = np.frombuffer(records.chunks[index].piece.context["numbers"], "<u8")[records.position[own]]
    _emit(template, quirks, reading, out, sequence=sequence)


def _emit(template: Template, quirks: Quirks, reading: Reading, out: Output, **own: Any) -> None:
    records = reading.records
    columns: Mapping[str, Any] = (
        reading.columns
        | own
        | {
            "exporter": records.texts(lambda chunk: chunk.piece.context["exporter"]),
            "ipdr_document": records.texts(lambda chunk: chunk.piece.context["document"]),
        }
    )
    if (time := time_column(layout_of(template, quirks))) is not None:
        ticks = columns[time.name].cast(pa.int64()).to_numpy()
        columns = {**columns, "time": ticks // 1000 if time.type.unit == "us" else ticks}
    out.rows(table_of(template, quirks), records, columns)
