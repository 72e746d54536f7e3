"""Read-only queries."""

import json
import sqlite3
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ropewalk.api import Reader, RopewalkError, StoredColumn, quoted
from ropewalk_sqlite.copies import TRACE_INDEXES, IndexedCopies, missing_indexes
from ropewalk_sqlite.schema import checked_version

_TIMEOUT = 120
_WORTH_AN_INDEX = 100_000


class SqliteReader(Reader):
    def __init__(self, path: Path) -> None:
        self._path = path
        if not path.exists():
            raise RopewalkError(f"{path} does not exist yet")
        try:
            self._db = sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True, timeout=10)
            checked_version(self._db, path)
        except sqlite3.Error as error:
            raise RopewalkError(f"{path}: {error}") from None
        self._copies = IndexedCopies(self._db)
        self._lists: set[str] = set()
        self._lists = {row["name"] for row in self.query("SELECT name FROM _ropewalk_columns WHERE family = 'json'")}

    def tables(self) -> Mapping[str, Sequence[str]]:
        tables: dict[str, list[str]] = {}
        ours = "SELECT DISTINCT tbl FROM _ropewalk_columns ORDER BY 1"
        for row in self.query(f"SELECT tbl, name FROM ({ours}), pragma_table_info(tbl)"):
            tables.setdefault(row["tbl"], []).append(row["name"])
        return tables

    def columns(self) -> Mapping[str, Sequence[StoredColumn]]:
        # A database gets this table when a sink of this release first opens it.
        has_notes = self.query("SELECT 1 FROM sqlite_master WHERE name = '_ropewalk_identities'")
        noted = self.query("SELECT * FROM _ropewalk_identities") if has_notes else []
        notes = {(row["tbl"], row["name"], row["member"]): row["identity"] for row in noted}
        known = {(row["tbl"], row["name"]): row for row in self.query("SELECT * FROM _ropewalk_columns")}
        members: dict[tuple[str, str], list[tuple[str | None, str]]] = {}
        for row in self.query("SELECT * FROM _ropewalk_items"):
            members.setdefault((row["tbl"], row["name"]), []).append((row["member"], row["family"]))
        found: dict[str, list[StoredColumn]] = {}
        for table, names in self.tables().items():
            for name in names:
                own = known.get((table, name), {"field": name, "family": "text"})
                found.setdefault(table, []).extend(
                    StoredColumn(name, own["field"], family, notes.get((table, name, member or ""), ""), member)
                    for member, family in members.get((table, name), [(None, own["family"])])
                )
        return found

    def query(self, sql: str, parameters: Mapping[str, Any] | None = None) -> list[dict[str, Any]]:
        end = time.monotonic() + _TIMEOUT
        self._db.set_progress_handler(lambda: time.monotonic() > end, 100_000)
        try:
            self._copies.prepare_for(sql)
            found = self._db.execute(sql, dict(parameters or {}))
            names = [each[0] for each in found.description]
            rows = [dict(zip(names, row, strict=True)) for row in found]
        except sqlite3.Error as error:
            raise RopewalkError(f"{self._path}: {error}") from None
        for name in self._lists.intersection(names):
            for row in rows:
                row[name] = _parsed(row[name])
        return rows

    def latest(self, table: str, count: int) -> list[dict[str, Any]]:
        return self.query(f"SELECT * FROM {quoted(table)} ORDER BY _rowid_ DESC LIMIT :count", {"count": count})

    def advice(self) -> str | None:
        for table in self.tables():
            if missing_indexes(self._db, table):
                (row,) = self.query(f"SELECT max(_rowid_) AS rows FROM {quoted(table)}")
                if (row["rows"] or 0) > _WORTH_AN_INDEX:
                    return f"this is much faster with `indexes: [{', '.join(TRACE_INDEXES)}]` on the sink"
        return None

    def close(self) -> None:
        self._db.close()


def _parsed(value: Any) -> Any:
    """Another table may have plain text under the name of a list."""
    try:
        return json.loads(value) if isinstance(value, str) and value[:1] in "[{" else value
    except ValueError:
        return value
