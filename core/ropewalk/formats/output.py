"""Where a decoder puts its rows and rejects."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from ropewalk.formats.layout.groups import Layout, Reading
from ropewalk.formats.records import Records
from ropewalk.model import arrays
from ropewalk.model.arrays import Mask
from ropewalk.model.names import Namer, safe_name
from ropewalk.model.tables import Table, column


@dataclass(frozen=True)
class Rows:
    table: str
    batch: pa.RecordBatch
    records: Records
    lasting: bool


@dataclass(frozen=True)
class Reject:
    records: Records
    reason: str
    replayable: bool = True
    reported: bool = True
    details: Sequence[str] = ()
    """For each record, what its row in `rejects` says instead of the reason by which it is counted."""


@dataclass
class Output:
    found: list[Rows] = field(default_factory=list)
    rejects: list[Reject] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    counters: Counter[str] = field(default_factory=Counter)
    left_out: list[Records] = field(default_factory=list)

    def rows(self, table: Table, records: Records, columns: Mapping[str, Any], *, lasting: bool = False) -> None:
        """Adds a row for each record, from Arrow arrays, NumPy arrays or lists.

        A column that is left out is null; `time` is then the time of arrival, and `record_id` comes from the
        record's chunk and position. A record that gives several rows is repeated in `records`.
        Rows are `lasting` if a record gives them also when it is deferred, so that a replay must not repeat them.
        """
        if len(records):
            self.found.append(Rows(table.name, batch_of(table, records, columns), records, lasting))

    def rows_with_unread(self, table: Table, reading: Reading, columns: Mapping[str, Any], longer: Mask) -> None:
        """Like `rows`. The `longer` records keep what follows their layout, in a further column `unread`."""
        records = reading.records
        if longer.any():
            tails = records.within(records.size - (reading.unread + 7) // 8).raw()
            table, columns = table.with_unread, {**columns, "unread": arrays.with_nulls(tails, longer)}
        self.rows(table, records, columns)

    def plain(self, table: Table | str, records: Records, rows: Sequence[Mapping[str, Any]]) -> None:
        """Adds a dict for each record. Given only a table's name, the types are taken from the values."""
        names = dict.fromkeys(name for row in rows for name in row)
        columns: dict[str, Any] = {name: [row.get(name) for row in rows] for name in names}
        if isinstance(table, str):
            namer = Namer(["source", "record_id", "table"])
            typed = {namer(name): _inferred(values) for name, values in columns.items()}
            columns = {name: array for name, array in typed.items() if array.null_count < len(array)}
            table = Table(safe_name(table), [column(name, array.type) for name, array in columns.items()])
        self.rows(table, records, columns)

    def read(self, layout: Layout, records: Records, what: str = "the layout") -> Reading:
        """Reads a layout, and rejects the records that are too short for it."""
        reading = layout.read(records)
        self.reject(reading.overrun, f"the record ends before {what} does")
        return reading

    def reject(self, records: Records, reason: str, *, replayable: bool = True) -> None:
        if len(records):
            self.rejects.append(Reject(records.whole(), reason, replayable))

    def defer(self, records: Records, reason: str) -> None:
        """Keeps records for `replay` although they gave provisional rows. They are not reported as rejects."""
        if len(records):
            self.rejects.append(Reject(records.whole(), reason, reported=False))

    def leave_out(self, records: Records) -> None:
        """For records that are meant to give no row, such as heartbeats. The ledger counts them as `filtered`.

        A record that gives no row, is not rejected and is not left out makes `ropewalk audit` fail.
        """
        self.left_out.append(records)

    def warn(self, message: str) -> None:
        """Tells the operator something. The same message is logged only once."""
        self.warnings.append(message)

    def count(self, name: str, amount: int = 1) -> None:
        if amount:
            self.counters[name] += int(amount)

    def add(self, other: "Output") -> None:
        self.found += other.found
        self.rejects += other.rejects
        self.left_out += other.left_out
        self.warnings += other.warnings
        self.counters += other.counters


def _inferred(values: list[Any]) -> pa.Array:
    try:
        array = pa.array(values)
    except OverflowError:
        return pa.array(values, pa.uint64())
    return array.cast(pa.timestamp(array.type.unit, "UTC")) if pa.types.is_timestamp(array.type) else array


def record_ids(records: Records) -> pa.Array:
    chunk, position = records.chunk, records.position
    ids = arrays.numbered([f"{chunk.id}-" for chunk in records.chunks], chunk, position, 5)
    again = (position[1:] == position[:-1]) & (chunk[1:] == chunk[:-1])
    if not again.any():
        return ids
    seen: Counter[str] = Counter()
    distinct = []
    for text in ids.to_pylist():
        distinct.append(f"{text}.{seen[text]}" if seen[text] else text)
        seen[text] += 1
    return pa.array(distinct)


def batch_of(table: Table, records: Records, columns: Mapping[str, Any]) -> pa.RecordBatch:
    if unknown := columns.keys() - table.types.keys():
        raise ValueError(f"table {table.name} has no column {', '.join(sorted(unknown))}")
    given = {**columns, "source": records.texts(lambda chunk: chunk.source)}
    if "record_id" not in given:
        given["record_id"] = record_ids(records)
    if "time" not in given:
        given["time"] = arrays.primitive(records.received, pa.timestamp("ms", "UTC"))
    typed = []
    for name, type in table.types.items():
        values = given.get(name)
        if values is None:
            values = pa.nulls(len(records), type)
        elif isinstance(values, np.ndarray) and pa.types.is_timestamp(type):
            values = arrays.primitive(values.astype(np.int64, copy=False), type)
        elif not isinstance(values, pa.Array):
            values = pa.array(values, type)
        typed.append(values if values.type == type else values.cast(type))
    return pa.RecordBatch.from_arrays(typed, schema=table.schema)
