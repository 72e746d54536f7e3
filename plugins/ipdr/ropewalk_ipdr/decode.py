"""The `ipdr` format: DATA messages and file records to rows."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ropewalk.api import (
    Format,
    Framer,
    Int,
    Ints,
    Lane,
    Layout,
    Origin,
    Output,
    Pad,
    Reading,
    Records,
    Repeat,
    Row,
    Step,
    Stream,
    Table,
    arrays,
    last_day,
)
from ropewalk_ipdr.frame import IpdrFramer, is_exporters
from ropewalk_ipdr.identity import record_ids
from ropewalk_ipdr.layout import IPV6, USEC_AS_OPAQUE, Quirks, UnknownType, layout_of, table_of, time_column, types_in
from ropewalk_ipdr.messages import DATA_HEAD, HEADER
from ropewalk_ipdr.options import IpdrOptions
from ropewalk_ipdr.stream import StreamFramer
from ropewalk_ipdr.tables import TABLES
from ropewalk_ipdr.templates import ARRAY, Template
from ropewalk_ipdr.xmlvalues import BadValue, as_xdr

_INDEFINITE = 0xFFFFFFFF
_DATA = {
    dialect: Layout(Pad(bits=8 * (HEADER.size + head.size - 8)), Int("sequence", 64), Int("length", 32))
    for dialect, head in DATA_HEAD.items()
}


class IpdrFormat(Format):
    """IPDR/SP streams, and IPDR documents in XDR or XML."""

    name = "ipdr"
    Options = IpdrOptions
    options: IpdrOptions
    table_prefix = "ipdr_"

    def framer(self, origin: Origin) -> Framer:
        return IpdrFramer(origin, self.options)

    def captured(
        self, streams: Sequence[Stream], origin: Callable[[Stream], Origin]
    ) -> Iterator[tuple[Stream, Framer]]:
        for stream in streams:
            if is_exporters(stream.start()):
                yield stream, StreamFramer(origin(stream), self.options, stream.sender.host)

    def tables(self) -> Sequence[Table]:
        return TABLES

    @classmethod
    def findings(cls, tables: Mapping[str, Sequence[str]]) -> Mapping[str, str]:
        gaps = last_day("ipdr_sp_gap", "time, exporter, ipdr_session, first_sequence, missing")
        counts = last_day("ipdr_xdr_document", "time, exporter, stated_records, records", "stated_records <> records")
        found = {"Gaps in IPDR sessions": gaps} if "ipdr_sp_gap" in tables else {}
        return found | ({"IPDR documents whose count is wrong": counts} if "ipdr_xdr_document" in tables else {})

    @classmethod
    def step(cls, table: str, row: Row, *, decode: bool = False) -> Step:
        details = {name: value for name, value in row.items() if "octets" in name or "bytes" in name}
        return Step(table.removeprefix("ipdr_"), Lane("IPDR", 80), details=details)

    def decode(self, records: Records, out: Output) -> None:
        for context, alike in records.by_context("template", "dialect", "reading", "xml"):
            template = Template.restore(context["template"])
            try:
                if context["dialect"]:
                    self._decode_messages(template, context["dialect"], alike, out)
                elif context["xml"]:
                    _decode_xml(template, context["xml"], alike, out)
                else:
                    _decode_elements(template, context["reading"], alike, out)
            except UnknownType as error:
                out.reject(alike, str(error))

    def _readings(self, template: Template) -> list[Quirks]:
        types = set(types_in(template.fields))
        ipv6: Any = ("prefixed", "bare", "zero_length") if self.options.ipv6 == "auto" else (self.options.ipv6,)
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
                ids = record_ids(reading.records, sequence, _creation_time(template, quirks, reading))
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
        has_lists = any(each.type & ARRAY for each in template.fields)
        limit = f", or has a list beyond the limit of {Repeat.MAX_ITEMS} items" * has_lists
        out.reject(unfit, f"the record does not fit its template, {template.title}{limit}")


def _decode_elements(template: Template, stored: Sequence[Any], elements: Records, out: Output) -> None:
    marker, quirks = stored[0], Quirks(*stored[1])
    reading = out.read(
        layout_of(template, quirks), elements.within(8 + 4 * marker), f"its descriptor, {template.title}"
    )
    _emit(template, quirks, reading, out, sequence=_numbers_in_document(reading.records))


def _decode_xml(template: Template, encoding: str, elements: Records, out: Output) -> None:
    good, bad, forms, presence = [], defaultdict(list), [], []
    for index, record in enumerate(elements):
        try:
            form, present = as_xdr(record, encoding, template.fields)
        except BadValue as error:
            bad[str(error)].append(index)
        else:
            good.append(index)
            forms.append(form)
            presence.append(present)
    for reason, indices in bad.items():
        out.reject(elements[np.array(indices)], reason)
    if not good:
        return
    layout, records = layout_of(template, Quirks()), elements[np.array(good)]
    reading = layout.read(Records.loose(b"".join(forms), [len(form) for form in forms]))
    out.reject(records[reading.overrun.position], f"an element repeats more than {Repeat.MAX_ITEMS} times")
    kept = reading.records.position
    if len(kept):
        masks = zip(layout.columns, np.array(presence, bool)[kept].T, strict=True)
        columns = {each.name: arrays.with_nulls(reading.columns[each.name], mask) for each, mask in masks}
        records = records[kept]
        reading = replace(reading, records=records, columns=columns)
        _emit(template, Quirks(), reading, out, sequence=_numbers_in_document(records))


def _numbers_in_document(records: Records) -> NDArray[np.uint64]:
    sequence = np.zeros(len(records), np.uint64)
    for index in np.unique(records.chunk):
        own = records.chunk == index
        sequence[own] = np.frombuffer(records.chunks[index].piece.context["numbers"], "<u8")[records.position[own]]
    return sequence


def _creation_time(template: Template, quirks: Quirks, reading: Reading) -> Ints | None:
    """In milliseconds. An XML record that lacks the field gets its time of arrival."""
    if (time := time_column(layout_of(template, quirks))) is None:
        return None
    stated = reading.columns[time.name].cast(pa.int64())
    ticks: Ints = (stated.fill_null(pa.array(reading.records.received)) if stated.null_count else stated).to_numpy()
    return ticks // 1000 if time.type.unit == "us" else ticks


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
    if (time := _creation_time(template, quirks, reading)) is not None:
        columns = {"time": time, **columns}
    out.rows(table_of(template, quirks), records, columns)
