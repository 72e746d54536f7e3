"""Arrow columns as the values that JSON, CSV and SQLite show."""

import json
import math
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ropewalk import arrays
from ropewalk.tables import note_of

Objects = NDArray[np.object_]

_FIRST_SECOND, _LAST_SECOND = -62135596800, 253402300799
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def _objects(values: list[Any]) -> Objects:
    return np.fromiter(values, object, len(values))


def _with_none(values: Objects, array: pa.Array) -> Objects:
    if array.null_count:
        values[~arrays.is_valid(array)] = None
    return values


def _times(field: pa.Field, array: pa.Array, fixed_width: bool) -> Objects:
    """Outside the years 1 to 9999, a time is its integer."""
    distinct = array.cast(pa.int64()).fill_null(0).dictionary_encode()
    raw, unit = distinct.dictionary.to_numpy(), array.type.unit
    unsigned = bool(note_of(field, "unsigned"))
    seconds = raw // _PER_SECOND[unit]
    wild = (seconds < (0 if unsigned else _FIRST_SECOND)) | (seconds > _LAST_SECOND)
    shown = pa.timestamp("ms" if unit == "s" else unit)
    texts = arrays.primitive(np.where(wild, 0, raw), pa.timestamp(unit)).cast(shown).cast(pa.string())
    if not fixed_width and shown.unit != "ms":
        texts = pc.replace_substring_regex(texts, r"(\.\d{3}(?:\d{3})??)(?:000)+$", r"\1")
    texts = pc.binary_join_element_wise(pc.binary_replace_slice(texts, 10, 11, "T"), "Z", "")
    values: Objects = texts.to_numpy(zero_copy_only=False)
    values[wild] = (raw.view(np.uint64) if unsigned else raw)[wild].astype(object)
    return _with_none(values[distinct.indices.to_numpy()], array)


def _floats(array: pa.Array) -> Objects:
    if not pa.types.is_float64(array.type):
        # Through its shortest text, 1.3333 stays 1.3333 and still names the same 32-bit number.
        array = array.cast(pa.float32()).cast(pa.string()).cast(pa.float64())
    numbers = array.fill_null(0).to_numpy()
    values: Objects = numbers.astype(object)
    for at in np.flatnonzero(~np.isfinite(numbers)):
        values[at] = "NaN" if math.isnan(numbers[at]) else "Infinity" if numbers[at] > 0 else "-Infinity"
    return _with_none(values, array)


def _lists(field: pa.Field, array: pa.Array) -> Objects:
    items = json_values(field.type.value_field, array.flatten()).tolist()
    ends = arrays.numbers_of(pc.list_value_length(array)).cumsum().tolist()
    return _with_none(_objects([items[start:end] for start, end in zip([0, *ends], ends, strict=False)]), array)


def _structs(field: pa.Field, array: pa.Array) -> Objects:
    names = [part.name for part in field.type]
    columns = [json_values(part, values).tolist() for part, values in zip(field.type, array.flatten(), strict=True)]
    rows = zip(*columns, strict=True) if columns else [()] * len(array)
    return _with_none(_objects([dict(zip(names, row, strict=True)) for row in rows]), array)


def _scalars(field: pa.Field, array: pa.Array, fixed_width: bool) -> Objects:
    type = array.type
    if pa.types.is_dictionary(type):
        words = np.append(_scalars(field.with_type(type.value_type), array.dictionary, fixed_width), [None])
        return words.take(arrays.numbers_of(array.indices, missing=len(array.dictionary)))
    if pa.types.is_timestamp(type):
        return _times(field, array, fixed_width)
    if pa.types.is_floating(type):
        return _floats(array)
    if pa.types.is_integer(type):
        return _with_none((array.fill_null(0) if array.null_count else array).to_numpy().astype(object), array)
    if pa.types.is_string(type) or pa.types.is_binary(type):
        values: Objects = array.to_numpy(zero_copy_only=False)
        return values
    plain = (bool, str, bytes)
    return _objects([value if value is None or isinstance(value, plain) else str(value) for value in array.to_pylist()])


def is_bytes(type: pa.DataType) -> bool:
    return bool(pa.types.is_binary(type) or pa.types.is_large_binary(type) or pa.types.is_fixed_size_binary(type))


def json_values(field: pa.Field, array: pa.Array) -> Objects:
    """Values for `json.dumps`. Bytes are hex, and a time has more than three decimals only if they are not zero."""
    if pa.types.is_list(array.type) or pa.types.is_large_list(array.type):
        return _lists(field, array)
    if pa.types.is_struct(array.type):
        return _structs(field, array)
    if is_bytes(array.type):
        return _objects([None if value is None else value.hex() for value in array.to_pylist()])
    return _scalars(field, array, fixed_width=False)


def json_text(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"))


def sql_values(field: pa.Field, array: pa.Array) -> Objects:
    """Values for SQLite. Times have one width, lists are JSON text, and integers above 2^63-1 are digits."""
    type = array.type
    if pa.types.is_nested(type):
        return _objects([None if value is None else json_text(value) for value in json_values(field, array)])
    values = _scalars(field, array.cast(pa.int8()) if pa.types.is_boolean(type) else array, fixed_width=True)
    if pa.types.is_uint64(type) or (pa.types.is_timestamp(type) and note_of(field, "unsigned")):
        for at in np.flatnonzero(arrays.numbers_of(array) < 0):
            values[at] = str(values[at])
    return values
