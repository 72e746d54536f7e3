"""Builds Arrow arrays from NumPy arrays with no Python object for each value."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

PADDING = 16
"""Zero bytes at the end of a buffer of records, so that a word can be read at any place in them."""

_arrow_type = cache(pa.from_numpy_dtype)
_HEX_PAIRS = np.frombuffer(bytes(range(256)).hex().encode(), np.uint16)
_FOUR_DIGITS = np.frombuffer(b"".join(b"%04d" % number for number in range(10000)), np.uint32)


def primitive(values: NDArray[Any], type: pa.DataType | None = None) -> pa.Array:
    """Numbers or times, sharing the memory of `values` where it is contiguous."""
    buffer = pa.py_buffer(np.ascontiguousarray(values))
    return pa.Array.from_buffers(type or _arrow_type(values.dtype), len(values), [None, buffer], 0)


def nullable(values: NDArray[Any], valid: Mask) -> pa.Array:
    """The same as `with_nulls` of `primitive`, in one step."""
    buffers = [pa.py_buffer(np.packbits(valid, bitorder="little")), pa.py_buffer(np.ascontiguousarray(values))]
    return pa.Array.from_buffers(_arrow_type(values.dtype), len(values), buffers)


def with_nulls(array: pa.Array, valid: Mask | None) -> pa.Array:
    if valid is None or valid.all():
        return array
    if isinstance(array, pa.DictionaryArray):
        return pa.DictionaryArray.from_arrays(with_nulls(array.indices, valid), array.dictionary, safe=False)
    if array.null_count or array.offset or array.type.num_fields:
        return array.take(with_nulls(primitive(np.arange(len(array))), valid))
    bitmap = pa.py_buffer(np.packbits(valid, bitorder="little"))
    return pa.Array.from_buffers(array.type, len(array), [bitmap, *array.buffers()[1:]])


def spread_all(columns: Mapping[str, pa.Array], rows: Ints, count: int) -> dict[str, pa.Array]:
    """Puts each column's values in these ascending rows of `count`, with nulls between."""
    if len(rows) == count:
        return dict(columns)
    places = np.full(count, -1, np.int32)
    places[rows] = np.arange(len(rows), dtype=np.int32)
    indices = with_nulls(primitive(places), places >= 0)
    return {name: pc.take(array, indices, boundscheck=False) for name, array in columns.items()}


def lists_like(lists: pa.Array, items: pa.Array, type: pa.DataType | None = None) -> pa.Array:
    """Lists of the same lengths, with other items."""
    offsets = np.concatenate([[0], numbers_of(pc.list_value_length(lists)).cumsum()]).astype(np.int32)
    return pa.ListArray.from_arrays(offsets, items, type, mask=lists.is_null() if lists.null_count else None)


def numbers_of(array: pa.Array, missing: int = 0) -> Ints:
    """An integer column as signed 64-bit numbers."""
    values: NDArray[Any] = (array.cast(pa.int64(), safe=False).fill_null(missing)).to_numpy()
    return values


def is_valid(array: pa.Array) -> Mask:
    valid: Mask = array.is_valid().to_numpy(zero_copy_only=False)
    return valid


def coded(texts: Sequence[str | None], codes: NDArray[Any]) -> pa.Array:
    """`texts[code]` for each code."""
    distinct = pa.array(texts, pa.string()).dictionary_encode()
    if distinct.null_count or 1 < len(distinct.dictionary) < len(texts):
        return distinct.take(primitive(codes))
    indices = np.zeros(len(codes), np.int32) if len(distinct.dictionary) == 1 else codes.astype(np.int32, copy=False)
    return pa.DictionaryArray.from_arrays(primitive(indices), distinct.dictionary, safe=False)


def varying(data: Bytes, sizes: NDArray[Any], type: pa.DataType) -> pa.Array:
    """Strings or bytes that lie back to back in `data`."""
    offsets = np.zeros(len(sizes) + 1, np.int32)
    np.cumsum(sizes, dtype=np.int32, out=offsets[1:])
    return pa.Array.from_buffers(type, len(sizes), [None, pa.py_buffer(offsets), pa.py_buffer(data)], 0)


def from_matrix(matrix: Bytes, type: pa.DataType) -> pa.Array:
    """A string or bytes value for each row."""
    count, width = matrix.shape
    offsets = np.arange(count + 1, dtype=np.int32) * np.int32(width)
    data = np.ascontiguousarray(matrix).reshape(-1)
    return pa.Array.from_buffers(type, count, [None, pa.py_buffer(offsets), pa.py_buffer(data)], 0)


