"""The `gpeh` format."""

from collections.abc import Mapping, Sequence
from typing import Any

from ropewalk.api import Format, Framer, Origin, Output, Records, Row, Step, Table, last_day, to_text
from ropewalk_gpeh import layout, views
from ropewalk_gpeh.definitions import Definitions
from ropewalk_gpeh.events import Events
from ropewalk_gpeh.filenames import FileName
from ropewalk_gpeh.frame import GpehFramer, header_fields, remembered_main_file
from ropewalk_gpeh.options import GpehOptions
from ropewalk_l3 import RNC, message_step, rop

_PLAIN = {
    rop.PROTOCOL: (rop.PROTOCOL_LAYOUT, layout.PROTOCOL),
    layout.LINK: (layout.LINK_LAYOUT, layout.LINKS),
    layout.ERROR: (layout.ERROR_LAYOUT, layout.ERRORS),
}


def _recording(record: bytes) -> dict[str, Any]:
    """It may be several records of the file, each with its own head."""
    parts, at = [], 0
    while at < len(record):
        size = int.from_bytes(record[at : at + 2])
        parts.append(record[at + 4 : at + size])
        at += size
    type, setting = record[3] if len(record) > 3 else 2, b"".join(parts)
    row: dict[str, Any] = {"filter_type": layout.FILTER_TYPES.get(type, str(type))}
    if type < 2:
        return row | {("imsi", "cell")[type]: rop.text(setting)}
    words = [to_text(word) for word in setting.rstrip(b"\0").split(b"\0") if setting.strip(b"\0")]
    return row | {
        "filters": [{"name": name, "value": value} for name, value in zip(words[::2], [*words[1::2], ""], strict=False)]
    }


class GpehFormat(Format):
    """GPEH, UETR and CTR files."""

    name = "gpeh"
    Options = GpehOptions
    options: GpehOptions
    table_prefix = "gpeh_"
    streams = False

    def __init__(self, options: GpehOptions) -> None:
        super().__init__(options)
        self.definitions = Definitions(options.definitions)

    def framer(self, origin: Origin) -> Framer:
        return GpehFramer(origin, self.options)

    def in_order(self, paths: Sequence[str]) -> Sequence[str]:
        return sorted(paths, key=lambda path: ((name := FileName.of(path)).period, name.file_set, not name.is_main))

    def patience(self, origin: Origin, start: bytes) -> float:
        is_subfile = rop.kind_of_file(start) == "gpeh" and start[2] != rop.HEADER
        return self.options.main_file_wait * (is_subfile and not remembered_main_file(origin))

    def tables(self) -> Sequence[Table]:
        defined = (event.table for each in self.definitions.by_revision.values() for event in each.events.values())
        return [*layout.TABLES, *[layout.DECODED_MESSAGE] * self.options.l3, *defined]

    def decode(self, records: Records, out: Output) -> None:
        for warning in {chunk.piece.context["warning"] for chunk in records.chunks} - {None}:
            out.warn(warning)
        for type, alike in records.split(records.byte(2)):
            if type == layout.EVENT:
                for context, events in alike.by_context("format", "revision"):
                    self._decode_events(context["format"], context["revision"] or self.options.revision, events, out)
            elif type in _PLAIN:
                rop.decode_plain(*_PLAIN[type], alike, out)
            elif type == layout.FOOTER:
                rop.decode_footers(layout.FOOTERS, alike, out)
            elif type in (rop.HEADER, rop.RECORDING):
                table, read = (layout.HEADER, header_fields) if type == rop.HEADER else (layout.RECORDING, _recording)
                rows = [read(record) for record in alike]
                columns = {name: [row.get(name) for row in rows] for name in table.schema.names[4:]}
                out.rows(table, alike, columns | rop.common_columns(alike))
            else:
                rop.decode_unknown(layout.UNKNOWN, type, alike, out)

    def _decode_events(self, version: str, revision: str | None, records: Records, out: Output) -> None:
        definition = self.definitions.choose(revision)
        if definition and revision and definition.revision != revision.upper():
            out.warn(
                f"files of revision {revision} are read with {definition.path.name}, of revision {definition.revision}"
            )
        elif not definition and self.options.definitions:
            out.warn(f"no GPEH definition has revision {revision or '(not known)'}; internal events stay undefined")
        Events(version, revision and revision.upper(), definition, self.options.l3, out).decode(records)

    @classmethod
    def views(cls, tables: Mapping[str, Sequence[str]]) -> Mapping[str, str]:
        return views.views_of(tables)

    @classmethod
    def subscriber_rows(cls, tables: Mapping[str, Sequence[str]]) -> Mapping[str, str | None]:
        return views.subscriber_rows(tables)

    @classmethod
    def findings(cls, tables: Mapping[str, Sequence[str]]) -> Mapping[str, str]:
        query = last_day("gpeh_periods", "time, node, missing", "NOT complete")
        return {"Incomplete GPEH periods": query} if "gpeh_file" in tables else {}

    @classmethod
    def step(cls, table: str, row: Row, *, decode: bool = False) -> Step:
        if table == layout.MESSAGE.name:
            return message_step(row, from_rnc=row.get("direction") == "sent", decode=decode)
        title = f"event {row.get('event_id')}" if table == layout.UNDEFINED.name else table.removeprefix("gpeh_")
        causes = [
            name for name, value in row.items() if isinstance(value, str) and ("cause" in name or "_reason" in name)
        ]
        return Step(title, RNC, details={"cell": row.get("c_id_1"), **{name: row[name] for name in causes[:2]}})
