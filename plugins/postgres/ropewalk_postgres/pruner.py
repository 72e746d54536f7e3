"""Deletes old rows, on a connection of its own."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

from ropewalk.api import Clock, Pruner, Retention, SinkContext, TableFilter, Unavailable, Unwritable, fingerprint
from ropewalk_postgres.counts import ADDED, Home, deleted_so_far, homes, note_deleted
from ropewalk_postgres.faults import faults
from ropewalk_postgres.room import Room
from ropewalk_postgres.tables import Tables

if TYPE_CHECKING:
    from psycopg import Connection

_FILLED = 0.85
"""Once the tables have passed `max_size`, they are brought down to this share of it."""
_VACUUM_AFTER = 0.1
"""The share of a table's rows that were deleted. Less is left to autovacuum."""
_SLACK, _SLACK_WHEN_OVER = 1.3, 1.05
_LOOK_AGAIN = 600
_ISO = """to_char(time AT TIME ZONE 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.US"Z"')"""


class PostgresPruner(Pruner):
    size_every = 10.0

    def __init__(
        self,
        connect: Callable[[], Tables],
        wanted: TableFilter,
        options: Retention,
        context: SinkContext,
        clock: Clock,
    ) -> None:
        super().__init__(options, context, clock)
        self._connect, self._wanted, self._writer = connect, wanted, [context.journal or "", context.name]
        self._connected: Tables | None = None
        self._homes: dict[str, Home] | None = None
        self._unvacuumed: Counter[str] = Counter()
        self._looked_at: dict[str, float] = {}
        self._measured: tuple[dict[str, tuple[int, float]], Counter[str]] | None = None
        """The rows of each table and the bytes of each row, with how many had been deleted by then."""
        self._measure_at = -math.inf
        self._is_over = False

    @property
    def _tables(self) -> Tables:
        if not self._connected or self._connected.db.closed:
            self._connected = self._connect()
        return self._connected

    @property
    def _db(self) -> "Connection[Any]":
        return self._tables.db

    @contextmanager
    def _faults(self, table: str | None = None) -> Iterator[None]:
        try:
            with faults():
                yield
        except (Unavailable, Unwritable) as error:
            raise Unavailable(f"table {table}: {error}" if table else str(error)) from error

    def _found(self) -> dict[str, Home]:
        """By the full name. Another sink may have tables in the same schema, which are left to that one."""
        if self._homes is None:
            query = f"SELECT tbl FROM {self._tables.full(ADDED)} GROUP BY tbl HAVING every((journal, sink) <> (%s, %s))"
            of_others = {table for (table,) in self._db.execute(query, self._writer)}
            self._homes = {
                home.first: home
                for home in homes(self._tables)
                if home.table in self._wanted and home.table not in of_others and _has_times(home)
            }
        return self._homes

    def _rooms(self, home: Home) -> list[Room]:
        return [Room(self._db, name, part) for name, part in home.parts.items()]

    def tables(self) -> Sequence[str]:
        with self._faults():
            return list(self._found())

    def keep_of(self, table: str) -> float | None:
        return self.options.keep_of(self._found()[table].table)

    def _old(self, table: str) -> str:
        is_text = self._found()[table].parts[table].columns["time"] == "text"
        return "time <= %(until)s AND " + ("time LIKE '____-%%'" if is_text else "time >= '0001-01-01 00:00:00+00'")

    def oldest(self, table: str, until: str, most: int) -> list[str]:
        with self._faults(self._found()[table].table):
            shown = "time" if self._found()[table].parts[table].columns["time"] == "text" else _ISO
            query = f"SELECT {shown} AS shown FROM {table} WHERE {self._old(table)} ORDER BY time LIMIT {most}"
            return [time for (time,) in self._db.execute(query, {"until": until})]

    def delete(self, table: str, until: str, most: int) -> tuple[int, bool]:
        home, old = self._found()[table], self._old(table)
        # Without the index, sorting would read the whole table for each step.
        order = "ORDER BY time" if _is_indexed(home) else ""
        chosen = f"SELECT record_id FROM {table} WHERE {old} {order} LIMIT {most} FOR UPDATE SKIP LOCKED"
        with self._faults(home.table), self._db.transaction():
            self._db.execute("SET LOCAL lock_timeout = '2s'")
            query = f"DELETE FROM {table} WHERE record_id = ANY(ARRAY({chosen})) AND {old} RETURNING record_id"
            if ids := [id for (id,) in self._db.execute(query, {"until": until})]:
                for part in list(home.parts)[1:]:
                    self._db.execute(f"DELETE FROM {part} WHERE record_id = ANY(%s)", [ids])
                note_deleted(self._tables, home.table, len(ids))
        self._unvacuumed[table] += len(ids)
        return len(ids), len(ids) >= most

    def excess(self, limit: int) -> int:
        """The files shrink only later, so this goes by what the rows need. Other collectors may be deleting too."""
        with self._faults():
            if self._measured is None:
                taken = sum(room.taken() for home in self._found().values() for room in self._rooms(home))
                self._is_over = taken > limit
                if not self._is_over or self.clock.monotonic() < self._measure_at:
                    return 0
                self._measured = self._measure()
            sizes, deleted_before = self._measured
            gone = deleted_so_far(self._tables) - deleted_before
            left = [(max(rows - gone[self._found()[table].table], 0), size) for table, (rows, size) in sizes.items()]
        needed = sum(rows * size for rows, size in left)
        if needed <= _FILLED * limit:
            return 0
        return math.ceil(sum(rows for rows, _ in left) * min((1 - _FILLED * limit / needed) / 2, 0.1)) + 10

    def _measure(self) -> tuple[dict[str, tuple[int, float]], Counter[str]]:
        began, sizes = self.clock.monotonic(), {}
        with self._db.transaction():
            self._db.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
            for table, home in self._found().items():
                rooms = self._rooms(home)
                rows = rooms[0].rows()
                sizes[table] = rows, sum(sum(room.row_size(rows)) for room in rooms)
            deleted = deleted_so_far(self._tables)
        self._measure_at = began + 10 * (self.clock.monotonic() - began)  # Counting reads every row.
        return sizes, deleted

    def after_keep(self) -> Iterator[None]:
        for table in self.tables():
            home = self._found()[table]
            if (self.options.size_limit or self.keep_of(table)) and not _is_indexed(home):
                yield from self.guarded(self._give_back(home))
                yield from self.guarded(self._index(home))
        self._homes = None

    def _index(self, home: Home) -> Iterator[None]:
        if home.parts[home.first].kind == "r":  # That of a partitioned table cannot be built beside the writers.
            with self._faults(home.table):
                name = f"_ropewalk_time_{fingerprint(home.first, 16)}"
                while self._tables.find(name) and not self._is_unfinished(name):
                    name = f"_ropewalk_time_{fingerprint(name, 16)}"  # A table that was renamed keeps its index.
                self._rooms(home)[0].build(f"CREATE INDEX CONCURRENTLY IF NOT EXISTS {name} ON {home.first} (time)")
            yield

    def _is_unfinished(self, index: str) -> bool:
        query = "SELECT 1 FROM pg_index WHERE indexrelid = to_regclass(%s) AND NOT indisvalid"
        return bool(self._db.execute(query, [self._tables.full(index)]).fetchone())

    def give_back(self) -> Iterator[None]:
        try:
            for table in self.tables():
                if self.options.size_limit or self.keep_of(table):
                    yield from self.guarded(self._give_back(self._found()[table]))
        finally:
            self._homes = self._measured = None

    def _give_back(self, home: Home) -> Iterator[None]:
        """Now and then also with nothing newly deleted, since a long transaction may have been in the way."""
        with self._faults(home.table):
            rooms, deleted = self._rooms(home), self._unvacuumed[home.first]
            is_due = self.clock.monotonic() >= self._looked_at.get(home.first, -math.inf) + _LOOK_AGAIN
            must_vacuum = deleted > (0 if self._is_over else _VACUUM_AFTER * rooms[0].rows_about())
            if not (must_vacuum or is_due):
                return
            self._looked_at[home.first] = self.clock.monotonic()
            slack = _SLACK_WHEN_OVER if self._is_over else _SLACK
            for room in rooms:
                if must_vacuum or room.is_bloated(slack):
                    self._unvacuumed[home.first] = 0
                    room.vacuum()
                    yield from room.compact(slack)
                    yield from room.rebuild_indexes(1 if self._is_over else 2)

    def interrupt(self) -> None:
        """From another thread."""
        if self._connected:
            with suppress(Unavailable), faults():
                self._connected.db.cancel()

    def close(self) -> None:
        if self._connected:
            self._connected.db.close()


def _has_times(home: Home) -> bool:
    first = home.parts[home.first]
    return first.is_table and first.columns.get("time", "").endswith(("with time zone", "text"))


def _is_indexed(home: Home) -> bool:
    return any(each.columns[0] == "time" for each in home.parts[home.first].indexes)
