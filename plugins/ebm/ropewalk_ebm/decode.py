"""The `ebm` format."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np
import pyarrow as pa

from ropewalk.api import Chunk, Format, Framer, Lane, Origin, Output, Records, Row, Step, Table, arrays, last_day
from ropewalk_ebm.dating import Dating
from ropewalk_ebm.definitions import Definitions, named
from ropewalk_ebm.events import Event
from ropewalk_ebm.frame import EbmFramer
from ropewalk_ebm.headers import FileName, Header
from ropewalk_ebm.options import EbmOptions
from ropewalk_ebm.parameters import Version
from ropewalk_ebm.records import EVENT, FILE_ERROR, FILE_HEADER, LAYOUTS, STREAM_HEADER, TABLES
from ropewalk_ebm.views import cause_columns, result_columns, views_of


class _Surroundings:
    """What the chunks of some records say of them, worked out once."""

    def __init__(self, chunks: Sequence[Chunk], headers: Sequence[Header]) -> None:
        self.headers = headers
        self.dating = Dating(chunks, headers)
        self._nodes = pa.array([header.node for header in headers], pa.string()).dictionary_encode()

    def nodes(self, records: Records) -> pa.Array:
        return self._nodes.take(records.chunk)


class EbmFormat(Format):
    """Event-based monitoring streams and log files."""

    name = "ebm"
    Options = EbmOptions
    options: EbmOptions
    table_prefix = "ebm_"

    def __init__(self, options: EbmOptions) -> None:
        super().__init__(options)
        self.definitions = Definitions(options)
        self._header = lru_cache(4096)(self.definitions.header)
        self._local = options.event_time == "local"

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
        codes = sorted(cause_columns(row), key=lambda name: not row[name])
        sought = {
            "result": result_columns(row),
            "cause": [f"{name}_name" for name in codes],
            "sub_cause": [name for name in row if name.endswith("sub_cause_code_name")],
            "apn": [name for name in row if name.endswith("apn")],
        }
        details = {
            key: next((row[name] for name in names if row.get(name) is not None), None) for key, names in sought.items()
        }
        return Step(table.removeprefix("ebm_"), Lane(row.get("node") or "EBM", 70), details=details)

    def decode(self, records: Records, out: Output) -> None:
        contexts = [chunk.piece.context for chunk in records.chunks]
        headers = [self._header(each["header"], FileName(each["file_offset"], each["file_node"])) for each in contexts]
        around = _Surroundings(records.chunks, headers)
        for type, alike in records.split(records.byte(2)):
            if type == EVENT:
                around.dating.check_clocks(alike, out, local=self._local)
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
                times = around.dating.times(found, clock, out, local=type == FILE_ERROR)
                out.rows(TABLES[type], found, columns | {"time": times, "node": around.nodes(found)})
            else:
                out.reject(alike, f"record type {type} is not known")

    def _decode_headers(self, type: int, records: Records, around: _Surroundings, out: Output) -> None:
        """A header starts its chunk, and is that chunk's context."""
        headers = [around.headers[index] for index in records.chunk]
        sound = np.array([header.time is not None for header in headers])
        out.reject(records[~sound], "the header is too short, or its date does not exist")
        rows = [
            {"time": each.time, "node": each.node, "ffv": each.version[0], "fiv": each.version[1]}
            | {"utc_offset": each.offset // 60_000 if each.zone else None}
            | ({"cause": each.cause, "time_zone": each.zone_name} if type == STREAM_HEADER else {})
            for each in headers
            if each.time is not None and each.version
        ]
        out.plain(TABLES[type], records[sound], rows)
        if type == FILE_HEADER and any(header.zone is None for header in headers):
            out.warn("an EBM log file's name has no UTC offset, so its header is taken as UTC; see utc_offset")
        if any(header.foreign for header in headers):
            out.warn(
                "an EBM stream header has an unknown layout, so the node's name and time zone in it are not read; "
                "check that definitions has the node's own XML"
            )

    def _decode_events(self, version: Version | None, records: Records, around: _Surroundings, out: Output) -> None:
        definition = self.definitions.choose(version)
        if definition is None:
            wanted = (
                f"the definition for {named(version)} is wanted"
                if version
                else "no header says which definition is wanted"
            )
            out.reject(records, f"{wanted}; add the node's XML to definitions, then reload and replay")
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
        times = around.dating.times(records, event.clock_in(reading), out, local=self._local)
        columns = reading.columns | event.derived(reading) | {"time": times, "node": around.nodes(records)}
        # Padding is less than a word, and all zeros.
        last_word = arrays.rows_at(records.buffer, records.end - 4, 4).view(">u4")[:, 0]
        if (longer := (reading.unread >= 32) | (last_word & (1 << np.minimum(reading.unread, 32)) - 1 != 0)).any():
            out.count("ebm_events_with_unread_bits", longer.sum())
            out.warn(f"records are longer than {event.name} of {source}; members may be misread, and see `unread`")
        out.rows_with_unread(event.table, reading, columns, longer)
