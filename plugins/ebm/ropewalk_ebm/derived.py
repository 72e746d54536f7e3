"""Columns that are worked out from an event's members. One that belongs to a repeated group is added to its items."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ropewalk.api import arrays
from ropewalk_ebm.layout import Leaf

_Place = tuple[str, ...]
"""The columns of the lists that lead to a member, and then the member's own."""


@dataclass(frozen=True)
class Derived:
    field: pa.Field
    inputs: Sequence[Leaf]
    """The column stands in the same list as the first of them. The others may also stand outside that list."""
    make: Callable[..., pa.Array]
    """Gets the values of each input."""


def derive(
    wanted: Sequence[Derived], fields: Sequence[pa.Field], columns: Mapping[str, pa.Array]
) -> list[tuple[pa.Field, pa.Array]]:
    """The new columns, and the lists whose items have gained members."""
    return _derive(wanted, (), fields, {(name,): values for name, values in columns.items()})


def _derive(
    wanted: Sequence[Derived], lists: _Place, fields: Sequence[pa.Field], known: Mapping[_Place, pa.Array]
) -> list[tuple[pa.Field, pa.Array]]:
    made = [
        (each.field, each.make(*(known[leaf.place] for leaf in each.inputs)))
        for each in wanted
        if each.inputs[0].lists == lists
    ]
    deeper = [each for each in wanted if each.inputs[0].lists != lists]
    for field in fields if deeper else ():
        place = (*lists, field.name)
        if inside := [each for each in deeper if each.inputs[0].lists[: len(place)] == place]:
            extended = _extended(inside, place, known)
            made.append((field.with_type(extended.type), extended))
    return made


def _extended(wanted: Sequence[Derived], place: _Place, known: Mapping[_Place, pa.Array]) -> pa.Array:
    lists = known[place]
    items = lists.flatten()
    members = {field.name: (field, values) for field, values in zip(items.type, items.flatten(), strict=True)}
    owners = np.repeat(np.arange(len(lists)), arrays.numbers_of(pc.list_value_length(lists)))
    outside = {leaf.place for each in wanted for leaf in each.inputs} & known.keys()
    for_items = {each: known[each].take(owners) for each in outside}
    for_items |= {(*place, name): values for name, (_, values) in members.items()}
    for field, values in _derive(wanted, place, list(items.type), for_items):
        # Items hold plain text where a column would hold a dictionary.
        plain = values.dictionary_decode() if isinstance(values, pa.DictionaryArray) else values
        members[field.name] = field.with_type(plain.type), plain
    fields, parts = zip(*members.values(), strict=True)
    return arrays.lists_like(lists, pa.StructArray.from_arrays(parts, fields=fields))
