"""The journal's SQLite file. Every call here blocks, so the daemon makes the slow ones from a thread."""

import sqlite3
import uuid
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ropewalk.ground.storage import connect, is_damage, transaction
from ropewalk.ground.versions import StoredFormat
from ropewalk.journal import state
from ropewalk.journal.state import Changes, Position, Row, State
from ropewalk.model.chunks import Chunk, Piece

NAME = "journal.db"
DAMAGE_MARK = "journal.damaged"
"""Whoever finds the journal corrupt makes this file, and the daemon then starts anew."""

_FORMAT = StoredFormat()
_SCHEMA = f"""{state.TABLES}
CREATE TABLE chunks (number INTEGER PRIMARY KEY, received INTEGER NOT NULL, records INTEGER NOT NULL,
                     source TEXT NOT NULL, stream TEXT, mark INTEGER NOT NULL, checksum INTEGER NOT NULL,
                     head BLOB NOT NULL, data BLOB NOT NULL);
CREATE INDEX chunks_stream ON chunks (source, stream, mark) WHERE stream IS NOT NULL;
CREATE TABLE cursors (sink TEXT PRIMARY KEY, number INTEGER NOT NULL, records INTEGER NOT NULL);
"""
_MAX_CHUNKS = 4096


@dataclass(frozen=True)
class Stored:
    chunk: Chunk
    position: Position
    stream: tuple[str | None, int] = (None, 0)

    @property
    def is_lost(self) -> bool:
        """It stands in for the records since the chunk before it."""
        return self.chunk.is_lost


def _row(stored: Stored, head: bytes) -> Row:
    chunk, (number, records) = stored.chunk, stored.position
    checksum = zlib.crc32(chunk.piece.data, zlib.crc32(head))
    return number, chunk.received, records, chunk.source, *stored.stream, checksum, head, chunk.piece.data


def stored_of(row: Row, journal: str) -> Stored:
    """From the columns of `Store._SELECT`."""
    number, received, records, source, checksum, head, data, stream, mark = row
    if list(map(type, row[:7])) != [int, int, int, str, int, bytes, bytes]:
        raise sqlite3.DatabaseError(f"chunk {number} is malformed")
    if zlib.crc32(data, zlib.crc32(head)) == checksum:
        chunk = Chunk.restore(number, head, data)
    else:
        reason = f"chunk {number} is damaged in the journal: its checksum is wrong"
        piece = Piece(head + data, context={"lost": True}, reject=reason)
        chunk = Chunk(journal, number, source, "", NAME, received, piece)
    return Stored(chunk, Position(number, records), (stream, mark))


