"""Arrow columns as PostgreSQL's types, and as the text of COPY."""

import codecs
import json
import re
from functools import lru_cache
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ropewalk.api import arrays, family, note_of, plain_column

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


_DOUBTFUL = re.compile(r"[^\x01-\x7f]")
_DOUBTFUL_IN_JSON = re.compile(r"(?:\\u[0-9a-fA-F]{4})+|\\[ -~]|[^\x01-\x7f]")


def codec_of(encoding: str) -> str:
    """Python's name for a database's encoding. SQL_ASCII is none at all: such a database keeps any bytes."""
    try:
        return codecs.lookup(
            {"SQL_ASCII": "utf-8"}.get(encoding, encoding).replace("WIN", "cp").replace("KOI8", "koi8_")
        ).name
    except LookupError:
        return "ascii"


@lru_cache(maxsize=4096)
def _storable(character: str, codec: str) -> str:
    """Neither text nor jsonb can hold U+0000, so it is written as a byte that is not UTF-8 would be."""
    if character == "\0":
        return r"\x00"
    if character.encode(codec, "ignore").decode(codec) == character:
        return character
    return rf"\u{ord(character):04x}" if ord(character) < 0x10000 else rf"\U{ord(character):08x}"


def _storable_texts(field: pa.Field, texts: pa.Array, codec: str) -> pa.Array:
    """With an escape for each character that the database cannot hold."""
    lacks_some = codec != "utf-8" and pc.all(pc.string_is_ascii(texts)).as_py() is False

    def plain(text: str) -> str:
        return _DOUBTFUL.sub(lambda found: _storable(found[0], codec), text)

    def in_json(found: re.Match[str]) -> str:
        meant = json.loads(f'"{found[0]}"') if found[0].startswith(r"\u") and len(found[0]) > 2 else found[0]
        # In a database with no encoding, jsonb takes a character beyond ASCII only as it is, and not as an escape.
        if plain(meant) == meant and (meant.isascii() or family(field.type) == "text"):
            return found[0]
        return json.dumps(plain(meant), ensure_ascii=False)[1:-1]

    if family(field.type) == "text" and not note_of(field, "json"):
        if lacks_some:
            return pa.array([text and plain(text) for text in texts.to_pylist()], pa.string())
        return texts if arrays.parts_of(texts)[0].all() else pc.replace_substring(texts, "\0", r"\x00")
    if not (lacks_some or pc.any(pc.match_substring(texts, r"\u")).as_py()):
        return texts
    return pa.array([text and _DOUBTFUL_IN_JSON.sub(in_json, text) for text in texts.to_pylist()], pa.string())


def copy_columns(rows: pa.RecordBatch, codec: str) -> list[pa.Array]:
    """For `csv_lines`, and so for COPY in the format csv."""
    columns = []
    for field, array in zip(rows.schema, rows.columns, strict=True):
        plain, kind = plain_column(field, array), family(field.type)
        if kind == "bytes":
            plain = pc.binary_join_element_wise(r"\x", plain, "")
        columns.append(_storable_texts(field, plain, codec) if kind in ("text", "json") else plain)
    return columns


def each_line(csv: bytes) -> list[bytes]:
    """The text of each row. A line break between quotes is part of a value."""
    data = np.frombuffer(csv, np.uint8)
    ends = np.flatnonzero((data == ord("\n")) & ~np.logical_xor.accumulate(data == ord('"'))) + 1
    return [csv[start:end] for start, end in pairwise([0, *ends.tolist()])]
