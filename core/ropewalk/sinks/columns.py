"""Follows a table's columns in a store: a new field adds one, and a field whose type changed gets a second."""

from collections.abc import Callable, Iterable

import pyarrow as pa

from ropewalk.ground.errors import Unwritable
from ropewalk.model.names import Namer
from ropewalk.model.tables import REJECTS
from ropewalk.sinks.scalars import is_bytes

MAX_TABLES = 2000
MAX_COLUMNS = 4000


def admit_table(known: set[str], table: str) -> None:
    """Adds it to a sink's tables. Their names may come from a peer, so there is a limit."""
    if table not in known and table != REJECTS.name and len(known) >= MAX_TABLES:
        raise Unwritable(f"the sink has {MAX_TABLES} tables, which is the limit")
    known.add(table)


def family(type: pa.DataType) -> str:
    """Types of one family share a column."""
    if pa.types.is_dictionary(type):
        return family(type.value_type)
    if pa.types.is_timestamp(type):
        return "time" if type.unit in ("s", "ms") else f"time_{type.unit}"
    if pa.types.is_integer(type):
        return "uint64" if pa.types.is_uint64(type) else "integer"
    if pa.types.is_floating(type):
        return "float"
    if pa.types.is_boolean(type):
        return "boolean"
    if pa.types.is_nested(type):
        return "json"
    return "bytes" if is_bytes(type) else "text"


class ColumnMap:
    """For one table, the stored column of each field and family."""

    def __init__(
        self,
        known: Iterable[tuple[str, str, str]] = (),
        taken: Iterable[str] = (),
        kind: Callable[[pa.DataType], str] = family,
    ) -> None:
        """`known` is what `added` gave earlier. `taken` are all the table's columns, whoever made them."""
        self._kind = kind
        self._columns = {(name, own): stored for name, own, stored in known}
        self._taken = {*taken, *self._columns.values()}

    def added(self, schema: pa.Schema) -> list[tuple[str, str, str]]:
        """Makes room for a schema, and returns the field, family and column of each that is new."""
        new = []
        for field in schema:
            kind = self._kind(field.type)
            if (field.name, kind) not in self._columns:
                if len(self._columns) >= MAX_COLUMNS:
                    raise Unwritable(f"too many columns: {MAX_COLUMNS} is the limit")
                stored = field.name
                if stored in self._taken:
                    stored = Namer(self._taken | set(schema.names))(f"{field.name}_{kind}")
                self._columns[field.name, kind] = stored
                self._taken.add(stored)
                new.append((field.name, kind, stored))
        return new

    def stored(self, field: pa.Field) -> str:
        return self._columns[field.name, self._kind(field.type)]
