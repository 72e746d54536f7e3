"""Plausible events for any definition. What a member should hold is guessed from its type and its name."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ropewalk.api import DAY, Bytes, Field, Group, Ints, Layout, Pad, Population, Repeat, arrays
from ropewalk_ebm.definitions import Definition
from ropewalk_ebm.events import Event
from ropewalk_ebm.layout import Leaf
from ropewalk_ebm.records import EVENT

_WORDS = np.array(["default", "gold", "video", "total", "roaming", "night-pack"], object)


class _Maker:
    """The values of some events of one type."""

    def __init__(self, event: Event, random: np.random.Generator) -> None:
        self._leaves = {id(leaf.field): leaf for leaf in event.members.leaves}
        self._random = random

    def values(self, fields: Sequence[Field], who: Population) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for field in fields:
            if isinstance(field, Group):
                own = self.values(field.members, who)
            elif isinstance(field, Repeat):
                own = {field.name: self._lists(field, who)}
            elif id(field) in self._leaves:
                own = {field.name: self._leaf(self._leaves[id(field)], who)}
            else:
                continue
            if (field.optional or field.valid) and not any(
                each.metadata.get(b"identity") == b"imsi" for each in field.columns() if each.metadata
            ):
                absent = self._random.random(len(who.msin)) < 0.2
                own = {name: np.where(absent, None, each) for name, each in own.items()}
            values |= own
        return values

    def _lists(self, field: Repeat, who: Population) -> Any:
        counts = self._random.integers(0, 4, len(who.msin))
        parts = {
            name: each.tolist()
            for name, each in self.values([field.item], Population(np.repeat(who.msin, counts))).items()
        }
        items = [
            dict(zip(parts, row, strict=True)) if field.objects else row[0] for row in zip(*parts.values(), strict=True)
        ]
        return np.fromiter((items[start:end] for start, end in pairwise([0, *counts.cumsum()])), object, len(counts))

    def _leaf(self, leaf: Leaf, who: Population) -> Any:
        random, count, parameter = self._random, len(who.msin), leaf.parameter
        if parameter.is_number:
            codes = [code for code in parameter.symbols if 0 <= code < 1 << (parameter.bits or 0)]
            if parameter.type == "ENUM" and codes:
                usual = random.random(count) < (0.93 if leaf.is_named("RESULT") else 0.5)
                return np.where(usual, min(codes), random.choice(codes, count))
            highest = min(
                parameter.high or 1 << 62, (1 << max((parameter.bits or 0) - parameter.signed, 0)) - 1, 1 << 62
            )
            scale = 14 if leaf.is_named("VOLUME|BYTES|OCTETS|RATE") else 3
            return random.lognormal(scale, 1.2, count).astype(np.int64) % (highest + 1)
        if parameter.type == "IPADDRESS" and parameter.bits == 32:
            return who.ipv4
        room = parameter.most_bytes
        if parameter.type.startswith("IPADDRESS"):
            return np.array(
                [(bytes.fromhex("20010db8").ljust(12, b"\0") + int(each).to_bytes(4))[:room] for each in who.msin],
                object,
            )
        room = (
            (parameter.bits or 8 * room) // 4
            if parameter.type.endswith("BCD")
            else room - (parameter.type == "DNSNAME")
        )
        texts = [text[: max(room, 0)] for text in self._texts(leaf, who)]
        known = parameter.type in ("TBCD", "IBCD", "DNSNAME", "STRING", "BYTEARRAY")
        return np.array(texts if known else [text.encode() for text in texts], object)

    def _texts(self, leaf: Leaf, who: Population) -> Any:
        identity, count = leaf.field.notes["identity"], len(who.msin)
        if identity in ("imsi", "msisdn"):
            return getattr(who, identity)
        if identity == "imei":
            return [f"{tac:08}{serial:06}01" for tac, serial in zip(who.imei_tac, who.imei_sn, strict=True)]
        if leaf.parameter.type.endswith("BCD"):
            return ["01" if leaf.is_named("MNC") else "001"] * count
        if leaf.parameter.type == "DNSNAME" or leaf.is_named("APN"):
            return who.apn
        if leaf.is_named("SESSION"):
            return [f"pgw-1.example;{each};{each * 7919 % 9973}" for each in who.msin.tolist()]
        return _WORDS[self._random.integers(0, len(_WORDS), count)]


def _causes(event: Event, values: dict[str, Any], random: np.random.Generator) -> dict[str, Any]:
    """Codes that their protocol has a name for: its first for a success, and another for a failure."""
    result, chosen = event.members.first("RESULT$"), {}
    for cause in event.causes:
        code, protocol = cause.code, cause.protocol
        if protocol and result and not code.lists:
            codes = values[code.column].copy()
            for number, symbol in protocol.parameter.symbols.items():
                if known := sorted(each for each in cause.names[symbol] if 0 <= each < 1 << (code.parameter.bits or 0)):
                    drawn = np.where(
                        values[result.column] == 0, known[0], random.choice(known[1:] or known, len(codes))
                    )
                    codes = np.where(values[protocol.column] == number, drawn, codes)
            chosen[code.column] = codes
    return chosen


def events(definition: Definition, times: Ints, subscribers: int, random: np.random.Generator) -> tuple[Bytes, Ints]:
    """An event of some type at each time, in milliseconds: their bytes back to back, and the size of each."""
    ids = random.choice(list(definition.events), len(times))
    parts, sizes, starts, at = [], np.zeros(len(times), np.int64), np.zeros(len(times), np.int64), 0
    for id, event in definition.events.items():
        if not len(rows := np.flatnonzero(ids == id)):
            continue
        values = _Maker(event, random).values(event.layout.fields, Population.drawn(random, len(rows), subscribers))
        values[event.members.leaves[0].column] = ids[rows]
        values |= _causes(event, values, random)
        time = times[rows] % DAY
        for leaf, part in zip(
            event.clock, (time // 3600_000, time // 60_000 % 60, time // 1000 % 60, time % 1000), strict=True
        ):
            values |= {leaf.column: part} if leaf else {}
        data, own = Layout(*event.layout.fields, Pad(align=32)).write(len(rows), values)
        first = own.cumsum() - own
        data[first], data[first + 1], data[first + 2] = own >> 8, own & 0xFF, EVENT
        sizes[rows], starts[rows], at = own, at + first, at + len(data)
        parts.append(data)
    return arrays.parts_of(arrays.slices(np.concatenate(parts), starts, sizes))[0], sizes
