"""What a format says about its tables, and the batches of rows that sinks take."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pyarrow as pa

TIME = pa.timestamp("ms", "UTC")
CODED = pa.dictionary(pa.int32(), pa.string())
"""Text with few distinct values."""


def column(name: str, type: pa.DataType, doc: str = "", **notes: str) -> pa.Field:
    """A column. The core knows the notes `unit`, `identity`, `unsigned` (a time) and `json` (text that is JSON).

    `identity` is imsi, imei, msisdn, mac, address, temporary or other for what a private sink hashes, and position,
    uri or raw for what it drops.
    """
    return pa.field(name, type, metadata={key: value for key, value in {"doc": doc, **notes}.items() if value})


def note_of(field: pa.Field | pa.Schema, key: str) -> str:
    value: bytes = (field.metadata or {}).get(key.encode(), b"")
    return value.decode()


class Table:
    """A table's name and columns. `time`, `source` and `record_id` are added in front of them."""

    def __init__(
        self, name: str, columns: Sequence[pa.Field], doc: str = "", notes: Mapping[str, str] | None = None
    ) -> None:
        self.name = name
        self.doc = doc
        time = next((field for field in columns if field.name == "time"), column("time", TIME, "When it happened"))
        self.schema = pa.schema(
            [
                time,
                column("source", CODED, "The source's name in the configuration"),
                column("record_id", pa.string(), "Stable, and unique in the table"),
                *(field for field in columns if field.name != "time"),
            ],
            metadata=notes,
        )
        if len(set(self.schema.names)) < len(self.schema):
            twice = sorted({name for name in self.schema.names if self.schema.names.count(name) > 1})
            raise ValueError(f"table {name} has more than one column named {', '.join(twice)}")
        self.types: dict[str, Any] = dict(zip(self.schema.names, self.schema.types, strict=True))

    @cached_property
    def with_unread(self) -> "Table":
        own = [field for field in self.schema if field.name not in ("source", "record_id")]
        unread = column("unread", pa.binary(), "What follows the last field that the definition has", identity="raw")
        return Table(self.name, [*own, unread], self.doc, self.schema.metadata)

    @cached_property
    def stored_schema(self) -> bytes:
        return bytes(self.schema.serialize())


@dataclass(frozen=True)
class Batch:
    """Rows of one table."""

    table: str
    rows: pa.RecordBatch
    repeat: bool = False
    """The sink may hold these rows already. One that can replaces those with the same `record_id`."""


REJECTS = Table(
    "rejects",
    [
        column("format", CODED, "The format that the bytes were taken for"),
        column("reason", CODED, "Why they gave no row"),
        column("origin", CODED, "The peer or file"),
        column("offset", pa.int64(), "Where they start in that stream or file", unit="bytes"),
        column("raw", pa.binary(), "The bytes", identity="raw"),
        column("context", CODED, "What the decoder was told about them, as JSON", identity="raw"),
        column("replayable", pa.bool_(), "Whether `ropewalk replay` tries them again"),
    ],
    "What did not decode, or could not be stored",
)
