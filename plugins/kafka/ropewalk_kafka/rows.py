"""Rows as messages."""

from collections.abc import Iterator

import msgpack
import pyarrow as pa
import pyarrow.compute as pc

from ropewalk.api import Batch, family, json_lines, json_rows, note_of, plain_column

_SUBSCRIBER = ("imsi", "msisdn", "imei", "mac")
_ROWS_AT_ONCE = 8192


def keys_and_values(batch: Batch, send: str) -> Iterator[tuple[bytes, bytes]]:
    for start in range(0, len(batch.rows), _ROWS_AT_ONCE):
        rows = batch.rows.slice(start, _ROWS_AT_ONCE)
        if send == "json":
            values = json_lines(batch.table, rows).cast(pa.binary()).to_pylist()
        else:
            values = _packed(batch.table, rows)
        yield from zip(_keys(rows), values, strict=True)


def _keys(rows: pa.RecordBatch) -> list[bytes]:
    """The first identity that each row has, or else its id."""
    fields = [field for kind in _SUBSCRIBER for field in rows.schema if note_of(field, "identity") == kind]
    fields.sort(key=lambda field: field.name != "imsi")
    known = [plain_column(field, rows[field.name]) for field in fields if family(field.type) != "json"]
    keys: list[bytes] = (
        pc.coalesce(*(each.cast(pa.string()) for each in known), rows["record_id"]).cast(pa.binary()).to_pylist()
    )
    return keys


def _packed(table: str, rows: pa.RecordBatch) -> list[bytes]:
    """As in JSON, but a column of bytes is bytes."""
    blobs = {field.name: rows[field.name].to_pylist() for field in rows.schema if family(field.type) == "bytes"}
    return [
        msgpack.packb({"table": table} | row | {name: values[at] for name, values in blobs.items()})
        for at, row in enumerate(json_rows(rows))
    ]
