"""Temporary, indexed copies of tables, for a reader of a database that has no indexes.

A format's query for a subscriber may look into one table many times for each call. With no index, each look scans the
whole table. A reader cannot add an index, but a temporary table of the same name takes the stored one's place.
"""

import re
import sqlite3
from collections import Counter

from ropewalk.api import quoted

TRACE_INDEXES = ("imsi+time", "ue_context+time")

_MANY_LOOKS = 8


def missing_indexes(db: sqlite3.Connection, table: str) -> list[list[str]]:
    """The columns of each index for `trace` that a stored table could have, and lacks."""
    leading = """SELECT info.name FROM pragma_index_list(?, 'main') AS list,
                 pragma_index_info(list.name, 'main') AS info WHERE seqno = 0"""
    indexed = {name for (name,) in db.execute(leading, (table,))}
    present = {name for (name,) in db.execute("SELECT name FROM pragma_table_info(?, 'main')", (table,))}
    possible = [columns for each in TRACE_INDEXES if present.issuperset(columns := each.split("+"))]
    return [columns for columns in possible if columns[0] not in indexed]


class IndexedCopies:
    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        self._copied: set[str] = set()
        self._version = None

    def prepare_for(self, sql: str) -> None:
        """Copies the tables that this query names many times. Copies go as soon as the database has changed."""
        (version,) = self._db.execute("PRAGMA data_version").fetchone()
        while version != self._version and self._copied:
            self._db.execute(f"DROP TABLE temp.{quoted(self._copied.pop())}")
        self._version = version
        for table, looks in Counter(re.findall(r'\bFROM "?(\w+)', sql)).items():
            if looks >= _MANY_LOOKS and table not in self._copied and missing_indexes(self._db, table):
                self._copy(table)

    def _copy(self, table: str) -> None:
        name = quoted(table)
        self._db.execute(f"CREATE TEMP TABLE {name} AS SELECT * FROM main.{name}")
        self._copied.add(table)
        present = {column for (column,) in self._db.execute("SELECT name FROM pragma_table_info(?)", (table,))}
        for index in TRACE_INDEXES:
            if present.issuperset(columns := index.split("+")):
                self._db.execute(f"CREATE INDEX temp.{quoted(f'{table}:{index}')} ON {name} ({', '.join(columns)})")
