"""What remains of a template once a sink's privacy options have dropped or hashed some of its fields."""

from collections.abc import Iterable, Sequence

import pyarrow as pa

from ropewalk.api import Blob, Field, Group, Repeat, kinds, note_of
from ropewalk_ipdr.templates import ARRAY, Descriptor

_STRING = 0x28


def remaining(
    descriptors: Sequence[Descriptor], fields: Sequence[Field], columns: Iterable[pa.Field], *, hashed: bool
) -> tuple[list[Descriptor], list[Field]]:
    """The descriptors and their layout fields for these columns. If `hashed`, each identity is a string."""
    by_name = {each.name: each for each in columns}
    pairs = zip([each for each in descriptors if each.enabled], fields, strict=True)
    kept = [own for descriptor, field in pairs if (own := _remains(descriptor, field, by_name, hashed))]
    return [descriptor for descriptor, _ in kept], [field for _, field in kept]


def _remains(
    descriptor: Descriptor, field: Field, columns: dict[str, pa.Field], hashed: bool
) -> tuple[Descriptor, Field] | None:
    if isinstance(field, Group):
        members, fields = remaining(descriptor.members, field.members, columns.values(), hashed=hashed)
        return (descriptor._replace(members=tuple(members)), Group("", fields)) if members else None
    if (column := columns.get(field.name)) is None:
        return None
    if isinstance(field, Repeat):
        item = column.type.value_field
        parts = {each.name: each for each in item.type} if descriptor.members else {field.item.name: item}
        own = _remains(descriptor, field.item, parts, hashed)
        return own and (own[0], Repeat(field.name, own[1], count_bits=32, objects=bool(descriptor.members)))
    if hashed and note_of(column, "identity"):
        return descriptor._replace(type=_STRING | descriptor.type & ARRAY), Blob(field.name, kinds.Text(), prefix=32)
    return descriptor, field
