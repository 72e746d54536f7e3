"""Bulk inserts from Arrow.

Making a Python object of a value and binding it costs more than storing it, and holds the interpreter lock. So the rows
are laid out as a database in memory, from which SQLite selects them. What does not lend itself to that is bound.
"""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from ropewalk.api import Batch, Unwritable, arrays, is_damage, quoted, sql_column, sql_values
from ropewalk_sqlite.cells import Cells, Numbers, Strings
from ropewalk_sqlite.image import TABLE, Image

_STAGE = "_ropewalk_stage"
_FEW = 64
"""Fewer rows than this are bound sooner than they are laid out."""
_AT_ONCE = 8192


@dataclass(frozen=True)
class Bound:
    rows: pa.RecordBatch

    def insert(self, db: sqlite3.Connection, table: str, names: Sequence[str]) -> None:
        rows = self.rows
        given = [at for at, array in enumerate(rows.columns) if array.null_count < len(array)]
        values = (sql_values(rows.schema.field(at), rows[at]).tolist() for at in given)
        into = _into(table, [names[at] for at in given])
        db.executemany(f"{into} VALUES ({','.join('?' * len(given))})", zip(*values, strict=True))


@dataclass(frozen=True)
class Staged:
    rowids: range
    varied: Sequence[int]
    """The batch's column for each of the image's."""
    same: dict[int, Any]
    """The value of each column that has only one."""

    def insert(self, db: sqlite3.Connection, table: str, names: Sequence[str]) -> None:
        into = _into(table, [names[at] for at in (*self.same, *self.varied)])
        values = ",".join([*"?" * len(self.same), *(f"c{at}" for at in range(len(self.varied)))])
        statement = f"{into} SELECT {values} FROM {_STAGE}.{TABLE} WHERE rowid BETWEEN ? AND ?"
        db.execute(statement, [*self.same.values(), self.rowids[0], self.rowids[-1]])


def _into(table: str, names: Sequence[str]) -> str:
    return f"INSERT OR FAIL INTO {quoted(table)} ({','.join(map(quoted, names))})"


def _is_constant(array: pa.Array) -> bool:
    if array.null_count or pa.types.is_nested(array.type) or pa.types.is_floating(array.type):
        return False
    values = array.indices if isinstance(array, pa.DictionaryArray) else array
    return bool(values.slice(1).equals(values.slice(0, len(values) - 1)))


def _is_strings(type: pa.DataType) -> bool:
    return (type.value_type if pa.types.is_dictionary(type) else type) in (pa.string(), pa.binary())


def _column(field: pa.Field, array: pa.Array) -> pa.Array | Strings | None:
    """Numbers stay an array. None if it mixes numbers and text, as with a NaN or a time that is no date."""
    plain = sql_column(field, array)
    if not (_is_strings(plain.type) or pa.types.is_integer(plain.type)):
        try:
            plain = sql_column(field, pa.array(sql_values(field, array)))
        except (pa.ArrowInvalid, pa.ArrowTypeError):
            return None
    if _is_strings(plain.type):
        return Strings.of(plain)
    if pa.types.is_uint64(plain.type) and (arrays.numbers_of(plain) < 0).any():
        return Strings.of_unsigned(plain)
    return plain if plain.null_count < len(plain) else None


def _part(rows: pa.RecordBatch, image: Image | None) -> Bound | Staged:
    if image is None or len(rows) < _FEW:
        return Bound(rows)
    same: dict[int, Any] = {}
    numbers: dict[int, pa.Array] = {}
    strings: dict[int, Strings] = {}
    for at, (field, array) in enumerate(zip(rows.schema, rows.columns, strict=True)):
        if array.null_count == len(array):
            continue
        if _is_constant(array):
            same[at] = sql_values(field, array.slice(0, 1))[0]
        elif (column := _column(field, array)) is None:
            return Bound(rows)
        else:
            (strings if isinstance(column, Strings) else numbers)[at] = column
    matrix, places = Numbers(list(numbers.values()), len(rows)), list(numbers)
    rowids = image.add(Cells(matrix, list(strings.values())))
    return Staged(rowids, [*(places[at] for at in matrix.order), *strings], same) if rowids else Bound(rows)


class Prepared(list[Batch]):
    """Batches, laid out for one write."""

    def __init__(self, batches: Sequence[Batch], *, staging: bool) -> None:
        super().__init__(batches)
        self._image = Image()
        image = self._image if staging else None
        self.parts = [
            [_part(batch.rows.slice(at, _AT_ONCE), image) for at in range(0, len(batch.rows), _AT_ONCE)]
            for batch in batches
        ]
        """What to insert for each batch."""

    @contextmanager
    def attached(self, db: sqlite3.Connection) -> Iterator[None]:
        """The transaction must begin and end within."""
        if not self._image:
            yield
            return
        db.execute(f"ATTACH ':memory:' AS {_STAGE}")
        try:
            db.deserialize(self._image.finished(), name=_STAGE)
            yield
        except sqlite3.DatabaseError as error:
            # SQLite does not say which database is corrupt, and the user's must not be set aside for a fault of ours.
            if is_damage(error) and not _is_sound(db):
                raise Unwritable(f"its rows were laid out wrongly: {error}") from None
            raise
        finally:
            db.execute(f"DETACH {_STAGE}")


def _is_sound(db: sqlite3.Connection) -> bool:
    try:
        return db.execute(f"PRAGMA {_STAGE}.quick_check").fetchall() == [("ok",)]
    except sqlite3.DatabaseError:
        return False


def can_stage(db: sqlite3.Connection) -> bool:
    """SQLite before 3.36 may lack the means, and a database that someone else made may be in UTF-16."""
    return hasattr(db, "deserialize") and db.execute("PRAGMA encoding").fetchone() == ("UTF-8",)
