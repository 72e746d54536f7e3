"""Looks at the tables of one schema, and makes and extends them without holding up their readers."""

import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ropewalk.api import Unavailable, fingerprint, quoted, safe_name

if TYPE_CHECKING:
    from psycopg import Connection

KEY_PREFIX = "_ropewalk_key_"
_LONGEST_NAME = 63
_COLUMNS = """
SELECT attname, format_type(atttypid, atttypmod), attgenerated <> '' FROM pg_attribute
WHERE attrelid = %s AND attnum > 0 AND NOT attisdropped ORDER BY attnum
"""
_INDEXES = """
SELECT relname, indisunique, ARRAY(
    SELECT coalesce(attname::text, '') FROM generate_series(0, indnkeyatts - 1) AS place
    LEFT JOIN pg_attribute ON attrelid = indrelid AND attnum = indkey[place] ORDER BY place)
FROM pg_index JOIN pg_class ON pg_class.oid = indexrelid WHERE indrelid = %s AND indisvalid AND indpred IS NULL
"""


def short(name: str) -> str:
    """The server would cut a long name, and so make two the same."""
    return name if len(name.encode()) <= _LONGEST_NAME else safe_name(name, limit=_LONGEST_NAME)


@dataclass(frozen=True)
class Index:
    name: str
    unique: bool
    columns: list[str]


@dataclass(frozen=True)
class Relation:
    """A table, or whatever else has taken a table's name."""

    kind: str
    """As in `pg_class.relkind`."""
    unlogged: bool
    has_triggers: bool
    slots: int
    """Its columns, with the dropped ones, which still count towards the limit."""
    columns: dict[str, str]
    """The type of each, in their order."""
    generated: set[str]
    indexes: list[Index]

    @property
    def is_table(self) -> bool:
        return self.kind in ("r", "p")

    @property
    def is_keyed(self) -> bool:
        """Whether it refuses a second copy of a row. The key of a table that is partitioned by time includes that."""
        return any(each.unique and set(each.columns) - {"time"} == {"record_id"} for each in self.indexes)


class Tables:
    """All that changes something must be called within a transaction."""

    def __init__(self, db: "Connection[Any]", schema: str) -> None:
        self.db = db
        self.schema = short(schema)

    def full(self, table: str) -> str:
        return f"{quoted(self.schema)}.{quoted(short(table))}"

    def is_taken(self, name: str) -> bool:
        query = "SELECT 1 WHERE to_regclass(%(name)s) IS NOT NULL OR to_regtype(%(name)s) IS NOT NULL"
        return bool(self.db.execute(query, {"name": self.full(name)}).fetchone())

    def find(self, name: str) -> Relation | None:
        query = "SELECT oid, relkind, relpersistence = 'u', relhastriggers, relnatts FROM pg_class"
        if not (found := self.db.execute(f"{query} WHERE oid = to_regclass(%s)", [self.full(name)]).fetchone()):
            return None
        oid, kind, unlogged, has_triggers, slots = found
        columns = self.db.execute(_COLUMNS, [oid]).fetchall()
        types = {column: type for column, type, _ in columns}
        generated = {column for column, _, is_generated in columns if is_generated}
        indexes = [Index(*each) for each in self.db.execute(_INDEXES, [oid])]
        return Relation(kind, unlogged, has_triggers, slots, types, generated, indexes)

    def extend(self, name: str, found: Relation | None, wanted: Mapping[str, str]) -> None:
        """Makes the table, or adds those of the wanted columns that it lacks. `wanted` has the type of each."""
        missing = [
            f"{quoted(column)} {type}" + ' COLLATE "C"' * (column == "record_id")
            for column, type in wanted.items()
            if not (found and column in found.columns)
        ]
        if not found:
            key = KEY_PREFIX + fingerprint(name, 16)
            # A table that was renamed keeps the name of its key.
            key += f"_{secrets.token_hex(4)}" if self.is_taken(key) else ""
            missing.append(f"CONSTRAINT {key} PRIMARY KEY (record_id)")
            self.db.execute(f"CREATE TABLE {self.full(name)} ({', '.join(missing)})")
        elif missing:
            with self.changing(name, found):
                self.db.execute(f"ALTER TABLE {self.full(name)} " + ", ".join(f"ADD {each}" for each in missing))

    @contextmanager
    def changing(self, name: str, found: Relation | None) -> Iterator[None]:
        """A change needs the table to itself, and new queries queue up behind it. So it waits only for a moment."""
        from psycopg.errors import LockNotAvailable

        try:
            if found and found.is_table:
                # This weaker lock holds up no reader. Autovacuum gives way only to one who has waited for a second.
                self.db.execute("SET LOCAL lock_timeout = '3s'")
                self.db.execute(f"LOCK TABLE {self.full(name)} IN SHARE UPDATE EXCLUSIVE MODE")
            self.db.execute("SET LOCAL lock_timeout = '500ms'")
            yield
        except LockNotAvailable:
            raise Unavailable(
                f"table {name} needs other columns, which must wait until the transactions that use it have ended"
            ) from None
