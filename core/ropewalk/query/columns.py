"""Which stored columns name a subscriber.

A store may have recorded a column's `identity` note. Where it has not, the column's name decides. Only the name can
tell a subscriber's own identity from that of a node, a server or the other party of a call.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ropewalk.formats.steps import Row
from ropewalk.model.names import identity_by_name
from ropewalk.query.spellings import LABELS
from ropewalk.sinks.base import StoredColumn

_LOOSE_NAMES = {
    "imsi": r"(^|_)(supi|imsi_digits)$",
    "imei": r"(^|_)(pei|imei_?(sv)?_digits)$",
    "msisdn": r"(^|_)(gpsi|msisdn_(digits|number|list)|calling_station_id)$",
    "mac": r"(^|_)mac_?addr(ess)?(_list|es)?$",
    "address": r"(^|_)(paa|addr(ess)?(_?v?[46])?|ip_?(v[46])?_?(addr(ess)?_?)?(prefix|list))$",
}
_RUN_TOGETHER = re.compile(r"(?<![a-z])(cmts|cm|cpe|ue|ms|[sp]gw|[sg]gsn|mme|enb|server)(?=ip|mac|cpe)")
"""Older DOCSIS fields, such as CMTSipAddress, have no boundary between their first two words."""
_ONE_END = re.compile(r"(^|_)(calling_(?!station)|(ani|src|source|orig(in(ating)?)?)(_|$))")
"""One end of a call or a packet, which is the other party's if the subscriber is at the receiving end."""
_OWN = re.compile(r"ue|cm|cpe|modem|ms|pdp|paa|framed|allocated|subscriber|served|client|mobile|calling|enduser")
_FOREIGN = re.compile(
    r"cmts|server|node|[a-z]?gw[cu]?|gateway|[sg]?gsn|mme|[eg]nb|[eg]?nodeb|rnc|bsc|msc|vlr|hlr|hss|[as]mf|upf|pc[re]?f|ocs"
    r"|p?cscf|epdg|twan|dns|dhcp|nas|aaa|radius|diameter|af|proxy|relay|router|exporter|collector|recorder|agent"
    r"|f?teid|gtp[cu]?|tunnel|transport|plane|s\d+[uc]?|sctp|multicast|group|filter|tft"
    r"|peer|remote|dest|destination|dst|called|alt|other"
)


@dataclass(frozen=True)
class IdentityColumn:
    name: str
    kind: str
    is_own: bool = True
    """It holds an identity of the row's subscriber."""
    is_number: bool = False
    member: str | None = None
    """For a list, the part of each item that holds the identity. It is empty if the item itself does."""
    tac: str | None = None
    """For an IMEI that is stored as two numbers, the column of the first."""

    @property
    def needs(self) -> list[str]:
        return [self.name, self.tac] if self.tac else [self.name]

    @property
    def title(self) -> str:
        return f"{self.name}_{self.member}" if self.member else self.name

    def values(self, row: Row) -> list[str]:
        found: Any = row.get(self.name)
        if self.member is not None:
            items = found if isinstance(found, list) else [found]
            found = [item.get(self.member) if isinstance(item, dict) else item for item in items]
            return [each for each in found if isinstance(each, str)]
        if found is None or found == "":
            return []
        if isinstance(found, int) and self.tac:
            return [f"{row[self.tac]:08}{found:06}"] if isinstance(row[self.tac], int) else []
        if isinstance(found, int) and self.kind in ("imsi", "imei"):
            return [str(found).zfill(15 if self.kind == "imsi" else 14)]
        return [str(found)]


def _words(name: str) -> str:
    return _RUN_TOGETHER.sub(r"\1_", name)


def _is_own(name: str) -> bool:
    """The last word that names a party counts, so `sgw_info_ue_address` is the subscriber's."""
    for word in reversed(name.split("_")):
        if _FOREIGN.fullmatch(word) or _OWN.fullmatch(word):
            return bool(_OWN.fullmatch(word))
    # Of two addresses that are only called a and b, nobody knows whose they are.
    return not re.search(r"_[ab]$", name)


def _kind(name: str, noted: str) -> str:
    for kind in noted, identity_by_name(name):
        if kind in LABELS:
            return kind
    if re.search(r"(^|_)ipv[46]_[ab]$", name):
        return "address"
    return next((kind for kind, pattern in _LOOSE_NAMES.items() if re.search(pattern, name)), "")


def _identity_columns(columns: Sequence[StoredColumn]) -> Iterator[IdentityColumn]:
    numbers = {each.field: each.name for each in columns if each.family == "integer"}
    for each in columns:
        name = f"{each.field}_{each.member}" if each.member else each.field
        words = _words(name)
        is_number = each.family in ("integer", "uint64")
        own = IdentityColumn(each.name, _kind(words, each.identity), _is_own(words), is_number, each.member)
        if re.search(r"(^|_)imei(_alt)?_sn$", name) and each.member is None:
            # As text, it is the hash of the whole IMEI.
            tac = numbers.get(name.removesuffix("_sn") + "_tac") if is_number else None
            if tac or not is_number:
                yield replace(own, kind="imei", tac=tac)
        elif own.kind and (each.family == "text" or (is_number and own.kind in ("imsi", "imei", "msisdn"))):
            yield own


def _without_doubtful_ends(columns: list[IdentityColumn]) -> list[IdentityColumn]:
    """Beside `msisdn`, `calling_number` is not taken for the subscriber's; nor is `source_ip` beside `ue_ip`."""
    sure = {each.kind for each in columns if each.is_own and not _ONE_END.search(each.title)}
    return [
        replace(each, is_own=False) if each.kind in sure and _ONE_END.search(each.title) else each for each in columns
    ]


class IdentityTable:
    def __init__(self, name: str, columns: Sequence[StoredColumn]) -> None:
        self.name = name
        self.columns = _without_doubtful_ends(list(_identity_columns(columns)))
        fields = {each.name: each.field for each in columns}
        single = [each for each in self.columns if each.is_own and each.member is None]
        imsis = [each for each in single if each.kind == "imsi"]
        # A device behind a modem has a MAC address too, but the modem is the subscriber.
        macs = [each for each in single if each.kind == "mac" and "cpe" not in _words(each.name).split("_")]
        main = next((each for each in imsis if fields[each.name] == "imsi"), next(iter(imsis + macs), None))
        self.owners = [each for each in single if main and fields[each.name] == fields[main.name]]
        """The column that says whose row it is: an IMSI, or else a modem's MAC. It has a twin if its type changed."""

    def of_kind(self, kind: str) -> list[IdentityColumn]:
        """The subscriber's own columns of this kind. Any further IMSI in a row is an old one, or a copy."""
        if kind == "imsi":
            return [each for each in self.owners if each.kind == kind]
        return [each for each in self.columns if each.kind == kind and each.is_own]
