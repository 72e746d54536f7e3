"""Bulk inserts from Arrow.

Making a Python object of a value and binding it costs more than storing it, and holds the interpreter lock. So the rows
are laid out as a database in memory, from which SQLite selects them. Only rows that are too few or too large are bound.
"""

import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from ropewalk.api import Batch, Unwritable, arrays, is_damage, quoted, sql_column, sql_values
from ropewalk_sqlite.cells import Cells, Numbers, Strings
from ropewalk_sqlite.image import TABLE, Image

_STAGE = "_ropewalk_stage"
_FEW = 64
"""Fewer rows than this are bound sooner than they are laid out."""
_MAX_ROWS, _MAX_VALUES = 8192, 1 << 19
"""Of one part."""


@dataclass(frozen=True)
class Bound:
    rows: pa.RecordBatch

    def insert(self, db: sqlite3.Connection, table: str, names: Sequence[str]) -> None:
        db.executemany(self.statement(table, names), self.values())

    def statement(self, table: str, names: Sequence[str]) -> str:
        return f"{_into(table, names)} VALUES ({_listed(dict.fromkeys(_given(self.rows), '?'), len(names))})"

    def values(self) -> Iterable[tuple[Any, ...]]:
        rows = self.rows
        columns = [sql_values(rows.schema.field(at), rows[at]).tolist() for at in _given(rows)]
        return zip(*columns, strict=True) if columns else [()] * len(rows)


@dataclass(frozen=True)
class Staged:
    rowids: range
    varied: Sequence[int]
    """The batch's column for each of the image's."""
    same: dict[int, Any]
    """The value of each column that has only one, in their order."""

    def insert(self, db: sqlite3.Connection, table: str, names: Sequence[str]) -> None:
        terms = dict.fromkeys(self.same, "?") | {at: f"c{own}" for own, at in enumerate(self.varied)}
        select = f"SELECT {_listed(terms, len(names))} FROM {_STAGE}.{TABLE} WHERE rowid BETWEEN ? AND ?"
        db.execute(f"{_into(table, names)} {select}", [*self.same.values(), self.rowids[0], self.rowids[-1]])


def _into(table: str, names: Sequence[str]) -> str:
    return f"INSERT OR FAIL INTO {quoted(table)} ({','.join(map(quoted, names))})"


def _listed(terms: dict[int, str], count: int) -> str:
    """A null column is not left out, since a user may have given it a default."""
    return ",".join(terms.get(at, "NULL") for at in range(count))


def _given(rows: pa.RecordBatch) -> list[int]:
    """The columns that are not all null."""
    return [at for at, array in enumerate(rows.columns) if array.null_count < len(array)]


def _is_constant(array: pa.Array) -> bool:
    if array.null_count or pa.types.is_nested(array.type) or pa.types.is_floating(array.type):
        return False
    values = array.indices if isinstance(array, pa.DictionaryArray) else array
    return bool(values.slice(1).equals(values.slice(0, len(values) - 1)))


def _is_strings(type: pa.DataType) -> bool:
    return (type.value_type if pa.types.is_dictionary(type) else type) in (pa.string(), pa.binary())


def _column(field: pa.Field, array: pa.Array) -> pa.Array | Strings:
    """Numbers stay an array, unless some of them are stored as text."""
    plain = sql_column(field, array)
    if _is_strings(plain.type):
        return Strings.of(plain)
    if pa.types.is_integer(plain.type) and not (plain.type == pa.uint64() and (arrays.numbers_of(plain) < 0).any()):
        return plain
    values = sql_values(field, array)
    if pa.types.is_floating(plain.type) and str not in set(map(type, values)):
        return pa.array(values, pa.float64())
    return Strings.mixed(values)


def _part(rows: pa.RecordBatch, image: Image | None) -> Bound | Staged:
    if image is None or len(rows) < _FEW:
        return Bound(rows)
    same: dict[int, Any] = {}
    numbers: dict[int, pa.Array] = {}
    strings: dict[int, Strings] = {}
    fields, columns = list(rows.schema), rows.columns
    for at in _given(rows):
        if _is_constant(columns[at]):
            same[at] = sql_values(fields[at], columns[at].slice(0, 1))[0]
        else:
            column = _column(fields[at], columns[at])
            (strings if isinstance(column, Strings) else numbers)[at] = column
    matrix, places = Numbers(list(numbers.values()), len(rows)), list(numbers)
    if (numbers or strings) and (rowids := image.add(Cells(matrix, list(strings.values())))):
        return Staged(rowids, [*(places[at] for at in matrix.order), *strings], same)
    return Bound(rows)


def _parts(rows: pa.RecordBatch, image: Image | None) -> list[Bound | Staged]:
    step = min(_MAX_ROWS, _MAX_VALUES // (len(_given(rows)) + 1) + 1)
    return [_part(rows.slice(at, step), image) for at in range(0, len(rows), step)]


class Prepared(list[Batch]):
    """Batches, laid out for one write."""

    def __init__(self, batches: Sequence[Batch], *, staging: bool) -> None:
        super().__init__(batches)
        self._image = Image()
        self.parts = [_parts(batch.rows, self._image if staging else None) for batch in batches]
        """What to insert for each batch."""

    @contextmanager
    def attached(self, db: sqlite3.Connection) -> Iterator[None]:
        """The transaction must begin and end within."""
        if not self._image:
            yield
            return
        db.execute(f"ATTACH ':memory:' AS {_STAGE}")
        try:
            db.deserialize(self._image.finished, name=_STAGE)
            yield
        except sqlite3.DatabaseError as error:
            # SQLite does not say which database is corrupt, and the user's must not be set aside for a fault of ours.
            if is_damage(error) and not _is_sound(db.serialize(name=_STAGE)):
                raise Unwritable(f"its rows were laid out wrongly: {error}") from None
            raise
        finally:
            db.execute(f"DETACH {_STAGE}")


def _is_sound(image: bytes) -> bool:
    with suppress(sqlite3.DatabaseError), closing(sqlite3.connect(":memory:")) as db:
        db.deserialize(image)
        return db.execute("PRAGMA quick_check").fetchall() == [("ok",)]
    return False


def can_stage(db: sqlite3.Connection) -> bool:
    """SQLite before 3.36 may lack the means, and a database that someone else made may be in UTF-16."""
    return hasattr(db, "deserialize") and db.execute("PRAGMA encoding").fetchone() == ("UTF-8",)
