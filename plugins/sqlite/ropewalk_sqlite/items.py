"""For each list column, a view `TABLE__COLUMN` with a row for each item."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby

import pyarrow as pa

from ropewalk.api import Index, Namer, View, family, note_of, quoted

_FROM_THE_RECORD = ("time", "source", "record_id", "imsi", "node")


def members_of(type: pa.ListType) -> list[tuple[str, str]]:
    """The name and family of each part of an item. An item that is one value has one part, with no name."""
    item = type.value_type
    return [(part.name, family(part.type)) for part in item] if pa.types.is_struct(item) else [("", family(item))]


def identities_of(field: pa.Field) -> list[tuple[str, str]]:
    """The `identity` notes of a column, each with the part of a list's item that has it, or else with no name."""
    item = field.type.value_field if pa.types.is_list(field.type) else field
    parts = [(part.name, part) for part in item.type] if pa.types.is_struct(item.type) else [("", item)]
    return [(name, kind) for name, part in parts if (kind := note_of(part, "identity") or note_of(field, "identity"))]


def _extracted(column: str, member: str, kind: str) -> str:
    path = "'" + ('."' + member + '"' if member else "").replace("'", "''") + "'"
    value = f"json_extract(item.value, '$' || {path})" if member else "item.value"
    if kind != "uint64":
        return value
    # Above 2^63-1, SQLite reads a JSON number as a float. Its text is exact.
    return f"CASE typeof({value}) WHEN 'real' THEN record.{quoted(column)} -> (item.fullkey || {path}) ELSE {value} END"


def item_views(members: Iterable[tuple[str, str, str, str]], tables: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """`members` are table, column, part and family, in that order."""
    views: dict[str, str] = {}
    for (table, column), parts in groupby(members, lambda row: row[:2]):
        if column in tables.get(table, ()):
            common = [name for name in _FROM_THE_RECORD if name in tables[table]]
            namer = Namer([*common, "item"])
            own = [
                f"{_extracted(column, part, kind)} AS {quoted(namer(part or 'value'))}" for _, _, part, kind in parts
            ]
            listed = ", ".join([*(f"record.{name} AS {name}" for name in common), "item.key AS item", *own])
            source = f"{quoted(table)} AS record, json_each(record.{quoted(column)}) AS item"
            indexes = [Index(table, ("time",))] * ("time" in common)
            views[f"{table}__{column}"] = View(f"SELECT {listed} FROM {source}", *indexes)
    return views
