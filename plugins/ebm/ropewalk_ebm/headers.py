"""The header of a stream or a log file: which node it is, its version, its time and its time zone."""

import re
import struct
import time
from dataclasses import dataclass, replace
from typing import Any

from ropewalk.api import Records, RopewalkError, offsets_at, to_bytes, to_text, utc_seconds
from ropewalk_ebm.layout import Leaf, Members
from ropewalk_ebm.options import EbmOptions
from ropewalk_ebm.records import FILE_HEADER
from ropewalk_ebm.zones import UTC, Zone

_CAUSES = {0: "stream_enabled", 1: "communication_failure", 2: "reconfiguration", 3: "local_time_changed", 4: "other"}
_START = struct.Struct(">3xBBHBBBBB")
_ZONE = struct.Struct(">12x4B")
_DATE = {
    "year": "YEAR$",
    "month": "MONTH$",
    "day": "(^|_)DAY$",
    "hour": "HOUR$",
    "minute": "MINUTE$",
    "second": "SECOND$",
}
_NUMBERS = _DATE | {"west": "SIGN|DIRECTION", "hours": "HOUR", "minutes": "MIN", "cause": "CAUSE"}


@dataclass(frozen=True)
class Header:
    version: tuple[int, int] | None = None
    time: int | None = None
    """In UTC milliseconds."""
    zone: Zone | None = None
    """Of the node's local time, if it is known."""
    zone_name: str | None = None
    """The text by which the node names its zone."""
    node: str | None = None
    cause: str | None = None
    is_ambiguous: bool = False
    """Its time is local, and in the hour in which the clocks change."""
    foreign: bool = False
    """It is a stream header of a layout that we do not know, so only its version and time were read."""

    @property
    def offset(self) -> int:
        """Of local time at the header, in milliseconds. An unknown zone counts as UTC."""
        return (self.zone or UTC).offset_at(self.time or 0)


@dataclass(frozen=True)
class FileName:
    offset: int | None = None
    """In seconds."""
    node: str | None = None

    @classmethod
    def of(cls, path: str) -> "FileName":
        """A20130816.1131+0200-20130816.1146+0200_1_ebmc.20, perhaps with a node's name before the number."""
        found = re.search(
            r"A\d{8}\.\d{4}([-+])(\d\d)(\d\d)-[-+.\d]+(?:_(.*[^\d_].*?)_\d+_eb)?", path.rpartition("/")[2]
        )
        if not found:
            return cls()
        return cls(int(found[1] + "1") * (3600 * int(found[2]) + 60 * int(found[3])), found[4])


def version_of(header: bytes) -> tuple[int, int] | None:
    return (header[3], header[4]) if len(header) >= _START.size else None


def _node_of(rest: bytes) -> str | None:
    """An EPG puts a length byte before it, and the specification does not."""
    name = rest.rstrip(b"\0")
    return to_text(name[1:] if name and name[0] == len(name) - 1 else name) or None


def _time_of(*date: int) -> int | None:
    """A leap second is the last millisecond of its minute, as it is in an event."""
    seconds = utc_seconds(*date)
    return None if seconds is None else 1000 * seconds + 999 * (date[-1] >= 60)


def _cause_of(code: int) -> str:
    return _CAUSES.get(code, str(code))


