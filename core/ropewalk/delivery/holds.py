"""One sink's state in the core: the rejects held for `replay`, and the requests to replay.

The sink and this file cannot share a transaction. So a change is first *planned* under the step of the write that it
belongs to, and *settled* once the sink has that step durably. After a crash, the sink's cursor says which to settle.
"""

import json
import math
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ropewalk.ground.storage import connect, transaction
from ropewalk.ground.versions import StoredFormat
from ropewalk.model.arrays import Ints
from ropewalk.model.chunks import Chunk, checksum_of

_FORMAT = StoredFormat()
_SCHEMA = """
CREATE TABLE held (id TEXT PRIMARY KEY, number INTEGER NOT NULL, since REAL NOT NULL, count INTEGER NOT NULL,
                   positions BLOB NOT NULL, checksum INTEGER NOT NULL, head BLOB NOT NULL, data BLOB NOT NULL);
CREATE INDEX held_since ON held (since, count);
CREATE TABLE planned (step INTEGER NOT NULL, id TEXT NOT NULL, number INTEGER NOT NULL, since REAL NOT NULL,
                      count INTEGER NOT NULL, positions BLOB NOT NULL, checksum INTEGER NOT NULL,
                      head BLOB NOT NULL, data BLOB NOT NULL);
CREATE TABLE requests (id INTEGER PRIMARY KEY AUTOINCREMENT, request TEXT NOT NULL, result TEXT);
CREATE TABLE cursors (journal TEXT PRIMARY KEY, cursor TEXT NOT NULL);
"""


def sink_folder(state_dir: Path, sink: str) -> Path:
    return state_dir / "sinks" / sink


@dataclass(frozen=True)
class Held:
    chunk: Chunk
    positions: Ints


