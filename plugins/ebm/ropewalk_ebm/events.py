"""One event type: its layout, its table, and the columns that are worked out from its members."""

from functools import cached_property
from xml.etree.ElementTree import Element

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ropewalk.api import CODED, Ints, Reading, Table, arrays, column, day_time, kinds
from ropewalk_ebm.causes import Causes, cause_names
from ropewalk_ebm.layout import Leaf, Members, Types
from ropewalk_ebm.parameters import text_of
from ropewalk_ebm.records import NODE

HEAD_BITS = 24
TIME_PARTS = (r"(^|_)HOURS?$", r"(^|_)MINUTES?$", r"(^|_)SECONDS?$", r"(^|_)MILLI_?SEC(OND)?S?$")


class Event:
    def __init__(self, types: Types, element: Element, table: str, causes: Causes) -> None:
        self.members = members = Members(types, element, HEAD_BITS)
        self.layout = members.layout
        self.name = text_of(element, "name")
        self._table_name = table
        self._doc = text_of(element, "comment") or text_of(element, "triggerdescription")
        self.causes = causes
        # An enumeration's column holds names, so it tells no time whatever it is called.
        self.clock = [members.first(pattern, enums=False) for pattern in TIME_PARTS]
        texts = [leaf for leaf in members.leaves if leaf.parameter.type in ("TBCD", "IBCD", "STRING", "BYTEARRAY")]
        # The subscriber's own comes before an old or a peer's one, and a single member before one in a list.
        self._imsis = sorted(
            (leaf for leaf in texts if leaf.field.notes["identity"] == "imsi"),
            key=lambda leaf: (leaf.within is not None, leaf.member != "IMSI"),
        )
        names = {own.name for own in self.layout.columns}
        self._imsi = "imsi" if self._imsis else None
        if self._imsis and "imsi" in names and self._imsis[0].column != "imsi":
            self._imsi = members.namer("imsi")
        codes = [leaf for leaf in members.leaves if leaf.is_named(r"(^|_)CAUSE_?CODE$") and leaf.within is None]
        plain = [leaf for leaf in codes if leaf.parameter.type == "UINT" and (leaf.parameter.bits or 99) <= 32]
        self.coded = [(members.namer(f"{leaf.column}_name"), leaf, self._protocol_of(leaf)) for leaf in plain if causes]
        self.coded = [(name, leaf, protocol) for name, leaf, protocol in self.coded if protocol or "SUB" in leaf.member]

    def _protocol_of(self, code: Leaf) -> Leaf | None:
        """The protocol member whose column's name has the most words in common with the code's."""
        enums = [leaf for leaf in self.members.leaves if leaf.parameter.type == "ENUM" and leaf.parameter.is_number]
        found = [leaf for leaf in enums if leaf.within is None and leaf.is_named(r"(^|_)PROT(OCOL)?(_|$)")]
        if not found or "SUB" in code.member:
            return None
        words = set(code.column.split("_"))
        return max(found, key=lambda leaf: (len(words & set(leaf.column.split("_"))), leaf.is_named("CAUSE")))

    @cached_property
    def table(self) -> Table:
        imsi = [column(self._imsi, pa.string(), "The subscriber", identity="imsi")] if self._imsi else []
        names = [column(name, CODED, f"The name of {code.column}") for name, code, _ in self.coded]
        own = [each for each in self.layout.columns if each.name != self._imsi]
        return Table(self._table_name, [NODE, *imsi, *own, *names], self._doc)

    def time_of_day(self, reading: Reading) -> Ints | None:
        parts = [reading.columns[leaf.column] if leaf else None for leaf in self.clock]
        return None if any(part is None for part in parts[:3]) else day_time(*parts)

    def derived(self, reading: Reading) -> dict[str, pa.Array]:
        columns, derived = reading.columns, {}
        if self._imsi:
            found = (
                _first_item(columns[leaf.within], leaf) if leaf.within else columns[leaf.column] for leaf in self._imsis
            )
            derived[self._imsi] = pc.coalesce(*found)
        for name, code, protocol in self.coded:
            codes = columns[code.column]
            if protocol:
                derived[name] = cause_names(self.causes, columns[protocol.column], codes)
            else:
                names = kinds.Names(self.causes.get("SUB", {})).read(arrays.numbers_of(codes))
                derived[name] = arrays.with_nulls(names, arrays.is_valid(codes))
        return derived


def _first_item(lists: pa.Array, leaf: Leaf) -> pa.Array:
    items, sizes = lists.flatten(), arrays.numbers_of(pc.list_value_length(lists))
    if pa.types.is_struct(items.type) and items.type.get_field_index(leaf.column) >= 0:
        items = pc.struct_field(items, leaf.column)
    if not pa.types.is_string(items.type):
        return pa.nulls(len(lists), pa.string())
    given, ends = np.append(np.flatnonzero(arrays.is_valid(items)), len(items)), np.cumsum(sizes)
    first = given[given.searchsorted(ends - sizes)]
    return items.take(arrays.with_nulls(arrays.primitive(first), first < ends))
