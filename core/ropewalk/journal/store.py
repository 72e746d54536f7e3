"""The journal's SQLite file. Every call here blocks, so the daemon makes the slow ones from a thread."""

import sqlite3
import uuid
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

from ropewalk.chunks import Chunk, Piece, pack
from ropewalk.storage import connect, is_damage, transaction

NAME = "journal.db"
DAMAGE_MARK = "journal.damaged"
"""Whoever finds the journal corrupt makes this file, and the daemon then starts anew."""

_VERSION = 1
COPIED_TABLES = """
CREATE TABLE state (id TEXT NOT NULL, newest INTEGER NOT NULL, records INTEGER NOT NULL,
                    pruned INTEGER NOT NULL, pruned_records INTEGER NOT NULL);
CREATE TABLE checkpoints (source TEXT NOT NULL, key TEXT NOT NULL, expires REAL, pin INTEGER, value BLOB NOT NULL,
                          checksum INTEGER NOT NULL, PRIMARY KEY (source, key));
CREATE INDEX checkpoints_expiry ON checkpoints (expires) WHERE expires IS NOT NULL;
"""
"""What the second copy has too."""
_SCHEMA = f"""{COPIED_TABLES}
CREATE TABLE chunks (number INTEGER PRIMARY KEY, received INTEGER NOT NULL, records INTEGER NOT NULL,
                     source TEXT NOT NULL, stream TEXT, mark INTEGER NOT NULL, checksum INTEGER NOT NULL,
                     head BLOB NOT NULL, data BLOB NOT NULL);
CREATE INDEX chunks_stream ON chunks (source, stream, mark) WHERE stream IS NOT NULL;
CREATE TABLE cursors (sink TEXT PRIMARY KEY, number INTEGER NOT NULL, records INTEGER NOT NULL);
"""
_ROWS_PER_INSERT = 64
_MAX_CHUNKS = 4096

Row = tuple[Any, ...]


class Position(NamedTuple):
    """A place in the journal: a chunk's number, and the count of all records up to and in it."""

    number: int = 0
    records: int = 0


class Checkpoint(NamedTuple):
    value: bytes | None
    expires: float | None
    pin: int | None

    def row(self, source: str, key: str) -> Row:
        """With the types that SQLite will give back, since the checksum depends on those."""
        expires = None if self.expires is None else float(self.expires)
        row = (source, str(key), expires, None if self.pin is None else int(self.pin), self.value)
        return *row, zlib.crc32(pack(row))


def _is_sound(row: Row) -> bool:
    return bool(zlib.crc32(pack(row[:-1])) == row[-1])


def checkpoints_in(db: sqlite3.Connection) -> tuple[list[Row], bool]:
    """The rows that pass their checksums, and whether those are all."""
    rows = db.execute("SELECT * FROM checkpoints").fetchall()
    sound = list(filter(_is_sound, rows))
    return sound, len(sound) == len(rows)


@dataclass(frozen=True)
class Stored:
    chunk: Chunk
    position: Position
    stream: tuple[str | None, int] = (None, 0)

    @property
    def is_lost(self) -> bool:
        """It stands in for the records since the chunk before it."""
        chunk = self.chunk
        return chunk.piece.reject is not None and not chunk.first_id and chunk.piece.context.get("lost") is True


def _row(chunk: Chunk, position: Position, stream: tuple[str | None, int]) -> Row:
    head, data = chunk.head(), chunk.piece.data
    checksum = zlib.crc32(data, zlib.crc32(head))
    return position.number, chunk.received, position.records, chunk.source, *stream, checksum, head, data


