"""Creates tables and columns, in step with the other collectors on the same database."""

from typing import TYPE_CHECKING, Any

import pyarrow as pa

from ropewalk.api import ColumnMap, StoredFormat, admit_table, fingerprint, quoted, safe_name
from ropewalk_postgres.values import TYPES

if TYPE_CHECKING:
    from psycopg import Connection

_FORMAT = StoredFormat()
"""A step gets the connection, and the function that gives a table's full name."""
_LOCK = int.from_bytes(b"ropewalk")
_LONGEST_NAME = 63
_OWN_TABLES = {
    "_ropewalk_cursors": "journal text, sink text, cursor text NOT NULL, PRIMARY KEY (journal, sink)",
    "_ropewalk_columns": "tbl text, field text, family text, name text NOT NULL, PRIMARY KEY (tbl, field, family)",
}
_SYSTEM_COLUMNS = ("tableoid", "xmin", "cmin", "xmax", "cmax", "ctid")


def short(name: str) -> str:
    """The server would cut a long name, and so make two the same."""
    return name if len(name.encode()) <= _LONGEST_NAME else safe_name(name, limit=_LONGEST_NAME)


class Schema:
    def __init__(self, db: "Connection[Any]", name: str) -> None:
        self._db = db
        self._name = short(name)
        self._columns: dict[tuple[str, bytes], str] = {}
        with db.transaction():
            self._lock()
            # Even with IF NOT EXISTS, creating needs a right that the role may lack.
            if not db.execute("SELECT 1 FROM pg_namespace WHERE nspname = %s", [self._name]).fetchone():
                db.execute(f"CREATE SCHEMA {quoted(self._name)}")
            format = self.full("_ropewalk_format")
            db.execute(f"CREATE TABLE IF NOT EXISTS {format} (version integer NOT NULL)")
            if not (found := self._version()):
                db.execute(f"INSERT INTO {format} VALUES ({_FORMAT.version})")
            elif _FORMAT.migrate((db, self.full), found, f"schema {name}"):
                db.execute(f"UPDATE {format} SET version = {_FORMAT.version}")
            for table, columns in _OWN_TABLES.items():
                db.execute(f"CREATE TABLE IF NOT EXISTS {self.full(table)} ({columns})")

    def _version(self) -> int | None:
        row = self._db.execute(f"SELECT version FROM {self.full('_ropewalk_format')}").fetchone()
        return row[0] if row else None

    def check_version(self) -> None:
        """Before each write, since a collector of a later release may have migrated the schema meanwhile."""
        _FORMAT.check(self._version() or _FORMAT.version, f"schema {self._name}")

    def full(self, table: str) -> str:
        return f"{quoted(self._name)}.{quoted(short(table))}"

    def _lock(self) -> None:
        self._db.execute(f"SELECT pg_advisory_xact_lock({_LOCK})")

    def columns_for(self, table: str, schema: pa.Schema) -> str:
        """The list of columns that take these fields. Call it outside a write, whose locks others may wait for."""
        key = table, schema.serialize().to_pybytes()  # pyarrow before 22 cannot hash a schema that has metadata.
        if key not in self._columns:
            with self._db.transaction():
                self._lock()
                columns = self._follow(table, schema)
            self._columns[key] = ", ".join(quoted(short(columns.stored(field))) for field in schema)
        return self._columns[key]

    def _follow(self, table: str, schema: pa.Schema) -> ColumnMap:
        db, full, listed = self._db, self.full(table), self.full("_ropewalk_columns")
        query = "SELECT attname FROM pg_attribute WHERE attrelid = to_regclass(%s) AND attnum > 0 AND NOT attisdropped"
        present = {name for (name,) in db.execute(query, [full])}
        known = db.execute(f"SELECT field, family, name FROM {listed} WHERE tbl = %s", [table]).fetchall()
        columns = ColumnMap(known, [*present, *_SYSTEM_COLUMNS])
        added = columns.added(schema)
        db.cursor().executemany(f"INSERT INTO {listed} VALUES (%s, %s, %s, %s)", [(table, *each) for each in added])
        missing = [
            f"{quoted(short(name))} {TYPES[kind]}" + ' COLLATE "C"' * (name == "record_id")
            for _, kind, name in [*known, *added]
            if short(name) not in present
        ]
        if not present:
            admit_table(
                {name for (name,) in db.execute(f"SELECT DISTINCT tbl FROM {listed} WHERE tbl <> %s", [table])}, table
            )
            key = f"CONSTRAINT _ropewalk_key_{fingerprint(table, 16)} PRIMARY KEY (record_id)"
            db.execute(f"CREATE TABLE {full} ({', '.join(missing)}, {key})")
        elif missing:
            db.execute(f"ALTER TABLE {full} " + ", ".join(f"ADD COLUMN {each}" for each in missing))
        return columns
