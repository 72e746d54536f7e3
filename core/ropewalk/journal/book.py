"""What both sides of the ledger keep, each in a `ledger.db` of its own: counts by hour of arrival, source and origin.

The journal counts what it received, and each sink what became of that. Only `audit` brings the two together.
"""

import json
import os
import re
import sqlite3
from collections.abc import Iterable
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

from ropewalk.ground.storage import PAGE_SIZE, connect
from ropewalk.ground.versions import StoredFormat
from ropewalk.model.chunks import Chunk

NAME = "ledger.db"
HOUR = 3_600_000
"""In milliseconds."""
MAX_WITH_ORIGIN = 100_000
"""Rows that name their origin. In older hours, the origins of a source are added up."""

_FORMAT = StoredFormat()
_LOG_SIZE = 1 << 20
_CHECK_EVERY = 2000
"""Rows that are written between two looks at `MAX_WITH_ORIGIN`."""
_WITH_PORT = re.compile(r"(?:([\d.]+)|\[(.+)\]):\d+")


class Key(NamedTuple):
    hour: int
    """Hours since 1970. It is 0 for what came before the ledger began."""
    source: str
    """Empty where the ledger did not see the records come."""
    origin: str

    @classmethod
    def of(cls, received: int, source: str, origin: str) -> Self:
        """A peer has another port for each connection, so only its address counts."""
        peer = _WITH_PORT.fullmatch(origin)
        return cls(received // HOUR, source, peer[1] or peer[2] if peer else origin)

    @classmethod
    def of_chunk(cls, chunk: Chunk) -> Self:
        return cls.of(chunk.received, chunk.source, chunk.origin)

    def within(self, by: str | None) -> Self:
        """The key of its sum by source, and by `hour`, `day` or `origin`."""
        hour = {"hour": self.hour, "day": self.hour // 24 * 24}.get(by or "", 0)
        return self._replace(hour=hour, origin=self.origin if by == "origin" else "")


@dataclass
class Entry:
    first: int
    last: int
    """The numbers of the first and the last chunk that it counts."""
    counts: list[int]


class Counts(dict[Key, Entry]):
    def add(self, key: Key, first: int, last: int, *counts: int) -> None:
        if entry := self.get(key):
            entry.first, entry.last = min(entry.first, first), max(entry.last, last)
            entry.counts = [old + new for old, new in zip(entry.counts, counts, strict=True)]
        else:
            self[key] = Entry(first, last, list(counts))

    def rows(self) -> list[list[Any]]:
        return [[*key, entry.first, entry.last, *entry.counts] for key, entry in self.items()]

    @classmethod
    def of(cls, rows: Iterable[Any]) -> Self:
        counts = cls()
        for row in rows:
            counts.add(Key(*row[:3]), *row[3:])
        return counts


class Stretch(NamedTuple):
    """Chunks of which only the total of records is known."""

    kind: Literal["missed", "opening", "before"]
    """The sink never got them; it took them while no ledger counted; or they came before the sink began."""
    first: int
    last: int
    records: int


class Layout(NamedTuple):
    """How one side's file differs from the other's."""

    columns: tuple[str, str, str]
    more_tables: str = ""

    @property
    def schema(self) -> str:
        counts = ", ".join(f"{name} INTEGER NOT NULL" for name in self.columns)
        return f"""
CREATE TABLE counts (hour INTEGER NOT NULL, source TEXT NOT NULL, origin TEXT NOT NULL, first INTEGER NOT NULL,
                     last INTEGER NOT NULL, {counts}, PRIMARY KEY (hour, source, origin)) WITHOUT ROWID;
CREATE TABLE stretches (kind TEXT NOT NULL, first INTEGER NOT NULL, last INTEGER NOT NULL, records INTEGER NOT NULL);
CREATE TABLE marks (name TEXT PRIMARY KEY, value TEXT NOT NULL);
{self.more_tables}"""


class Book:
    """One `ledger.db`. The caller makes the transactions."""

    def __init__(self, db: sqlite3.Connection, layout: Layout) -> None:
        self.db = db
        self._columns = layout.columns
        self._unchecked = _CHECK_EVERY

    @classmethod
    def open(cls, folder: Path, layout: Layout) -> Self:
        return cls(connect(folder / NAME, _FORMAT, layout.schema), layout)

    @classmethod
    def copy(cls, folder: Path, layout: Layout) -> Self:
        """In memory, so that a reader can bring it up to date. It is empty if there is no file."""
        db = sqlite3.connect(":memory:", isolation_level=None)
        if (folder / NAME).exists():
            with closing(connect(folder / NAME, _FORMAT, layout.schema)) as stored:
                stored.backup(db)
        else:
            db.executescript(layout.schema)
        return cls(db, layout)

    def close(self) -> None:
        self.db.close()

    def reserve_room(self, folder: Path) -> None:
        """Lets it be written on a full disk: its log gets its full size now, and is used again and again."""
        self.db.execute(f"PRAGMA wal_autocheckpoint = {_LOG_SIZE * 3 // 4 // PAGE_SIZE}")
        # Only the log is opened. Closing a descriptor of the database itself would drop SQLite's locks on it.
        with suppress(OSError), open(f"{(folder / NAME).resolve()}-wal", "r+b") as log:
            os.posix_fallocate(log.fileno(), 0, _LOG_SIZE)

    def mark(self, name: str, default: Any = None) -> Any:
        row = self.db.execute("SELECT value FROM marks WHERE name = ?", (name,)).fetchone()
        try:
            return json.loads(row[0]) if row else default
        except (ValueError, TypeError):
            raise sqlite3.DatabaseError(f"{NAME} is malformed: its {name} cannot be read") from None

    def set_mark(self, name: str, value: Any) -> None:
        self.db.execute("INSERT OR REPLACE INTO marks VALUES (?, ?)", (name, json.dumps(value)))

    def follow(self, journal: str) -> bool:
        """Says whether it has counted for another journal. That one's chunks then all go by the number -1."""
        before = self.mark("journal", journal)
        self.set_mark("journal", journal)
        if before != journal:
            self.db.execute("UPDATE counts SET first = -1, last = -1")
            self.db.execute("UPDATE stretches SET first = -1, last = -1")
            self.db.execute("DELETE FROM marks WHERE name = 'position'")
        return bool(before != journal)

    def add(self, counts: Counts) -> None:
        self._add_rows(counts.rows())
        self._unchecked += len(counts)
        if self._unchecked >= _CHECK_EVERY:
            self._unchecked = 0
            self._merge_old_origins()

    def _add_rows(self, rows: Iterable[Any]) -> None:
        sums = ", ".join(f"{name} = {name} + excluded.{name}" for name in self._columns)
        self.db.executemany(
            f"""INSERT INTO counts VALUES (?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT (hour, source, origin)
                DO UPDATE SET first = min(first, excluded.first), last = max(last, excluded.last), {sums}""",
            rows,
        )

    def _summed(self, key: str, condition: str = "true") -> list[Any]:
        sums = ", ".join(f"sum({name})" for name in self._columns)
        query = f"SELECT {key}, min(first), max(last), {sums} FROM counts WHERE {condition} GROUP BY 1, 2, 3"
        return self.db.execute(query).fetchall()

    def _merge_old_origins(self) -> None:
        query = "SELECT hour FROM counts WHERE origin <> '' ORDER BY hour DESC LIMIT 1 OFFSET ?"
        if beyond := self.db.execute(query, (MAX_WITH_ORIGIN,)).fetchone():
            old = f"hour <= {int(beyond[0])} AND origin <> ''"
            merged = self._summed("hour, source, ''", old)
            self.db.execute(f"DELETE FROM counts WHERE {old}")
            self._add_rows(merged)
            self.set_mark("origins_from", max(self.origins_from, beyond[0] + 1))

    @property
    def origins_from(self) -> int:
        """The first hour whose origins are all still apart."""
        return int(self.mark("origins_from", 0))

    def counts(self, origins_from: int | None) -> Counts:
        """With the origins added up before that hour. With None, the hours are added up too."""
        if origins_from is None:
            # What the ledger did not see coming stays apart, since its chunk numbers explain the other side's counts.
            return Counts.of(self._summed("iif(source = '', hour, 0), source, ''"))
        return Counts.of(self._summed(f"hour, source, iif(hour < {origins_from}, '', origin)"))

    def add_stretch(self, new: Stretch) -> None:
        lengthen = "UPDATE stretches SET last = ?, records = records + ? WHERE kind = ? AND last = ?"
        if not self.db.execute(lengthen, (new.last, new.records, new.kind, new.first - 1)).rowcount:
            self.db.execute("INSERT INTO stretches VALUES (?, ?, ?, ?)", new)

    def stretches(self) -> list[Stretch]:
        return [Stretch(*row) for row in self.db.execute("SELECT * FROM stretches")]
