"""Cuts a file into records, each with what the header, the recording and the protocols before it have said."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ropewalk.api import Corrupt, Ints, Origin, Piece, Span, StoredFormat, offsets_at, to_text
from ropewalk_l3 import rop
from ropewalk_ue_trace import layout
from ropewalk_ue_trace.options import UeTraceOptions

_NAME = re.compile(r"(RNC|SGSN|GGSN|MSC|MGW|HSS|CSCF|BSC|MME)?(.*?)(\d{8}\.\d{4})-\d{4}_TRACE_(\d{1,18})\.bin")
_FORMAT = StoredFormat()
"""Of what is remembered of a trace."""
_REACH = {"subject": 1, "protocols": 2}
"""For how many periods what a file says holds. In a missing file, the trace may have changed its subject."""
_EARLY = 60
"""A header's time may lie so many seconds before its period, or anywhere in it."""
PERIOD_MINUTES = (5, 10, 15, 30, 60)
"""The specification gives a period no length. A name that spans none of these is taken for part of 15 minutes."""

# In hours. An abbreviation that already says summer time gets no further hour.
_ZONES = {
    "GMT": 0,
    "UTC": 0,
    "WET": 0,
    "CET": 1,
    "MET": 1,
    "EET": 2,
    "MSK": 3,
    "EST": -5,
    "CST": -6,
    "MST": -7,
    "PST": -8,
    "JST": 9,
}
_SUMMER_ZONES = {"BST": 1, "WEST": 1, "CEST": 2, "MEST": 2, "EEST": 3, "EDT": -4, "CDT": -5, "MDT": -6, "PDT": -7}


def header_fields(record: bytes) -> dict[str, Any]:
    """Zone and daylight flag have no stated widths, and share what the other fields leave."""
    zone, *daylight = [to_text(word) for word in re.split(rb"[\0 ]+", record[15:-400]) if word] or [""]
    return {
        "format_version": rop.text(record[3:8]),
        "time_zone": zone or None,
        "daylight_saving": " ".join(daylight) or None,
        "user_label": rop.text(record[-400:-200]),
        "logical_name": rop.text(record[-200:]),
    }


def period_of(path: str) -> str:
    found = _NAME.match(path.rpartition("/")[2])
    return found[3] if found else ""


def period_length(path: str) -> int:
    """In seconds. Only the name's minutes count, since its hours jump when summer time begins or ends."""
    found = re.search(r"(\d\d)-\d\d(\d\d)_TRACE_", path)
    minutes = (int(found[2]) - int(found[1])) % 60 or 60 if found else 0
    return 60 * minutes if minutes in PERIOD_MINUTES else rop.PERIOD


