"""The records that GPEH and UE trace files have in common. Big-endian, each after its length and its type."""

import re
import struct
import time
from collections.abc import Callable, Iterator, Mapping

import numpy as np
import pyarrow as pa

from ropewalk.api import (
    CODED,
    Blob,
    Bytes,
    Corrupt,
    Int,
    Ints,
    Layout,
    LengthFramer,
    Origin,
    Output,
    Pad,
    Piece,
    Records,
    Table,
    column,
    day_time,
    kinds,
    nearest_day,
    to_text,
    utc_seconds,
)

HEADER, RECORDING, PROTOCOL = 0, 1, 2
PERIOD = 900

NODE = column("node", CODED, "The network element's name")
HEAD = Pad(bits=24)
CLOCK = [Int("hour", 8), Int("minute", 8), Int("second", 8), Int("millisecond", 16)]
DATE = struct.Struct(">H5B")
_LTE_DATE = 27
"""Where the header of an LTE cell trace has its date."""

PROTOCOL_LAYOUT = Layout(
    HEAD,
    Int("protocol_id", 8, doc="What the file's messages call it"),
    Blob("protocol", kinds.PaddedText(strip=True), bits=8 * 50, doc="Its name"),
    Blob("object_identifier", kinds.PaddedText(strip=True), bits=8 * 30, doc="Its grammar, or its specification"),
)


def error_layout(names: Mapping[int, str]) -> Layout:
    return Layout(HEAD, *CLOCK, Int("error_type", 8, kinds.Names(names), doc="Why the file ends early"))


def unknown_table(name: str) -> Table:
    columns = [
        NODE,
        column("record_type", pa.uint8(), "Its type"),
        column("raw", pa.binary(), "All of it", identity="raw"),
    ]
    return Table(name, columns, "A record of a type that is not known")


def text(field: bytes) -> str:
    """Padded with NULs or spaces."""
    return to_text(field.strip(b"\0 ").partition(b"\0")[0].strip())


def date_at(record: bytes, offset: int) -> int | None:
    return utc_seconds(*DATE.unpack_from(record, offset)) if len(record) >= offset + DATE.size else None


def record(type: int, body: bytes) -> bytes:
    return struct.pack(">HB", 3 + len(body), type) + body


def date_bytes(seconds: int) -> bytes:
    return DATE.pack(*time.gmtime(seconds)[:6])


def protocol_records(protocols: Mapping[int, str]) -> bytes:
    return b"".join(
        record(PROTOCOL, struct.pack("B50s30s", id, name.encode(), b"N/A")) for id, name in protocols.items()
    )


