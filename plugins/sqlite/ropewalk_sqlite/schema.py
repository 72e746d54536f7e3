"""Creates tables, and follows their columns, indexes and views."""

import logging
import shutil
import sqlite3
import uuid
from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa
from sqlite_utils import Database

from ropewalk.api import ColumnMap, Index, Namer, SinkContext, StoredFormat, View, admit_table
from ropewalk_sqlite import quarters
from ropewalk_sqlite.indexes import drop_other_indexes, make_index, room_needed
from ropewalk_sqlite.items import identities_of, item_views, members_of
from ropewalk_sqlite.options import SqliteOptions
from ropewalk_sqlite.views import update_views

_FORMAT = StoredFormat()
_OWN_TABLES = [
    "_ropewalk_format (version INTEGER NOT NULL)",
    "_ropewalk_database (id TEXT NOT NULL)",
    "_ropewalk_cursors (journal TEXT PRIMARY KEY, cursor TEXT NOT NULL)",
    "_ropewalk_columns (tbl TEXT, field TEXT, family TEXT, name TEXT NOT NULL, PRIMARY KEY (tbl, field, family))",
    "_ropewalk_items (tbl TEXT, name TEXT, member TEXT, family TEXT, PRIMARY KEY (tbl, name, member))",
    "_ropewalk_identities (tbl TEXT, name TEXT, member TEXT, identity TEXT, PRIMARY KEY (tbl, name, member))",
    "_ropewalk_views (name TEXT PRIMARY KEY, sql TEXT NOT NULL)",
    "_ropewalk_added (tbl TEXT, journal TEXT, rows INTEGER NOT NULL, PRIMARY KEY (tbl, journal)) WITHOUT ROWID",
    "_ropewalk_deleted (tbl TEXT PRIMARY KEY, rows INTEGER NOT NULL) WITHOUT ROWID",
    *quarters.OWN_TABLES,
]
# BLOB is SQLite's word for "no affinity". Under INTEGER, the digits of a number above 2^63-1 would be rounded.
_TYPES: dict[str, type] = {"integer": int, "boolean": int, "float": float, "uint64": bytes, "bytes": bytes}
_ASIDE = "ropewalk_"
"""Goes before a table's name if somebody else's table has that."""
_MARKS = {"source", "record_id"}
"""A table that has lost both these columns is not the one that we made."""


def checked_version(db: sqlite3.Connection, path: Path) -> int | None:
    """None for a database that the sink has not used yet. Raises `LaterVersion` for one of a later release."""
    if not db.execute("SELECT 1 FROM sqlite_master WHERE name = '_ropewalk_format'").fetchone():
        return None
    version: int | None = db.execute("SELECT max(version) FROM _ropewalk_format").fetchone()[0]
    if version is not None:
        _FORMAT.check(version, path)
    return version


def given_name(table: str) -> str:
    """The name by which the options know a stored table."""
    return table.removeprefix(_ASIDE)


def id_of(db: sqlite3.Connection) -> str | None:
    """It tells this database from those that the sink had before and after it."""
    id: str | None = db.execute("SELECT max(id) FROM _ropewalk_database").fetchone()[0]
    return id