class Store:
    def __init__(self, state_dir: Path, *, create: bool = False) -> None:
        self.path = state_dir / NAME
        first = f"INSERT INTO state VALUES ('{uuid.uuid4().hex}', 0, 0, 0, 0);"
        self._db = connect(self.path, _VERSION, _SCHEMA + first if create else None)
        try:
            found = self._db.execute("SELECT id FROM state").fetchone()
            if not found:
                raise sqlite3.DatabaseError(f"{NAME} is malformed: it has no id")
        except sqlite3.Error:
            self._db.close()
            raise
        self.id: str = found[0]
        self._inode = self.path.stat().st_ino

    @classmethod
    def wreck(cls, state_dir: Path, id: str) -> Self:
        """For reading what is left of a file that does not open as it should."""
        store = cls.__new__(cls)
        store.path, store.id = state_dir / NAME, id
        store._db = sqlite3.connect(store.path)
        # With this, SQLite reads a file that is shorter than its header says.
        store._db.execute("PRAGMA writable_schema = ON")
        return store

    def mark_damaged(self, at_least: int = 0) -> None:
        """The new journal's numbers are to go on after `at_least`."""
        with suppress(OSError):
            self.path.with_name(DAMAGE_MARK).write_text(str(at_least))

    def note_fault(self, error: BaseException) -> None:
        if is_damage(error):
            self.mark_damaged()

    @contextmanager
    def _watched(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            self.note_fault(error)
            raise

    def needs_rescue(self) -> bool:
        gone = not self.path.exists() or self.path.stat().st_ino != self._inode
        return gone or self.path.with_name(DAMAGE_MARK).exists()

    def close(self) -> None:
        self._db.close()

    def newest(self) -> Position:
        return Position(*self._db.execute("SELECT newest, records FROM state").fetchone())

    def pruned(self) -> Position:
        """No chunk up to here is kept for sinks any more."""
        return Position(*self._db.execute("SELECT pruned, pruned_records FROM state").fetchone())

    def commit(
        self, newest: Position, chunks: Sequence[Chunk], checkpoints: Mapping[tuple[str, str], Checkpoint]
    ) -> Position:
        """Numbers the chunks on from `newest`, and stores them and the checkpoints in one synced transaction."""
        rows, (number, records) = [], newest
        for chunk in chunks:
            piece = chunk.piece
            number, records = number + 1, records + piece.count * piece.is_data
            rows.append(_row(chunk, Position(number, records), (piece.stream, piece.mark)))
        with transaction(self._db):
            self._insert("chunks", rows)
            self._insert("checkpoints", [each.row(*key) for key, each in checkpoints.items() if each.value])
            gone = [key for key, each in checkpoints.items() if not each.value]
            self._db.executemany("DELETE FROM checkpoints WHERE source = ? AND key = ?", gone)
            self._db.execute("UPDATE state SET newest = ?, records = ?", (number, records))
        return Position(number, records)

    def restore(self, id: str, pruned: Position, chunks: Iterable[Stored], checkpoints: Sequence[Row]) -> None:
        """Fills a new journal with another's content, of which there is at least one chunk."""
        self._db.execute("PRAGMA synchronous = NORMAL")
        for stored in chunks:
            self._insert("chunks", [_row(stored.chunk, stored.position, stored.stream)])
        self._insert("checkpoints", checkpoints)
        self._db.execute(
            "UPDATE state SET (id, newest, records, pruned, pruned_records) = (?, ?, ?, ?, ?)",
            (id, *stored.position, *pruned),
        )

    def sound_checkpoints(self) -> tuple[list[Row], bool]:
        return checkpoints_in(self._db)

    def all_checkpoints(self) -> list[Row]:
        rows, whole = self.sound_checkpoints()
        if not whole:
            raise sqlite3.DatabaseError("a checkpoint is malformed")
        return rows

    def _insert(self, table: str, rows: Sequence[Row]) -> None:
        # Few statements, since after each one this thread waits for the interpreter lock.
        for at in range(0, len(rows), _ROWS_PER_INSERT):
            part = rows[at : at + _ROWS_PER_INSERT]
            places = ",".join([f"({','.join('?' * len(part[0]))})"] * len(part))
            self._db.execute(f"INSERT OR REPLACE INTO {table} VALUES {places}", [each for row in part for each in row])

    def checkpoint(self, source: str, key: str) -> bytes | None:
        query = "SELECT * FROM checkpoints WHERE source = ? AND key = ?"
        with self._watched():
            row = self._db.execute(query, (source, key)).fetchone()
            if row and not _is_sound(row):
                raise sqlite3.DatabaseError("a checkpoint is malformed")
        return row[4] if row else None

    def _stored(self, row: Row) -> Stored:
        number, received, records, source, checksum, head, data, stream, mark = row
        if list(map(type, row[:7])) != [int, int, int, str, int, bytes, bytes]:
            raise sqlite3.DatabaseError(f"chunk {number} is malformed")
        if zlib.crc32(data, zlib.crc32(head)) == checksum:
            chunk = Chunk.restore(number, head, data)
        else:
            reason = f"chunk {number} is damaged in the journal: its checksum is wrong"
            piece = Piece(head + data, context={"lost": True}, reject=reason)
            chunk = Chunk(self.id, number, source, "", self.path.name, received, piece)
        return Stored(chunk, Position(number, records), (stream, mark))

    _SELECT = "SELECT number, received, records, source, checksum, head, data, stream, mark FROM chunks"

    def read(self, after: int, max_bytes: int, until: int | None = None, limit: int = _MAX_CHUNKS) -> list[Stored]:
        """The next chunks: at least one, and no more once they hold `max_bytes`."""
        query = f"{self._SELECT} WHERE number > ? AND number <= ? ORDER BY number LIMIT {limit}"
        found, places = [], (after, (1 << 62) if until is None else until)
        with self._watched(), closing(self._db.execute(query, places)) as rows:
            for row in rows:
                found.append(self._stored(row))
                max_bytes -= len(row[5]) + len(row[6])
                if max_bytes <= 0:
                    break
        return found

    def of_stream(self, source: str, stream: str, mark: int) -> Iterator[Chunk]:
        query = "SELECT number FROM chunks WHERE source = ? AND stream = ? AND mark >= ?"
        for (number,) in sorted(self._db.execute(query, (source, stream, mark))):
            yield from (stored.chunk for stored in self.read(number - 1, 1, number))

    def received_after(self, number: int) -> int | None:
        """When the first kept chunk after this one arrived."""
        row = self._db.execute("SELECT received FROM chunks WHERE number > ? LIMIT 1", (number,)).fetchone()
        return row[0] if row else None

    def between(self, since: int, until: int) -> tuple[int, int] | None:
        """The first and last chunk that arrived in this time."""
        query = "SELECT min(number), max(number) FROM chunks WHERE received BETWEEN ? AND ? AND number > ?"
        first, last = self._db.execute(query, (since, until, self.pruned().number)).fetchone()
        return None if first is None else (first, last)

    def cursors(self) -> dict[str, Position]:
        """Where each sink was last seen. The sinks' own cursors may be further on."""
        return {sink: Position(*position) for sink, *position in self._db.execute("SELECT * FROM cursors")}

    def save_cursors(self, cursors: Mapping[str, Position]) -> None:
        with transaction(self._db):
            self._db.execute("DELETE FROM cursors")
            self._insert("cursors", [(sink, *position) for sink, position in cursors.items()])

    def space(self) -> tuple[int, int]:
        """The bytes in use, and the bytes of the file that are free for use again."""
        query = "SELECT * FROM pragma_page_size(), pragma_page_count(), pragma_freelist_count()"
        size, pages, free = self._db.execute(query).fetchone()
        return size * (pages - free), size * free

    def pinned(self) -> int:
        """The bytes that only checkpoints still hold."""
        query = "SELECT total(length(head) + length(data)) FROM chunks WHERE number <= ?"
        return int(self._db.execute(query, (self.pruned().number,)).fetchone()[0])

    def prune(self, needs: Sequence[tuple[int, int]], before: int, max_bytes: int) -> bool:
        """Deletes the oldest chunks that arrived `before`, and says whether there were any.

        Each need is a sink's cursor and a time: the chunks after that cursor stay, unless they are older than that.
        """
        old = upto = self.pruned()
        query = "SELECT number, records, received, length(head) + length(data) FROM chunks WHERE number > ?"
        rows = self._db.execute(f"{query} LIMIT {_MAX_CHUNKS}", (old.number,))
        for number, records, received, size in rows:
            if received >= before or max_bytes <= 0 or any(number > at and received >= since for at, since in needs):
                break
            upto, max_bytes = Position(number, records), max_bytes - size
        rows.close()
        if upto != old:
            self.sweep(upto)
        return upto != old

    def sweep(self, upto: Position, now: float = 0) -> None:
        """Deletes the checkpoints that have expired, and the chunks up to here that no checkpoint pins."""
        with transaction(self._db):
            self._db.execute("DELETE FROM checkpoints WHERE expires < ?", (now,))
            self._db.execute(
                """DELETE FROM chunks WHERE number <= ? AND NOT EXISTS (
                       SELECT 1 FROM checkpoints WHERE source = chunks.source AND key = stream AND mark >= pin)""",
                (upto.number,),
            )
            self._db.execute("UPDATE state SET pruned = ?, pruned_records = ? WHERE pruned < ?", (*upto, upto.number))

    def shrink(self) -> None:
        """Gives some free pages back to the file system."""
        self._db.executescript("PRAGMA incremental_vacuum(4096); PRAGMA wal_checkpoint(PASSIVE);")


StoreError = sqlite3.Error
