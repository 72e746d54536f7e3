"""What the pages ask of the stored rows. All of it blocks."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ropewalk.api import (
    Reader,
    RopewalkError,
    ServiceContext,
    Trace,
    lanes_of,
    parse_moment,
    trace_identity,
    write_capture,
)

_REJECTS = 2000
_LATEST = 100
_ENTRIES = 2000
_BYTES_SHOWN = 512


def _shown(value: Any) -> Any:
    """A browser would round a large integer."""
    if isinstance(value, bytes):
        return value.hex()
    if isinstance(value, dict):
        return {name: _shown(each) for name, each in value.items()}
    if isinstance(value, list):
        return list(map(_shown, value))
    return str(value) if isinstance(value, int) and abs(value) >= 1 << 53 else value


def _listed(rows: list[dict[str, Any]]) -> dict[str, Any]:
    return {"columns": list(rows[0]) if rows else [], "rows": [_shown(list(row.values())) for row in rows]}


class Queries:
    def __init__(self, context: ServiceContext, reader: Reader, given: Mapping[str, str]) -> None:
        self._context = context
        self._reader = reader
        self._given = given

    def findings(self) -> dict[str, Any]:
        tables = self._reader.tables()
        found = [
            {"title": title, **_listed(self._reader.query(f"SELECT * FROM ({query}) LIMIT 20"))}
            for format in self._context.formats.values()
            for title, query in format.findings(tables).items()
        ]
        # The sink takes the second name if somebody else's table has the first.
        rejects = "rejects" if "rejects" in tables else "ropewalk_rejects"
        found = [each for each in found if each["rows"]]
        return {"findings": found, "rejects": self._rejects(rejects, tables.get(rejects))}

    def _rejects(self, table: str, columns: Any) -> list[dict[str, Any]]:
        if not columns or "reason" not in columns:
            return []
        # A private sink has no bytes, and may lack other columns.
        about = ", ".join(f'"{name}"' for name in ("time", "source", "reason", "origin", "offset") if name in columns)
        raw = f", substr(raw, 1, {_BYTES_SHOWN}) AS raw, length(raw) AS size" if "raw" in columns else ""
        latest = f"SELECT _rowid_ AS id, {about}{raw} FROM {table} ORDER BY _rowid_ DESC LIMIT {_REJECTS}"
        query = (
            f"SELECT *, max(id) AS last, count(*) AS count FROM ({latest}) GROUP BY reason ORDER BY last DESC LIMIT 30"
        )
        return list(map(_shown, self._reader.query(query)))

    def tables(self) -> list[str]:
        return list(self._reader.tables())

    def rows(self) -> dict[str, Any]:
        if (table := self._given.get("table", "")) not in self._reader.tables():
            raise RopewalkError(f"there is no table {table}")
        return _listed(self._reader.latest(table, _LATEST))

    def _traced(self, *, decode: bool = False) -> Trace:
        since, until = (parse_moment(text) if (text := self._given.get(name)) else None for name in ("since", "until"))
        # The parameter `imsi` takes any identity.
        formats, identity = self._context.formats.values(), self._given.get("imsi", "")
        return trace_identity(self._reader, formats, identity, since=since, until=until, limit=_ENTRIES, decode=decode)

    def trace(self) -> dict[str, Any]:
        found = self._traced()
        return {
            "lanes": [lane.name for lane in lanes_of(found.entries)],
            "entries": [_shown(entry.plain()) for entry in found.entries],
            "more": found.more,
            "notes": found.notes,
            "advice": self._reader.advice(),
            "pcapng": "pcapng" in self._context.sinks,
        }

    def tree(self) -> Any:
        """One entry's decoded message."""
        self._given = {**self._given, "since": self._given.get("time", "0"), "until": self._given.get("time", "0")}
        entries = self._traced(decode=True).entries
        return next(
            (_shown(each.step.tree) for each in entries if each.row["record_id"] == self._given.get("id")), None
        )

    def capture(self) -> bytes:
        if "pcapng" not in self._context.sinks:
            raise RopewalkError("add l3 to plugins, which writes pcapng")
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "capture")
            write_capture(self._context.sinks["pcapng"], path, "", self._traced().entries)
            return path.read_bytes()