class Holds:
    def __init__(self, state_dir: Path, sink: str) -> None:
        folder = sink_folder(state_dir, sink)
        folder.mkdir(parents=True, exist_ok=True)
        self._db = connect(folder / "state.db", _FORMAT, _SCHEMA)
        self.count = self._count()
        """Records held."""

    def close(self) -> None:
        self._db.close()

    def is_sound(self) -> bool:
        try:
            return self._db.execute("PRAGMA quick_check(1)").fetchall() == [("ok",)]
        except sqlite3.DatabaseError:
            return False

    def _count(self) -> int:
        return int(self._db.execute("SELECT total(count) FROM held").fetchone()[0])

    def plan(self, step: int, changes: Iterable[Held], now: float) -> None:
        """From that step on, these are the positions held of each chunk. None at all lets a chunk go."""
        rows = []
        for change in changes:
            chunk, count = change.chunk, len(change.positions)
            if count:
                positions, content = change.positions.astype("<u4").tobytes(), (chunk.head(), chunk.piece.data)
                checksum = checksum_of(chunk.number, positions, *content)
                rows.append((step, chunk.id, chunk.number, now, count, positions, checksum, *content))
            elif self.count and self._db.execute("SELECT 1 FROM held WHERE id = ?", (chunk.id,)).fetchone():
                rows.append((step, chunk.id, chunk.number, now, 0, b"", 0, b"", b""))
        if rows:
            with transaction(self._db):
                self._db.executemany("INSERT INTO planned VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", rows)

    def settle(self, step: int) -> None:
        """The sink holds all up to this step, and will never hold what was planned after it."""
        if not self._db.execute("SELECT 1 FROM planned LIMIT 1").fetchone():
            return
        with transaction(self._db):
            self._db.execute(
                """INSERT INTO held SELECT id, number, since, count, positions, checksum, head, data
                   FROM planned WHERE step <= ? ORDER BY rowid
                   ON CONFLICT (id) DO UPDATE SET (number, count, positions, checksum, head, data)
                       = (excluded.number, excluded.count, excluded.positions,
                          excluded.checksum, excluded.head, excluded.data)""",
                (step,),
            )
            self._db.execute("DELETE FROM held WHERE id IN (SELECT id FROM planned) AND count = 0")
            self._db.execute("DELETE FROM planned")
        self.count = self._count()

    def ids(self) -> list[str]:
        return [id for (id,) in self._db.execute("SELECT id FROM held")]

    def all(self) -> Iterator[tuple[Chunk, Ints]]:
        """Each held chunk that is sound, with its held positions."""
        with closing(self._db.execute("SELECT checksum, number, positions, head, data FROM held")) as rows:
            for checksum, number, positions, head, data in rows:
                if checksum == checksum_of(number, positions, head, data):
                    yield Chunk.restore(number, head, data), np.frombuffer(positions, "<u4").astype(np.int64)

    def positions_of(self, chunk: Chunk) -> Ints:
        """Those that are held, which may be none."""
        row = self._db.execute("SELECT positions FROM held WHERE id = ?", (chunk.id,)).fetchone()
        return np.frombuffer(row[0] if row else b"", "<u4").astype(np.int64)

    def after(self, id: str, max_bytes: int) -> tuple[list[Held], int]:
        """The next held chunks in the order of their ids, and the count of records in damaged ones, which go."""
        found, damaged, before = [], [], self.count
        query = "SELECT id, checksum, number, positions, head, data FROM held WHERE id > ? ORDER BY id"
        with closing(self._db.execute(query, (id,))) as rows:
            for own, checksum, number, positions, head, data in rows:
                if checksum != checksum_of(number, positions, head, data):
                    damaged.append((own,))
                    continue
                found.append(Held(Chunk.restore(number, head, data), np.frombuffer(positions, "<u4").astype(np.int64)))
                if (max_bytes := max_bytes - len(head) - len(data) - 1024) <= 0:
                    break
        if damaged:
            self._db.executemany("DELETE FROM held WHERE id = ?", damaged)
            self.count = self._count()
        return found, before - self.count

    def expire(self, before: float, max_size: int | None) -> int:
        """Lets go of what has been held since then or is beyond that size, and returns the count of its records."""
        if max_size is not None:
            sizes = "SELECT since, sum(length(head) + length(data)) OVER (ORDER BY since DESC) AS size FROM held"
            (beyond,) = self._db.execute(f"SELECT max(since) FROM ({sizes}) WHERE size > ?", (max_size,)).fetchone()
            before = max(before, math.nextafter(beyond or 0, math.inf))
        count = int(self._db.execute("SELECT total(count) FROM held WHERE since < ?", (before,)).fetchone()[0])
        if count:
            self._db.execute("DELETE FROM held WHERE since < ?", (before,))
            self.count -= count
        if self._db.execute("PRAGMA freelist_count").fetchone()[0] > 1024:
            self._db.executescript("PRAGMA incremental_vacuum(16384)")
        return count

    def cursor(self, journal: str) -> str | None:
        row = self._db.execute("SELECT cursor FROM cursors WHERE journal = ?", (journal,)).fetchone()
        return row[0] if row else None

    def save_cursor(self, journal: str, cursor: str) -> None:
        self._db.execute("INSERT OR REPLACE INTO cursors VALUES (?, ?)", (journal, cursor))

    def ask(self, request: dict[str, Any]) -> int:
        return self._db.execute("INSERT INTO requests (request) VALUES (?)", (json.dumps(request),)).lastrowid or 0

    def next_request(self) -> tuple[int, dict[str, Any]] | None:
        query = "SELECT id, request FROM requests WHERE result IS NULL AND json_valid(request) ORDER BY id LIMIT 1"
        row = self._db.execute(query).fetchone()
        return (row[0], json.loads(row[1])) if row else None

    def update_request(self, id: int, request: dict[str, Any], *, done: bool) -> None:
        text = json.dumps(request)
        self._db.execute("UPDATE requests SET request = ?, result = ? WHERE id = ?", (text, text if done else None, id))

    def take_result(self, id: int) -> dict[str, Any] | None:
        row = self._db.execute("SELECT result FROM requests WHERE id = ? AND result IS NOT NULL", (id,)).fetchone()
        if row:
            self._db.execute("DELETE FROM requests WHERE id = ?", (id,))
        return json.loads(row[0]) if row else None
