"""Fields made of fields, and the layout of a whole record."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import groupby, takewhile
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ropewalk.formats.layout.cursor import Cursor
from ropewalk.formats.layout.fields import Columns, Field, Int, Values
from ropewalk.formats.layout.pen import Pen
from ropewalk.formats.records import Records
from ropewalk.model import arrays
from ropewalk.model.arrays import Ints, Mask
from ropewalk.model.tables import column


@dataclass
class Group(Field):
    """Members one after the other. Each is a column under its own name."""

    members: Sequence[Field]

    def __post_init__(self) -> None:
        self._columns = [own for member in self.members for own in member.columns()]
        runs = [list(run) for _, run in groupby(self.members, lambda member: member.plain_bytes > 0)]
        self._runs = [(sum(member.plain_bytes for member in run), run) for run in runs]
        widths = [member.bits_on_wire() for member in self.members]
        self._leading_bits = sum(width or 0 for width in takewhile(lambda width: width is not None, widths))
        self._bits = None if None in widths else sum(width or 0 for width in widths)

    def columns(self) -> list[pa.Field]:
        return self._columns

    def body_bits(self) -> int | None:
        return self._bits

    def least_body_bits(self) -> int:
        return sum(member.least_bits() for member in self.members)

    def read_body(self, cursor: Cursor, out: Columns | None, valid: Mask | None) -> None:
        if out is not None and not all(size for size, _ in self._runs):
            cursor.expect(self._leading_bits)
        for size, members in self._runs:
            if size and out is None:
                cursor.skip(8 * size)
            elif size and out is not None and cursor.aligned:
                matrix, at = cursor.matrix(size), 0
                for member in members:
                    member.view(matrix[:, at : at + member.plain_bytes], out)
                    at += member.plain_bytes
            else:
                for member in members:
                    member.read(cursor, out)
        if out is not None and valid is not None:
            out.update({own.name: arrays.with_nulls(out[own.name], valid) for own in self._columns})

    def write_body(self, pen: Pen, values: Values) -> None:
        for member in self.members:
            member.write(pen, values)


@dataclass
class Repeat(Field):
    """A count, and that many items. The column is a list."""

    MAX_ITEMS: ClassVar[int] = 65535
    item: Field
    _: KW_ONLY
    count_bits: int
    objects: bool = True
    """Each item is an object of its columns. Otherwise it has one column, and is that value."""

    def __post_init__(self) -> None:
        self._count = Int(self.name, self.count_bits)
        self._least = max(self.item.least_bits(), 1)
        self._parts = [own.with_type(_plain(own.type)) for own in self.item.columns()]

    def columns(self) -> list[pa.Field]:
        item = pa.field("item", pa.struct(self._parts)) if self.objects else self._parts[0].with_name("item")
        return [column(self.name, pa.list_(item), self.doc, **self.notes)]

    def body_bits(self) -> None:
        return None

    def least_body_bits(self) -> int:
        return self.count_bits

    def _find_items(self, cursor: Cursor, counts: Ints, owner: Ints, first: Ints) -> tuple[Ints, bool]:
        """Where each item starts, and whether all are on byte boundaries. Moves the cursor past them."""
        at, aligned = cursor.at, cursor.aligned
        width = self.item.bits_on_wire()
        if width is not None:
            aligned = aligned and not width % 8
            cursor.move(at + counts * width, aligned)
            return at[owner] + (np.arange(len(owner)) - first[owner]) * width, aligned
        starts, at = cursor.end[owner] + 8, at.copy()
        active = np.flatnonzero(counts)
        for turn in range(int(counts.max(initial=0))):
            active = active[(counts[active] > turn) & (at[active] <= cursor.end[active])]
            if not len(active):
                break
            starts[first[active] + turn] = at[active]
            part = cursor.some(active, at[active], aligned)
            self.item.read(part, None)
            at[active], aligned = part.at, aligned and part.aligned
        cursor.move(at, aligned)
        return starts, aligned

    def read_body(self, cursor: Cursor, out: Columns | None, valid: Mask | None) -> None:
        counts = cursor.bits(self.count_bits).view(np.int64)
        impossible = (counts < 0) | (counts > np.clip((cursor.end - cursor.at) // self._least, 0, self.MAX_ITEMS))
        cursor.fail(impossible)
        counts = np.where(impossible, 0, counts)
        offsets = np.concatenate([[0], counts.cumsum()])
        owner = np.repeat(np.arange(len(counts)), counts)
        starts, aligned = self._find_items(cursor, counts, owner, offsets[:-1])
        if out is None:
            return
        found: Columns = {}
        self.item.read(cursor.some(owner, starts, aligned), found)
        parts = [found[own.name].cast(own.type) for own in self._parts]
        if not self.objects:
            items = parts[0]
        elif parts:
            items = pa.StructArray.from_arrays(parts, fields=self._parts)
        else:
            items = pa.array([{}] * len(owner), pa.struct([]))
        lists = pa.ListArray.from_arrays(offsets.astype(np.int32), items, self.columns()[0].type)
        out[self.name] = arrays.with_nulls(lists, valid)

    def write_body(self, pen: Pen, values: Values) -> None:
        lists = [items or [] for items in values.get(self.name, np.full(len(pen), None))]
        counts = np.array([len(items) for items in lists], np.int64)
        self._count.write_body(pen, {self.name: counts})
        for turn in range(int(counts.max(initial=0))):
            active = np.flatnonzero(counts > turn)
            items = [lists[row][turn] for row in active]
            part = pen.some(active)
            self.item.write(
                part,
                {
                    own.name: _objects([item.get(own.name) for item in items] if self.objects else items)
                    for own in self._parts
                },
            )
            pen.follow(active, part)


def _plain(type: pa.DataType) -> pa.DataType:
    return type.value_type if pa.types.is_dictionary(type) else type


def _objects(values: Sequence[Any]) -> NDArray[Any]:
    return np.fromiter(values, object, len(values))


@dataclass(frozen=True)
class Reading:
    """What a layout made of some records."""

    records: Records
    """Those that hold the whole layout."""
    columns: Columns
    unread: Ints
    """For each of them, the bits that are left over."""
    overrun: Records
    """Those that end too early."""

    def only(self, chosen: Mask) -> "Reading":
        if chosen.all():
            return self
        mask = pa.array(chosen)
        columns = {name: array.filter(mask) for name, array in self.columns.items()}
        return Reading(self.records[chosen], columns, self.unread[chosen], self.overrun)


class Layout:
    """A record's fields in wire order. Bits count from the top of the first byte."""

    def __init__(self, *fields: Field) -> None:
        self.fields = fields
        self._all = Group("", fields)
        self.columns = self._all.columns()
        bits = self._all.body_bits()
        self.size = None if bits is None else -(-bits // 8)
        """In bytes, if every record has the same."""

    def _walk(self, records: Records, out: Columns | None) -> Ints:
        start = records.start * 8
        cursor = Cursor(records.buffer, start, start, records.end * 8, aligned=True)
        self._all.read(cursor, out)
        return cursor.end - cursor.at

    def measure(self, records: Records) -> Ints:
        """The bits that would be left over in each record; negative for one that ends too early."""
        return self._walk(records, None)

    def read(self, records: Records) -> Reading:
        columns: Columns = {}
        unread = self._walk(records, columns)
        return Reading(records, columns, unread, records[np.flatnonzero(unread < 0)]).only(unread >= 0)

    def write(self, count: int, values: Mapping[str, Any]) -> tuple[NDArray[np.uint8], Ints]:
        """Encodes records, and returns their bytes and their sizes.

        Each column is a list, a NumPy array, or one value for all. Integer arrays are taken as raw values.
        """
        pen = Pen.blank(count)
        self._all.write(pen, {name: _column(value, count) for name, value in values.items()})
        return pen.finish()

    def pack(self, **values: Any) -> bytes:
        """Encodes one record."""
        return self.write(1, {name: [value] for name, value in values.items()})[0].tobytes()


def _column(value: Any, count: int) -> NDArray[Any]:
    if isinstance(value, np.ndarray):
        return value
    return _objects(value if isinstance(value, list) else [value] * count)
