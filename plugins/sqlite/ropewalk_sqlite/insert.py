"""Bulk inserts from Arrow. Binding a value costs more than storing it, so as few as possible are bound."""

import sqlite3
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import pyarrow as pa

from ropewalk.api import quoted, sql_values

_VALUES_PER_INSERT = 8000
_VALUES_AT_ONCE = 200_000
"""Python objects that are alive at a time."""


@lru_cache(256)
def _statement(table: str, same: tuple[str, ...], varied: tuple[str, ...], rows: int) -> str:
    """Values that are the same in every row are bound once, and come first."""
    shared = [f"?{number}" for number in range(1, len(same) + 1)]
    row = "(" + ",".join([*shared, *"?" * len(varied)]) + ")"
    return (
        f"INSERT OR FAIL INTO {quoted(table)} ({','.join(map(quoted, same + varied))}) VALUES {','.join([row] * rows)}"
    )


def _is_constant(array: pa.Array) -> bool:
    if array.null_count or pa.types.is_nested(array.type) or pa.types.is_floating(array.type):
        return False
    values = array.indices if isinstance(array, pa.DictionaryArray) else array
    return bool(values.slice(1).equals(values.slice(0, len(values) - 1)))


def insert(db: sqlite3.Connection, table: str, names: Sequence[str], rows: pa.RecordBatch) -> None:
    same, varied = {}, {}
    for name, field, array in zip(names, rows.schema, rows.columns, strict=True):
        if array.null_count == len(array):
            continue
        if len(array) > 100 and _is_constant(array):
            same[name] = sql_values(field, array.slice(0, 1))[0]
        else:
            varied[name] = field, array
    # A power of two, so that any remainder needs few statements, and those are soon in SQLite's cache.
    per_insert = 1 << max(_VALUES_PER_INSERT // (len(same) + len(varied)), 1).bit_length() - 1
    at_once = max(_VALUES_AT_ONCE // max(len(varied), 1) // per_insert, 1) * per_insert
    for start in range(0, len(rows), at_once):
        columns = [sql_values(field, array.slice(start, at_once)).tolist() for field, array in varied.values()]
        done, left, size = 0, min(at_once, len(rows) - start), per_insert
        while left:
            if whole := left - left % size:
                statement = _statement(table, tuple(same), tuple(varied), size)
                db.executemany(statement, _parameters(list(same.values()), columns, range(done, done + whole, size)))
            done, left, size = done + whole, left - whole, max(size // 8, 1)


def _parameters(constants: list[Any], columns: list[list[Any]], starts: range) -> Iterator[list[Any]]:
    """The values of each statement, in one list that is filled anew each time."""
    values = constants + [None] * (len(columns) * starts.step)
    for start in starts:
        for place, column in enumerate(columns, len(constants)):
            values[place :: len(columns)] = column[start : start + starts.step]
        yield values