class TraceFramer(rop.RopFramer):
    def __init__(self, origin: Origin, options: UeTraceOptions) -> None:
        super().__init__(origin, "ue-trace")
        self._options = options
        self._name = _NAME.match(origin.name.rpartition("/")[2])
        self._context: dict[str, Any] = {}
        self._own: dict[str, str | None] = {}
        """What this file's recording records say."""
        self._messages = 0

    def pieces(self, sizes: Ints) -> Iterator[Piece]:
        types = self.types(sizes)
        self._messages += int((types == layout.MESSAGE).sum())
        cuts = np.flatnonzero(types <= rop.PROTOCOL).tolist()
        for first, end in zip([0, *cuts], [*cuts, len(sizes)], strict=True):
            if first < end:
                self._take_in(int(types[first]), self.buffer[: sizes[first]])
                yield self.take_records(sizes[first:end], self._context)
        for type, size in zip(
            types[types > layout.MESSAGE].tolist(), sizes[types > layout.MESSAGE].tolist(), strict=True
        ):
            if type <= layout.FOOTER:
                self.ending = "footer" if is_footer(type, size) else "error"
            if self.ending == "error":
                # The trace is over, and the next one with this number may follow somebody else.
                self._remember(self._context | {"subject": {}})

    def _remember(self, context: dict[str, Any]) -> None:
        if self._name:
            self.origin.memory.put(self._key(), _FORMAT.stamped(context), keep=7 * 86400)

    def _key(self) -> str:
        return f"ue-trace {self._context['node']} {self._context['trace_id']}"

    def _tell_origin(self) -> None:
        context = self._context
        self.origin.node = context["node"]
        if self._name:
            self.origin.span = Span(context["start"], context["length"], f"trace {context['trace_id']}")

    def _take_in(self, type: int, record: bytes) -> None:
        if type == rop.HEADER:
            self._context, self._own = self._from_header(record), {}
            self._tell_origin()
            # A later file of a trace may leave out what an earlier one has said.
            remembered = self.origin.memory.get(self._key()) if self._name else None
            earlier = _FORMAT.upgraded(remembered, "the checkpoint of a trace")
            if earlier and earlier["start"] < self._context["start"]:
                length = max(self._context["length"], earlier.get("length", 0))
                passed = (self._context["start"] + _EARLY) // length - (earlier["start"] + _EARLY) // length
                self._context |= {name: earlier[name] for name, reach in _REACH.items() if passed <= reach}
        elif type == rop.RECORDING and len(record) > 3:
            if kind := layout.FILTER_TYPES.get(record[3]):
                # With two of a kind, nothing says whose a message is.
                value = rop.text(record[4:])
                self._own[kind] = value if self._own.get(kind, value) == value else None
            self._context = self._context | {"subject": dict(self._own)}
        elif type == rop.PROTOCOL and len(record) > 4:
            self._context = self._context | {
                "protocols": self._context["protocols"] | {record[3]: rop.text(record[4:54]).upper()}
            }
        if type <= rop.PROTOCOL:
            self._remember(self._context)

    def _from_header(self, record: bytes) -> dict[str, Any]:
        start = rop.date_at(record, 8)
        if start is None or len(record) < 415:
            raise Corrupt(f"the header at offset {self.offset} is too short, or its date does not exist")
        fields = header_fields(record)
        offset = self._offset(fields, start) if self._options.times == "local" else 0
        zone = self._options.utc_offset if self._options.times == "local" else None
        near = (each for at in (start - rop.PERIOD, start + 2 * rop.PERIOD) for each in offsets_at(zone or offset, at))
        others = [each for each in near if each != offset]
        return ({"other_offset": others[0]} if others else {}) | {
            "start": start - offset,
            "length": period_length(self.origin.name),
            "utc_offset": offset,
            "node": fields["user_label"] or fields["logical_name"] or (self._name and self._name[2]) or None,
            "trace_id": int(self._name[4]) if self._name else None,
            "subject": {},
            "protocols": {},
        }

    def _offset(self, fields: dict[str, Any], start: int) -> int:
        zone, flag = (fields["time_zone"] or "").upper(), (fields["daylight_saving"] or "").lower()
        daylight = flag in ("active", "on", "yes", "true", "1")
        if self._options.utc_offset is not None:
            # In the hour that comes twice, the header tells which one this is.
            offsets = offsets_at(self._options.utc_offset, start)
            return max(offsets) if daylight or zone in _SUMMER_ZONES else min(offsets)
        if zone in _ZONES:
            return 3600 * (_ZONES[zone] + daylight)
        if zone in _SUMMER_ZONES:
            return 3600 * _SUMMER_ZONES[zone]
        raise Corrupt(f"its times are local, and its zone {zone!r} is not known; set utc_offset")

    def closing(self) -> Iterator[Piece]:
        yield from super().closing()
        if context := self._context:
            yield Piece.note(
                layout.FILES,
                time=1000 * context["start"],
                node=context["node"],
                trace_id=context["trace_id"],
                name=self.origin.name,
                sender_type=self._name[1] if self._name else None,
                ending="cut" if self.broken else self.ending or "cut",
                messages=self._messages,
                **context["subject"],
            )


def is_footer(type: int, size: int) -> bool:
    return type == layout.FOOTER or (type == layout.OVERVIEW_FOOTER and size == layout.FOOTER_SIZE)
