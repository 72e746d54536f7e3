"""The `dxt-events` format."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ropewalk.api import (
    CODED,
    Framer,
    Ints,
    Mask,
    Origin,
    Output,
    Records,
    Row,
    Step,
    Table,
    arrays,
    column,
    kinds,
)
from ropewalk_dxt import PROBE, Feeder, Request, SiteNames, imsi_of
from ropewalk_dxt_events.frame import EventFramer
from ropewalk_dxt_events.layout import APN, FIELDS, GROUP_NAMES, HEAD, HEAD_SIZE, IMSIS, TYPE_NAMES, VERSION
from ropewalk_dxt_events.options import EventOptions

_SIZES = np.array([1 + (FIELDS[type].size or 1) if type in FIELDS else 0 for type in range(256)])
_BITS = np.array([1 << list(FIELDS).index(type) if type in FIELDS else 0 for type in range(256)], np.uint64)
_UNITS = ("s", "ms", "us", "ns")
_MAGNITUDES = np.array([10**11, 10**14, 10**17], np.uint64)
"""Where each unit gives way to the next: in the year 5138 of the one, and in 1973 of the other."""


@dataclass
class _Places:
    """Where the fields lie in some events, counted from each event's start."""

    by_type: dict[int, tuple[Ints, Ints]]
    """The events that have it, and its place in each."""
    rest: Ints
    """The place of a field that is unknown or repeated, or else the event's size."""
    overrun: Mask


