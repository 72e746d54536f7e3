"""The parts that a layout is declared from."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ropewalk.formats.layout.cursor import Cursor
from ropewalk.formats.layout.kinds import Kind, Number, Raw
from ropewalk.formats.layout.pen import Pen
from ropewalk.model import arrays
from ropewalk.model.arrays import Bytes, Ints, Mask
from ropewalk.model.tables import column

Columns = dict[str, pa.Array]
Values = Mapping[str, NDArray[Any]]


@dataclass
class Field:
    """On the wire: the `optional` bit, the `valid` bit, padding up to `align`, and the body."""

    name: str
    _: KW_ONLY
    optional: bool = False
    """A bit comes first; 1 means that nothing follows."""
    valid: bool = False
    """A bit comes first; 1 means that what follows has no meaning."""
    align: int = 0
    """The body starts at a multiple of this many bits from the record's start."""
    doc: str = ""
    notes: Mapping[str, str] = field(default_factory=dict)
    """Notes on the column, such as `unit` and `identity`."""

    def columns(self) -> list[pa.Field]:
        raise NotImplementedError

    def body_bits(self) -> int | None:
        """The body's width, if it is the same in every record."""
        raise NotImplementedError

    def read_body(self, cursor: Cursor, out: Columns | None, valid: Mask | None) -> None:
        """With `out` None, only moves the cursor."""
        raise NotImplementedError

    def write_body(self, pen: Pen, values: Values) -> None:
        raise NotImplementedError

    def view(self, matrix: Bytes, out: Columns) -> None:
        """Reads the field from its own bytes, a row for each record. Only called if `plain_bytes`."""
        raise NotImplementedError

    @property
    def plain_bytes(self) -> int:
        """The field's size, if it is whole bytes that `view` can read, else 0."""
        return 0

    @property
    def is_bare(self) -> bool:
        return not (self.optional or self.valid or self.align)

    def bits_on_wire(self) -> int | None:
        body = self.body_bits()
        return None if body is None or self.optional or self.align else body + self.valid

    def least_bits(self) -> int:
        """The least that it can take on the wire."""
        return 1 if self.optional else self.valid + self.least_body_bits()

    def least_body_bits(self) -> int:
        return self.body_bits() or 0

    def read(self, cursor: Cursor, out: Columns | None) -> None:
        if not self.optional:
            self._read_present(cursor, out)
            return
        chosen = np.flatnonzero(cursor.flag())
        part = cursor.some(chosen)
        found: Columns | None = None if out is None else {}
        self._read_present(part, found)
        cursor.follow(chosen, part)
        if out is not None and found:
            out.update(arrays.spread_all(found, chosen, len(cursor)))

    def _read_present(self, cursor: Cursor, out: Columns | None) -> None:
        valid = cursor.flag() if self.valid else None
        if self.align:
            cursor.align(self.align)
        self.read_body(cursor, out, valid)

    def write(self, pen: Pen, values: Values) -> None:
        """A value of None is written as absent or invalid, where the field can say so."""
        if not (self.optional or self.valid):
            pen.align(self.align or 1)
            self.write_body(pen, values)
            return
        given = np.zeros(len(pen), bool)
        for own in self.columns():
            if own.name in values:
                given |= is_given(values[own.name])
        chosen = given if self.optional else np.ones(len(pen), bool)
        pen.bits(~given, self.optional)
        part = pen.some(chosen)
        part.bits(~given[chosen], self.valid)
        part.align(self.align or 1)
        self.write_body(part, {own.name: values[own.name][chosen] for own in self.columns() if own.name in values})
        pen.follow(chosen, part)


def is_given(values: NDArray[Any]) -> Mask:
    if values.dtype != object:
        return np.ones(len(values), bool)
    return np.fromiter((value is not None for value in values), bool, len(values))


