"""Arrow columns as Python values."""

import json
from typing import Any

import numpy as np
import pyarrow as pa

from ropewalk import arrays
from ropewalk.sinks.jsontext import json_column, json_objects
from ropewalk.sinks.scalars import Objects, scalar_values
from ropewalk.tables import note_of


def json_rows(rows: pa.RecordBatch) -> list[dict[str, Any]]:
    """Each row as a reader of its JSON would have it."""
    return list(map(json.loads, json_objects(zip(rows.schema, rows.columns, strict=True), len(rows)).to_pylist()))


def sql_values(field: pa.Field, array: pa.Array) -> Objects:
    """Values for SQLite. Times have one width, lists are JSON text, and integers above 2^63-1 are digits."""
    type = array.type
    if pa.types.is_nested(type):
        array = arrays.with_nulls(json_column(field, array), arrays.is_valid(array))
    values = scalar_values(field, array.cast(pa.int8()) if pa.types.is_boolean(type) else array, fixed_width=True)
    if pa.types.is_uint64(type) or (pa.types.is_timestamp(type) and note_of(field, "unsigned")):
        for at in np.flatnonzero(arrays.numbers_of(array) < 0):
            values[at] = str(values[at])
    return values
