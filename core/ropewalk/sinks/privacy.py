"""Keeps identities out of a sink: columns are dropped, or their values replaced by a keyed hash."""

import hmac
import ipaddress
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from fnmatch import fnmatchcase
from functools import lru_cache, partial
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from ropewalk.model import arrays
from ropewalk.model.names import safe_name, telling_by_name
from ropewalk.model.tables import Batch, note_of
from ropewalk.sinks.base import Reader, SinkOptions
from ropewalk.sinks.scalars import is_bytes

_ALWAYS = ("time", "source", "record_id")
_IMEI_DIGITS = 14
"""What an IMEI and an IMEISV have in common."""

_NOT_HASHED = ("position", "uri")
"""These are dropped. Their hashes would still show who was at the same place, or who read the same page."""

_SUBSCRIBERS_ADDRESS = re.compile(
    r"((^|_)(paa|(ms|ue|cm|cpe|pdn|end_?user|framed|client|subscriber)_?addr(ess(es)?)?)(_?v?[46])?|ip_?(v[46]_?)?list)"
    r"(_\d+|_list|_value)?$"
)
"""Names that a format takes for an address only if the field's type says so. In XML, no field has a type."""

_Column = tuple[pa.Field, pa.Array]


@lru_cache(maxsize=1 << 14)
def _by_name(name: str) -> str:
    """The kind of a column that its format has not marked."""
    return telling_by_name(name) or ("address" if _SUBSCRIBERS_ADDRESS.search(safe_name(name)) else "")


def _canonical(kind: str, value: Any) -> str:
    """One spelling for what formats spell differently."""
    text = value.hex() if isinstance(value, bytes) else str(value)
    if kind == "address":
        with suppress(ValueError):
            return str(ipaddress.ip_address(value))
    if kind == "imsi" and isinstance(value, int):
        return text.zfill(15)
    if kind in ("imei", "msisdn", "mac"):
        text = re.sub(r"[-+:. ]", "", text).lower()
    return text[:_IMEI_DIGITS] if kind == "imei" else text


def _inheriting(member: pa.Field, kind: str) -> pa.Field:
    """A member of a struct of this kind. One that has a kind of its own keeps it."""
    own = note_of(member, "identity") or _by_name(member.name)
    return member.with_metadata({"identity": kind}) if kind and not own else member


class Fate(NamedTuple):
    column: str
    """A part of a list's items is `list[].part`."""
    identity: str
    fate: str
    """hashed, dropped or clear."""


def _leaves(fields: Iterable[pa.Field], prefix: str = "", inherited: str = "") -> Iterator[tuple[str, str]]:
    """The name and the kind of identity of each column, down to the parts of structs and lists."""
    for field in fields:
        name, type = prefix + field.name, field.type
        kind = note_of(field, "identity") or _by_name(field.name) or inherited
        while pa.types.is_list(type):
            name, kind, type = f"{name}[]", note_of(type.value_field, "identity") or kind, type.value_type
        yield from _leaves(type, f"{name}.", kind) if pa.types.is_struct(type) else [(name, kind)]


