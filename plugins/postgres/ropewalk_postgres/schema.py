"""Says where each field goes, and makes room for new ones in step with the other collectors on the same database."""

import logging
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from ropewalk.api import ColumnMap, StoredFormat, Unwritable, admit_table, quoted
from ropewalk_postgres import counts
from ropewalk_postgres.adoption import Listed, adopted, is_ours
from ropewalk_postgres.parts import MAX_COLUMNS, Parts, may_overflow
from ropewalk_postgres.tables import Relation, Tables, short
from ropewalk_postgres.values import TYPES

if TYPE_CHECKING:
    from psycopg import Connection

_FORMAT = StoredFormat()
"""A step gets the connection, and the function that gives a table's full name."""
_LOCK = int.from_bytes(b"ropewalk")
_OWN_TABLES = {
    "_ropewalk_cursors": "journal text, sink text, cursor text NOT NULL, PRIMARY KEY (journal, sink)",
    "_ropewalk_columns": "tbl text, field text, family text, name text NOT NULL, PRIMARY KEY (tbl, field, family)",
}
_SYSTEM_COLUMNS = ("tableoid", "xmin", "cmin", "xmax", "cmax", "ctid")


@dataclass(frozen=True)
class Target:
    """A table that takes some fields of a batch, or all of them."""

    table: str
    """Its full name, quoted."""
    columns: dict[int, str]
    """By the place of the field."""
    is_keyed: bool
    can_split: bool = False
    """A row may be too wide for it, which splitting it into parts would mend."""