def cursor_of(db: sqlite3.Connection, journal: str | None) -> str | None:
    row = db.execute("SELECT cursor FROM _ropewalk_cursors WHERE journal = ?", (journal,)).fetchone()
    return row[0] if row else None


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
        if not id_of(db):
            db.execute("INSERT INTO _ropewalk_database VALUES (?)", (uuid.uuid4().hex,))
        self._names: dict[str, str] = {}
        self._indexes: dict[Index, str] = {}
        self.put_off: set[Index] = set()
        """The indexes for which the disk has no room yet."""
        self.tables: dict[str, list[str]] = {}
        """The tables that we made, with their columns."""
        for (table,) in db.execute("SELECT DISTINCT tbl FROM _ropewalk_columns").fetchall():
            self._adopt(table)
        self.refresh_views()

    def _adopt(self, table: str) -> None:
        """Takes a table as it is now. Someone may have dropped it, replaced it, or dropped some of its columns."""
        present = [name.lower() for (name,) in self._db.execute("SELECT name FROM pragma_table_info(?)", (table,))]
        known = self._db.execute("SELECT field, family, name FROM _ropewalk_columns WHERE tbl = ?", (table,)).fetchall()
        names = {name.lower() for _, _, name in known}
        if names.isdisjoint(present) or (names >= _MARKS and _MARKS.isdisjoint(present)):
            present = []
        gone = [(table, name) for _, _, name in known if name.lower() not in present]
        self._db.executemany("DELETE FROM _ropewalk_columns WHERE tbl = ? AND name = ?", gone)
        self._maps[table] = ColumnMap([each for each in known if each[2].lower() in present], present)
        if present:
            self.tables[table] = present

    def name_for(self, table: str) -> str:
        """The table that gets these rows. It has another name if somebody else's table or view is in the way."""
        if table not in self._names:
            name = table
            if table not in self.tables:
                taken = {name.lower() for (name,) in self._db.execute("SELECT name FROM sqlite_master")}
                if table.lower() in taken or _ASIDE + table in self.tables:
                    name = Namer(taken - self.tables.keys())(_ASIDE + table)
                    log = logging.getLogger(f"ropewalk.sink.{self._context.name}")
                    log.warning("the name %s was taken in %s, so those rows go to %s", table, self._options.path, name)
            self._names[table] = name
        return self._names[table]

    def columns_for(self, table: str, schema: pa.Schema) -> list[str]:
        """The column of each field, after adding those that are missing. `table` is what `name_for` gave."""
        if table not in self._maps:
            admit_table(set(self._maps), "rejects" if given_name(table) == "rejects" else table)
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

    def index(self, index: Index) -> str:
        if index not in self._indexes:
            self._indexes[index] = make_index(self._db, index, self.tables[index.table])
        return self._indexes[index]

    def refresh_views(self) -> None:
        items = item_views(self._db.execute("SELECT * FROM _ropewalk_items ORDER BY tbl, name, rowid"), self.tables)
        views = {**items, **self._context.views(self.tables)}
        update_views(self._db, views, self._context.table_prefixes)
        asking = [view for view in views.values() if isinstance(view, View)]
        self._refresh_indexes([index for view in asking for index in view.indexes if index.table in self.tables])
        for view in asking:
            if view.quarters_after and "time" in self.tables.get(view.quarters_after, ()):
                quarters.follow(self._db, view.quarters_after)

    def _refresh_indexes(self, of_views: Sequence[Index]) -> None:
        wanted = [
            Index(table, terms)
            for table, columns in self.tables.items()
            for terms in self._options.indexes_of(given_name(table))
            if set(terms) <= set(columns)
        ]
        wanted += [index for index in of_views if self._options.view_indexes or index.vital]
        self._indexes = {index: self.index(index) for index in self._with_room(wanted)}
        # `decode` into the daemon's database leaves the daemon's indexes alone.
        if self._context.journal:
            drop_other_indexes(self._db, self.tables, self._indexes.values())

    def _with_room(self, wanted: Sequence[Index]) -> list[Index]:
        """An index that fills the disk would fail the opening, and so keep the sink from deleting rows."""
        free, put_off = shutil.disk_usage(self._options.path.resolve().parent).free, set()
        for index in dict.fromkeys(wanted) if self._options.deletes else ():
            if (needed := room_needed(self._db, index, self.tables[index.table])) > free:
                put_off.add(index)
            else:
                free -= needed
        if put_off - self.put_off:
            log = logging.getLogger(f"ropewalk.sink.{self._context.name}")
            log.warning("%d indexes of %s are put off until its disk has room", len(put_off), self._options.path)
        self.put_off = put_off
        return [index for index in wanted if index not in put_off]

    @property
    def unindexed(self) -> set[str]:
        """The tables that still lack their index on `time`."""
        return {index.table for index in self.put_off if index == Index(index.table, ("time",))}
