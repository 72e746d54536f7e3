"""Arrow columns as JSON text, made by Arrow. Only a value that needs an escape passes through Python."""

import json
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ropewalk.model import arrays
from ropewalk.model.tables import note_of
from ropewalk.sinks.scalars import hex_column, is_bytes, scalar_values, time_column

# Legal in a JSON string, but some readers end a line at them, and terminals obey the C1 controls.
_UNSAFE = {code: f"\\u{code:04x}" for code in (*range(0x7F, 0xA0), 0x2028, 0x2029)}
_MAY_NEED_ESCAPE = np.array([byte < 0x20 or byte in b'"\\\x7f\xc2\xe2' for byte in range(256)])


def json_text(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False, separators=(",", ":"))
    return text if text.isascii() and "\x7f" not in text else text.translate(_UNSAFE)


def _joined(*parts: pa.Array | str) -> pa.Array:
    return pc.binary_join_element_wise(*parts, "")


def _strings(array: pa.Array) -> pa.Array:
    texts = _joined('"', array, '"')
    data, start, _ = arrays.parts_of(array)
    suspect = np.flatnonzero(_MAY_NEED_ESCAPE.take(data[start[0] :])) + start[0] if len(start) else start
    if not len(suspect):
        return texts
    odd = np.zeros(len(array), bool)
    odd[np.searchsorted(start, suspect, "right") - 1] = True
    return pc.replace_with_mask(texts, odd, pa.array(map(json_text, array.filter(odd).to_pylist()), pa.string()))


def json_objects(columns: Iterable[tuple[pa.Field, pa.Array]], count: int, start: str = "") -> pa.Array:
    """An object for each row. `start` is the text of members that come first in all of them."""
    parts: list[pa.Array | str] = []
    text = "{" + start
    for field, array in columns:
        text += "," * (text != "{") + json_text(field.name) + ":"
        if array.null_count == len(array):
            text += "null"
        else:
            parts, text = [*parts, text, json_column(field, array)], ""
    return _joined(*parts, text + "}") if parts else pa.repeat(text + "}", count)


def json_column(field: pa.Field, array: pa.Array) -> pa.Array:
    """The text of each value, `null` included."""
    type = array.type
    if pa.types.is_dictionary(type):
        texts = json_column(field.with_type(type.value_type), array.dictionary).take(array.indices)
    elif pa.types.is_struct(type):
        texts = arrays.with_nulls(
            json_objects(zip(type, array.flatten(), strict=True), len(array)), arrays.is_valid(array)
        )
    elif pa.types.is_list(type) or pa.types.is_large_list(type):
        lists = arrays.lists_like(array, json_column(type.value_field, array.flatten()))
        texts = _joined("[", pc.binary_join(lists, ","), "]")
    elif pa.types.is_integer(type) or pa.types.is_boolean(type):
        texts = array.cast(pa.string())
    elif pa.types.is_string(type):
        texts = array if note_of(field, "json") else _strings(array)
    elif is_bytes(type):
        texts = _joined('"', hex_column(array), '"')
    elif pa.types.is_timestamp(type):
        shown, places, wild = time_column(field, array, fixed_width=False)
        texts = pc.if_else(wild, shown, _joined('"', shown, '"')).take(places)
    else:
        texts = pa.array(map(json_text, scalar_values(field, array, fixed_width=False)), pa.string())
    return texts.fill_null("null") if texts.null_count else texts


def json_lines(table: str, rows: pa.RecordBatch) -> pa.Array:
    """An object for each row, with its table's name."""
    return json_objects(zip(rows.schema, rows.columns, strict=True), len(rows), f'"table":{json_text(table)}')
