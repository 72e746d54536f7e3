"""Columns of single values, as every sink shows them."""

import math
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ropewalk.model import arrays
from ropewalk.model.arrays import Mask
from ropewalk.model.tables import note_of

Objects = NDArray[np.object_]

_FIRST_SECOND, _LAST_SECOND = -62135596800, 253402300799
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def objects(values: list[Any]) -> Objects:
    return np.fromiter(values, object, len(values))


def with_none(values: Objects, array: pa.Array) -> Objects:
    if array.null_count:
        values[~arrays.is_valid(array)] = None
    return values


def wild_times(field: pa.Field, raw: arrays.Ints) -> Mask:
    seconds = raw // _PER_SECOND[field.type.unit]
    wild: Mask = (seconds < (0 if note_of(field, "unsigned") else _FIRST_SECOND)) | (seconds > _LAST_SECOND)
    return wild


def time_column(field: pa.Field, array: pa.Array, *, fixed_width: bool) -> tuple[pa.Array, pa.Array, Mask]:
    """The text of each distinct time, each row's place among those, and which of them are only an integer.

    That is what a time outside the years 1 to 9999 is.
    """
    distinct = array.cast(pa.int64()).dictionary_encode()
    raw, unit = distinct.dictionary.to_numpy(), array.type.unit
    unsigned, wild = bool(note_of(field, "unsigned")), wild_times(field, raw)
    shown = pa.timestamp("ms" if unit == "s" else unit)
    texts = arrays.primitive(np.where(wild, 0, raw), pa.timestamp(unit)).cast(shown).cast(pa.string())
    if not fixed_width and shown.unit != "ms":
        texts = pc.replace_substring_regex(texts, r"(\.\d{3}(?:\d{3})??)(?:000)+$", r"\1")
    texts = pc.binary_join_element_wise(pc.binary_replace_slice(texts, 10, 11, "T"), "Z", "")
    if wild.any():
        texts = pc.if_else(wild, arrays.primitive(raw.view(np.uint64) if unsigned else raw).cast(pa.string()), texts)
    return texts, distinct.indices, wild


def hex_column(array: pa.Array) -> pa.Array:
    data, start, size = arrays.parts_of(array.cast(pa.binary()))
    digits = arrays.hex_digits(data[start[0] if len(start) else 0 :, None]).reshape(-1)
    return arrays.with_nulls(arrays.varying(digits, 2 * size, pa.string()), arrays.is_valid(array))


def looked_up(words: Objects, places: pa.Array) -> Objects:
    return np.append(words, [None]).take(arrays.numbers_of(places, missing=len(words)))


def _times(field: pa.Field, array: pa.Array, fixed_width: bool) -> Objects:
    texts, places, wild = time_column(field, array, fixed_width=fixed_width)
    words: Objects = texts.to_numpy(zero_copy_only=False)
    words[wild] = objects([int(text) for text in words[wild]])
    return looked_up(words, places)


def _floats(array: pa.Array) -> Objects:
    if not pa.types.is_float64(array.type):
        # Through its shortest text, 1.3333 stays 1.3333 and still names the same 32-bit number.
        array = array.cast(pa.float32()).cast(pa.string()).cast(pa.float64())
    numbers = array.fill_null(0).to_numpy()
    values: Objects = numbers.astype(object)
    for at in np.flatnonzero(~np.isfinite(numbers)):
        values[at] = "NaN" if math.isnan(numbers[at]) else "Infinity" if numbers[at] > 0 else "-Infinity"
    return with_none(values, array)


def scalar_values(field: pa.Field, array: pa.Array, *, fixed_width: bool) -> Objects:
    """Of a column that is not coded."""
    type = array.type
    if pa.types.is_timestamp(type):
        return _times(field, array, fixed_width)
    if pa.types.is_floating(type):
        return _floats(array)
    if pa.types.is_integer(type):
        return with_none((array.fill_null(0) if array.null_count else array).to_numpy().astype(object), array)
    if pa.types.is_string(type) or pa.types.is_binary(type):
        values: Objects = array.to_numpy(zero_copy_only=False)
        return values
    plain = (bool, str, bytes)
    return objects([value if value is None or isinstance(value, plain) else str(value) for value in array.to_pylist()])


def is_bytes(type: pa.DataType) -> bool:
    return bool(pa.types.is_binary(type) or pa.types.is_large_binary(type) or pa.types.is_fixed_size_binary(type))
