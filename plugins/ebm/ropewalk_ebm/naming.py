"""Finds the cause codes among an event's members, and the list of names that goes with each."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ropewalk.api import CODED, Namer, arrays, column, kinds
from ropewalk_ebm.causes import BEARER, SUB, Causes, protocol_key
from ropewalk_ebm.derived import Derived
from ropewalk_ebm.layout import Leaf, Members

_CODE = r"(^|_)CAUSE_?CODE_?\d*$"
_ANY_CAUSE = r"(^|_|SUB)CAUSE(_?CODE)?_?\d*$"
_COMMON_WORDS = {"cause", "code", "causecode", "prot", "protocol", "type", "ext", "extended"}
_NAS_OF_5G = "NGMMNAS"


def words(name: str) -> set[str]:
    return set(re.findall(r"[a-z0-9]*[a-z]|\d+", name)) - _COMMON_WORDS


def qualifiers(name: str) -> set[str]:
    """The words of a column's name that say whose cause or protocol it is, such as `originating`.

    The prefixes for 4G and 5G say nothing of that, and nor does the number of a member that a later release added.
    """
    return {word for word in words(name) if not word.isdigit()} - {"l", "n"}


@dataclass(frozen=True)
class Cause:
    """A member that holds a cause code."""

    code: Leaf
    protocol: Leaf | None
    """The member that says which protocol the code belongs to."""
    names: Mapping[str | None, Mapping[int, str]]
    """By that member's symbol, or under None if there is no such member."""

    def name_column(self, namer: Namer) -> Derived:
        place = self.code.place
        field = column(namer("_".join([*place, "name"])), CODED, f"The name of {'[].'.join(place)}")
        return Derived(field, [self.code, self.protocol] if self.protocol else [self.code], self._named)

    def _named(self, codes: pa.Array, protocols: pa.Array | None = None) -> pa.Array:
        """A code that has no name keeps its digits."""
        symbols: list[str | None] = [None]
        pairs = arrays.numbers_of(codes)
        if protocols is not None:
            coded = protocols if isinstance(protocols, pa.DictionaryArray) else protocols.dictionary_encode()
            symbols = [*coded.dictionary.to_pylist(), None]
            pairs = pairs * len(symbols) + arrays.numbers_of(coded.indices, missing=len(symbols) - 1)
        names = {}
        for pair in np.unique(pairs).tolist():
            code, index = divmod(pair, len(symbols))
            names[pair] = self.names.get(symbols[index], {}).get(code, str(code))
        return arrays.with_nulls(kinds.Names(names).read(pairs), arrays.is_valid(codes))


def causes_of(event: str, members: Members, causes: Causes) -> list[Cause]:
    if not causes:
        return []
    numbers = [leaf for leaf in members.leaves if leaf.parameter.is_number]
    plain = [leaf for leaf in numbers if leaf.parameter.type == "UINT" and (leaf.parameter.bits or 99) <= 32]
    codes = [leaf for leaf in plain if leaf.is_named(_ANY_CAUSE)]
    enums = [leaf for leaf in numbers if leaf.parameter.type == "ENUM" and leaf.is_named(r"(^|_)PROT(OCOL)?\d*(_|$)")]
    # An event may also name a protocol that has nothing to do with causes, such as that of a packet filter.
    protocols = [leaf for leaf in enums if leaf.is_named("CAUSE") or _is_listed(leaf, causes)] or enums
    found = []
    for code in codes:
        protocol, is_own = _protocol_of(code, codes, protocols)
        key = _list_in_name(code, causes)
        if key == SUB or (key and not is_own):
            found.append(Cause(code, None, {None: causes.get(key, {})}))
        elif protocol and (is_own or code.is_named(_CODE)):
            nas = _NAS_OF_5G if _is_5g(event, code, protocol) else "NAS"
            symbols = protocol.parameter.symbols.values()
            keys: dict[str | None, str] = {symbol: protocol_key(symbol) for symbol in symbols}
            names = {symbol: causes.get(nas if key == "NAS" else key, {}) for symbol, key in keys.items()}
            found.append(Cause(code, protocol, names))
        elif code.is_named(_CODE) and (protocols or "SUB" in code.member):
            # No protocol in the event is this cause's, and digits are better than a wrong name. Release f2b47a1
            # gave a column to any code with SUB in its name, such as SUBSYSTEM_CAUSE_CODE, so that column stays.
            found.append(Cause(code, None, {}))
    return found


def _is_listed(protocol: Leaf, causes: Causes) -> bool:
    return any(protocol_key(symbol) in causes for symbol in protocol.parameter.symbols.values())


def _list_in_name(code: Leaf, causes: Causes) -> str | None:
    """The key of the list that the member's own name points to, as SUB_CAUSE_CODE and GTPV2_CAUSE do."""
    if code.is_named(r"(^|_)SUB_?CAUSE"):
        return SUB
    keys = [BEARER] if code.is_named(r"(^|_)BEARER_CAUSE") else map(protocol_key, (code.member, code.parameter.name))
    return next((key for key in keys if key and key in causes), None)


def _protocol_of(code: Leaf, codes: Sequence[Leaf], protocols: Sequence[Leaf]) -> tuple[Leaf | None, bool]:
    """The member that names a code's protocol, and whether the two have the same qualifiers.

    If none has, it is the nearest before the code that is no other code's. The code's own list is searched first.
    """

    def distance(protocol: Leaf) -> tuple[bool, int]:
        return protocol.index > code.index, abs(protocol.index - code.index)

    for depth in range(len(code.lists), -1, -1):
        here = [each for each in protocols if each.lists == code.lists[:depth]]
        if own := [each for each in here if qualifiers(each.place[-1]) == qualifiers(code.place[-1])]:
            return min(own, key=lambda each: (len(words(each.place[-1]) ^ words(code.place[-1])), distance(each))), True
        taken = [qualifiers(each.place[-1]) for each in codes if each.lists == code.lists[:depth]]
        if free := [each for each in here if qualifiers(each.place[-1]) not in taken]:
            return min(free, key=distance), False
    return None, False


def _is_5g(event: str, *leaves: Leaf) -> bool:
    """An AMF's members start with N_, and an MME's with L_. Where they have no prefix, the event's name decides."""
    if any(leaf.is_named("^N_") for leaf in leaves):
        return True
    return not any(leaf.is_named("^L_") for leaf in leaves) and event.upper().startswith(("AMF_", "N_"))
