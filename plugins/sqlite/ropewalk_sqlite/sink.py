"""Rows and their cursor, in one SQLite transaction."""

import shlex
import sqlite3
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from tabulate import tabulate

from ropewalk.api import (
    Batch,
    Census,
    Clock,
    Index,
    Overview,
    Reader,
    RowsRefused,
    Sink,
    Unavailable,
    Unwritable,
    is_damage,
    quoted,
    read_schema,
    set_aside,
    sync_log,
    transaction,
)
from ropewalk_sqlite.copies import TRACE_INDEXES
from ropewalk_sqlite.counts import census_of, note_added
from ropewalk_sqlite.insert import Prepared, can_stage
from ropewalk_sqlite.options import SqliteOptions
from ropewalk_sqlite.place import Place
from ropewalk_sqlite.pruner import SqlitePruner
from ropewalk_sqlite.reader import SqliteReader
from ropewalk_sqlite.refusals import is_fault_of_a_row, refused_rows
from ropewalk_sqlite.room import Reserve, is_full
from ropewalk_sqlite.schema import Schema, checked_version, cursor_of

_PRUNE_BUSY, _PRUNE_IDLE, _PRUNE_FULL = 0.2, 1.0, 10.0
"""Seconds of deleting at a time: after a write, with nothing to write, and when the disk has no room for a write."""
_MERGE_EVERY = 1
"""Seconds until a commit is copied from the log into the database's own file, which is all that `mv` takes."""