class Schema:
    def __init__(self, db: "Connection[Any]", name: str, log: logging.Logger) -> None:
        self._db = db
        self._log = log
        self.tables = tables = Tables(db, name)
        self.full = tables.full
        self._listing = self.full("_ropewalk_columns")
        self._targets: dict[tuple[str, bytes], list[Target]] = {}
        self.diverted: dict[str, str] = {}
        """For each table whose name belongs to somebody else, the one that takes its rows."""
        with db.transaction():
            self._lock()
            # Even with IF NOT EXISTS, creating needs a right that the role may lack.
            if not db.execute("SELECT 1 FROM pg_namespace WHERE nspname = %s", [tables.schema]).fetchone():
                db.execute(f"CREATE SCHEMA {quoted(tables.schema)}")
            format = self.full("_ropewalk_format")
            db.execute(f"CREATE TABLE IF NOT EXISTS {format} (version integer NOT NULL)")
            if not (found := self._version()):
                db.execute(f"INSERT INTO {format} VALUES ({_FORMAT.version})")
            elif _FORMAT.migrate((db, self.full), found, f"schema {name}"):
                db.execute(f"UPDATE {format} SET version = {_FORMAT.version}")
            for table, columns in _OWN_TABLES.items():
                db.execute(f"CREATE TABLE IF NOT EXISTS {self.full(table)} ({columns})")
            counts.make_tables(tables)

    def _version(self) -> int | None:
        row = self._db.execute(f"SELECT version FROM {self.full('_ropewalk_format')}").fetchone()
        return row[0] if row else None

    def check_version(self) -> None:
        """Before each write, since a collector of a later release may have migrated the schema meanwhile."""
        _FORMAT.check(self._version() or _FORMAT.version, f"schema {self.tables.schema}")

    def _lock(self) -> None:
        self._db.execute(f"SELECT pg_advisory_xact_lock({_LOCK})")

    def targets_for(self, table: str, schema: pa.Schema, *, split: bool = False) -> list[Target]:
        """Call it outside a write, whose locks others may wait for. With `split`, the table is split into parts."""
        key = table, schema.serialize().to_pybytes()  # pyarrow before 22 cannot hash a schema that has metadata.
        if split or key not in self._targets:
            with self._db.transaction():
                self._lock()
                targets = self._follow(*self._home(table, schema), schema, split)
            for other, earlier in list(self._targets.items()):
                if other[0] == table and earlier[0].table != targets[0].table:
                    del self._targets[other]  # The table has been split since.
            self._targets[key] = targets
        return self._targets[key]

    def _known(self, name: str) -> list[Listed]:
        return self._db.execute(f"SELECT field, family, name FROM {self._listing} WHERE tbl = %s", [name]).fetchall()

    def _home(self, table: str, schema: pa.Schema) -> tuple[str, Relation | None, Parts]:
        """The name that the table has here, and what exists of it. Once it has had to give way, it stays there."""
        aside = f"ropewalk_{table}"
        for name in (aside,) if self._known(aside) else (table, aside):
            found, parts = self.tables.find(name), Parts(self.tables, name)
            if first := next(iter(parts.found.values()), found):
                if not is_ours(first, schema, self._known(name)):
                    continue
            elif self.tables.is_taken(name):
                continue
            if name == aside:
                self.diverted[table] = aside
                self._log.warning("the name %s belongs to somebody else here, so those rows go to %s", table, aside)
            return name, found, parts
        raise Unwritable(f"the names {table} and {aside} both belong to somebody else; give the sink its own db_schema")

    def _follow(self, name: str, found: Relation | None, parts: Parts, schema: pa.Schema, split: bool) -> list[Target]:
        existing = list(parts.found.values()) or ([found] if found else [])
        present = {column: type for each in existing for column, type in each.columns.items()}
        if not existing:
            self._admit(name)
        stored, wanted = self._list(name, schema, present, {column for each in existing for column in each.generated})
        slots = (found.slots if found else 0) + len(wanted.keys() - present.keys())
        if not (split or parts.found or slots > MAX_COLUMNS):
            self.tables.extend(name, found, wanted)
            if found:
                self._advise(name, found)
            is_wide = may_overflow((wanted | present).values()) and (not found or found.is_table)
            return [Target(self.full(name), stored, not found or found.is_keyed, is_wide)]
        if not parts.found:
            self._log.warning("table %s is too wide for PostgreSQL, so it becomes a view of several tables", name)
        homes = parts.spread(wanted, found)
        return [
            Target(
                self.full(parts.name_of(number)),
                {at: column for at, column in stored.items() if column == "record_id" or homes[column] == number},
                parts.found[number].is_keyed,
            )
            for number in sorted({homes[column] for column in stored.values()})
        ]

    def _admit(self, name: str) -> None:
        listed = {each for (each,) in self._db.execute(f"SELECT DISTINCT tbl FROM {self._listing}")}
        if name in listed:
            self._log.warning("table %s was dropped or renamed, so a new one takes the rows from here on", name)
        admit_table(listed, "rejects" if name == "ropewalk_rejects" else name)

    def _list(
        self, name: str, schema: pa.Schema, present: dict[str, str], generated: set[str]
    ) -> tuple[dict[int, str], dict[str, str]]:
        """Lists the new fields. Returns the column of each field, and the type of each column that has been listed."""
        known = self._known(name)
        if known and ("record_id", "text", "record_id") not in known:
            # 0.1.0 put columns of its own beside those of a table that was made for it, even beside the key.
            self._db.execute(f"DELETE FROM {self._listing} WHERE tbl = %s", [name])
            known = []
        added = adopted(schema, known, {column: type for column, type in present.items() if column not in generated})
        shortened = [field for field in schema.names if short(field) in present]
        columns = ColumnMap([*known, *added], [*present, *shortened, *_SYSTEM_COLUMNS])
        added += columns.added(schema)
        if added:
            query = f"INSERT INTO {self._listing} SELECT %s, * FROM unnest(%s::text[], %s::text[], %s::text[])"
            self._db.execute(query, [name, *map(list, zip(*added, strict=True))])
        stored = {at: short(columns.stored(field)) for at, field in enumerate(schema)}
        types = {short(column): TYPES[kind] for _, kind, column in [*known, *added]}
        return stored, {column: present.get(column, types[column]) for column in [*stored.values(), *types]}

    def _advise(self, name: str, found: Relation) -> None:
        if found.unlogged:
            self._log.warning("table %s is UNLOGGED, so a crash of the server empties it", name)
        if found.is_table and not found.is_keyed and not any(each.columns[0] == "record_id" for each in found.indexes):
            self._log.warning("table %s has no index on record_id, so each write reads all of it; add one", name)
