"""Decides whether a table that is there already is meant for our rows, and which of its columns are."""

import re
from collections.abc import Collection, Mapping, Sequence

import pyarrow as pa

from ropewalk.api import family
from ropewalk_postgres.tables import KEY_PREFIX, Relation, short
from ropewalk_postgres.values import TYPES

Listed = tuple[str, str, str]
"""A row of `_ropewalk_columns`: a field, its family, and the column that takes it."""

_COMMON = {"time", "source", "record_id"}
_FITTING = {
    "timestamptz": r"timestamp(\(6\))? with time zone",
    "bigint": r"bigint|integer|smallint",
    "numeric(20)": r"numeric(\(\d+,0\))?",
    "text": r"text|character varying(\(\d+\))?",
    "jsonb": r"jsonb?",
}
"""For a type of ours, those that keep a value as it is or else refuse it. None of them rounds."""


def _fits(kind: str, type: str) -> bool:
    return bool(re.fullmatch(_FITTING.get(TYPES[kind], TYPES[kind]), type))


def is_ours(table: Relation, schema: pa.Schema, known: Sequence[Listed]) -> bool:
    """Being listed in `_ropewalk_columns` proves nothing: 0.1.0 added its columns to any table that had the name."""
    if any(index.name.startswith(KEY_PREFIX) for index in table.indexes):
        return True
    takes_rows = table.is_table or table.kind == "f" or (table.kind == "v" and table.has_triggers)
    if not (takes_rows and table.columns.keys() >= _COMMON and _fits("text", table.columns["record_id"])):
        return False
    ours = {short(name) for name in [stored for _, _, stored in known] or schema.names}
    further = table.columns.keys() - _COMMON
    has_index = any("record_id" in index.columns for index in table.indexes)
    return (has_index or next(iter(table.columns)) in ours) and not (further and further.isdisjoint(ours))


def adopted(schema: pa.Schema, known: Collection[Listed], present: Mapping[str, str]) -> list[Listed]:
    """The new fields for which there is a free column, with the name and a type that the sink might have given it."""
    placed = {(name, kind) for name, kind, _ in known}
    claimed = {short(stored) for _, _, stored in known}
    fields, found = set(schema.names), []
    for field in schema:
        kind = family(field.type)
        for name in () if (field.name, kind) in placed else (field.name, f"{field.name}_{kind}"):
            is_free = short(name) not in claimed and (name == field.name or name not in fields)
            if is_free and _fits(kind, present.get(short(name), "")):
                found.append((field.name, kind, name))
                claimed.add(short(name))
                break
    return found
