"""Rows as the cells of a SQLite table, made a column at a time. See section 2.1 of sqlite.org/fileformat2.html.

A cell is the size of its record, its rowid, and the record. That is the size of its header, a serial type for each
value, and the values. Sizes, rowids and types are varints, which here have one width in all rows.
"""

import struct
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ropewalk.api import Bytes, Ints, Mask, arrays

_SIZES = np.array([1, 2, 4, 8])
_LARGEST = np.array([(1 << 8 * size - 1) - 1 for size in _SIZES.tolist()])
_INTEGERS = np.array([1, 2, 4, 6])
"""The serial type for each size. That of NULL is 0, and it has no bytes."""
_FLOAT, _BLOB, _TEXT = 7, 12, 13
_SIZE_BYTES, _ROWID_BYTES, _HEADER_BYTES = 3, 4, 2
_BEFORE_RECORD = _SIZE_BYTES + _ROWID_BYTES


class Numbers:
    """Columns of integers or 64-bit floats, handled as one matrix since there may be a great many short ones.

    Each takes as many bytes as its largest value needs, and the narrow ones come first.
    """

    def __init__(self, columns: Sequence[pa.Array], count: int) -> None:
        values = np.empty((len(columns), count), np.int64)
        valid = np.ones(values.shape, np.uint8)
        # From the buffers, since for a short column `arrays.numbers_of` and `is_valid` are dear.
        for at, array in enumerate(columns):
            bitmap, data = array.buffers()
            stretch = slice(array.offset, array.offset + count)
            values[at] = np.frombuffer(data, _dtype(array.type), stretch.stop)[stretch]
            if array.null_count:
                bits = np.unpackbits(np.frombuffer(bitmap, np.uint8), count=stretch.stop, bitorder="little")
                valid[at] = bits[stretch]
        floats = np.array([pa.types.is_floating(array.type) for array in columns], bool)
        largest = np.maximum(values.max(axis=1), ~values.min(axis=1))
        rank = np.where(floats, len(_SIZES) - 1, _LARGEST.searchsorted(largest))
        self.order: list[int] = np.argsort(rank, kind="stable").tolist()
        self._values, self._valid = values, valid[self.order]
        self._sizes = _SIZES[rank[self.order]]
        self._types = np.where(floats, _FLOAT, _INTEGERS[rank])[self.order].astype(np.uint8)
        self.width = int(self._sizes.sum())
        """The bytes of a row that has no null."""
        self.sizes: Ints = np.einsum("c,cr->r", self._sizes.astype(np.uint16), self._valid).astype(np.int64)

    def write(self, types: Bytes, bodies: Bytes) -> None:
        types[:] = (self._valid * self._types[:, None]).T
        at = 0
        for size in np.unique(self._sizes).tolist():
            alike = self._values[np.compress(self._sizes == size, self.order)]
            bodies[:, at : at + size * len(alike)].view(f">i{size}")[:] = alike.T
            at += size * len(alike)

    def present(self) -> Mask:
        """For each byte of the bodies, whether its value is not null."""
        present: Mask = self._valid.view(bool).repeat(self._sizes, axis=0).T
        return present


@cache
def _dtype(type: pa.DataType) -> np.dtype[Any]:
    """A float is taken as its bits."""
    return np.dtype(f"{'u' if pa.types.is_unsigned_integer(type) else 'i'}{type.byte_width}")


