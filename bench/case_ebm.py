"""The made-up SAPC's four events, with strings, optional members and repeated groups."""

import math
import socket

from case import Case
from helpers.ebm_plain import PlainReader
from ropewalk_ebm.simulate import MADE_UP, EbmSimulator


class Ebm(Case):
    name, format, plugins = "ebm", "ebm", ("ebm",)

    def __init__(self, scale):
        self.options, times = {"definitions": str(MADE_UP)}, math.ceil(4 * scale)
        once = int(1_200_000 * scale / times)
        header, *events = EbmSimulator(EbmSimulator.Options(connect=0, records=once, subscribers=10_000)).stream()
        # They are slow to make, so the same ones come several times.
        self.count, self.data = once * times, header + b"".join(events) * times

    def plain(self):
        return sum(1 for _ in PlainReader(MADE_UP.read_bytes()).records(self.data))

    def source(self, folder):
        return {"type": "ebm", "listen": "127.0.0.1:0", **self.options}

    def send(self, box, rate=None):
        with socket.create_connection(box.address("in")) as sock:
            for part in self.paced(rate):
                sock.sendall(part)


CASES = [Ebm]
