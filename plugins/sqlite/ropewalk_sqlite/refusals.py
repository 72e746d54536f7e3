"""Finds the rows that a constraint or a trigger refuses. The database's owner may have added those."""

import sqlite3
from collections.abc import Iterator, Sequence

import pyarrow as pa

from ropewalk_sqlite.insert import Bound

_ROW_FAULTS = (sqlite3.SQLITE_CONSTRAINT, sqlite3.SQLITE_TOOBIG, sqlite3.SQLITE_MISMATCH)


def is_fault_of_a_row(error: sqlite3.Error) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in _ROW_FAULTS


def refused_rows(
    db: sqlite3.Connection, table: str, names: Sequence[str], rows: pa.RecordBatch
) -> Iterator[tuple[str, str]]:
    """Inserts what it can, and yields the `record_id` of each other row, with the cause.

    It ends early if a trigger rolls the whole transaction back.
    """
    bound = Bound(rows)
    statement, values = bound.statement(table, names), bound.values()
    for id, row in zip(rows["record_id"].to_pylist(), values, strict=True):
        try:
            db.execute(statement, row)
        except sqlite3.Error as error:
            if not is_fault_of_a_row(error):
                raise
            yield id, str(error)
            if not db.in_transaction:
                return