def squeeze(matrix: Bytes) -> pa.Array:
    """A string for each row of ASCII, with its zero bytes left out."""
    sizes = np.einsum("ij->i", (matrix != 0).view(np.uint8), dtype=np.uint8 if matrix.shape[1] < 256 else np.int32)
    return varying(np.frombuffer(matrix.tobytes().translate(None, b"\0"), np.uint8), sizes, pa.string())


def parts_of(array: pa.Array) -> tuple[Bytes, Ints, Ints]:
    """The bytes of a string or bytes column, and where each value starts and how long it is."""
    _, offsets, data = array.buffers()
    if not len(array):
        return np.zeros(0, np.uint8), np.zeros(0, np.int64), np.zeros(0, np.int64)
    bounds = np.frombuffer(offsets, np.int32)[array.offset : array.offset + len(array) + 1].astype(np.int64)
    return np.frombuffer(data or b"", np.uint8)[: bounds[-1]], bounds[:-1], np.diff(bounds)


def to_matrix(array: pa.Array, width: int) -> Bytes:
    """The first `width` bytes of each value, with zeros after a shorter one."""
    data, start, size = parts_of(array)
    if len(data) == len(array) * width and (size == width).all():
        return data.reshape(len(array), width)
    matrix = rows_at(np.concatenate([data, np.zeros(width, np.uint8)]), start, width)
    return matrix * (np.arange(width) < size[:, None])


def rows_at(buffer: Bytes, start: Ints, width: int) -> Bytes:
    """`width` bytes at each start. A row that would pass the buffer's end holds other bytes."""
    if width > len(buffer) or not width:
        return np.zeros((len(start), width), np.uint8)
    everywhere = np.ndarray((len(buffer) - width + 1,), np.dtype((np.void, width)), buffer, strides=(1,))
    rows: Bytes = everywhere[np.minimum(start, len(everywhere) - 1)].view(np.uint8).reshape(-1, width)
    return rows


def slices(buffer: Bytes, start: Ints, size: Ints) -> pa.Array:
    """A bytes value for each stretch of the buffer."""
    count = len(start)
    bounds = np.empty(2 * count, np.int32)
    bounds[0::2], bounds[1::2] = start, start + size
    if count and (bounds[1:] >= bounds[:-1]).all():
        # Seen as a column of the stretches and the gaps between them, the buffer is copied by Arrow itself.
        buffers = [None, pa.py_buffer(bounds), pa.py_buffer(buffer)]
        both = pa.Array.from_buffers(pa.binary(), 2 * count - 1, buffers, 0)
        return pc.take(both, primitive(np.arange(0, 2 * count, 2, dtype=np.int32)), boundscheck=False)
    at = np.repeat(start - (size.cumsum() - size), size) + np.arange(size.sum())
    return varying(buffer[at], size, pa.binary())


def hex_digits(matrix: Bytes) -> Bytes:
    """Two ASCII digits for each byte."""
    return _HEX_PAIRS.take(matrix).view(np.uint8).reshape(len(matrix), 2 * matrix.shape[1])


def big_endian(values: NDArray[Any], size: int) -> Bytes:
    """The low `size` bytes of each number, a row each."""
    return values.astype(">u8").view(np.uint8).reshape(-1, 8)[:, 8 - size :]


def decimal_digits(values: NDArray[Any], digits: int) -> Bytes:
    """The last `digits` decimal digits of each number, in ASCII, a row each."""
    groups = -(-digits // 4)
    matrix = np.empty((len(values), groups), np.uint32)
    for group in reversed(range(groups)):
        higher = values // 10000
        matrix[:, group] = _FOUR_DIGITS.take((values - higher * 10000).astype(np.intp, copy=False))
        values = higher
    return matrix.view(np.uint8)[:, 4 * groups - digits :]


def numbered(prefixes: Sequence[str], which: Ints, numbers: NDArray[Any], digits: int) -> pa.Array:
    """Ids: one of some prefixes of equal length, and a number in hex."""
    table = np.frombuffer("".join(prefix + "0" * digits for prefix in prefixes).encode(), np.uint8)
    matrix = table.reshape(len(prefixes), -1).take(which, axis=0)
    width = matrix.shape[1]
    used = min(digits, -(-int(numbers.max(initial=0)).bit_length() // 4))
    for pair in range(used // 2):
        place = matrix[:, width - 2 * pair - 2 : width - 2 * pair].view(np.uint16)
        place[:, 0] = _HEX_PAIRS.take((numbers >> 8 * pair).astype(np.uint8))
    if used % 2:
        matrix[:, width - used] = _HEX_PAIRS.take((numbers >> 4 * (used - 1)).astype(np.uint8) & 15) >> 8
    return from_matrix(matrix, pa.string())
