"""The `dxt-events` format."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa

from ropewalk.api import (
    CODED,
    Framer,
    Ints,
    Origin,
    Output,
    Piece,
    Records,
    Row,
    Step,
    Table,
    arrays,
    column,
    kinds,
)
from ropewalk_dxt import PROBE, Feeder, Request, SiteNames, imei_of, imsi_of
from ropewalk_dxt_events.fields import apn_names, fields_of, misread_apns, walk
from ropewalk_dxt_events.frame import EventFramer
from ropewalk_dxt_events.layout import (
    APN,
    FIELDS,
    GROUP_NAMES,
    HEAD,
    HEAD_SIZE,
    IMEIS,
    IMSIS,
    LINK,
    TYPE_NAMES,
    VERSION,
)
from ropewalk_dxt_events.options import EventOptions

_MISREAD = "its APN has control bytes, or does not end where its length says"
_UNITS = ("s", "ms", "us", "ns")
_MAGNITUDES = np.array([10**11, 10**14, 10**17], np.uint64)
"""Where each unit gives way to the next: in the year 5138 of the one, and in 1973 of the other."""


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
        self._whole_apn = options.apn_length == "field"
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
            *(column(name, pa.string(), "The device: 14 digits", identity="imei") for name in IMEIS.values()),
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

    def links_of(self, piece: Piece) -> Sequence[int]:
        link = self.resend_fields(piece.data[: piece.record_sizes()[0]]).get(LINK)
        return [int.from_bytes(link, "little")] if link else []

    def resend_keys(self, records: Records) -> Records:
        """Group, type and timestamp. The optional fields depend on what the feeder remembers (4.4)."""
        return records.within(2, np.full(len(records), HEAD_SIZE - 2))

    def resend_fields(self, record: bytes) -> Mapping[int, bytes]:
        return fields_of(record, self._whole_apn)

    def decode(self, records: Records, out: Output) -> None:
        places = walk(records, self._whole_apn)
        misread = misread_apns(records, places, self._whole_apn) & ~places.overrun
        if (bad := places.overrun | misread).any():
            for chosen, fault in ((places.overrun, "a field runs past the end of its event"), (misread, _MISREAD)):
                if chosen.any():
                    out.reject(records[chosen], f"{fault}; is apn_length right?")
            records = records[~bad]
            places = walk(records, self._whole_apn)
        columns = HEAD.read(records).columns
        for type, (rows, at) in places.by_type.items():
            field = (records if len(rows) == len(records) else records[rows]).within(at + 1)
            if type == APN:
                field = apn_names(field, self._whole_apn)
            found = FIELDS[type].read(field).columns
            if type in IMSIS:
                found[IMSIS[type]] = imsi_of(found, self.options, IMSIS[type])
            if type in IMEIS:
                found[IMEIS[type]] = imei_of(found, IMEIS[type])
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
