"""SAMIS records from an exporter with a window of 10,000."""

import logging
import socket
import struct
from functools import partial

from case import Case
from ropewalk.api import NetOptions, Network
from ropewalk_ipdr.exporter import Exporter
from ropewalk_ipdr.messages import Greeting, Id
from ropewalk_ipdr.samis import SAMIS
from ropewalk_ipdr.simulate import IpdrSimulator

_FIXED = {0x21: ">i", 0x22: ">I", 0x23: ">Q", 0x24: ">Q", 0x29: "?"}
_SHOWN = {
    0x28: bytes.decode,
    0x322: lambda value: socket.inet_ntoa(value.to_bytes(4)),
    0x427: partial(socket.inet_ntop, socket.AF_INET6),
    0x723: lambda value: value.to_bytes(6).hex(":"),
}


class Samis(Case):
    name, format, plugins, acknowledged = "ipdr", "ipdr", ("ipdr",), True

    def __init__(self, scale):
        self.count = int(600_000 * scale)
        simulator = IpdrSimulator(IpdrSimulator.Options(connect=0, records=self.count, subscribers=5000))
        (self.session,) = simulator.sessions(keep_all=True)
        self.records = self.session.traffic.messages(0, self.count, SAMIS, 1, "2.1")
        opening = Greeting("2.1", 0, 60).response() + self.session.offer().message(Id.TEMPLATE_DATA, 1, "2.1")
        self.data = (
            opening + self._exporter(Network(logging.getLogger())).start_message(self.session, "2.1") + self.records
        )

    def _exporter(self, network):
        return Exporter(network, [self.session], "2.1", window=10_000, ack_time=60, boot_time=1)

    def plain(self):
        fixed = {base: struct.Struct(format) for base, format in _FIXED.items()}
        fields = [(each.name, fixed.get(each.type & 0xFF), _SHOWN.get(each.type)) for each in SAMIS.fields]
        data, at, count = self.records, 0, 0
        while at < len(data):
            row = {"sequence": int.from_bytes(data[at + 13 : at + 21])}
            at += 25
            for name, form, shown in fields:
                if form:
                    value, at = form.unpack_from(data, at)[0], at + form.size
                else:
                    end = at + 4 + int.from_bytes(data[at : at + 4])
                    value, at = data[at + 4 : end], end
                row[name] = shown(value) if shown else value
            count += 1
        return count

    def source(self, folder):
        return {"type": "ipdr", "listen": "127.0.0.1:0"}

    def send(self, box, rate=None):
        network = Network(logging.getLogger())
        exporter = self._exporter(network)
        network.dial(box.address("in"), NetOptions(), partial(exporter.serve, dialled=True))
        assert exporter.export(self.session, rate, 60)
        network.stop(0)


CASES = [Samis]
