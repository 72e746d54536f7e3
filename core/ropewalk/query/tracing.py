"""One subscriber's rows from every table, in time order."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

import pyarrow as pa

from ropewalk.formats.base import Format
from ropewalk.formats.steps import Lane, Row, Step
from ropewalk.ground.errors import RopewalkError
from ropewalk.model.tables import Batch
from ropewalk.query.gathering import Gathering
from ropewalk.query.recognising import recognise
from ropewalk.query.search import FOREVER, Search
from ropewalk.sinks.base import Reader, Sink, SinkContext
from ropewalk.sinks.jsontext import json_text


@dataclass(frozen=True)
class Entry:
    table: str
    row: Row
    step: Step
    subscriber: Mapping[str, str] = field(default_factory=dict)
    """Whose row it is, as `{"imsi": …}` or `{"mac": …}`. It is empty if that is not known."""

    def plain(self) -> dict[str, Any]:
        """For JSON. The row comes without its nulls."""
        step = self.step
        row = {
            name: each.hex() if isinstance(each, bytes) else each for name, each in self.row.items() if each is not None
        }
        shown = {"time": self.row["time"], "table": self.table, "title": step.title, "from": step.lane.name}
        details = {name: value for name, value in step.details.items() if value is not None}
        shown["subscriber"] = dict(self.subscriber)
        return shown | {"to": step.to and step.to.name, "details": details, "tree": step.tree, "row": row}


@dataclass(frozen=True)
class Trace:
    """What `trace_identity` found."""

    entries: list[Entry]
    """The latest ones, in time order."""
    more: bool
    """Whether there are earlier entries."""
    notes: list[str]
    """For people: what the value was taken for, which links were followed, and what is in doubt."""


def trace_identity(
    reader: Reader,
    formats: Iterable[type[Format]],
    identity: str,
    *,
    since: int | None = None,
    until: int | None = None,
    limit: int = 10_000,
    decode: bool = False,
) -> Trace:
    """The rows of whoever had an IMSI, MSISDN, IMEI, IP address or MAC address. Times are milliseconds since 1970."""
    if not (typed := identity.strip()):
        raise RopewalkError("give an IMSI, a phone number, an IMEI, an IP address or a MAC address")
    search, formats = Search(reader), sorted(formats, key=lambda each: -len(each.table_prefix))
    rows = Gathering(search, formats, since or 0, FOREVER if until is None else until + 1, limit)
    if known := recognise(search, typed, rows.notes):
        rows.follow(known)
    else:
        # A format may find a subscriber's rows in a table that has no column for the IMSI.
        rows.add_subscriber(search.identity("imsi", typed), [(0, FOREVER)])
    entries, found = [], rows.found()
    for table, row, owner in found[-limit:]:
        format = next((each for each in formats if each.table_prefix and table.startswith(each.table_prefix)), None)
        step = format.step(table, row, decode=decode) if format else Step(table, Lane(row["source"]))
        entries.append(Entry(table, row, step, {owner.kind: owner.text} if owner else {}))
    return Trace(entries, len(found) > limit, rows.notes)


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
    """The entries of `trace_identity`, and whether there are earlier ones. `imsi` may be any identity."""
    found = trace_identity(reader, formats, imsi, since=since, until=until, limit=limit, decode=decode)
    return found.entries, found.more


def lanes_of(entries: Sequence[Entry]) -> list[Lane]:
    lanes = {lane for entry in entries for lane in (entry.step.lane, entry.step.to) if lane}
    return sorted(lanes, key=lambda lane: (lane.rank, lane.name))


def write_capture(sink_type: type[Sink], path: Path, imsi: str, entries: Sequence[Entry]) -> None:
    """What is no message that Wireshark knows goes in as JSON, so that the capture tells the whole story.

    `imsi` labels the entries that do not know their subscriber's IMSI, and may be empty.
    """
    rows = []
    for entry in entries:
        as_json = {"protocol": "JSON", "payload": json_text({entry.table: entry.plain()["row"]}).encode()}
        try:
            time = datetime.fromisoformat(entry.row["time"])
        except ValueError:
            continue
        rows.append(
            {
                "time": time,
                "imsi": entry.subscriber.get("imsi", imsi or None),
                "node": entry.row.get("node"),
                **(entry.step.packet or as_json),
            }
        )
    names = dict.fromkeys(name for row in rows for name in row)
    sink = sink_type(sink_type.Options.model_validate({"path": path}), SinkContext("trace", None))
    try:
        sink.open()
        sink.write([Batch("trace", pa.record_batch({name: [row.get(name) for row in rows] for name in names}))], "")
        sink.flush(True)
    finally:
        sink.close()
