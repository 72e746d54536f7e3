"""Bulk inserts from Arrow. Binding a value costs more than storing it, so as few as possible are bound."""

import sqlite3
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from ropewalk.api import quoted, sql_values
from ropewalk_sqlite.values import Values, is_small

_VALUES_PER_INSERT = 8000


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
    same, small, others = {}, {}, {}
    for name, field, array in zip(names, rows.schema, rows.columns, strict=True):
        if array.null_count == len(array):
            continue
        if len(array) > 100 and _is_constant(array):
            same[name] = sql_values(field, array.slice(0, 1))[0]
        elif is_small(array.type):
            small[name] = array
        else:
            others[name] = field, array
    values = Values(list(small.values()), list(others.values()), len(rows))
    # A power of two, so that any remainder needs few statements, and those are soon in SQLite's cache.
    done, size = 0, 1 << max(_VALUES_PER_INSERT // (len(same) + values.width), 1).bit_length() - 1
    while left := len(rows) - done:
        # A long statement is dear to compile and to keep, so it must be worth several runs.
        if left >= 4 * size or size == 1:
            starts = range(done, len(rows) - left % size, size)
            statement = _statement(table, tuple(same), (*small, *others), size)
            db.executemany(statement, _parameters(list(same.values()), values, starts))
            done = starts.stop
        size = max(size // 8, 1)


def _parameters(constants: list[Any], values: Values, starts: range) -> Iterator[list[Any]]:
    bound = np.empty(len(constants) + starts.step * values.width, object)
    bound[: len(constants)] = constants
    rows = bound[len(constants) :].reshape(starts.step, values.width)
    for start in starts:
        values.fill(rows, start)
        yield bound.tolist()