def kind_of_file(start: bytes) -> str:
    """gpeh, ue-trace, or the words for what else a file with this start is."""
    size, type = int.from_bytes(start[:2]), start[2] if len(start) > 2 else None
    if type == HEADER and 415 <= size < 424 and re.fullmatch(rb"[ \0]*\d+ *- *\d+[ \0]*", start[3:8]):
        return "gpeh"
    if type == HEADER and size >= 415 and date_at(start, 8) is not None:
        return "ue-trace"
    if start[2:4] == bytes(2) and date_at(start, _LTE_DATE) is not None:
        return "an LTE cell trace of an eNodeB, which ropewalk does not read"
    if type == HEADER and size >= 415 and start[:2] not in (b"\2\5", b"\2\6"):
        return "a file whose header is cut short, or has a date that does not exist"
    if (type == 4 and size % 4 == 3) or (type, size) in ((7, 10), (6, 9), (6, 10), (6, 11), (6, 12)):
        return "gpeh"
    if type is not None and type > 8 and 3 <= size < len(start) and start[size + 2 : size + 3] in (b"\4", b"\7"):
        return kind_of_file(start[size:])  # A subfile may begin with a record of an unknown type.
    if type in (0, 4) and size >= 12 and not size % 4:
        return "an EBM stream or log; use the format ebm"
    if start[:4] in (b"\0\0\0\3", b"\0\0\0\4") or start[:2] in (b"\2\5", b"\2\6"):
        return "IPDR; use the format ipdr"
    if start[:4] in (b"\n\r\r\n", b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4"):
        return "a packet capture"
    return "XML" if start.lstrip(b"\xef\xbb\xbf\r\n ")[:1] == b"<" else "of no format that is known"


_LAST_ON_CLOCK = {"hour": 24, "minute": 59, "second": 61, "millisecond": 1000}
_OTHER = {
    "gpeh": "a GPEH, UETR or CTR file; use the format gpeh",
    "ue-trace": "a UE trace file; use the format ue-trace",
}


class RopFramer(LengthFramer):
    """Refuses a file of another format, and flags one that does not end as it should."""

    smallest = 3

    def __init__(self, origin: Origin, format: str) -> None:
        super().__init__(origin)
        self._format = format
        self.ending: str | None = None
        """footer or error, once one of those has come."""

    def split(self, final: bool) -> Iterator[Piece]:
        if not self.offset:
            if len(self.buffer) < (3 if final else _LTE_DATE + DATE.size):
                return
            if (kind := kind_of_file(self.buffer)) != self._format:
                raise Corrupt(f"this is not {self._format}: it is {_OTHER.get(kind, kind)}")
        try:
            yield from super().split(final)
        except Corrupt:
            if not self.ending or self.buffer.strip(b"\0"):
                raise
        if self.ending and not self.buffer.strip(b"\0") and (final or len(self.buffer) > 2):
            self.take(len(self.buffer))  # Zeros that fill a last block.

    def types(self, sizes: Ints) -> Bytes:
        return np.frombuffer(self.buffer, np.uint8).take(np.asarray(sizes.cumsum() - sizes + 2, np.int64))

    def closing(self) -> Iterator[Piece]:
        if not (self.ending or self.broken):
            yield Piece(b"", offset=self.offset, reject="the file is incomplete: it has no footer")


def common_columns(records: Records) -> dict[str, pa.Array | Ints]:
    """The node, and the period's start as the time."""
    start = records.numbers(lambda chunk: 1000 * chunk.piece.context["start"])
    return {"node": records.texts(lambda chunk: chunk.piece.context["node"]), "time": start}


def times(records: Records, columns: dict[str, pa.Array], out: Output) -> Ints:
    """Takes the time of day out of the columns, and dates it by its period, over whose edges it may spill."""
    parts = [columns.pop(name) for name in _LAST_ON_CLOCK]
    if impossible := np.any(
        [part.to_numpy() > last for part, last in zip(parts, _LAST_ON_CLOCK.values(), strict=True)], axis=0
    ).sum():
        out.count("impossible_times", impossible)
        out.warn("some records have a time of day that does not exist; its parts are added up as they stand")
    time_of_day = day_time(*parts)
    start = records.numbers(lambda chunk: 1000 * chunk.piece.context["start"])
    return _in_utc(records, lambda shift: nearest_day(time_of_day - shift, start))


def _in_utc(records: Records, at_offset: Callable[[Ints], Ints]) -> Ints:
    """Where the clocks change near a period, a record gets the offset that puts it nearer to that period."""
    usual = at_offset(records.numbers(lambda chunk: 1000 * chunk.piece.context.get("utc_offset", 0)))
    if not any("other_offset" in chunk.piece.context for chunk in records.chunks):
        return usual
    other = at_offset(
        records.numbers(lambda chunk: 1000 * (own := chunk.piece.context).get("other_offset", own.get("utc_offset", 0)))
    )
    middle = records.numbers(lambda chunk: 1000 * chunk.piece.context["start"] + 500 * PERIOD)
    return np.where(abs(other - middle) < abs(usual - middle), other, usual)


def decode_plain(layout: Layout, table: Table, records: Records, out: Output) -> None:
    """For a record whose row is its fields, its node and its time."""
    reading = out.read(layout, records)
    columns = reading.columns
    own = {"time": times(reading.records, columns, out)} if "hour" in columns else {}
    out.rows(table, reading.records, common_columns(reading.records) | columns | own)


def decode_footers(table: Table, records: Records, out: Output) -> None:
    dates = np.array([date_at(data, 3) or 0 for data in records])
    out.reject(records[dates == 0], "the footer's date does not exist", replayable=False)
    records, dates = records[dates > 0], dates[dates > 0]
    out.rows(table, records, common_columns(records) | {"time": _in_utc(records, lambda shift: 1000 * dates - shift)})


def decode_unknown(table: Table, type: int, records: Records, out: Output) -> None:
    out.count(f"{table.name}s", len(records))
    out.warn(f"records of the unknown type {type} are skipped, and kept in {table.name}")
    out.rows(table, records, common_columns(records) | {"record_type": [type] * len(records), "raw": records.raw()})
