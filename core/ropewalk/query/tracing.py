"""One subscriber's rows from every table, in time order."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import pyarrow as pa

from ropewalk.formats.base import Format
from ropewalk.formats.steps import Lane, Row, Step
from ropewalk.ground.errors import RopewalkError
from ropewalk.model.names import quoted
from ropewalk.model.tables import Batch
from ropewalk.sinks.base import Reader, Sink, SinkContext
from ropewalk.sinks.jsontext import json_text

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


@dataclass(frozen=True)
class Entry:
    table: str
    row: Row
    step: Step

    def plain(self) -> dict[str, Any]:
        """For JSON. The row comes without its nulls."""
        step = self.step
        row = {
            name: each.hex() if isinstance(each, bytes) else each for name, each in self.row.items() if each is not None
        }
        shown = {"time": self.row["time"], "table": self.table, "title": step.title, "from": step.lane.name}
        details = {name: value for name, value in step.details.items() if value is not None}
        return shown | {"to": step.to and step.to.name, "details": details, "tree": step.tree, "row": row}


def _text(milliseconds: int) -> str:
    """Without its Z, so that it compares rightly with a stored time of any width."""
    moment = _EPOCH + timedelta(milliseconds=min(max(milliseconds, 0), 253_402_300_799_000))
    return moment.isoformat(timespec="milliseconds")[:23]


def trace(
    reader: Reader,
    formats: Iterable[type[Format]],
    imsi: str,
    *,
    since: int | None = None,
    until: int | None = None,
    limit: int = 10_000,
    decode: bool = False,
) -> tuple[list[Entry], bool]:
    """The latest entries in that time, and whether there are earlier ones."""
    if not imsi.strip():
        raise RopewalkError("give an IMSI")
    tables, formats = reader.tables(), sorted(formats, key=lambda each: -len(each.table_prefix))
    queries: dict[str, str | None] = {
        table: f"SELECT * FROM {quoted(table)} WHERE imsi = :imsi"
        for table, columns in tables.items()
        if "imsi" in columns
    }
    for each in formats:
        queries |= each.subscriber_rows(tables)
    values = {
        "imsi": reader.stored_imsi(imsi.strip()),
        "since": _text(since or 0),
        "until": _text(1 << 62 if until is None else until + 1),
    }
    found: dict[tuple[str, str], tuple[str, dict[str, Any]]] = {}
    for table, query in queries.items():
        if query:
            within = (
                f"SELECT * FROM ({query}) WHERE time >= :since AND time < :until ORDER BY time DESC LIMIT {limit + 1}"
            )
            for row in reader.query(within, values):
                # A record that was replayed has a provisional row too, which holds only its bytes.
                key = str(row["time"]).rstrip("Z").ljust(29, "0"), row["record_id"]
                if key not in found or "raw" not in row:
                    found[key] = table, row
    entries = []
    for key in sorted(found)[-limit:]:
        table, row = found[key]
        format = next((each for each in formats if each.table_prefix and table.startswith(each.table_prefix)), None)
        entries.append(
            Entry(table, row, format.step(table, row, decode=decode) if format else Step(table, Lane(row["source"])))
        )
    return entries, len(found) > limit


def lanes_of(entries: Sequence[Entry]) -> list[Lane]:
    lanes = {lane for entry in entries for lane in (entry.step.lane, entry.step.to) if lane}
    return sorted(lanes, key=lambda lane: (lane.rank, lane.name))


def write_capture(sink_type: type[Sink], path: Path, imsi: str, entries: Sequence[Entry]) -> None:
    """What is no message that Wireshark knows goes in as JSON, so that the capture tells the whole story."""
    rows = []
    for entry in entries:
        as_json = {"protocol": "JSON", "payload": json_text({entry.table: entry.plain()["row"]}).encode()}
        try:
            time = datetime.fromisoformat(entry.row["time"])
        except ValueError:
            continue
        rows.append({"time": time, "imsi": imsi, "node": entry.row.get("node"), **(entry.step.packet or as_json)})
    names = dict.fromkeys(name for row in rows for name in row)
    sink = sink_type(sink_type.Options.model_validate({"path": path}), SinkContext("trace", None))
    try:
        sink.open()
        sink.write([Batch("trace", pa.record_batch({name: [row.get(name) for row in rows] for name in names}))], "")
        sink.flush(True)
    finally:
        sink.close()
