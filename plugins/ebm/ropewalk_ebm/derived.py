"""Columns that are worked out from an event's members."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ropewalk.api import arrays
from ropewalk_ebm.layout import Leaf


@dataclass(frozen=True)
class Derived:
    """If its first input is in a repeated group, the column is a list with a value for each item of that group.

    The values are not added to the items, because that would change the type of the group's own column.
    """

    value: pa.Field
    """The column's name and notes, and the type of one value."""
    inputs: Sequence[Leaf]
    """The others stand beside the first, or outside the group that it is in."""
    make: Callable[..., pa.Array]
    """Gets the values of each input."""

    @property
    def field(self) -> pa.Field:
        type = self.value.type
        for _ in self.inputs[0].lists:
            type = pa.list_(type.value_type if pa.types.is_dictionary(type) else type)
        return self.value.with_type(type)

    def read(self, columns: Mapping[str, pa.Array]) -> pa.Array:
        return self._read([columns[leaf.place[0]] for leaf in self.inputs], 0)

    def _read(self, values: Sequence[pa.Array], depth: int) -> pa.Array:
        """`values` has a column for each input, taken from inside so many lists."""
        if depth == len(self.inputs[0].lists):
            return self.make(*values)
        lists, inside = values[0], []
        for leaf, own in zip(self.inputs, values, strict=True):
            if depth >= len(leaf.lists):
                inside.append(own.take(np.repeat(np.arange(len(lists)), arrays.numbers_of(lists.value_lengths()))))
            elif depth + 1 == len(leaf.place):
                inside.append(own.flatten())
            else:
                inside.append(pc.struct_field(own.flatten(), leaf.place[depth + 1]))
        items = self._read(inside, depth + 1)
        return arrays.lists_like(lists, items.dictionary_decode() if isinstance(items, pa.DictionaryArray) else items)
