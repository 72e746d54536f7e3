"""Bulk inserts from Arrow. Binding a value costs more than storing it, so as few as possible are bound."""

import sqlite3
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import pyarrow as pa

from ropewalk.api import sql_values
from ropewalk_sqlite.schema import quoted

_VALUES_PER_INSERT = 2000
_VALUES_AT_ONCE = 400_000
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
    constants = list(same.values())
    # A power of two, so that any remainder needs few statements, and those are soon in SQLite's cache.
    per_insert = 1 << max(_VALUES_PER_INSERT // (len(same) + len(varied)), 1).bit_length() - 1
    at_once = max(_VALUES_AT_ONCE // max(len(varied), 1) // per_insert, 1) * per_insert
    for start in range(0, len(rows), at_once):
        matrix = np.empty((min(at_once, len(rows) - start), len(varied)), object)
        for place, (field, array) in enumerate(varied.values()):
            matrix[:, place] = sql_values(field, array.slice(start, len(matrix)))
        done, size = 0, per_insert
        while done < len(matrix):
            count = (len(matrix) - done) // size
            if count:
                groups = matrix[done : done + count * size].reshape(count, size * len(varied)).tolist()
                statement = _statement(table, tuple(same), tuple(varied), size)
                db.executemany(statement, (constants + group for group in groups))
            done, size = done + count * size, max(size // 8, 1)