@dataclass
class Pad(Field):
    """Bits that give no column. With `align` alone, only padding."""

    name: str = ""
    bits: int = 0

    def columns(self) -> list[pa.Field]:
        return []

    def body_bits(self) -> int:
        return self.bits

    @property
    def plain_bytes(self) -> int:
        return self.bits // 8 if self.is_bare and not self.bits % 8 else 0

    def view(self, matrix: Bytes, out: Columns) -> None:
        pass

    def read_body(self, cursor: Cursor, out: Columns | None, valid: Mask | None) -> None:
        cursor.skip(self.bits)

    def write_body(self, pen: Pen, values: Values) -> None:
        pen.skip(self.bits)


@dataclass
class Int(Field):
    """Up to 64 bits."""

    bits: int
    kind: Kind | None = None
    _: KW_ONLY
    signed: bool = False
    little: bool = False
    """Little-endian; only for whole bytes."""
    null: int | None = None
    """The raw value that means "not known"."""
    is_size: bool = False
    """It counts the bytes of a later `Blob` that is `sized`."""

    def __post_init__(self) -> None:
        if not 0 <= self.bits <= 64 or (self.little and self.bits % 8):
            raise ValueError(f"{self.name}: an integer has up to 64 bits, and whole bytes if it is little-endian")
        size = next(size for size in (1, 2, 4, 8) if 8 * size >= self.bits)
        self.dtype = np.dtype(f"{'i' if self.signed else 'u'}{size}")
        self.meaning = self.kind or Number(self.dtype)

    def columns(self) -> list[pa.Field]:
        return [column(self.name, self.meaning.type, self.doc, **self.meaning.notes, **self.notes)]

    def body_bits(self) -> int:
        return self.bits

    @property
    def plain_bytes(self) -> int:
        return self.bits // 8 if self.is_bare and self.bits == 8 * self.dtype.itemsize and not self.is_size else 0

    def raw_view(self, matrix: Bytes) -> NDArray[Any]:
        return matrix.view(self.dtype.newbyteorder("<" if self.little else ">"))[:, 0].astype(self.dtype)

    def view(self, matrix: Bytes, out: Columns) -> None:
        self._emit(self.raw_view(matrix), out, None)

    def read(self, cursor: Cursor, out: Columns | None) -> None:
        if not self.optional or self.align:
            super().read(cursor, out)
            return
        # Reading every record and moving only some is cheaper than picking out those that have the field.
        present = cursor.flag()
        at = cursor.at
        valid = present & cursor.flag() if self.valid else present
        self.read_body(cursor, out, valid)
        cursor.move(at + present * (self.bits + self.valid), False)

    def read_body(self, cursor: Cursor, out: Columns | None, valid: Mask | None) -> None:
        raw = cursor.bits(self.bits, np.uint64 if self.little or self.signed or self.is_size else self.dtype)
        if self.little:
            raw = raw.byteswap() >> np.uint64(64 - self.bits)
        if self.signed:
            raw = (raw << np.uint64(64 - self.bits)).view(np.int64) >> (64 - self.bits)
        if self.is_size:
            cursor.size = raw if valid is None else raw * valid
        if out is not None:
            self._emit(raw.astype(self.dtype, copy=False), out, valid)

    def _emit(self, raw: NDArray[Any], out: Columns, valid: Mask | None) -> None:
        if self.null is not None:
            valid = raw != self.null if valid is None else valid & (raw != self.null)
        if self.kind is None and valid is not None:
            out[self.name] = arrays.nullable(raw, valid)
        else:
            out[self.name] = arrays.with_nulls(self.meaning.read(raw), valid)

    def write_body(self, pen: Pen, values: Values) -> None:
        raw = values.get(self.name, np.full(len(pen), None))
        if raw.dtype.kind not in "iu":
            wire, absent = self.meaning.wire, self.null or 0
            raw = np.array([(absent if v is None else int(wire(v))) % (1 << 64) for v in raw.tolist()], np.uint64)
        raw = raw.astype(np.uint64)
        pen.bits(raw.byteswap() >> np.uint64(64 - self.bits) if self.little else raw, self.bits)


