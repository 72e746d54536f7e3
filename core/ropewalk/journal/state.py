"""What the journal and its second copy both hold: its ends, and the checkpoints. Each row has a checksum."""

import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from typing import Any, NamedTuple

from ropewalk.ground.storage import transaction
from ropewalk.model.chunks import checksum_of

TABLES = """
CREATE TABLE state (id TEXT NOT NULL, newest INTEGER NOT NULL, records INTEGER NOT NULL,
                    pruned INTEGER NOT NULL, pruned_records INTEGER NOT NULL, checksum INTEGER NOT NULL);
CREATE TABLE checkpoints (source TEXT NOT NULL, key TEXT NOT NULL, expires REAL, pin INTEGER, value BLOB NOT NULL,
                          checksum INTEGER NOT NULL, PRIMARY KEY (source, key));
CREATE INDEX checkpoints_expiry ON checkpoints (expires) WHERE expires IS NOT NULL;
"""
_ROWS_PER_INSERT = 64

Row = tuple[Any, ...]


class Position(NamedTuple):
    """A place in the journal: a chunk's number, and the count of all records up to and in it."""

    number: int = 0
    records: int = 0


class State(NamedTuple):
    id: str
    newest: Position = Position()
    pruned: Position = Position()
    """No chunk up to here is kept for sinks any more."""

    def row(self) -> Row:
        return _sealed(self.id, *self.newest, *self.pruned)


class Checkpoint(NamedTuple):
    value: bytes | None
    expires: float | None
    pin: int | None

    def row(self, source: str, key: str) -> Row:
        """With the types that SQLite will give back, since the checksum depends on those."""
        expires = None if self.expires is None else float(self.expires)
        return _sealed(source, str(key), expires, None if self.pin is None else int(self.pin), self.value)


Changes = Mapping[tuple[str, str], Checkpoint]
"""By source and key."""


def _sealed(*values: Any) -> Row:
    return *values, checksum_of(*values)


def is_sound(row: Row) -> bool:
    return _sealed(*row[:-1]) == row


def _checked(row: Row | None, what: str) -> Row:
    if not (row and is_sound(row)):
        raise sqlite3.DatabaseError(f"{what} is malformed")
    return row


def insert(db: sqlite3.Connection, table: str, rows: list[Row]) -> None:
    # Few statements, since after each one this thread waits for the interpreter lock.
    for at in range(0, len(rows), _ROWS_PER_INSERT):
        part = rows[at : at + _ROWS_PER_INSERT]
        places = ",".join([f"({','.join('?' * len(part[0]))})"] * len(part))
        db.execute(f"INSERT OR REPLACE INTO {table} VALUES {places}", [each for row in part for each in row])


def read_state(db: sqlite3.Connection) -> State:
    id, *places, _ = _checked(db.execute("SELECT * FROM state").fetchone(), "the journal's state")
    return State(id, Position(*places[:2]), Position(*places[2:]))


def write_state(db: sqlite3.Connection, state: State) -> None:
    columns = "rowid, id, newest, records, pruned, pruned_records, checksum"
    db.execute(f"INSERT OR REPLACE INTO state ({columns}) VALUES (1, ?, ?, ?, ?, ?, ?)", state.row())


def read_checkpoint(db: sqlite3.Connection, source: str, key: str) -> bytes | None:
    row = db.execute("SELECT * FROM checkpoints WHERE source = ? AND key = ?", (source, key)).fetchone()
    return _checked(row, "a checkpoint")[4] if row else None


def write_checkpoints(db: sqlite3.Connection, changes: Changes) -> None:
    insert(db, "checkpoints", [each.row(*key) for key, each in changes.items() if each.value])
    if gone := [key for key, each in changes.items() if not each.value]:
        db.executemany("DELETE FROM checkpoints WHERE source = ? AND key = ?", gone)


def checkpoint_rows(db: sqlite3.Connection, *, strict: bool) -> Iterator[Row]:
    """One that fails its checksum raises if `strict`, and else is left out."""
    with closing(db.execute("SELECT * FROM checkpoints")) as rows:
        yield from (_checked(row, "a checkpoint") for row in rows) if strict else filter(is_sound, rows)


def add_missing(db: sqlite3.Connection, rows: Iterable[Row]) -> None:
    db.executemany("INSERT OR IGNORE INTO checkpoints VALUES (?, ?, ?, ?, ?, ?)", rows)


def mend_checkpoints(db: sqlite3.Connection, spare: Iterable[Row]) -> int:
    """Puts those of `spare` in place of the ones that fail their checksums, and says how many did."""
    unsound = [row[:1] for row in db.execute("SELECT rowid, * FROM checkpoints") if not is_sound(row[1:])]
    # A lookup goes by the index, which may be damaged too.
    if unsound or db.execute("PRAGMA integrity_check(checkpoints)").fetchall() != [("ok",)]:
        db.execute("REINDEX checkpoints")
    if unsound:
        with transaction(db):
            db.executemany("DELETE FROM checkpoints WHERE rowid = ?", unsound)
            add_missing(db, spare)
    return len(unsound)
