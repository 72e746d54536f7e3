"""The records that are not events, and their tables."""

import re
import struct
from dataclasses import dataclass

import pyarrow as pa

from ropewalk.api import CODED, Int, Layout, Pad, Records, Table, column, kinds, to_text, utc_seconds
from ropewalk_ebm.layout import Members

FILE_HEADER, EVENT, FILE_ERROR, FILE_FOOTER, STREAM_HEADER, STREAM_ERROR = range(6)

NODE = column("node", CODED, "The node's name")
HEADER_CAUSES = {
    0: "stream_enabled",
    1: "communication_failure",
    2: "reconfiguration",
    3: "local_time_changed",
    4: "other",
}
_HEADER_COLUMNS = [
    NODE,
    column("ffv", pa.uint8(), "File format version"),
    column("fiv", pa.uint8(), "File information version"),
    column("utc_offset", pa.int32(), "Of the node's local time", unit="minutes"),
]
_CLOCK = [Pad(bits=24), Int("hour", 8), Int("minute", 8), Int("second", 8)]

LAYOUTS = {
    STREAM_ERROR: Layout(
        *_CLOCK,
        Int("error_type", 8, kinds.Names({0: "other", 1: "communication_error", 2: "congestion"}), doc="The cause"),
        Int("dropped_events", 32, doc="Events that the node discarded"),
    ),
    FILE_ERROR: Layout(*_CLOCK, Int("error_type", 8, doc="The node's code for it")),
    FILE_FOOTER: Layout(Pad(bits=24), Int("cause", 8, doc="The node's code for why the file ends")),
}
TABLES = {
    STREAM_HEADER: Table(
        "ebm_stream_header",
        [*_HEADER_COLUMNS, column("cause", CODED, "Why it was sent")],
        "A stream starts or restarts",
    ),
    STREAM_ERROR: Table("ebm_stream_error", [NODE, *LAYOUTS[STREAM_ERROR].columns[3:]], "The node lost events"),
    FILE_HEADER: Table("ebm_file_header", _HEADER_COLUMNS, "A log file starts"),
    FILE_ERROR: Table("ebm_file_error", [NODE, *LAYOUTS[FILE_ERROR].columns[3:]], "An error in a log file"),
    FILE_FOOTER: Table("ebm_file_footer", [NODE, *LAYOUTS[FILE_FOOTER].columns], "A log file ends"),
}

_START = struct.Struct(">3xBBHBBBBB")
_ZONE = struct.Struct(">12x4B")
_DATE_PARTS = ("YEAR$", "MONTH$", "(^|_)DAY$", "HOUR$", "MINUTE$", "SECOND$")


@dataclass(frozen=True)
class Header:
    version: tuple[int, int] | None = None
    time: int | None = None
    """In UTC seconds."""
    offset: int = 0
    """Of local time, in seconds."""
    node: str | None = None
    cause: str | None = None


@dataclass(frozen=True)
class FileName:
    offset: int | None = None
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


def read_header(data: bytes, file_offset: int, members: Members | None) -> Header:
    """A file's header is in local time, and a stream's in UTC. `members` is the XML's own idea of the latter."""
    if len(data) < _START.size:
        return Header()
    time = utc_seconds(*_START.unpack_from(data)[2:])
    if data[2] == FILE_HEADER:
        return Header(version_of(data), None if time is None else time - file_offset, file_offset)
    if members and (header := _as_defined(data, members)):
        return header
    sign, hours, minutes, cause = _ZONE.unpack_from(data.ljust(_ZONE.size, b"\0"))
    offset = (-1 if sign else 1) * (3600 * hours + 60 * minutes)
    return Header(version_of(data), time, offset, _node_of(data[_ZONE.size :]), HEADER_CAUSES.get(cause, str(cause)))


def _as_defined(data: bytes, members: Members) -> Header | None:
    """None if the header does not fit the XML's record."""
    reading = members.layout.read(Records.loose(data, [len(data)]))
    if not len(reading.records):
        return None
    numbers: list[tuple[str, int]] = []
    node = None
    for leaf in members.leaves:
        value = reading.columns[leaf.column][0].as_py() if leaf.within is None else None
        if leaf.is_named("NODE") and value is not None:
            node = _node_of(value if isinstance(value, bytes) else str(value).encode())
        elif leaf.parameter.is_number and value is not None:
            code = next((code for code, symbol in leaf.parameter.symbols.items() if symbol == value), value)
            numbers.append((leaf.member, int(code)))

    def take(pattern: str) -> int:
        """Each member serves once, so the second hour and minute are the offset's."""
        place = next((at for at, (name, _) in enumerate(numbers) if re.search(pattern, name)), None)
        return 0 if place is None else numbers.pop(place)[1]

    time = utc_seconds(*map(take, _DATE_PARTS))
    offset = (-1 if take("SIGN|DIRECTION") else 1) * (3600 * take("HOUR") + 60 * take("MIN"))
    cause = take("CAUSE")
    if node is None:
        node = _node_of(data[len(data) - reading.unread[0] // 8 :])
    return None if time is None else Header(version_of(data), time, offset, node, HEADER_CAUSES.get(cause, str(cause)))
