"""Creates tables, and follows their columns, indexes and views."""

import sqlite3
from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa
from sqlite_utils import Database

from ropewalk.api import ColumnMap, SinkContext, StoredFormat, admit_table, quoted
from ropewalk_sqlite.items import identities_of, item_views, members_of
from ropewalk_sqlite.options import SqliteOptions
from ropewalk_sqlite.views import update_views

_FORMAT = StoredFormat()
_OWN_TABLES = [
    "_ropewalk_format (version INTEGER NOT NULL)",
    "_ropewalk_cursors (journal TEXT PRIMARY KEY, cursor TEXT NOT NULL)",
    "_ropewalk_columns (tbl TEXT, field TEXT, family TEXT, name TEXT NOT NULL, PRIMARY KEY (tbl, field, family))",
    "_ropewalk_items (tbl TEXT, name TEXT, member TEXT, family TEXT, PRIMARY KEY (tbl, name, member))",
    "_ropewalk_identities (tbl TEXT, name TEXT, member TEXT, identity TEXT, PRIMARY KEY (tbl, name, member))",
    "_ropewalk_views (name TEXT PRIMARY KEY, sql TEXT NOT NULL)",
]
# BLOB is SQLite's word for "no affinity". Under INTEGER, the digits of a number above 2^63-1 would be rounded.
_TYPES: dict[str, type] = {"integer": int, "boolean": int, "float": float, "uint64": bytes, "bytes": bytes}
_INDEX = "_ropewalk_index:"


def checked_version(db: sqlite3.Connection, path: Path) -> int | None:
    """None for a database that the sink has not used yet. Raises `LaterVersion` for one of a later release."""
    if not db.execute("SELECT 1 FROM sqlite_master WHERE name = '_ropewalk_format'").fetchone():
        return None
    version: int | None = db.execute("SELECT max(version) FROM _ropewalk_format").fetchone()[0]
    if version is not None:
        _FORMAT.check(version, path)
    return version


class Schema:
    """Every change is made inside the caller's transaction, and this object is dropped if that fails."""

    def __init__(self, db: sqlite3.Connection, options: SqliteOptions, context: SinkContext) -> None:
        self._db = db
        self._tools = Database(db, execute_plugins=False)
        self._options = options
        self._context = context
        self._maps: dict[str, ColumnMap] = {}
        self._latest: dict[str, pa.Schema] = {}
        found = checked_version(db, options.path)
        if found and _FORMAT.migrate(db, found, options.path):
            db.execute("UPDATE _ropewalk_format SET version = ?", (_FORMAT.version,))
        for table in _OWN_TABLES:
            db.execute(f"CREATE TABLE IF NOT EXISTS {table}")
        if not found:
            db.execute("INSERT INTO _ropewalk_format VALUES (?)", (_FORMAT.version,))
        self.tables: dict[str, list[str]] = {}
        """The tables that we made, with their columns."""
        for (table,) in db.execute("SELECT DISTINCT tbl FROM _ropewalk_columns").fetchall():
            self._adopt(table)
        self.refresh_views()

    def _adopt(self, table: str) -> None:
        """Takes a table as it is now. Someone may have dropped it, or some of its columns."""
        present = [name.lower() for (name,) in self._db.execute("SELECT name FROM pragma_table_info(?)", (table,))]
        known = self._db.execute("SELECT field, family, name FROM _ropewalk_columns WHERE tbl = ?", (table,)).fetchall()
        gone = [(table, name) for _, _, name in known if name.lower() not in present]
        self._db.executemany("DELETE FROM _ropewalk_columns WHERE tbl = ? AND name = ?", gone)
        self._maps[table] = ColumnMap([each for each in known if each[2].lower() in present], present)
        if present:
            self.tables[table] = present
            self._refresh_indexes(table)

    def columns_for(self, table: str, schema: pa.Schema) -> list[str]:
        """The column of each field, after adding those that are missing."""
        if table not in self._maps:
            admit_table(set(self._maps), table)
            self._adopt(table)
        if added := self._maps[table].added(schema):
            types = {name: _TYPES.get(family, str) for _, family, name in added}
            if table in self.tables:
                for name, type in types.items():
                    self._tools.table(table).add_column(name, type)
            else:
                self._db.execute(self._tools.create_table_sql(table, types))
            self._db.executemany("INSERT INTO _ropewalk_columns VALUES (?, ?, ?, ?)", [(table, *new) for new in added])
            self.tables[table] = [*self.tables.get(table, []), *types]
            self._refresh_indexes(table)
            self.refresh_views()
        if not schema.equals(self._latest.get(table, pa.schema([]))):
            self._latest[table] = schema
            lists = [(self._maps[table].stored(field), field.type) for field in schema if pa.types.is_list(field.type)]
            members = [(table, name, *member) for name, type in lists for member in members_of(type)]
            if self._db.executemany("INSERT OR IGNORE INTO _ropewalk_items VALUES (?, ?, ?, ?)", members).rowcount > 0:
                self.refresh_views()
            noted = [
                (table, self._maps[table].stored(field), *each) for field in schema for each in identities_of(field)
            ]
            self._db.executemany("INSERT OR REPLACE INTO _ropewalk_identities VALUES (?, ?, ?, ?)", noted)
        return [self._maps[table].stored(field) for field in schema]

    def index(self, table: str, columns: Sequence[str]) -> str:
        name = f"{_INDEX}{table}:{'+'.join(columns)}"
        listed = ", ".join(map(quoted, columns))
        self._db.execute(f"CREATE INDEX IF NOT EXISTS {quoted(name)} ON {quoted(table)} ({listed})")
        return name

    def _refresh_indexes(self, table: str) -> None:
        if self._context.journal is None and not self._options.indexes:
            return  # `decode` into the daemon's database leaves the daemon's indexes alone.
        possible = [each for each in self._options.indexes_of(table) if set(each) <= set(self.tables[table])]
        wanted = {self.index(table, columns) for columns in possible}
        for (name,) in self._db.execute("SELECT name FROM pragma_index_list(?)", (table,)).fetchall():
            if name.startswith(_INDEX) and name not in wanted and self._context.journal:
                self._db.execute(f"DROP INDEX {quoted(name)}")

    def refresh_views(self) -> None:
        items = item_views(self._db.execute("SELECT * FROM _ropewalk_items ORDER BY tbl, name, rowid"), self.tables)
        update_views(self._db, {**items, **self._context.views(self.tables)}, self._context.table_prefixes)
