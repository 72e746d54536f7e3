"""Columns as values to bind.

What Arrow can do is done at once. The Python objects are made for one statement at a time, since they are then still in
the processor's cache when they are bound and freed.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ropewalk.api import arrays, sql_column, sql_values

_NULL = math.nan
"""SQLite stores it as NULL. Python binds it ten times faster than None, for which it first looks for an adapter."""
_FEW = 8
"""With so many rows for each distinct value, those share their objects."""

_Maker = Callable[[int, int], NDArray[Any]]
"""Gives the values from one row up to another."""


def is_small(type: pa.DataType) -> bool:
    """A float holds such an integer exactly, and its INTEGER column turns that back."""
    return bool(pa.types.is_integer(type) and type.bit_width <= 32)


def _plain(field: pa.Field, array: pa.Array) -> pa.Array:
    array = sql_column(field, array)
    if not isinstance(array, pa.DictionaryArray):
        return array
    few = 0 < _FEW * len(array.dictionary) <= len(array) and not array.dictionary.null_count
    return array if few else array.dictionary_decode()


def _maker(field: pa.Field, array: pa.Array) -> _Maker:
    """What it gives for a null does not matter."""
    if isinstance(array, pa.DictionaryArray):
        words = sql_values(field.with_type(array.type.value_type), array.dictionary)
        places = arrays.numbers_of(array.indices)
        return lambda start, end: words.take(places[start:end])
    if pa.types.is_string(array.type):
        return lambda start, end: array.slice(start, end - start).to_numpy(zero_copy_only=False)
    if pa.types.is_binary(array.type):
        # Like None, bytes are looked up among the adapters.
        data, firsts, sizes = arrays.parts_of(array)
        whole, bounds = bytearray(data.data), np.stack([firsts, firsts + sizes], axis=1)
        return lambda start, end: np.fromiter((whole[a:b] for a, b in bounds[start:end].tolist()), object, end - start)
    values: NDArray[Any] | None = arrays.numbers_of(array) if pa.types.is_integer(array.type) else None
    if values is None or (values < 0).any():
        values = sql_values(field.with_type(array.type), array)
    return lambda start, end: values[start:end]


class Values:
    """Those of small integer columns come first."""

    def __init__(self, small: Sequence[pa.Array], others: Sequence[tuple[pa.Field, pa.Array]], count: int) -> None:
        self._numbers = np.empty((len(small), count))
        for row, array in zip(self._numbers, small, strict=True):
            row[:] = array.to_numpy(zero_copy_only=False)
        others = [(field, _plain(field, array)) for field, array in others]
        self._makers = [_maker(field, array) for field, array in others]
        self._nulls = np.zeros((count, len(others)), bool)
        for place, (_, array) in enumerate(others):
            if array.null_count:
                self._nulls[:, place] = ~arrays.is_valid(array)
        self.width = len(small) + len(others)

    def fill(self, rows: NDArray[np.object_], start: int) -> None:
        end, numbers = start + len(rows), len(self._numbers)
        rows[:, :numbers] = self._numbers[:, start:end].T
        for place, maker in enumerate(self._makers, numbers):
            rows[:, place] = maker(start, end)
        rows[:, numbers:][self._nulls[start:end]] = _NULL
