"""Arrow columns as PostgreSQL's types, and as the text of COPY."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from ropewalk.api import arrays, csv_lines, family, note_of, plain_column

TYPES = {
    "time": "timestamptz",
    "time_us": "timestamptz",
    "time_ns": "text",
    "integer": "bigint",
    "uint64": "numeric(20)",
    "float": "double precision",
    "boolean": "boolean",
    "json": "jsonb",
    "bytes": "bytea",
    "text": "text",
}
"""By family."""


def _without_nul(field: pa.Field, texts: pa.Array) -> pa.Array:
    """Neither text nor jsonb can hold U+0000, so it is written as a byte that is not UTF-8 would be."""
    if family(field.type) == "text" and not note_of(field, "json"):
        return texts if arrays.parts_of(texts)[0].all() else pc.replace_substring(texts, "\0", r"\x00")
    if not pc.any(pc.match_substring(texts, r"\u0000")).as_py():
        return texts

    def escaped(found: re.Match[str]) -> str:
        return r"\\x00" if found[0] == r"\u0000" else found[0]

    return pa.array([text and re.sub(r"\\u0000|\\.", escaped, text) for text in texts.to_pylist()], pa.string())


def copy_text(rows: pa.RecordBatch) -> bytes:
    """For COPY in the format csv."""
    columns = []
    for field, array in zip(rows.schema, rows.columns, strict=True):
        plain, kind = plain_column(field, array), family(field.type)
        if kind == "bytes":
            plain = pc.binary_join_element_wise(r"\x", plain, "")
        columns.append(_without_nul(field, plain) if kind in ("text", "json") else plain)
    return csv_lines(columns)
