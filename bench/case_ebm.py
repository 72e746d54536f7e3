"""The made-up SAPC's four events, with strings, optional members and repeated groups."""

import socket

from case import Case
from ebm_plain import PlainReader
from ropewalk_ebm.simulate import MADE_UP, EbmSimulator


class Ebm(Case):
    name, format, plugins = "ebm", "ebm", ("ebm",)

    def __init__(self, scale):
        self.count, self.options = int(300_000 * scale), {"definitions": str(MADE_UP)}
        simulator = EbmSimulator(EbmSimulator.Options(connect=0, records=self.count, subscribers=10_000))
        self.data = b"".join(simulator.stream())

    def plain(self):
        return sum(1 for _ in PlainReader(MADE_UP.read_bytes()).records(self.data))

    def source(self, folder):
        return {"type": "ebm", "listen": "127.0.0.1:0", **self.options}

    def send(self, box):
        with socket.create_connection(box.address("in")) as sock:
            sock.sendall(self.data)


CASES = [Ebm]
