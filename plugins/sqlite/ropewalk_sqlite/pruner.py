"""Deletes old rows, in steps between the sink's writes."""

import math
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress

from ropewalk.api import Clock, Pruner, SinkContext, Unavailable, is_damage, quoted
from ropewalk_sqlite.counts import note_deleted
from ropewalk_sqlite.indexes import rows_about
from ropewalk_sqlite.options import SqliteOptions
from ropewalk_sqlite.room import Reserve, Room, is_full
from ropewalk_sqlite.schema import Schema

_MEASURE_OTHERS_EVERY = 600
_UNMEASURED = 0.01
"""The share of `max_size` by which the file may grow before the tables of others are measured again."""
_WINDOW = 8000
"""Rows that one step looks through where there is no index."""
_FILLED = 0.95
"""Once the file has passed `max_size`, it is brought down to this share of it."""


class SqlitePruner(Pruner):
    """It goes by the index on `time`. While the disk has no room for that, it goes through the rows as they came."""

    def __init__(
        self,
        db: sqlite3.Connection,
        writing: Callable[[], AbstractContextManager[Schema]],
        options: SqliteOptions,
        context: SinkContext,
        clock: Clock,
    ) -> None:
        super().__init__(options, context, clock)
        self._db, self._writing, self._path = db, writing, options.path
        self.room = Room(db, options.path)
        self._swept: dict[str, int] = {}
        """For a table with no index, the rowid at which the search goes on."""
        self._step = self.most_rows
        self._of_others, self._measure_at = 0, -math.inf
        self._least_used = 0
        """The file's smallest size since the tables of others were measured."""
        self._is_over = False

    @contextmanager
    def _faults(self, table: str | None = None) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            if is_damage(error):
                raise
            advice = ". Deleting needs a little room too, so free 50 MB on that disk" * is_full(error)
            raise Unavailable(f"{self._path}{f', table {table}' if table else ''}: {error}{advice}") from error

    def tables(self) -> Sequence[str]:
        self._swept.clear()
        with self._faults(), self._writing() as schema:
            return [table for table, columns in schema.tables.items() if "time" in columns]

    def _old(self, schema: Schema, table: str) -> str:
        """0.1.0 wrote into any table that had the name, and its owner's rows have no `record_id`."""
        ours = " AND +record_id IS NOT NULL" * ("record_id" in schema.tables[table])
        return f"FROM {quoted(table)} WHERE time <= :until AND +time GLOB '????-*'{ours}"

    def oldest(self, table: str, until: str, most: int) -> list[str]:
        with self._faults(table), self._writing() as schema:
            if table not in schema.tables:
                return []
            if table in schema.unindexed:
                first = f"_rowid_ IN (SELECT _rowid_ FROM {quoted(table)} ORDER BY _rowid_ LIMIT {_WINDOW})"
            else:
                first = "1"
            query = f"SELECT time {self._old(schema, table)} AND {first} ORDER BY time LIMIT {most}"
            return [time for (time,) in self._db.execute(query, {"until": until})]

    def delete(self, table: str, until: str, most: int) -> tuple[int, bool]:
        with self._faults(table):
            while True:
                try:
                    deleted, more = self._delete(table, until, min(most, self._step))
                    break
                except sqlite3.Error as error:
                    # On a full disk, a few rows make the room that more need in the log.
                    if not is_full(error) or self._step == 1:
                        raise
                    Reserve(self._path).release()
                    self._step = max(min(most, self._step) // 8, 1)
                    with suppress(sqlite3.OperationalError):
                        self._db.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
        self._step = min(2 * self._step, self.most_rows)
        if deleted:
            with suppress(sqlite3.OperationalError):  # `give_back` tries again, and tells of the fault.
                next(self.room.give_back(self.options.size_limit, last=False), None)
        return deleted, more

    def _delete(self, table: str, until: str, most: int) -> tuple[int, bool]:
        with self._writing() as schema:
            if table not in schema.tables:
                return 0, False
            name, old, end = quoted(table), self._old(schema, table), None
            if is_swept := table in schema.unindexed:
                start = self._swept.get(table, -(1 << 63))
                query = f"SELECT _rowid_ AS id FROM {name} WHERE _rowid_ >= ? ORDER BY _rowid_ LIMIT {_WINDOW}"
                if (end := self._db.execute(f"SELECT max(id) FROM ({query})", (start,)).fetchone()[0]) is None:
                    return 0, False
                old += f" AND _rowid_ BETWEEN {start} AND {end}"
            query = f"DELETE FROM {name} WHERE _rowid_ IN (SELECT _rowid_ {old} LIMIT {most})"
            if deleted := self._db.execute(query, {"until": until}).rowcount:
                note_deleted(self._db, table, deleted)
        if end is not None and deleted < most:
            self._swept[table] = end + 1
        return deleted, is_swept or deleted == most

    def excess(self, limit: int) -> int:
        with self._faults():
            used = self.room.used
            self._least_used = min(self._least_used, used)
            # Growth may be another table's, for which no row of ours must go.
            has_grown = used > self._least_used + _UNMEASURED * limit
            if used > _FILLED * limit and (has_grown or self.clock.monotonic() >= self._measure_at):
                self._measure_at = self.clock.monotonic() + _MEASURE_OTHERS_EVERY
                self._of_others, self._least_used = self.room.of_others(), used
            used -= self._of_others
            self._is_over = used > (_FILLED * limit if self._is_over else limit)
            if not self._is_over:
                return 0
            rows = sum(rows_about(self._db, table) for table in self.tables())
            # Rows differ in size, so half of the way is gone at a time, and a tenth of the rows at most.
            return math.ceil(rows * min((1 - _FILLED * limit / used) / 2, 0.1)) + 10

    def give_back(self) -> Iterator[None]:
        with self._faults():
            yield from self.room.give_back(self.options.size_limit, last=True)

    def after_keep(self) -> Iterator[None]:
        yield from self.give_back()
        with self._faults(), self._writing() as schema:
            if schema.put_off:
                schema.refresh_views()
