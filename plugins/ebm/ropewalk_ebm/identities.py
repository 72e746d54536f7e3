"""The columns that give an event's subscriber and handset as text, whichever members hold them."""

import re
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ropewalk.api import arrays, column
from ropewalk_ebm.derived import Derived
from ropewalk_ebm.layout import Leaf, Members

_SOMEBODY_ELSE = r"(^|_)(peer|other|remote|called)_"


class Subscriber:
    """An event's `imsi` column: the first of its members that has the subscriber's IMSI."""

    def __init__(self, members: Members) -> None:
        texts = [leaf for leaf in members.leaves if leaf.parameter.type in ("TBCD", "IBCD", "STRING", "BYTEARRAY")]
        imsis = [leaf for leaf in texts if leaf.field.notes["identity"] == "imsi"]
        # The present IMSI comes before an old one, and a single member before one in a list.
        imsis.sort(key=lambda leaf: (bool(leaf.lists), leaf.member != "IMSI", leaf.is_named("(^|_)OLD_")))
        self._own = [leaf for leaf in imsis if not re.search(_SOMEBODY_ELSE, "_".join(leaf.place))]
        self.column = "imsi" if imsis else None
        taken = any(own.name == "imsi" for own in members.layout.columns)
        if imsis and taken and imsis[0].column != "imsi":
            self.column = members.namer("imsi")

    def read(self, columns: dict[str, pa.Array], count: int) -> pa.Array:
        found = [
            _first_item(columns[leaf.lists[0]], leaf) if leaf.lists else columns[leaf.column] for leaf in self._own
        ]
        return pc.coalesce(*found) if found else pa.nulls(count, pa.string())


def _first_item(lists: pa.Array, leaf: Leaf) -> pa.Array:
    items, sizes = lists.flatten(), arrays.numbers_of(pc.list_value_length(lists))
    if pa.types.is_struct(items.type) and items.type.get_field_index(leaf.column) >= 0:
        items = pc.struct_field(items, leaf.column)
    if not pa.types.is_string(items.type):
        return pa.nulls(len(lists), pa.string())
    given, ends = np.append(np.flatnonzero(arrays.is_valid(items)), len(items)), np.cumsum(sizes)
    first = given[given.searchsorted(ends - sizes)]
    return items.take(arrays.with_nulls(arrays.primitive(first), first < ends))


def imei_columns(members: Members) -> list[Derived]:
    """A text column for each IMEI that the definition has as a number, whole or in its two parts."""
    numbers = [leaf for leaf in members.leaves if leaf.parameter.type == "UINT" and leaf.parameter.is_number]
    by_place = {leaf.place: leaf for leaf in numbers}
    found: list[Derived] = []
    for leaf in numbers:
        stem = re.fullmatch(r"(.*imei(?:_?sv)?)_(?:tac|snr?)", leaf.column)
        if stem and leaf.column.endswith("_tac"):
            serial = by_place.get((*leaf.lists, f"{stem[1]}_sn")) or by_place.get((*leaf.lists, f"{stem[1]}_snr"))
            parts = [(leaf, 8), (serial, 6)] if serial else []
        elif not stem and leaf.field.notes["identity"] == "imei":
            # 47 bits hold 14 digits, which is an IMEI without its check digit.
            parts = [(leaf, 16 if leaf.is_named("IMEI_?SV") else 15 if (leaf.parameter.bits or 0) > 47 else 14)]
        else:
            parts = []
        if parts:
            place = "_".join([*leaf.lists, stem[1]] if stem else leaf.place)
            taken = found or leaf.lists or any(own.name == "imei" for own in members.layout.columns)
            name = members.namer(f"{place}_text" if taken else "imei")
            field = column(name, pa.string(), "The handset's IMEI, with its leading zeros", identity="imei")
            found.append(Derived(field, [part for part, _ in parts], partial(_digits, [width for _, width in parts])))
    return found


def _digits(widths: list[int], *numbers: pa.Array) -> pa.Array:
    parts = (pc.utf8_lpad(each.cast(pa.string()), width, "0") for each, width in zip(numbers, widths, strict=True))
    return pc.binary_join_element_wise(*parts, "")
