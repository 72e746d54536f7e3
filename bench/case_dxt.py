"""DXT tickets and events from one feeder."""

import logging
import socket
import struct

from case import Case
from ropewalk.api import NetOptions, Network
from ropewalk_dxt.metawin import Metawin
from ropewalk_dxt_events.layout import FIELDS
from ropewalk_dxt_events.simulate import EventSimulator
from ropewalk_dxt_tickets.layout import TICKETS
from ropewalk_dxt_tickets.simulate import TicketSimulator

NAMES = {
    "link_names": {1: "Gn-1"},
    "device_names": {1: "SGSN-1", 22: "BSC-1"},
    "tap_group_names": {1: "Gn"},
    "protocol_names": {11: "BSSGP"},
}
_TABLES = {
    "link_id": NAMES["link_names"],
    "local_device_id": NAMES["device_names"],
    "remote_device_id": NAMES["device_names"],
    "tap_group_id": NAMES["tap_group_names"],
    "protocol": NAMES["protocol_names"],
    "rat": {1: "UTRAN", 2: "GERAN"},
    "direction": {0: "uplink", 1: "downlink"},
}
_CODES = {1: "B", 2: "H", 4: "I", 8: "Q", 16: "16s"}


def _finished(row):
    """What a script does to each record beyond unpacking it: the IMSI, and names."""
    row["imsi"] = f"{row['imsi_mcc']:03}{row['imsi_mnc']:02}{row['imsi_msin']:010}"
    for name, names in _TABLES.items():
        if name in row:
            row[name + "_name"] = names.get(row[name]) or str(row[name])
    return row


class _Dxt(Case):
    simulator, version, mode, size = TicketSimulator, None, 0, 1_000_000

    def __init__(self, scale):
        intervals = max(int(self.size * scale) // 50_000, 1)
        version = {"version": self.version} if self.version else {}
        self.count, self.options = 50_000 * intervals, NAMES | (version and version | {"mode": self.mode})
        self.plugins = [self.format]
        options = self.simulator.Options(connect=0, records=50_000, intervals=intervals, subscribers=10_000, **version)
        self.peer = self.simulator(options)
        self.data = b"".join(self.peer.feed(1, 0, self.mode))

    def source(self, folder):
        return {"type": "dxt", "listen": "127.0.0.1:0", **NAMES}

    def send(self, box, rate=None):
        network, request = Network(logging.getLogger()), self.peer.request(1)
        Metawin(network, box.address("in"), request, [self.mode], lambda *_: self.paced(rate), NetOptions()).run()


class Type1(_Dxt):
    name, format, version, size = "dxt type 1", "dxt-tickets", 1, 2_000_000

    def plain(self):
        """Only `struct.iter_unpack`, with no IMSI and no names, in lists of 10,000."""
        form = "<" + "".join(_CODES[size] for size in TICKETS[1].sizes)
        data, step = memoryview(self.data), 10_000 * struct.calcsize(form)
        return sum(len(list(struct.iter_unpack(form, data[at : at + step]))) for at in range(0, len(data), step))


class Mode1(_Dxt):
    name, format, version, mode = "dxt type 1, mode 1", "dxt-tickets", 1, 1

    def plain(self):
        ticket = TICKETS[1]
        fields = [
            (1 << 31 - place, name, struct.Struct("<" + _CODES[size]).unpack_from, size)
            for place, (name, size) in enumerate(zip(ticket.offsets, ticket.sizes, strict=True))
        ]
        data, at, count, previous = self.data, 0, 0, {}
        while at < len(data):
            header, at = int.from_bytes(data[at : at + 4]), at + 4
            for bit, name, unpack, size in fields:
                if header & bit:
                    previous[name], at = unpack(data, at)[0], at + size
            _finished(dict(previous))
            count += 1
        return count


class Type4(_Dxt):
    name, format, version = "dxt type 4", "dxt-tickets", 4

    def plain(self):
        ticket = TICKETS[4]
        fixed, names = struct.Struct("<" + "".join(_CODES[size] for size in ticket.sizes)), list(ticket.offsets)
        data, at, count = self.data, 0, 0
        while at < len(data):
            row, at = dict(zip(names, fixed.unpack_from(data, at), strict=False)), at + fixed.size
            row["apn"] = row["apn"].partition(b"\0")[0].decode()
            row["server_ip"] = socket.inet_ntoa(row["server_ip"].to_bytes(4, "little"))
            for name in ("content_type", "transfer_encoding", "host", "path"):
                end = at + 2 + int.from_bytes(data[at : at + 2], "little")
                row[name], at = data[at + 2 : end].decode(), end
            _finished(row)
            count += 1
        return count


class Events(_Dxt):
    name, format, simulator = "dxt events", "dxt-events", EventSimulator

    def plain(self):
        forms = {
            type: (
                [each.name for each in layout.fields],
                struct.Struct("<" + "".join(_CODES[each.bits // 8] for each in layout.fields)),
            )
            for type, layout in FIELDS.items()
            if layout.size
        }
        data, at, count = self.data, 0, 0
        while at < len(data):
            size, group, kind, time = struct.unpack_from("<HBBQ", data, at)
            row, end, at = {"event_group": group, "event_type": kind, "timestamp": time}, at + size, at + 12
            while at < end:
                if data[at] == 7:
                    row["apn"], at = data[at + 2 : at + 2 + data[at + 1]].decode(), at + 2 + data[at + 1]
                else:
                    names, form = forms[data[at]]
                    row.update(zip(names, form.unpack_from(data, at + 1), strict=True))
                    at += 1 + form.size
            row["ipv4_a"] = socket.inet_ntoa(row["ipv4_a"].to_bytes(4, "little"))
            _finished(row)
            count += 1
        return count


CASES = [Type1, Mode1, Type4, Events]