class DefinedHeader:
    """The stream header as a definition file declares it. What each member means is taken from its name."""

    def __init__(self, members: Members) -> None:
        self._layout = members.layout
        single = [leaf for leaf in members.leaves if not leaf.lists]
        numbers = [leaf for leaf in single if leaf.parameter.is_number and not leaf.is_named("NODE")]
        texts = [leaf for leaf in single if not leaf.parameter.is_number]
        self._numbers: dict[str, Leaf] = {}
        for role, pattern in _NUMBERS.items():
            # Each member serves once, so the second hour and minute are the offset's.
            if leaf := next((each for each in numbers if re.search(pattern, each.member)), None):
                self._numbers[role] = leaf
                numbers = [each for each in numbers if each is not leaf]
        self._zone = next((leaf for leaf in texts if leaf.is_named("ZONE|(^|_)TZ$")), None)
        nodes = [leaf for leaf in single if leaf.is_named("NODE") and leaf is not self._zone]
        self._node = max(reversed(nodes), key=lambda leaf: not leaf.parameter.is_number, default=None)

    @property
    def has_date(self) -> bool:
        return {"year", "month", "day"} <= self._numbers.keys()

    def read(self, data: bytes) -> Header | None:
        """None if the bytes do not fit the declaration."""
        reading = self._layout.read(Records.loose(data, [len(data)]))
        if not len(reading.records):
            return None

        def text(leaf: Leaf | None) -> bytes:
            value = reading.columns[leaf.column][0].as_py() if leaf else None
            return value if isinstance(value, bytes) else b"" if value is None else to_bytes(str(value))

        numbers: dict[str, int] = {}
        for role, leaf in self._numbers.items():
            if (value := reading.columns[leaf.column][0].as_py()) is not None:
                numbers[role] = int(next((code for code, own in leaf.parameter.symbols.items() if own == value), value))
        if (moment := _time_of(*(numbers.get(part, 0) for part in _DATE))) is None:
            return None
        zone = None
        if "hours" in numbers:
            west = bool(numbers.get("west")) or numbers["hours"] < 0
            zone = Zone.of_parts(west=west, hours=abs(numbers["hours"]), minutes=abs(numbers.get("minutes", 0)))
        zone_name = to_text(text(self._zone).strip(b"\0 ")) or None
        node = _node_of(text(self._node) or data[len(data) - reading.unread[0] // 8 :])
        return Header(version_of(data), moment, zone, zone_name, node, _cause_of(numbers.get("cause", 0)))

    def write(self, seconds: int, node: str) -> bytes:
        """What follows the version in the header of a node whose zone is UTC."""
        parts = dict.fromkeys(_NUMBERS, 0) | dict(zip(_DATE, time.gmtime(seconds), strict=False))
        values: dict[str, Any] = {leaf.column: parts[role] for role, leaf in self._numbers.items()}
        for leaf, text in (self._zone, "UTC"), (self._node, node):
            if leaf and not leaf.parameter.is_number:
                if len(text.encode()) > leaf.parameter.most_bytes:
                    raise RopewalkError(
                        f"{text!r} does not fit the stream header: the definition's {leaf.member} "
                        f"holds {leaf.parameter.most_bytes} bytes"
                    )
                values[leaf.column] = text if leaf.parameter.type == "DNSNAME" else text.encode()
        return self._layout.pack(**values)[5:] + (b"" if self._node else node.encode())


def read_header(data: bytes, defined: DefinedHeader | None, options: EbmOptions, name: FileName) -> Header:
    """Reads a header, and fills in from the file's name and the options what the header does not say."""
    given = options.utc_offset if name.offset is None else name.offset
    outside = Zone.named(given) if isinstance(given, str) else Zone(1000 * given)
    outside = outside if name.offset is not None or "utc_offset" in options.model_fields_set else None
    header = Header()
    if len(data) >= _START.size:
        moment = _time_of(*_START.unpack_from(data)[2:])
        if data[2] == FILE_HEADER:
            # Its time is local, while that of a stream's header is UTC.
            offsets = offsets_at(given, (moment or 0) // 1000)
            moment = None if moment is None else moment - 1000 * offsets[0]
            header = Header(version_of(data), moment, is_ambiguous=len(offsets) > 1)
        else:
            header = (defined and defined.read(data)) or _as_specified(data, moment)
    zone = header.zone or outside or Zone.named(header.zone_name or "")
    return replace(header, zone=zone, node=header.node or name.node or options.node)


def _as_specified(data: bytes, moment: int | None) -> Header:
    sign, hours, minutes, cause = _ZONE.unpack_from(data.ljust(_ZONE.size, b"\0"))
    zone = Zone.of_parts(west=sign == 1, hours=hours, minutes=minutes) if sign <= 1 else None
    if zone is None and cause not in _CAUSES:
        return Header(version_of(data), moment, foreign=True)
    return Header(version_of(data), moment, zone, None, _node_of(data[_ZONE.size :]), _cause_of(cause))
