"""The `dxt-tickets` format."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa

from ropewalk.api import Framer, Ints, Origin, Output, Piece, Records, RopewalkError, Row, Step, Table, arrays, column
from ropewalk_dxt import PROBE, Feeder, Request, SiteNames, imei_of, imsi_of
from ropewalk_dxt_tickets.frame import CompressedFramer, HttpFramer, PlainFramer
from ropewalk_dxt_tickets.layout import HTTP_PROTOCOLS, HTTP_RESIDUE, TICKETS
from ropewalk_dxt_tickets.options import TicketOptions
from ropewalk_dxt_tickets.views import views_of

_IMSI = column("imsi", pa.string(), "The subscriber", identity="imsi")
_IMEI = column("imei", pa.string(), "The device: 14 digits, with no check digit", identity="imei")
_STEPS = {
    "1": ("volume", ("direction", "protocol", "message_type", "cause", "pdu_bytes")),
    "2": ("volume", ("direction", "apn", "server_ip", "pdu_bytes")),
    "3": ("delay", ("direction", "delay_lower", "delay_upper", "samples")),
    "4": ("HTTP", ("http_host", "http_code", "content_bytes")),
}
_ALIASES = [
    column("message_type", pa.uint16(), "For signaling, what core_port holds"),
    column("cause", pa.uint16(), "For signaling, what mobile_port holds"),
]


class TicketFormat(Feeder):
    """DXT interval tickets."""

    name = "dxt-tickets"
    Options = TicketOptions
    options: TicketOptions
    table_prefix = "dxt_ticket_"
    versions = tuple(TICKETS)

    def __init__(self, options: TicketOptions) -> None:
        super().__init__(options)
        self._names, self._tables = {}, {}
        for version, ticket in TICKETS.items():
            protocols = (HTTP_PROTOCOLS if version == 4 else {}) | options.protocol_names
            names = SiteNames(options, ticket.layout.columns, protocol=protocols, http_method=options.http_method_names)
            columns = [_IMSI, *ticket.layout.columns, *(_ALIASES if version == 2 else []), *names.columns, _IMEI]
            self._names[version], self._tables[version] = names, Table(f"dxt_ticket_{version}", columns, ticket.doc)

    def modes(self, version: int) -> Sequence[int]:
        return (0,) if version == 4 else (0, 1)

    def framer(self, origin: Origin) -> Framer:
        version, mode = self.options.version, self.options.mode
        if version is None:
            raise RopewalkError("a recording does not say its ticket type; give version, as 1, 2, 3 or 4, and mode")
        if mode not in self.modes(version):
            raise RopewalkError(f"mode {mode} is not defined for ticket type {version}")
        return self._framer(origin, version, mode, None)

    def data_framer(self, origin: Origin, terms: Request) -> Framer:
        return self._framer(origin, terms.version, terms.mode, terms.link)

    def _framer(self, origin: Origin, version: int, mode: int, link: int | None) -> Framer:
        if mode:
            return CompressedFramer(origin, version, self.options)
        return HttpFramer(origin) if version == 4 else PlainFramer(origin, version, self.options, link)

    def version_of(self, piece: Piece) -> int:
        return int(piece.context["version"])

    def links_of(self, piece: Piece) -> Sequence[int]:
        ticket = TICKETS[self.version_of(piece)]
        return list(np.frombuffer(piece.data, ticket.dtype, 1)[ticket.links][0].item())

    def seconds(self, records: Records) -> Ints:
        offset = TICKETS[records.chunks[0].piece.context["version"]].offsets["time"]
        return arrays.rows_at(records.buffer, records.start + offset, 4).view("<i4")[:, 0].astype("i8")

    def decode(self, records: Records, out: Output) -> None:
        for context, tickets in records.by_context("version"):
            version = context["version"]
            reading = out.read(TICKETS[version].layout, tickets)
            columns = reading.columns
            columns["imsi"] = imsi_of(columns, self.options)
            columns["imei"] = imei_of(columns)
            if version == 2:
                signaling, core_port = columns["signaling"].to_numpy() == 1, columns["core_port"]
                columns["message_type"] = arrays.with_nulls(core_port, signaling & (core_port.to_numpy() != 0xFFFF))
                columns["cause"] = arrays.with_nulls(columns["mobile_port"], signaling)
            if version == 4:
                parsed = columns["protocol"].to_numpy() != HTTP_RESIDUE
                columns |= {
                    name: arrays.with_nulls(own, parsed) for name, own in columns.items() if name.startswith("http_")
                }
            out.rows(self._tables[version], reading.records, columns | self._names[version].of(columns))

    def tables(self) -> Sequence[Table]:
        return list(self._tables.values())

    @classmethod
    def views(cls, tables: Mapping[str, Sequence[str]]) -> Mapping[str, str]:
        return views_of(tables)

    @classmethod
    def step(cls, table: str, row: Row, *, decode: bool = False) -> Step:
        title, names = _STEPS[table[-1]]
        return Step(title, PROBE, details={name: row.get(name) for name in names})
