"""Bulk inserts from Arrow. Binding a value costs more than storing it, so as few as possible are bound."""

import math
import sqlite3
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ropewalk.api import arrays, quoted, sql_values

_VALUES_PER_INSERT = 8000
_VALUES_AT_ONCE = 200_000
"""Python objects that are alive at a time."""
_NULL = math.nan
"""SQLite stores it as NULL. Python binds it ten times faster than None, for which it first looks for an adapter."""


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


def _is_small(type: pa.DataType) -> bool:
    """A float holds such an integer exactly, and its INTEGER column turns that back."""
    return bool(pa.types.is_integer(type) and type.bit_width <= 32)


def _bindable(field: pa.Field, array: pa.Array) -> NDArray[Any]:
    values = sql_values(field, array)
    if pa.types.is_binary(array.type):
        # Like None, bytes are looked up among the adapters.
        values = np.fromiter((bytearray(each or b"") for each in values), object, len(values))
    if array.null_count:
        values[~arrays.is_valid(array)] = _NULL
    return values


def insert(db: sqlite3.Connection, table: str, names: Sequence[str], rows: pa.RecordBatch) -> None:
    same, small, others = {}, {}, {}
    for name, field, array in zip(names, rows.schema, rows.columns, strict=True):
        if array.null_count == len(array):
            continue
        if len(array) > 100 and _is_constant(array):
            same[name] = sql_values(field, array.slice(0, 1))[0]
        elif _is_small(array.type):
            small[name] = array.to_numpy(zero_copy_only=False)
        else:
            others[name] = field, array
    numbers = np.array(list(small.values()), np.float64).reshape(len(small), len(rows))
    varied = (*small, *others)
    # A power of two, so that any remainder needs few statements, and those are soon in SQLite's cache.
    per_insert = 1 << max(_VALUES_PER_INSERT // (len(same) + len(varied)), 1).bit_length() - 1
    at_once = max(_VALUES_AT_ONCE // max(len(others), 1) // per_insert, 1) * per_insert
    for start in range(0, len(rows), at_once):
        done, left, size = 0, min(at_once, len(rows) - start), per_insert
        objects = np.empty((len(others), left), object)
        for place, (field, array) in enumerate(others.values()):
            objects[place] = _bindable(field, array.slice(start, at_once))
        while left:
            # A long statement is dear to compile and to keep, so it must be worth several runs.
            whole = left - left % size if left >= 4 * size or size == 1 else 0
            if whole:
                statement = _statement(table, tuple(same), varied, size)
                starts = range(done, done + whole, size)
                db.executemany(statement, _parameters(list(same.values()), numbers[:, start:], objects, starts))
            done, left, size = done + whole, left - whole, max(size // 8, 1)


def _parameters(constants: list[Any], numbers: NDArray[Any], objects: NDArray[Any], starts: range) -> Iterator[Any]:
    """The values of each statement. Numbers become objects only now, so that those stay in the processor's cache."""
    values = np.empty(len(constants) + starts.step * (len(numbers) + len(objects)), object)
    values[: len(constants)] = constants
    rows = values[len(constants) :].reshape(starts.step, -1)
    for start in starts:
        rows[:, : len(numbers)] = numbers[:, start : start + starts.step].T
        rows[:, len(numbers) :] = objects[:, start : start + starts.step].T
        yield values.tolist()
