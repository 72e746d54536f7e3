"""From an event's or a record's `elements` to a layout."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from xml.etree.ElementTree import Element

from ropewalk.api import COMMON_COLUMNS, Field, Group, Layout, Namer, Pad, Repeat, identity_by_name
from ropewalk_ebm.parameters import ALIGNMENTS, Flags, Invalid, Parameter, plain, text_of

MAX_DEPTH = 16
MAX_MEMBERS = 1900
"""In one event, with its structures written out."""


@dataclass(frozen=True)
class Leaf:
    """A parameter at its place in an event."""

    field: Field
    member: str
    parameter: Parameter
    index: int
    """Its number among the event's parameters, in wire order."""
    lists: tuple[str, ...]
    """The columns of the lists that it is in, from the outermost."""
    is_item: bool
    """It is itself the item of a list, and not a member of a repeated structure."""

    @property
    def place(self) -> tuple[str, ...]:
        """The names that lead to its values: those of its lists, and its own unless it is their item."""
        return self.lists if self.is_item else (*self.lists, self.column)

    @property
    def column(self) -> str:
        return self.field.name

    def is_named(self, pattern: str) -> bool:
        return any(re.search(pattern, name) for name in (self.member, self.parameter.name))


class Types:
    """A definition's parameter and structure types. One that no event uses is never looked at."""

    def __init__(self, root: Element) -> None:
        def by_name(path: str) -> Mapping[str, Element]:
            return {plain(text_of(each, "name")): each for each in root.iterfind(path)}

        self.structures = by_name("structuretypes/structuretype")
        self._elements = by_name("parametertypes/parametertype")
        self._parameters: dict[str, Parameter] = {}

    def __contains__(self, parameter: str) -> bool:
        return parameter in self._elements

    def parameter(self, name: str) -> Parameter:
        if name not in self._parameters:
            try:
                self._parameters[name] = Parameter(self._elements[name])
            except Invalid as error:
                raise Invalid(f"<parametertype> {name}: {error}") from None
        return self._parameters[name]


@dataclass(frozen=True)
class _Scope:
    """What surrounds a member."""

    namer: Namer
    lists: tuple[str, ...] = ()
    structures: tuple[str, ...] = ()
    identity: str = ""
    """The kind of identity that the names of those structures suggest."""


class Members:
    """The layout of one event or record, and its parameters in wire order."""

    def __init__(self, types: Types, element: Element, skip: int = 0) -> None:
        self._types = types
        self._count = 0
        self.leaves: list[Leaf] = []
        self.namer = Namer([*COMMON_COLUMNS, "node", "unread"])
        self.layout = Layout(Pad(bits=skip), *self._fields(element, "", _Scope(self.namer)))

    def first(self, pattern: str, *, enums: bool = True) -> Leaf | None:
        numbers = (leaf for leaf in self.leaves if not leaf.lists and leaf.parameter.is_number)
        named = (leaf for leaf in numbers if leaf.is_named(pattern))
        return next((leaf for leaf in named if enums or leaf.parameter.type != "ENUM"), None)

    def _fields(self, holder: Element, prefix: str, scope: _Scope) -> list[Field]:
        fields: list[Field] = []
        for member in holder.iterfind("elements/*"):
            self._count += 1
            if self._count > MAX_MEMBERS:
                raise Invalid(f"with its structures written out, it has more than {MAX_MEMBERS} members")
            if member.tag in ALIGNMENTS:
                fields.append(Pad(align=ALIGNMENTS[member.tag]))
            elif member.tag in ("param", "struct"):
                fields.append(self._member(member, prefix, scope))
        return fields

    def _member(self, member: Element, prefix: str, scope: _Scope) -> Field:
        type = plain(member.get("type") or member.text)
        name, flags = plain(member.text) or type, Flags.of(member)
        if type not in (self._types if member.tag == "param" else self._types.structures):
            place = f" in <structuretype> {scope.structures[-1]}" if scope.structures else ""
            missing = "parametertype" if member.tag == "param" else "structuretype"
            raise Invalid(f'<{member.tag} type="{type}">{place} refers to no <{missing}>')
        if not text_of(member, "seqmaxlen"):
            return self._item(member.tag, type, name, flags, prefix + name, scope)
        column = scope.namer(prefix + name)
        inside = replace(scope, namer=Namer(()), lists=(*scope.lists, column))
        item = self._item(member.tag, type, name, Flags(), "", inside)
        objects = member.tag == "struct"
        return Repeat(
            column,
            item,
            count_bits=8,
            objects=objects,
            optional=flags.optional,
            valid=flags.valid,
            align=flags.align,
            doc=item.doc,
        )

    def _item(self, tag: str, type: str, member: str, flags: Flags, name: str, scope: _Scope) -> Field:
        if tag == "param":
            parameter = self._types.parameter(type)
            field = parameter.field(scope.namer(name or "item"), member, flags | parameter.flags, scope.identity)
            self.leaves.append(Leaf(field, member, parameter, len(self.leaves), scope.lists, not name))
            return field
        path = scope.structures
        if type in path:
            raise Invalid(f"<structuretype> {type} contains itself, by way of {' > '.join([*path, type])}")
        if len(path) >= MAX_DEPTH:
            raise Invalid(f"<structuretype> {type} lies more than {MAX_DEPTH} deep")
        structure = self._types.structures[type]
        kind = identity_by_name(member) or identity_by_name(type)
        # A part of an IMSI or of an address is not one itself, but it must be hidden like one.
        identity = (kind if kind in ("", "position", "uri") else "other") or scope.identity
        inside = replace(scope, structures=(*path, type), identity=identity)
        members = self._fields(structure, name and f"{name}_", inside)
        doc = text_of(structure, "description") or text_of(structure, "comment")
        return Group("", members, optional=flags.optional, valid=flags.valid, align=flags.align, doc=doc)