class EventFormat(Feeder):
    """DXT events."""

    name = "dxt-events"
    Options = EventOptions
    options: EventOptions
    table_prefix = "dxt_event"
    versions = (VERSION,)
    table_name = "dxt_event"

    def __init__(self, options: EventOptions) -> None:
        super().__init__(options)
        self.overlap = options.resume_overlap
        own = [*HEAD.columns, *(each for layout in FIELDS.values() for each in layout.columns)]
        self._names = SiteNames(options, own, event_group=GROUP_NAMES | options.protocol_names)
        self._type_names = {
            group << 8 | type: name
            for names in (TYPE_NAMES, options.event_type_names)
            for group, types in names.items()
            for type, name in types.items()
        }
        columns = [
            column("time", pa.timestamp("us", "UTC"), "When it happened"),
            *(column(name, pa.string(), "The subscriber", identity="imsi") for name in IMSIS.values()),
            column("event_type_name", CODED, "The name of event_type"),
            *self._names.columns,
            column("feeder_link_id", pa.uint16(), "The link of the handshake"),
            *own,
            column("unread", pa.binary(), "From a field on that is unknown or repeated", identity="raw"),
        ]
        self._table = Table(self.table_name, columns, "An event, with the fields that it has")

    def framer(self, origin: Origin) -> Framer:
        return EventFramer(origin, self.options.max_event_size, self.options.group, None)

    def data_framer(self, origin: Origin, terms: Request) -> Framer:
        return EventFramer(origin, self.options.max_event_size, terms.protocol, terms.link)

    def tables(self) -> Sequence[Table]:
        return [self._table]

    @classmethod
    def step(cls, table: str, row: Row, *, decode: bool = False) -> Step:
        title = f"{row.get('event_group_name')}: {row.get('event_type_name')}"
        return Step(title, PROBE, details={name: row.get(name) for name in ("apn", "cause")})

    def _microseconds(self, records: Records) -> Ints:
        raw = arrays.rows_at(records.buffer, records.start + 4, 8).view("<u8")[:, 0]
        unit = self.options.timestamp_unit
        units = _MAGNITUDES.searchsorted(raw, "right") if unit == "auto" else _UNITS.index(unit)
        times, parts = np.array([10**6, 10**3, 1, 1], np.uint64)[units], np.array([1, 1, 1, 1000], np.uint64)[units]
        microseconds: Ints = (np.minimum(raw // parts, np.uint64(2**63 - 1) // times) * times).view(np.int64)
        return microseconds

    def seconds(self, records: Records) -> Ints:
        return self._microseconds(records) // 10**6

    def _walk(self, records: Records) -> _Places:
        """Steps through all events at once, a field at a time."""
        buffer, rest, overrun = records.buffer, records.size, np.zeros(len(records), bool)
        rows = np.flatnonzero(rest > HEAD_SIZE)
        at, end, seen = records.start[rows] + HEAD_SIZE, records.end[rows], np.zeros(len(rows), np.uint64)
        found = defaultdict(list)
        while len(rows):
            types = buffer.take(at)
            sizes, bits = _SIZES.take(types), _BITS.take(types)
            if (apns := np.flatnonzero(types == APN)).size:
                stated = buffer.take(at[apns] + 1).astype(np.int64)
                sizes[apns] = stated + 2 if self.options.apn_length == "name" else np.where(stated < 2, 1 << 16, stated)
            after = at + sizes
            stuck = (sizes == 0) | (seen & bits != 0)
            if (odd := stuck | (after > end)).any():
                rest[rows[stuck]] = at[stuck] - records.start[rows[stuck]]
                overrun[rows[odd & ~stuck]] = True
                rows, at, after, end, seen, types, bits = (
                    each[~odd] for each in (rows, at, after, end, seen, types, bits)
                )
            for type in np.flatnonzero(np.bincount(types)).tolist():
                chosen = np.flatnonzero(types == type)
                found[type].append((rows.take(chosen), at.take(chosen)))
            at, seen = after, seen | bits
            if not (going := at < end).all():
                rows, at, end, seen = rows[going], at[going], end[going], seen[going]
        by_type = {}
        for type, parts in found.items():
            rows, at = (np.concatenate(each) for each in zip(*parts, strict=True))
            if len(parts) > 1:
                order = rows.argsort(kind="stable")
                rows, at = rows[order], at[order]
            by_type[type] = rows, at - records.start.take(rows)
        return _Places(by_type, rest, overrun)

    def decode(self, records: Records, out: Output) -> None:
        places = self._walk(records)
        if places.overrun.any():
            out.reject(records[places.overrun], "a field runs past the end of its event; is apn_length right?")
            records = records[~places.overrun]
            places = self._walk(records)
        columns = HEAD.read(records).columns
        for type, (rows, at) in places.by_type.items():
            field = (records if len(rows) == len(records) else records[rows]).within(at + 1)
            if type == APN:
                field = field.within(1, field.byte(0).astype(np.int64) - 2 * (self.options.apn_length == "field"))
            found = FIELDS[type].read(field).columns
            if type in IMSIS:
                found[IMSIS[type]] = imsi_of(found, self.options, IMSIS[type])
            columns |= arrays.spread_all(found, rows, len(records))
        if (odd := np.flatnonzero(places.rest < records.size)).size:
            unread = records[odd].within(places.rest[odd])
            columns |= arrays.spread_all({"unread": unread.raw()}, odd, len(records))
            for type, alike in unread.split(unread.byte(0)):
                kind = "repeated" if type in FIELDS else "unknown"
                out.count(f"dxt_events_with_{kind}_field_{type}", len(alike))
                out.warn(f"DXT events have the {kind} field type {type}; it and what follows it are kept in `unread`")
        codes = columns["event_group"].to_numpy().astype(np.uint16) << 8 | columns["event_type"].to_numpy()
        names = {
            code: self._type_names.get(code, str(code & 0xFF)) for code in np.flatnonzero(np.bincount(codes)).tolist()
        }
        link = records.numbers(lambda chunk: -1 if chunk.piece.context["link"] is None else chunk.piece.context["link"])
        derived = {
            "time": self._microseconds(records),
            "event_type_name": kinds.Names(names).read(codes),
            "feeder_link_id": arrays.with_nulls(arrays.primitive(link.astype(np.uint16)), link >= 0),
        }
        out.rows(self._table, records, columns | derived | self._names.of(columns))
