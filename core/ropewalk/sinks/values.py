"""Arrow columns as Python values, and as plain text."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ropewalk.model import arrays
from ropewalk.model.names import Namer
from ropewalk.model.tables import column, note_of
from ropewalk.sinks.jsontext import json_column, json_objects
from ropewalk.sinks.scalars import Objects, hex_column, is_bytes, looked_up, scalar_values, time_column, wild_times


def json_rows(rows: pa.RecordBatch) -> list[dict[str, Any]]:
    """Each row as a reader of its JSON would have it."""
    return list(map(json.loads, json_objects(zip(rows.schema, rows.columns, strict=True), len(rows)).to_pylist()))


def sql_column(field: pa.Field, array: pa.Array) -> pa.Array:
    """As near to `sql_values` as Arrow can bring it."""
    type = array.type
    if pa.types.is_nested(type):
        return arrays.with_nulls(json_column(field, array), arrays.is_valid(array))
    if pa.types.is_timestamp(type):
        texts, places, wild = time_column(field, array, fixed_width=True)
        return array if wild.any() else pa.DictionaryArray.from_arrays(places, texts, safe=False)
    return array.cast(pa.int8()) if pa.types.is_boolean(type) else array


def sql_values(field: pa.Field, array: pa.Array) -> Objects:
    """Values for SQLite. Times have one width, lists are JSON text, and integers above 2^63-1 are digits."""
    array = sql_column(field, array)
    if isinstance(array, pa.DictionaryArray):
        return looked_up(sql_values(field.with_type(array.type.value_type), array.dictionary), array.indices)
    type, values = array.type, scalar_values(field, array, fixed_width=True)
    if pa.types.is_uint64(type) or (pa.types.is_timestamp(type) and note_of(field, "unsigned")):
        for at in np.flatnonzero(arrays.numbers_of(array) < 0):
            values[at] = str(values[at])
    return values


def plain_column(field: pa.Field, array: pa.Array) -> pa.Array:
    """Integers and flags as they are, and all else as the text that JSON has, less its quotes."""
    type = array.type
    if pa.types.is_dictionary(type):
        return plain_column(field.with_type(type.value_type), array.dictionary).take(array.indices)
    if pa.types.is_integer(type) or pa.types.is_boolean(type) or pa.types.is_string(type):
        return array
    if pa.types.is_timestamp(type):
        texts, places, _ = time_column(field, array, fixed_width=False)
        return texts.take(places)
    if is_bytes(type):
        return hex_column(array)
    if pa.types.is_nested(type) or pa.types.is_floating(type):
        return arrays.with_nulls(pc.utf8_trim(json_column(field, array), '"'), arrays.is_valid(array))
    return array.cast(pa.string())


def csv_lines(columns: Sequence[pa.Array]) -> bytes:
    """For what `plain_column` gives. Text is always quoted, so an empty one differs from null."""
    from pyarrow import csv

    out = pa.BufferOutputStream()
    csv.write_csv(pa.RecordBatch.from_arrays(columns, [""] * len(columns)), out, csv.WriteOptions(include_header=False))
    lines: bytes = out.getvalue().to_pybytes()
    return lines


def with_wild_times_apart(rows: pa.RecordBatch) -> pa.RecordBatch:
    """For stores with a type for times: one outside the years 1 to 9999 is null, with its integer in NAME_integer."""
    for at, field in enumerate(rows.schema):
        if pa.types.is_timestamp(field.type) and (wild := wild_times(field, raw := arrays.numbers_of(rows[at]))).any():
            integers = arrays.primitive(raw.view(np.uint64) if note_of(field, "unsigned") else raw)
            rows = rows.set_column(at, field, arrays.with_nulls(rows[at], ~wild))
            name = Namer(rows.schema.names)(f"{field.name}_integer")
            rows = rows.append_column(column(name, integers.type), arrays.with_nulls(integers, wild))
    return rows
