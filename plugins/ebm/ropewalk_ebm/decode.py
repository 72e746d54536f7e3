"""The `ebm` format."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pyarrow as pa

from ropewalk.api import (
    Chunk,
    Format,
    Framer,
    Ints,
    Lane,
    Origin,
    Output,
    Records,
    Row,
    Step,
    Table,
    arrays,
    day_time,
    last_day,
    nearest_day,
)
from ropewalk_ebm.definitions import Definitions, Version, named
from ropewalk_ebm.events import Event
from ropewalk_ebm.frame import EbmFramer
from ropewalk_ebm.options import EbmOptions
from ropewalk_ebm.records import (
    EVENT,
    FILE_ERROR,
    FILE_HEADER,
    LAYOUTS,
    STREAM_HEADER,
    TABLES,
    Header,
    read_header,
    version_of,
)
from ropewalk_ebm.views import views_of


class _Surroundings:
    """What the chunks of some records say of them, worked out once."""

    def __init__(self, chunks: Sequence[Chunk], headers: Sequence[Header]) -> None:
        self.headers = headers
        self._nodes = pa.array([header.node for header in headers], pa.string()).dictionary_encode()
        self._offsets = np.array([1000 * header.offset for header in headers])
        steps = [
            (index << 20 | position, time)
            for index, chunk in enumerate(chunks)
            for position, time in [(0, chunk.piece.context["reference"]), *chunk.piece.context["moves"]]
        ]
        self._places, self._references = np.array(steps).T

    def nodes(self, records: Records) -> pa.Array:
        return self._nodes.take(records.chunk)

    def times(self, records: Records, time_of_day: Ints | None, *, local: bool) -> Ints:
        reference: Ints = self._references[
            self._places.searchsorted(records.chunk << 20 | records.position, "right") - 1
        ]
        if time_of_day is None:
            return reference
        times: Ints = nearest_day(time_of_day - self._offsets[records.chunk] if local else time_of_day, reference)
        return times


class EbmFormat(Format):
    """Event-based monitoring streams and log files."""

    name = "ebm"
    Options = EbmOptions
    options: EbmOptions
    table_prefix = "ebm_"

    def __init__(self, options: EbmOptions) -> None:
        super().__init__(options)
        self.definitions = Definitions(options)
        self._header = lru_cache(4096)(self._read_header)

    def framer(self, origin: Origin) -> Framer:
        return EbmFramer(origin, self.options, self.definitions)

    def tables(self) -> Sequence[Table]:
        return [*TABLES.values(), *(event.table for each in self.definitions.all for event in each.events.values())]

    @classmethod
    def views(cls, tables: Mapping[str, Sequence[str]]) -> Mapping[str, str]:
        return views_of(tables)

    @classmethod
    def findings(cls, tables: Mapping[str, Sequence[str]]) -> Mapping[str, str]:
        query = last_day("ebm_stream_error", "time, node, error_type, dropped_events")
        return {"Events that nodes dropped": query} if "ebm_stream_error" in tables else {}

    @classmethod
    def step(cls, table: str, row: Row, *, decode: bool = False) -> Step:
        endings = {"result": "event_result", "cause": "cause_code_name", "apn": "apn"}
        details = {key: next((row[name] for name in row if name.endswith(end)), None) for key, end in endings.items()}
        return Step(table.removeprefix("ebm_"), Lane(row.get("node") or "EBM", 70), details=details)

    def _read_header(self, data: bytes, file_offset: int | None, file_node: str | None) -> Header:
        definition = self.definitions.choose(version_of(data))
        offset = self.options.utc_offset if file_offset is None else file_offset
        header = read_header(data, offset, definition.stream_header if definition else None)
        return replace(header, node=header.node or file_node or self.options.node)

    def decode(self, records: Records, out: Output) -> None:
        contexts = [chunk.piece.context for chunk in records.chunks]
        headers = [self._header(each["header"], each["file_offset"], each["file_node"]) for each in contexts]
        around = _Surroundings(records.chunks, headers)
        for type, alike in records.split(records.byte(2)):
            if type == EVENT:
                versions = list(dict.fromkeys(header.version for header in headers))
                for index, events in alike.split(
                    np.array([versions.index(each.version) for each in headers])[alike.chunk]
                ):
                    self._decode_events(versions[index], events, around, out)
            elif type in (FILE_HEADER, STREAM_HEADER):
                self._decode_headers(type, alike, around, out)
            elif type in LAYOUTS:
                reading = out.read(LAYOUTS[type], alike)
                columns, found = reading.columns, reading.records
                clock = [columns.pop(part) for part in ("hour", "minute", "second") if part in columns]
                times = around.times(found, day_time(*clock) if clock else None, local=type == FILE_ERROR)
                out.rows(TABLES[type], found, columns | {"time": times, "node": around.nodes(found)})
            else:
                out.reject(alike, f"record type {type} is not known")

    def _decode_headers(self, type: int, records: Records, around: _Surroundings, out: Output) -> None:
        """A header starts its chunk, and is that chunk's context."""
        headers = [around.headers[index] for index in records.chunk]
        sound = np.array([header.time is not None for header in headers])
        out.reject(records[~sound], "the header is too short, or its date does not exist")
        rows = [
            {"time": 1000 * each.time, "node": each.node, "ffv": each.version[0], "fiv": each.version[1]}
            | {"utc_offset": each.offset // 60}
            | ({"cause": each.cause} if type == STREAM_HEADER else {})
            for each in headers
            if each.time is not None and each.version
        ]
        out.plain(TABLES[type], records[sound], rows)
        if type == FILE_HEADER and "utc_offset" not in self.options.model_fields_set:
            for index in np.unique(records.chunk):
                if records.chunks[index].piece.context["file_offset"] is None:
                    out.warn("an EBM log file's name has no UTC offset, so its header is taken as UTC; see utc_offset")

    def _decode_events(self, version: Version | None, records: Records, around: _Surroundings, out: Output) -> None:
        definition = self.definitions.choose(version)
        if definition is None:
            wanted = (
                f"the definition for {named(version)} is wanted"
                if version
                else "no header says which definition is wanted"
            )
            out.reject(records, f"{wanted}; add the node's XML to definitions, and replay")
            return
        used = f"{definition.path.name} ({named(definition.version)})"
        sent = f"the node sends {named(version)}"
        if version and definition.version != version:
            out.warn(f"{sent}, and is read with {used}")
        ids = out.read(definition.event_id, records, "its event id")
        for id, alike in ids.records.split(ids.columns["id"].to_numpy()):
            if id in definition.events:
                self._decode_event(definition.events[id], alike, around, out, f"{used}; {sent}")
            else:
                out.reject(alike, f"event {id} is not in {used}; {sent}")

    def _decode_event(self, event: Event, records: Records, around: _Surroundings, out: Output, source: str) -> None:
        reading = event.layout.read(records)
        out.reject(reading.overrun, f"the record is too short for {event.name} of {source}")
        records = reading.records
        times = around.times(records, event.time_of_day(reading), local=self.options.event_time == "local")
        columns = reading.columns | event.derived(reading) | {"time": times, "node": around.nodes(records)}
        # Padding is less than a word, and all zeros.
        last_word = arrays.rows_at(records.buffer, records.end - 4, 4).view(">u4")[:, 0]
        if (longer := (reading.unread >= 32) | (last_word & (1 << np.minimum(reading.unread, 32)) - 1 != 0)).any():
            out.count("ebm_events_with_unread_bits", longer.sum())
            out.warn(f"records are longer than {event.name} of {source}; members may be misread, and see `unread`")
        out.rows_with_unread(event.table, reading, columns, longer)
