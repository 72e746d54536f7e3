"""Gives each column of a table one type in all its files, so that readers can join them by name."""

import logging
from collections.abc import Iterable
from functools import lru_cache
from itertools import chain, count

import pyarrow as pa

from ropewalk.api import Unwritable, family, fingerprint, note_of, plain_column, with_wild_times_apart

log = logging.getLogger("ropewalk.sink.parquet")

DAY = "utc_day"
"""Readers make this column from the folders' names, and it would hide one of the files'."""
_MAX_COLUMNS = 4000


def _kind(type: pa.DataType) -> str:
    return f"list_{fingerprint(str(type), 4)}" if pa.types.is_nested(type) else family(type)


def _has_empty_struct(type: pa.DataType) -> bool:
    inner = (_has_empty_struct(type.field(at).type) for at in range(type.num_fields))
    return (pa.types.is_struct(type) and not type.num_fields) or any(inner)


def _storable(field: pa.Field, array: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(field.type):
        return array.dictionary_decode()
    return plain_column(field, array) if _has_empty_struct(field.type) else array


def without_rows(schema: pa.Schema) -> bytes:
    """A Parquet file that has only the columns."""
    import pyarrow.parquet as pq

    out = pa.BufferOutputStream()
    pq.ParquetWriter(out, schema, compression="zstd").close()
    return bytes(out.getvalue())


@lru_cache(maxsize=4096)
def _as_read(type: pa.DataType) -> pa.DataType:
    """The type that a reader finds. Parquet has no times in seconds, for example."""
    import pyarrow.parquet as pq

    return pq.read_schema(pa.BufferReader(without_rows(pa.schema({"x": type})))).types[0]


def holds(wide: pa.DataType, narrow: pa.DataType) -> bool:
    """Whether every value of the second type fits the first."""
    if wide == narrow:
        return True
    if family(wide) != family(narrow):
        return False
    if pa.types.is_integer(wide):
        signed = pa.types.is_signed_integer
        return bool(wide.bit_width > narrow.bit_width and signed(wide) >= signed(narrow))
    if pa.types.is_floating(wide):
        return bool(wide.bit_width > narrow.bit_width)
    return bool(wide == pa.binary() and pa.types.is_fixed_size_binary(narrow))


def field_of(column: pa.Field) -> str:
    """The name, in its format, of the field that a column holds."""
    return note_of(column, "field") or str(column.name)


def _named(field: pa.Field, name: str) -> pa.Field:
    notes = {b"field": field.name.encode()} if name != field.name else {}
    return field.with_name(name).with_metadata((field.metadata or {}) | notes)


def reserved(field: str, kind: str, name: str) -> pa.Field:
    """A column of which only the kind of type is known. The first file or row that has it settles the type."""
    return _named(pa.field(field, pa.null(), metadata={"kind": kind}), name)


class Columns:
    """Of one table."""

    def __init__(self, table: str, known: Iterable[pa.Field] = ()) -> None:
        self._table = table
        self.known: dict[str, pa.Field] = {column.name: column for column in known}
        self.unpublished: set[str] = set()
        """Columns that no finished file has yet."""
        self._chosen: dict[tuple[str, pa.DataType], str] = {}

    @property
    def schema(self) -> pa.Schema:
        return pa.schema(column for column in self.known.values() if not pa.types.is_null(column.type))

    def learn(self, schema: pa.Schema) -> list[str]:
        """Takes in the columns of a finished file. Returns those unpublished ones that it has in another form."""
        clashes = []
        for found in schema:
            own = self.known.get(found.name)
            if own is None:
                if found.name != DAY:
                    self.known[found.name] = found
            elif found.name in self.unpublished:
                if (found.type, field_of(found)) != (own.type, field_of(own)):
                    clashes.append(found.name)
            elif own.type != found.type and (pa.types.is_null(own.type) or holds(found.type, own.type)):
                # Version 0.1.0 let the width of a number vary among files. The widest is the one to go on with.
                self.known[found.name] = _named(found.with_name(field_of(own)), found.name)
        return clashes

    def are_all_in(self, schema: pa.Schema) -> bool:
        found = {(column.name, column.type, field_of(column)) for column in schema}
        return all((column.name, column.type, field_of(column)) in found for column in self.schema)

    def stored(self, rows: pa.RecordBatch) -> pa.RecordBatch:
        """With the names and types that the table has for these fields."""
        rows = with_wild_times_apart(rows)
        fields, values = [], []
        for field, given in zip(rows.schema, rows.columns, strict=True):
            array = _storable(field, given)
            if (key := (field.name, array.type)) not in self._chosen:
                self._chosen[key] = self._choose(field.with_type(array.type), rows.schema.names)
            column = self.known[self._chosen[key]]
            if not pa.types.is_nested(array.type) and array.type != column.type:
                array = array.cast(column.type)
            fields.append(_named(field.with_type(array.type), column.name))
            values.append(array)
        return pa.RecordBatch.from_arrays(values, schema=pa.schema(fields))

    def _choose(self, field: pa.Field, beside: list[str]) -> str:
        type, kind = _as_read(field.type), _kind(field.type)
        own = [column for column in self.known.values() if field_of(column) == field.name]
        for column in own:
            if holds(column.type, type):
                return str(column.name)
        free = (column.name for column in own if pa.types.is_null(column.type) and note_of(column, "kind") == kind)
        name = next((each for each in free if each != DAY), None) or self._new_name(field, own, beside)
        self.known[name] = _named(field.with_type(type), name)
        self.unpublished.add(name)
        return name

    def _new_name(self, field: pa.Field, own: list[pa.Field], beside: list[str]) -> str:
        if len(self.known) >= _MAX_COLUMNS:
            raise Unwritable(f"too many columns: {_MAX_COLUMNS} is the limit")
        if field.name not in self.known and field.name != DAY:
            return str(field.name)
        stem, kind = field.name, _kind(field.type)
        if field.name != DAY or own:
            widened = kind in ("integer", "float") and any(_kind(column.type) == kind for column in own)
            stem = f"{stem}_{field.type if widened else kind}"
        names = chain([stem], (f"{stem}_{number}" for number in count(2)))
        name = str(next(each for each in names if each not in self.known and each not in (DAY, *beside)))
        if own:
            log.warning("the type of %s.%s has changed, so its new values are in %s", self._table, field.name, name)
        return name
