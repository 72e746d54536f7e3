"""Rows and their cursor, in one SQLite transaction."""

import shlex
import sqlite3
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from typing import Any

from tabulate import tabulate

from ropewalk.api import (
    Batch,
    Overview,
    Reader,
    Sink,
    Unavailable,
    Unwritable,
    is_damage,
    quoted,
    read_schema,
    set_aside,
    transaction,
)
from ropewalk_sqlite.copies import TRACE_INDEXES
from ropewalk_sqlite.insert import Prepared, can_stage
from ropewalk_sqlite.options import SqliteOptions
from ropewalk_sqlite.reader import SqliteReader
from ropewalk_sqlite.schema import Schema, checked_version

_EXPIRE_EVERY = 60
_EXPIRE_ROWS = 20_000
_DATA_FAULTS = (sqlite3.SQLITE_CONSTRAINT, sqlite3.SQLITE_TOOBIG, sqlite3.SQLITE_MISMATCH)


class SqliteSink(Sink):
    """One database file, in which tables and columns appear by themselves."""

    name = "sqlite"
    Options = SqliteOptions
    options: SqliteOptions
    keeps_cursor = True
    _db: sqlite3.Connection

    @contextmanager
    def _faults(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code in _DATA_FAULTS or str(error).startswith(("too many columns", "object name reserved")):
                raise Unwritable(str(error)) from error
            if is_damage(error) and self.context.journal:
                self.close()
                aside = set_aside(self.options.path)
                raise Unavailable(f"{self.options.path} is damaged, and now in {aside}; a new one is begun") from error
            if code == sqlite3.SQLITE_ERROR:
                raise  # A table that was dropped under us is there again after a retry, and a view in its place is not.
            raise Unavailable(f"{self.options.path}: {error}") from error

    def open(self) -> str | None:
        path = self.options.path
        path.parent.mkdir(parents=True, exist_ok=True)
        with self._faults():
            self._db = db = sqlite3.connect(path, timeout=5, isolation_level=None, cached_statements=256)
            read_schema(db)
            checked_version(db, path)
            # With a write-ahead log, readers and the writer never wait for each other.
            db.executescript(
                """PRAGMA page_size = 16384; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
                   PRAGMA cache_size = -16384; PRAGMA journal_size_limit = 67108864; PRAGMA secure_delete = FAST;"""
            )
            self._inode = path.stat().st_ino
            self._expire_at, self._staging = 0.0, can_stage(db)
            with transaction(db):
                self._schema = Schema(db, self.options, self.context)
            query = "SELECT cursor FROM _ropewalk_cursors WHERE journal = ?"
            row = db.execute(query, (self.context.journal,)).fetchone()
        return row[0] if row else None

    def prepare(self, batches: Sequence[Batch]) -> Prepared:
        return batches if isinstance(batches, Prepared) else Prepared(batches, staging=self._staging)

    def write(self, batches: Sequence[Batch], cursor: str) -> None:
        self._check_in_place()
        prepared = self.prepare(batches)
        with self._faults(), prepared.attached(self._db), transaction(self._db):
            for batch, parts in zip(prepared, prepared.parts, strict=True):
                names = self._schema.columns_for(batch.table, batch.rows.schema)
                if batch.repeat:
                    self._schema.index(batch.table, ["record_id"])
                    ids = [(id,) for id in batch.rows["record_id"].to_pylist()]
                    self._db.executemany(f"DELETE FROM {quoted(batch.table)} WHERE record_id = ?", ids)
                for part in parts:
                    part.insert(self._db, batch.table, names)
            if self.context.journal:
                self._db.execute(
                    "INSERT OR REPLACE INTO _ropewalk_cursors VALUES (?, ?)", (self.context.journal, cursor)
                )

    def _check_in_place(self) -> None:
        """SQLite would go on writing to a file that was deleted, and the rows would go with it."""
        path = self.options.path
        if not path.exists() or path.stat().st_ino != self._inode:
            raise Unavailable(f"{path} was deleted or replaced")

    def flush(self, force: bool) -> bool:
        self._check_in_place()
        if self.options.keep and time.monotonic() >= self._expire_at:
            with self._faults():
                more = [self._expire(table) for table in self._schema.tables]
            if not any(more):
                self._expire_at = time.monotonic() + min(_EXPIRE_EVERY, *self.options.keep.values())
        return True

    def _expire(self, table: str) -> bool:
        """Deletes some old rows, and says whether more are left. A time that is not a date never expires."""
        age = self.options.keep_of(table)
        if age is None or age >= time.time() or "time" not in self._schema.tables[table]:
            return False
        limit = datetime.fromtimestamp(time.time() - age, UTC).strftime("%Y-%m-%dT%H:%M:%S")
        old = f"SELECT _rowid_ FROM {quoted(table)} WHERE time < ? AND time GLOB '????-*' LIMIT {_EXPIRE_ROWS}"
        return (
            self._db.execute(f"DELETE FROM {quoted(table)} WHERE _rowid_ IN ({old})", (limit,)).rowcount == _EXPIRE_ROWS
        )

    def close(self) -> None:
        if hasattr(self, "_db"):
            self._db.close()

    def reader(self) -> Reader:
        return SqliteReader(self.options.path)

    @classmethod
    def demo_options(cls) -> Mapping[str, Any]:
        return {"path": "records.db", "indexes": list(TRACE_INDEXES)}

    def overview(self) -> Overview:
        with closing(sqlite3.connect(self.options.path)) as db:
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