class Privacy:
    def __init__(self, options: SinkOptions) -> None:
        self._patterns = options.drop_columns
        self._identities = options.identities
        self._key = options.hash_key.get_secret_value().encode() if options.hash_key else b""
        self._active = options.is_private

    def stored(self, kind: str, value: Any) -> str:
        """What the sink holds for this identity."""
        if self._identities != "hash":
            return str(value)
        return hmac.digest(self._key, f"{kind}:{_canonical(kind, value)}".encode(), "sha256")[:16].hex()

    def unlock(self, reader: Reader) -> None:
        """Lets the sink's reader find the hash of a clear identity."""
        reader.stored_identity, reader.stored_imsi = self.stored, partial(self.stored, "imsi")

    def __call__(self, batch: Batch) -> Batch:
        if not self._active:
            return batch
        rows = batch.rows
        kept = self._kept(batch.table, list(zip(rows.schema, rows.columns, strict=True)), _ALWAYS)
        schema = pa.schema([field for field, _ in kept], rows.schema.metadata)
        return Batch(batch.table, pa.RecordBatch.from_arrays([array for _, array in kept], schema=schema), batch.repeat)

    def fates(self, table: str, schema: pa.Schema) -> list[Fate]:
        """What becomes of each column. It is found by passing a batch with no rows, so it is what really happens."""
        empty = pa.RecordBatch.from_arrays([pa.nulls(0, field.type) for field in schema], schema=schema)
        kept = dict(_leaves(self(Batch(table, empty)).rows.schema))
        hashes = self._identities == "hash"
        return [
            Fate(name, kind, "dropped" if name not in kept else "hashed" if kind and hashes else "clear")
            for name, kind in _leaves(schema)
        ]

    def _kept(self, table: str, columns: list[_Column], always: tuple[str, ...] = ()) -> list[_Column]:
        named, kept = {field.name: array for field, array in columns}, []
        dropped = [
            field
            for field, _ in columns
            if any(fnmatchcase(name, each) for name in (field.name, f"{table}.{field.name}") for each in self._patterns)
        ]
        # An identity that is dropped must not be there in its parts.
        parts = {note_of(field, "identity") + "_part" for field in dropped}
        for field, array in columns:
            if field.name in always:
                kept.append((field, array))
            elif field not in dropped and note_of(field, "identity") not in parts:
                tac = named.get(field.name.removesuffix("_sn") + "_tac")
                is_serial = note_of(field, "identity") == "imei_part" and field.name.endswith("_sn")
                if self._identities == "hash" and is_serial and tac is not None:
                    kept.append(self._whole_imei(field, tac, array))
                elif own := self._column(table, field, array):
                    kept.append(own)
        return kept

    def _whole_imei(self, field: pa.Field, tac: pa.Array, serial: pa.Array) -> _Column:
        """A serial number gets the hash of the whole IMEI, and so joins with formats that have that."""
        parts = (pc.utf8_lpad(part.cast(pa.string()), width, "0") for part, width in ((tac, 8), (serial, 6)))
        return self._hashed("imei", field, pc.binary_join_element_wise(*parts, ""))

    def _hashed(self, kind: str, field: pa.Field, array: pa.Array) -> _Column:
        coded = array if isinstance(array, pa.DictionaryArray) else array.dictionary_encode()
        tokens = [None if value is None else self.stored(kind, value) for value in coded.dictionary.to_pylist()]
        if not note_of(field, "identity"):
            field = field.with_metadata({**(field.metadata or {}), b"identity": kind.encode()})
        return field.with_type(pa.string()), pa.array(tokens, pa.string()).take(coded.indices)

    def _is_withheld(self, kind: str, field: pa.Field) -> bool:
        # Bytes that nobody has declared may hold anything.
        declared = kind and (self._identities == "hash" or kind != _by_name(field.name))
        if kind == "raw" or (is_bytes(field.type) and not declared):
            return True
        return bool(kind) and (self._identities == "drop" or (self._identities == "hash" and kind in _NOT_HASHED))

    def _column(self, table: str, field: pa.Field, array: pa.Array, inherited: str = "") -> _Column | None:
        # A column's whole name, such as `f_teid_value`, may tell more than the format saw in its innermost part.
        kind, type = note_of(field, "identity") or inherited or _by_name(field.name), field.type
        if self._is_withheld(kind, field):
            return None
        if pa.types.is_struct(type):
            members = [(_inheriting(own, kind), values) for own, values in zip(type, array.flatten(), strict=True)]
            if not (kept := self._kept(table, members)):
                return None
            fields, values = zip(*kept, strict=True)
            array = pa.StructArray.from_arrays(values, fields=fields, mask=array.is_null())
        elif pa.types.is_list(type):
            if not (items := self._column(table, type.value_field, array.flatten(), kind)):
                return None
            array = arrays.lists_like(array, items[1], pa.list_(items[0]))
        elif kind and self._identities == "hash":
            return self._hashed(kind, field, array)
        return field.with_type(array.type), array