@dataclass(frozen=True)
class Strings:
    """Values of any size."""

    values: pa.Array
    sizes: Ints
    types: Ints

    @classmethod
    def of(cls, array: pa.Array) -> "Strings":
        """Of texts or bytes, which may be coded."""
        words = array.dictionary if isinstance(array, pa.DictionaryArray) else array
        words.validate(full=True)  # SQLite would store text that is not UTF-8, and its readers would fail.
        lengths = pc.binary_length(words)
        sizes = arrays.numbers_of(lengths if words is array else lengths.take(array.indices), missing=-1)
        types = np.where(sizes < 0, 0, 2 * sizes + (_TEXT if pa.types.is_string(words.type) else _BLOB))
        return cls(array, np.maximum(sizes, 0), types)

    @classmethod
    def mixed(cls, values: Iterable[Any]) -> "Strings":
        """Of Python values of any of SQLite's types, one by one."""
        types, bodies = zip(*map(_serial, values), strict=True)
        array = pa.array(bodies, pa.binary())
        return cls(array, arrays.parts_of(array)[2], np.array(types))

    @property
    def type_bytes(self) -> int:
        return max(-(-int(self.types.max()).bit_length() // 7), 1)

    def body(self) -> pa.Array:
        values = self.values.dictionary_decode() if isinstance(self.values, pa.DictionaryArray) else self.values
        return values.view(pa.binary())


def _serial(value: int | float | str | bytes | None) -> tuple[int, bytes]:
    if value is None:
        return 0, b""
    if isinstance(value, int):
        return _INTEGERS[-1], value.to_bytes(8, signed=True)
    if isinstance(value, float):
        return _FLOAT, struct.pack(">d", value)
    type, body = (_TEXT, value.encode()) if isinstance(value, str) else (_BLOB, value)
    return type + 2 * len(body), body


def varint(rowid: int) -> bytes:
    place = np.empty((1, _ROWID_BYTES), np.uint8)
    _write_varints(place, rowid)
    return place.tobytes()


def _write_varints(place: Bytes, numbers: Ints | int) -> None:
    """Seven bits in each byte, the high ones first. The top bit says that another byte follows."""
    for at in range(width := place.shape[1]):
        place[:, at] = (numbers >> 7 * (width - 1 - at)) & 0x7F | (0x80 if at < width - 1 else 0)


class Cells:
    """In each record, the numbers come first."""

    def __init__(self, numbers: Numbers, strings: Sequence[Strings]) -> None:
        self._numbers, self._strings = numbers, strings
        self.width = len(numbers.order) + len(strings)
        self._type_bytes = [each.type_bytes for each in strings]
        self._header = _HEADER_BYTES + len(numbers.order) + sum(self._type_bytes)
        self._front_sizes = _BEFORE_RECORD + self._header + numbers.sizes
        self.sizes: Ints = sum((each.sizes for each in strings), self._front_sizes)

    def encoded(self, first_rowid: int) -> Bytes:
        """All of them, back to back."""
        fronts = arrays.varying(self._fronts(first_rowid), self._front_sizes, pa.binary())
        bodies = (each.body() for each in self._strings)
        return arrays.parts_of(pc.binary_join_element_wise(fronts, *bodies, b"", null_handling="replace"))[0]

    def _fronts(self, first_rowid: int) -> Bytes:
        """All that comes before the strings."""
        numbers, count = self._numbers, len(self.sizes)
        types, bodies = _BEFORE_RECORD + _HEADER_BYTES, _BEFORE_RECORD + self._header
        matrix = np.empty((count, bodies + numbers.width), np.uint8)
        _write_varints(matrix[:, :_SIZE_BYTES], self.sizes - _BEFORE_RECORD)
        _write_varints(matrix[:, _SIZE_BYTES:_BEFORE_RECORD], first_rowid + np.arange(count))
        _write_varints(matrix[:, _BEFORE_RECORD:types], self._header)
        numbers.write(matrix[:, types : (at := types + len(numbers.order))], matrix[:, bodies:])
        for strings, width in zip(self._strings, self._type_bytes, strict=True):
            _write_varints(matrix[:, at : at + width], strings.types)
            at += width
        if numbers.sizes.min() == numbers.width:
            return matrix.reshape(-1)
        kept = np.ones(matrix.shape, bool)
        kept[:, bodies:] = numbers.present()
        return matrix.reshape(-1)[kept.reshape(-1)]
