"""The `ue-trace` format."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from ropewalk.api import (
    Chunk,
    Format,
    Framer,
    Origin,
    Output,
    Reading,
    Records,
    Row,
    Step,
    Table,
    arrays,
    kinds,
    last_day,
)
from ropewalk_l3 import RNC, l3_columns, message_step, periods_between, rop
from ropewalk_ue_trace import layout
from ropewalk_ue_trace.frame import PERIOD_MINUTES, TraceFramer, header_fields, period_of
from ropewalk_ue_trace.options import UeTraceOptions

# The same as `period_length`. Each end of a name's HHMM-HHMM lies a fixed distance before its _TRACE_.
_START, _END = (f"substr(name, instr(name, '_TRACE_') - {distance}, 2)" for distance in (7, 2))
_LENGTH = f"""CASE iif(name GLOB '*[0-9]-[0-9][0-9][0-9][0-9]_TRACE_*', ({_END} - {_START} + 60) % 60, NULL)
    {" ".join(f"WHEN {minutes % 60} THEN {60 * minutes}" for minutes in PERIOD_MINUTES)} ELSE {rop.PERIOD} END"""
_FILES = f"""SELECT source, node, trace_id, imsi, imei, imeisv, time, max(ending) AS ending, messages,
        coalesce(imsi, imei, imeisv) AS traced, {_LENGTH} AS length
    FROM ue_trace_file GROUP BY source, node, trace_id, imsi, imei, imeisv, time"""
# A trace's number is used again for other subscribers, and a file after a gap may not say whom it traces.
_AFTER_GAPS = f"""SELECT *, iif(coalesce(traced = lag(traced) OVER earlier, 1),
        max({periods_between("lag(time) OVER earlier", "time", "max(length, lag(length) OVER earlier)")}, 0),
        0) AS missing_before
    FROM ({_FILES})
    WINDOW earlier AS (PARTITION BY source, node, trace_id, iif(trace_id IS NULL, traced, 0) ORDER BY time)"""
_SESSIONS = f"""SELECT node, trace_id, imsi, imei, imeisv, min(time) AS first_period, max(time) AS last_period,
        count(*) AS files, sum(ending <> 'footer') AS incomplete_files, sum(messages) AS messages,
        coalesce(sum(missing_before), 0) AS missing_files, source
    FROM ({_AFTER_GAPS}) GROUP BY source, node, trace_id, imsi, imei, imeisv"""


def _subject(kind: str, chunk: Chunk) -> str | None:
    value: str | None = chunk.piece.context["subject"].get(kind)
    return value


def _about(records: Records) -> dict[str, Any]:
    ids = pa.array([chunk.piece.context["trace_id"] for chunk in records.chunks], pa.int64())
    return rop.common_columns(records) | {"trace_id": ids.take(records.chunk)}


def _tied(reading: Reading, out: Output) -> dict[str, Any]:
    """A record belongs to the one who is traced, unless its identifiers say that it concerns no handset."""
    records, columns, own = reading.records, reading.columns, None
    if "identifier_a" in columns:
        own = arrays.is_valid(columns["identifier_a"]) & arrays.is_valid(columns["identifier_b"])
    subject = {
        each.name: arrays.with_nulls(records.texts(partial(_subject, each.name)), own) for each in layout.SUBJECT
    }
    return _about(records) | subject | {"time": rop.times(records, columns, out)} | columns


class UeTraceFormat(Format):
    """Subscriber and equipment trace files."""

    name = "ue-trace"
    Options = UeTraceOptions
    options: UeTraceOptions
    table_prefix = "ue_trace_"
    streams = False

    def framer(self, origin: Origin) -> Framer:
        return TraceFramer(origin, self.options)

    def in_order(self, paths: Sequence[str]) -> Sequence[str]:
        return sorted(paths, key=period_of)

    def tables(self) -> Sequence[Table]:
        return [*layout.TABLES, *[layout.DECODED_MESSAGES] * self.options.l3]

    def decode(self, records: Records, out: Output) -> None:
        types = records.byte(2)
        footers = (types == layout.FOOTER) | ((types == layout.OVERVIEW_FOOTER) & (records.size == layout.FOOTER_SIZE))
        types = np.where(footers, layout.FOOTER, np.where(types == layout.OVERVIEW_ERROR, layout.ERROR, types))
        for type, alike in records.split(types):
            if type == layout.MESSAGE:
                for context, messages in alike.by_context("protocols"):
                    self._decode_messages(context["protocols"], messages, out)
            elif type == layout.CONNECTION:
                reading = out.read(layout.CONNECTION_LAYOUT, alike)
                out.rows(layout.CONNECTIONS, reading.records, _tied(reading, out))
            elif type == rop.HEADER:
                rows = [header_fields(record) for record in alike]
                out.rows(layout.HEADERS, alike, _about(alike) | {name: [row[name] for row in rows] for name in rows[0]})
            elif type == rop.RECORDING:
                self._decode_recordings(alike, out)
            elif type == rop.PROTOCOL:
                rop.decode_plain(rop.PROTOCOL_LAYOUT, layout.PROTOCOLS, alike, out)
            elif type == layout.ERROR:
                reading = out.read(layout.ERROR_LAYOUT, alike)
                out.rows(layout.ERRORS, reading.records, _tied(reading, out))
            elif type == layout.FOOTER:
                rop.decode_footers(layout.FOOTERS, alike, out)
            else:
                rop.decode_unknown(layout.UNKNOWN, type, alike, out)

    def _decode_messages(self, protocols: Mapping[int, str], records: Records, out: Output) -> None:
        reading = out.read(layout.MESSAGE_LAYOUT, records, "its message")
        columns = _tied(reading, out)
        columns["protocol"] = kinds.Names(protocols).read(columns["protocol"].to_numpy())
        table = layout.DECODED_MESSAGES if self.options.l3 else layout.MESSAGES
        out.rows(table, reading.records, columns | (l3_columns(columns) if self.options.l3 else {}))

    def _decode_recordings(self, records: Records, out: Output) -> None:
        types = [layout.FILTER_TYPES.get(code, str(code)) for code in records.byte(3).tolist()]
        filters = [rop.text(record[4:]) for record in records]
        subject = {
            each.name: [text if type == each.name else None for type, text in zip(types, filters, strict=True)]
            for each in layout.SUBJECT
        }
        out.rows(layout.RECORDINGS, records, _about(records) | subject | {"filter_type": types, "filter": filters})
        if any(None in records.chunks[index].piece.context["subject"].values() for index in records.chunk):
            out.warn("a trace file names two subscribers or two handsets, so its messages are tied to neither")

    @classmethod
    def views(cls, tables: Mapping[str, Sequence[str]]) -> Mapping[str, str]:
        return {"ue_trace_sessions": _SESSIONS} if layout.FILES.name in tables else {}

    @classmethod
    def subscriber_rows(cls, tables: Mapping[str, Sequence[str]]) -> Mapping[str, str | None]:
        return {layout.FILES.name: None, layout.RECORDINGS.name: None}

    @classmethod
    def findings(cls, tables: Mapping[str, Sequence[str]]) -> Mapping[str, str]:
        query = last_day("ue_trace_file", "time, node, name, ending", "ending <> 'footer'")
        gaps = last_day(f"({_AFTER_GAPS})", "time, node, trace_id, missing_before", "missing_before > 0")
        found = {"Incomplete trace files": query} if layout.FILES.name in tables else {}
        if set(layout.FILES.types) <= set(tables.get(layout.FILES.name, ())):
            found["Trace files that follow missing ones"] = gaps
        return found

    @classmethod
    def step(cls, table: str, row: Row, *, decode: bool = False) -> Step:
        if table == layout.ERRORS.name:
            return Step("trace cut short", RNC, details={"error_type": row.get("error_type")})
        if table != layout.MESSAGES.name:
            return Step(f"trace connection {row.get('status')}", RNC)
        # Uplink is towards the core network, so it leaves the RNC only on that side.
        core_side = row.get("protocol") in ("RANAP", "PCAP", "SABP")
        return message_step(row, from_rnc=core_side == (row.get("direction") == "uplink"), decode=decode)