class Store:
    def __init__(self, state_dir: Path, *, create: bool = False) -> None:
        self.path = state_dir / NAME
        first = f"INSERT INTO state VALUES {State(uuid.uuid4().hex).row()};"
        self._db = connect(self.path, _FORMAT, _SCHEMA + first if create else None)
        try:
            self.id = self.state().id
        except sqlite3.Error:
            self._db.close()
            raise
        self._inode = self.path.stat().st_ino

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

    def state(self) -> State:
        with self._watched():
            return state.read_state(self._db)

    def newest(self) -> Position:
        return self.state().newest

    def pruned(self) -> Position:
        return self.state().pruned

    def commit(self, newest: Position, chunks: Sequence[tuple[Chunk, bytes]], checkpoints: Changes) -> Position:
        """Stores chunks, each given with its head, and checkpoints in one synced transaction."""
        rows = []
        for chunk, head in chunks:
            piece = chunk.piece
            newest = Position(newest.number + 1, newest.records + piece.count * piece.is_data)
            rows.append(_row(Stored(chunk, newest, (piece.stream, piece.mark)), head))
        with transaction(self._db):
            state.insert(self._db, "chunks", rows)
            state.write_checkpoints(self._db, checkpoints)
            state.write_state(self._db, self.state()._replace(newest=newest))
        return newest

    def restore(self, known: State, chunks: Iterable[Stored], checkpoints: Iterable[Row]) -> None:
        """Fills a new journal with another's content, of which there is at least one chunk."""
        self._db.execute("PRAGMA synchronous = NORMAL")
        for stored in chunks:
            state.insert(self._db, "chunks", [_row(stored, stored.chunk.head())])
        with transaction(self._db):
            state.add_missing(self._db, checkpoints)
            state.write_state(self._db, known._replace(newest=stored.position))

    def checkpoint(self, source: str, key: str) -> bytes | None:
        with self._watched():
            return state.read_checkpoint(self._db, source, key)

    def checkpoint_rows(self, *, strict: bool) -> Iterator[Row]:
        with self._watched():
            yield from state.checkpoint_rows(self._db, strict=strict)

    def mend_checkpoints(self, spare: Iterable[Row]) -> int:
        return state.mend_checkpoints(self._db, spare)

    _SELECT = "SELECT number, received, records, source, checksum, head, data, stream, mark FROM chunks"

    def read(self, after: int, max_bytes: int, until: int | None = None, limit: int = _MAX_CHUNKS) -> list[Stored]:
        """The next chunks: at least one, and no more once they hold `max_bytes`."""
        query = f"{self._SELECT} WHERE number > ? AND number <= ? ORDER BY number LIMIT {limit}"
        found, places = [], (after, (1 << 62) if until is None else until)
        with self._watched(), closing(self._db.execute(query, places)) as rows:
            for row in rows:
                found.append(stored_of(row, self.id))
                max_bytes -= len(row[5]) + len(row[6])
                if max_bytes <= 0:
                    break
        return found

    def heads(self, after: int) -> Iterator[tuple[Position, Chunk | None]]:
        """The chunks after that number without their data, which is quick. None stands for what is lost or damaged."""
        query = "SELECT number, records, received, source, head FROM chunks WHERE number > ? ORDER BY number"
        with self._watched(), closing(self._db.execute(query, (after,))) as rows:
            for number, records, received, source, head in rows:
                if not isinstance(records, int):
                    raise sqlite3.DatabaseError(f"chunk {number} is malformed")
                try:
                    chunk = Chunk.restore(number, head, b"")
                except (ValueError, TypeError, KeyError):
                    yield Position(number, records), None
                else:
                    agrees = (chunk.received, chunk.source) == (received, source) and isinstance(chunk.origin, str)
                    yield Position(number, records), chunk if agrees and not chunk.is_lost else None

    @contextmanager
    def frozen(self) -> Iterator[None]:
        """All reads within it see the journal as the first of them does."""
        self._db.execute("BEGIN")
        try:
            yield
        finally:
            self._db.rollback()

    def of_stream(self, source: str, stream: str, mark: int) -> Iterator[Chunk]:
        query = "SELECT number FROM chunks WHERE source = ? AND stream = ? AND mark >= ?"
        for (number,) in sorted(self._db.execute(query, (source, stream, mark))):
            yield from (stored.chunk for stored in self.read(number - 1, 1, number))

    def received_after(self, number: int) -> int | None:
        """When the first kept chunk after this one arrived."""
        row = self._db.execute("SELECT received FROM chunks WHERE number > ? LIMIT 1", (number,)).fetchone()
        return row[0] if row else None

    def lag(self, cursor: Position, now: float) -> dict[str, Any]:
        """How far a sink with this cursor is behind."""
        newest, oldest = self.newest(), self.received_after(cursor.number)
        return {
            "chunks": max(newest.number - cursor.number, 0),
            "records": max(newest.records - cursor.records, 0),
            "seconds": 0 if oldest is None else round(max(now - oldest / 1000, 0), 3),
        }

    def between(self, since: int, until: int) -> tuple[int, int] | None:
        """The first and last chunk that arrived in this time."""
        query = "SELECT min(number), max(number) FROM chunks WHERE received BETWEEN ? AND ? AND number > ?"
        first, last = self._db.execute(query, (since, until, self.pruned().number)).fetchone()
        return None if first is None else (first, last)

    def cursors(self) -> dict[str, Position]:
        """Where each sink was last seen. The sinks' own cursors may be further on."""
        rows = self._db.execute(
            "SELECT * FROM cursors WHERE typeof(number) = 'integer' AND typeof(records) = 'integer'"
        )
        return {sink: Position(*position) for sink, *position in rows}

    def save_cursors(self, cursors: Mapping[str, Position]) -> None:
        with transaction(self._db):
            self._db.execute("DELETE FROM cursors")
            state.insert(self._db, "cursors", [(sink, *position) for sink, position in cursors.items()])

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
            if upto.number > (now_at := self.state()).pruned.number:
                state.write_state(self._db, now_at._replace(pruned=upto))

    def drop_pinned(self, size: int) -> None:
        """Deletes about so many bytes of the oldest chunks that only checkpoints hold."""
        query = "SELECT number, length(head) + length(data) FROM chunks WHERE number <= ?"
        last = 0
        with closing(self._db.execute(query, (self.pruned().number,))) as rows:
            while size > 0 and (row := rows.fetchone()):
                last, size = row[0], size - row[1]
        self._db.execute("DELETE FROM chunks WHERE number <= ?", (last,))

    def thin_checkpoints(self, limit: int) -> tuple[str, int] | None:
        """If those that expire take more than `limit` bytes, the source with the most loses its oldest quarter.

        Returns that source, and how many it lost.
        """
        sizes = self._db.execute(
            """SELECT total(3 * length(key) + length(value) + 64), source, count(*)
               FROM checkpoints WHERE expires IS NOT NULL GROUP BY source"""
        ).fetchall()
        if sum(size for size, _, _ in sizes) <= limit:
            return None
        _, source, count = max(sizes)
        oldest = "SELECT rowid FROM checkpoints WHERE source = ? AND expires IS NOT NULL ORDER BY expires LIMIT ?"
        gone = self._db.execute(f"DELETE FROM checkpoints WHERE rowid IN ({oldest})", (source, count // 4 + 1))
        return source, gone.rowcount

    def shrink(self) -> None:
        """Gives some free pages back to the file system."""
        self._db.executescript("PRAGMA incremental_vacuum(4096); PRAGMA wal_checkpoint(PASSIVE);")


StoreError = sqlite3.Error