class SqliteSink(Sink):
    """One database file, in which tables and columns appear by themselves."""

    name = "sqlite"
    Options = SqliteOptions
    options: SqliteOptions
    keeps_cursor = True
    clock = Clock()
    _db: sqlite3.Connection
    _pruner: SqlitePruner | None = None
    _prune_for = _PRUNE_IDLE

    @contextmanager
    def _faults(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if is_fault_of_a_row(error) or str(error).startswith(("too many columns", "object name reserved")):
                raise Unwritable(str(error)) from error
            if is_damage(error) and self.context.journal:
                self.close()
                self._place.forget()
                aside = set_aside(self.options.path)
                raise Unavailable(f"{self.options.path} is damaged, and now in {aside}; a new one is begun") from error
            if code == sqlite3.SQLITE_ERROR:
                raise  # Such as a faulty trigger. The core tries again, and then rejects the rows.
            raise Unavailable(f"{self.options.path}: {error}") from error

    def open(self) -> str | None:
        path = self.options.path
        path.parent.mkdir(parents=True, exist_ok=True)
        self._place = Place(path, self.context)
        self._place.clear()
        self._stays_readable = bool(self.context.journal) or Path(f"{path}-wal").exists()
        self._reserve = Reserve(path)
        if self.options.deletes:
            self._reserve.release()
        with self._faults():
            self._db = db = sqlite3.connect(path, timeout=5, isolation_level=None, cached_statements=256)
            read_schema(db)
            checked_version(db, path)
            if not db.execute("PRAGMA page_count").fetchone()[0]:
                # Only a new file can be made so that it shrinks when rows go.
                db.executescript("PRAGMA page_size = 16384; PRAGMA auto_vacuum = INCREMENTAL")
            # With a write-ahead log, readers and the writer never wait for each other.
            db.executescript(
                """PRAGMA page_size = 16384; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
                   PRAGMA cache_size = -16384; PRAGMA journal_size_limit = 67108864; PRAGMA secure_delete = FAST;"""
            )
            self._staging = can_stage(db)
            self._merge_at: float | None = time.monotonic()
            self._schema_version = None
            with self._writing():
                pass
            sync_log(path)
            self._pruner = SqlitePruner(db, self._writing, self.options, self.context, self.clock)
            cursor = self._place.take(db)
            self.has_archived = bool(cursor) and not cursor_of(db, self.context.journal)
            return cursor

    @contextmanager
    def _writing(self) -> Iterator[Schema]:
        """A transaction, in which the tables are known as they are now. Someone else may have changed them."""
        with transaction(self._db):
            version, self._schema_version = self._schema_version, None
            if version != self._db.execute("PRAGMA schema_version").fetchone():
                self._schema = Schema(self._db, self.options, self.context)
            yield self._schema
            version = self._db.execute("PRAGMA schema_version").fetchone()
        self._schema_version = version
        self._merge_at = self._merge_at or time.monotonic() + _MERGE_EVERY

    def prepare(self, batches: Sequence[Batch]) -> Prepared:
        return batches if isinstance(batches, Prepared) else Prepared(batches, staging=self._staging)

    def write(self, batches: Sequence[Batch], cursor: str) -> None:
        self._check_in_place()
        prepared, began = self.prepare(batches), time.monotonic()
        with self._faults():
            try:
                if self.context.journal:
                    self._reserve.before_writing(self._db)
                self._write(prepared, cursor)
                self._prune_for = max(_PRUNE_BUSY, time.monotonic() - began)
            except sqlite3.Error as error:
                if is_fault_of_a_row(error):
                    raise self._refusal(prepared, error) from error
                if is_full(error) and self.options.deletes:
                    # No `flush` follows a write that fails.
                    self._reserve.release()
                    self._prune(_PRUNE_FULL)
                raise
        for batch in prepared:
            if (table := self._schema.name_for(batch.table)) != batch.table:
                self.context.count(f"diverted_to_{table}", len(batch.rows))

    def _write(self, prepared: Prepared, cursor: str) -> None:
        with prepared.attached(self._db), self._writing():
            for batch, parts in zip(prepared, prepared.parts, strict=True):
                table, names = self._make_room(batch)
                for part in parts:
                    part.insert(self._db, table, names)
                note_added(self._db, table, self.context.journal, len(batch.rows))
                if self.resends:
                    filled = {quoted(table): list(map(quoted, names))}
                    dropped = self.resends.drop_old_copies(batch, filled, self._db.execute)
                    note_added(self._db, table, self.context.journal, -dropped)
            if self.context.journal:
                self._db.execute(
                    "INSERT OR REPLACE INTO _ropewalk_cursors VALUES (?, ?)", (self.context.journal, cursor)
                )

    def _make_room(self, batch: Batch) -> tuple[str, list[str]]:
        """Returns the table and the columns to insert into."""
        table = self._schema.name_for(batch.table)
        names = self._schema.columns_for(table, batch.rows.schema)
        if batch.repeat or self.resends:
            self._schema.index(Index(table, ("record_id",)))
        if batch.repeat or (self.resends and self.resends.may_hold_ids_of(batch)):
            ids = [(id,) for id in batch.rows["record_id"].to_pylist()]
            replaced = self._db.executemany(f"DELETE FROM {quoted(table)} WHERE record_id = ?", ids).rowcount
            note_added(self._db, table, self.context.journal, -max(replaced, 0))
        return table, names

    def _refusal(self, batches: Sequence[Batch], error: sqlite3.Error) -> Unwritable:
        """Tries a failed write row by row, to name those at fault, and keeps none of it."""
        causes: dict[tuple[str, str], str] = {}
        with suppress(RowsRefused), self._writing():
            for batch in batches:
                if "record_id" in batch.rows.schema.names and self._db.in_transaction:
                    found = refused_rows(self._db, *self._make_room(batch), batch.rows)
                    causes |= {(batch.table, id): cause for id, cause in found}
            raise RowsRefused(causes)  # This rolls the trial back.
        return RowsRefused(causes) if causes else Unwritable(str(error))

    def _check_in_place(self) -> None:
        """SQLite would go on writing to a file that was deleted, and the rows would go with it."""
        if self._place.is_vacated:
            raise Unavailable(f"{self.options.path} was moved, deleted or replaced")

    def flush(self, force: bool) -> bool:
        self._check_in_place()
        with self._faults():
            self._prune(self._prune_for)
            self._prune_for = _PRUNE_IDLE
            if self._merge_at and time.monotonic() >= self._merge_at:
                self._merge_at = time.monotonic() + _MERGE_EVERY if self._place.merge(self._db, "PASSIVE") else None
        return True

    def _prune(self, seconds: float) -> None:
        end = time.monotonic() + seconds
        while self._pruner and self._pruner.step() and time.monotonic() < end:
            pass

    def complaint(self) -> str | None:
        return self._pruner.complaint if self._pruner else None

    def close(self) -> None:
        if hasattr(self, "_db"):
            # What could not be tidied is in the log, which the next opening deals with.
            with suppress(sqlite3.Error):
                self._place.leave(self._db, readable=self._stays_readable)
        if self._pruner:
            self._pruner.room.close()

    def census(self) -> Mapping[str, Census]:
        return census_of(self.options.path, self.context.journal)

    def place(self) -> Path:
        return self.options.path.resolve().parent

    def reader(self) -> Reader:
        return SqliteReader(self.options.path)

    @classmethod
    def demo_options(cls) -> Mapping[str, Any]:
        return {"path": "records.db", "indexes": list(TRACE_INDEXES)}

    def overview(self) -> Overview:
        with closing(sqlite3.connect(f"{self.options.path.absolute().as_uri()}?mode=ro", uri=True)) as db:
            tables = [
                name for (name,) in db.execute("SELECT DISTINCT tbl FROM _ropewalk_columns ORDER BY 1").fetchall()
            ]
            rows = {table: db.execute(f"SELECT count(*) FROM {quoted(table)}").fetchone()[0] for table in tables}
            commands = []
            for table in sorted(rows, key=rows.__getitem__, reverse=True)[:2]:
                query = f"SELECT {', '.join(_telling_columns(db, table))} FROM {table} LIMIT 3"
                found = db.execute(query)
                output = tabulate(found.fetchall(), [each[0] for each in found.description], disable_numparse=True)
                command = [sys.executable, "-m", "sqlite_utils", str(self.options.path), query, "--table"]
                commands.append((shlex.join(command), output))
        return Overview(rows, commands)


def _telling_columns(db: sqlite3.Connection, table: str) -> list[str]:
    """The time, and the first few short columns that differ from row to row."""
    found = db.execute(f"SELECT * FROM {quoted(table)} LIMIT 200")
    columns = dict(zip([each[0] for each in found.description], zip(*found.fetchall(), strict=True), strict=False))
    telling = [
        name
        for name, values in columns.items()
        if name != "time"
        and len(set(values)) > 2
        and all(value is not None and len(str(value)) < 20 for value in values)
    ]
    return ["time", *telling[:5]]
