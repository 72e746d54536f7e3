"""The room that a table takes on the server, and how that of deleted rows comes back.

VACUUM shortens a table's file only where its end is empty, and the oldest rows are at its start. VACUUM FULL locks
everybody out, and needs room for a copy. So the rows at the end are moved to the front, a few pages at a time.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from ropewalk.api import Unavailable, quoted
from ropewalk_postgres.faults import faults
from ropewalk_postgres.tables import Relation

if TYPE_CHECKING:
    from psycopg import Connection

_PAGE, _PAGE_HEADER, _POINTER = 8192, 24, 4
_SAMPLE = 2000
_PAGES_IN_A_STEP = 256
_LEAVES = """(SELECT relid FROM pg_partition_tree(%(table)s::regclass) WHERE isleaf UNION SELECT %(table)s::regclass)"""
_IS_WATCHED = """
SELECT relhasrules OR relrowsecurity OR relhassubclass OR EXISTS (SELECT FROM pg_trigger WHERE tgrelid = pg_class.oid)
    OR EXISTS (SELECT FROM pg_publication_tables
               WHERE schemaname = (SELECT nspname FROM pg_namespace WHERE oid = relnamespace)
               AND tablename = relname)
FROM pg_class WHERE oid = %s::regclass
"""
_UNFINISHED = """
SELECT indexrelid::regclass::text FROM pg_index JOIN pg_class ON pg_class.oid = indexrelid
WHERE indrelid = %s::regclass AND NOT indisvalid AND starts_with(relname, '_ropewalk_')
"""


class Room:
    """Of one table, or one part of a wide table. It needs a connection in autocommit mode."""

    def __init__(self, db: "Connection[Any]", table: str, relation: Relation) -> None:
        self._db, self._table, self._relation = db, table, relation

    def _ask(self, query: str, parameters: Any = None) -> Any:
        ((answer,),) = self._db.execute(query, parameters)
        return answer

    def taken(self) -> int:
        """Bytes on the server's disk, with indexes and partitions."""
        query = f"SELECT coalesce(sum(pg_total_relation_size(relid)), 0) FROM {_LEAVES} AS leaves"
        return int(self._ask(query, {"table": self._table}))

    def rows(self) -> int:
        return int(self._ask(f"SELECT count(*) FROM {self._table}"))

    def rows_about(self) -> int:
        """As of the last VACUUM."""
        query = f"SELECT sum(greatest(reltuples, 0)) FROM pg_class WHERE relkind = 'r' AND oid IN {_LEAVES}"
        return int(self._ask(query, {"table": self._table}) or 0)

    def row_size(self, rows: int) -> tuple[float, float]:
        """What a row needs in a compact table, and in its indexes, going by a sample."""
        share = f"TABLESAMPLE SYSTEM ({min(100.0, 100 * _SAMPLE / max(rows, 1)):f})"
        for sample in (share, f"LIMIT {_SAMPLE}"):
            sizes = f"SELECT pg_column_size(r.*) AS whole, octet_length(record_id) AS id FROM {self._table} r {sample}"
            ((whole, id),) = self._db.execute(f"SELECT avg(whole)::float8, avg(id)::float8 FROM ({sizes}) AS sizes")
            if whole:
                size = whole + 4 + _POINTER  # Rows are padded to eight bytes.
                in_a_page = (_PAGE - _PAGE_HEADER) // size
                entries = [17 + (id or 0) if "record_id" in each.columns else 20 for each in self._relation.indexes]
                return _PAGE / in_a_page if in_a_page > 3 else size, sum(entries) / 0.8
        return 0, 0

    def vacuum(self) -> None:
        self._db.execute(f"VACUUM {self._table}")

    def _pages(self) -> int:
        return int(self._ask("SELECT pg_relation_size(%s::regclass)", [self._table])) // _PAGE

    def _needed(self) -> int:
        rows = self.rows_about()
        return math.ceil(rows * self.row_size(rows)[0] / _PAGE)

    def is_bloated(self, slack: float) -> bool:
        """Whether it is over `slack` times as large as it need be, and `compact` can help that."""
        if self._relation.kind != "r" or self._pages() <= slack * self._needed() + 8:
            return False
        # A trigger, a foreign key or a subscriber would take a move for a deletion.
        return not self._ask(_IS_WATCHED, [self._table])

    def compact(self, slack: float) -> Iterator[None]:
        """After `vacuum`."""
        for _ in range(3):  # Rows that are written meanwhile may land at the end.
            if not self.is_bloated(slack):
                return
            pages = self._pages()
            yield from self._move_forward(pages, self._needed())
            self.vacuum()
            if self._pages() >= pages:
                return

    def _move_forward(self, end: int, needed: int) -> Iterator[None]:
        columns = ", ".join(quoted(name) for name in self._relation.columns if name not in self._relation.generated)
        while end > needed:
            start = max(end - min(_PAGES_IN_A_STEP, (end - needed) // 2 + 1), needed)
            furthest = self._ask(
                f"""WITH taken AS (DELETE FROM {self._table} WHERE ctid >= '({start},0)' AND ctid < '({end},0)'
                            RETURNING *),
                    put AS (INSERT INTO {self._table} ({columns}) OVERRIDING SYSTEM VALUE SELECT {columns} FROM taken
                            RETURNING (ctid::text::point)[0] AS page)
                    SELECT max(page) FROM put"""
            )
            if furthest is not None and furthest >= start:
                return  # The front is full.
            end = start
            yield

    def rebuild_indexes(self, slack: float) -> Iterator[None]:
        """An index never shrinks by itself. Only the sink's own are rebuilt."""
        own = [each.name for each in self._relation.indexes if each.name.startswith("_ropewalk_")]
        names = [f"{self._table.rpartition('.')[0]}.{quoted(name)}" for name in own]
        rows = self.rows_about()
        taken = sum(self._ask("SELECT pg_relation_size(%s::regclass)", [name]) for name in names)
        if self._relation.kind == "r" and taken > slack * rows * self.row_size(rows)[1] + 8 * _PAGE:
            for name in names:
                self.build(f"REINDEX INDEX CONCURRENTLY {name}")
                yield

    def build(self, statement: str) -> None:
        """Builds an index beside the writers. One that fails, as on a full disk, stays behind unless it is dropped."""
        self._drop_unfinished()
        try:
            with faults():
                self._db.execute(statement)
        except Unavailable:
            with suppress(Unavailable), faults():
                self._drop_unfinished()
            raise

    def _drop_unfinished(self) -> None:
        building = "SELECT count(*) FROM pg_stat_progress_create_index WHERE pid <> pg_backend_pid()"
        unfinished = self._db.execute(_UNFINISHED, [self._table]).fetchall()
        if unfinished and not self._ask(building):  # It may be another collector's work.
            for (name,) in unfinished:
                self._db.execute(f"DROP INDEX CONCURRENTLY IF EXISTS {name}")
