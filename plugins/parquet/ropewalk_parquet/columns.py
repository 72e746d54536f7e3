"""Gives each column of a table one type in all its files, so that readers can join them by name."""

import logging
from contextlib import closing
from pathlib import Path

import pyarrow as pa

from ropewalk.api import (
    ColumnMap,
    Lock,
    StoredFormat,
    family,
    fingerprint,
    plain_column,
    sealed,
    unsealed,
    with_wild_times_apart,
    write_atomically,
)

log = logging.getLogger("ropewalk.sink.parquet")

_FORMAT = StoredFormat()


def _kind(type: pa.DataType) -> str:
    return f"list_{fingerprint(str(type), 4)}" if pa.types.is_nested(type) else family(type)


def _has_empty_struct(type: pa.DataType) -> bool:
    inner = (_has_empty_struct(type.field(at).type) for at in range(type.num_fields))
    return (pa.types.is_struct(type) and not type.num_fields) or any(inner)


def _storable(field: pa.Field, array: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(field.type):
        return array.dictionary_decode()
    return plain_column(field, array) if _has_empty_struct(field.type) else array


class Columns:
    def __init__(self, folder: Path) -> None:
        self._path = folder / ".ropewalk-columns.json"
        self._read()

    def _read(self) -> None:
        kept = unsealed(self._path.read_bytes(), _FORMAT, self._path) if self._path.exists() else {"columns": []}
        if kept is None:
            log.error("%s is damaged and begun anew, so a column's type may differ among files", self._path)
        self._known = kept["columns"] if kept else []
        self._map = ColumnMap(self._known, kind=_kind)

    def _add(self, schema: pa.Schema) -> None:
        """Under a lock, since another collector may write into the same folder."""
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with closing(Lock(self._path.with_suffix(".lock"), mode=0o666)) as lock:
            lock.acquire(wait=True)
            self._read()
            self._known += self._map.added(schema)
            write_atomically(self._path, sealed(_FORMAT, {"columns": self._known}).encode())

    def stored(self, rows: pa.RecordBatch) -> pa.RecordBatch:
        rows = with_wild_times_apart(rows)
        values = list(map(_storable, rows.schema, rows.columns))
        schema = pa.schema(field.with_type(array.type) for field, array in zip(rows.schema, values, strict=True))
        if self._map.added(schema):
            self._add(schema)
        named = pa.schema(field.with_name(self._map.stored(field)) for field in schema)
        return pa.RecordBatch.from_arrays(values, schema=named)