@dataclass
class Blob(Field):
    """Bytes: `bits` of them, as many as a `prefix` or an earlier field says, or else the rest of the record."""

    kind: Kind = field(default_factory=Raw)
    _: KW_ONLY
    bits: int | None = None
    """A fixed width. One that is not whole bytes is filled up with zero bits."""
    prefix: int = 0
    """The width of a count of bytes that comes first."""
    little: bool = False
    sized: bool = False
    """The count is the latest `Int` that `is_size`, or what is left of the record if that is less."""
    align_content: int = 0
    """Zero bits follow the count, up to a multiple of this many."""
    null: bytes | None = None
    """The content that means "not known"."""
    pad_to: int = 1
    """Zero bytes follow the content up to a multiple of this."""
    sizes: Sequence[int] = ()
    """If given, any other count makes the record bad."""
    zero_means: int = 0
    """A count of 0 stands for this many bytes."""

    def columns(self) -> list[pa.Field]:
        return [column(self.name, self.kind.type, self.doc, **self.kind.notes, **self.notes)]

    def body_bits(self) -> int | None:
        return self.bits

    def least_body_bits(self) -> int:
        return self.bits or self.prefix

    @property
    def plain_bytes(self) -> int:
        return self.bits // 8 if self.bits and self.is_bare and not self.bits % 8 else 0

    def view(self, matrix: Bytes, out: Columns) -> None:
        self._emit(arrays.from_matrix(matrix, pa.binary()), out, None)

    def _emit(self, raw: pa.Array, out: Columns, valid: Mask | None) -> None:
        if self.null is not None:
            known = pc.not_equal(raw, self.null).to_numpy(zero_copy_only=False)
            valid = known if valid is None else valid & known
        out[self.name] = arrays.with_nulls(self.kind.read(raw), valid)

    @cached_property
    def _count(self) -> Int:
        return Int(self.name, self.prefix, little=self.little, is_size=True)

    def _read_sizes(self, cursor: Cursor) -> Ints:
        if self.prefix:
            self._count.read_body(cursor, None, None)
        if self.align_content:
            cursor.align(self.align_content)
        if not (self.prefix or self.sized):
            rest: Ints = np.maximum((cursor.end - cursor.at) >> 3, 0)
            return rest
        size: Ints = np.minimum(cursor.size.astype(np.uint64, copy=False), np.uint64(1 << 40)).view(np.int64)
        if self.zero_means:
            size = np.where(size == 0, self.zero_means, size)
        if self.sized:
            size = np.clip((cursor.end - cursor.at) >> 3, 0, size)
        if self.sizes:
            cursor.fail(~np.isin(size, self.sizes))
        return size

    def read_body(self, cursor: Cursor, out: Columns | None, valid: Mask | None) -> None:
        if self.bits is not None:
            if out is None:
                cursor.skip(self.bits)
                return
            matrix = cursor.matrix(self.bits // 8)
            if odd := self.bits % 8:
                matrix = np.column_stack([matrix, (cursor.bits(odd) << np.uint64(8 - odd)).astype(np.uint8)])
            raw = arrays.from_matrix(matrix, pa.binary())
        else:
            size = self._read_sizes(cursor)
            if out is None:
                cursor.move(cursor.at + 8 * (size + -size % self.pad_to), cursor.aligned)
                return
            raw = cursor.blobs(size)
            if self.pad_to > 1:
                cursor.move(cursor.at + 8 * (-size % self.pad_to), cursor.aligned)
        self._emit(raw, out, valid)

    def write_body(self, pen: Pen, values: Values) -> None:
        given = values[self.name].tolist() if self.name in values else [None] * len(pen)
        wired = {
            value: (self.null or self.kind.wire("")) if value is None else self.kind.wire(value) for value in set(given)
        }
        if self.bits is not None:
            size = -(-self.bits // 8)
            wired = {value: raw[:size].ljust(size, b"\0") for value, raw in wired.items()}
        raws = [wired[value] for value in given]
        sizes = np.fromiter(map(len, raws), np.int64, len(raws))
        if self.prefix:
            if sizes.max(initial=0) >> self.prefix:
                raise ValueError(f"{self.name}: {sizes.max()} bytes cannot be counted in {self.prefix} bits")
            self._count.write_body(pen, {self.name: sizes})
        if self.align_content:
            pen.align(self.align_content)
        pen.blobs(raws)
        pen.skip(8 * (-sizes % self.pad_to) if self.bits is None else -(-self.bits % 8))
