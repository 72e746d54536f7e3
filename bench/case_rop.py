"""A GPEH subfile with 20 event types of up to 100 fields, and a UE trace file."""

import atexit
import logging
import shutil
import struct
import tempfile
import time
from pathlib import Path

import numpy as np

from case import Case
from helpers import rop_wire
from ropewalk_l3 import calls

_IN_A_PACED_FILE = 50_000


class _File(Case):
    """It is dropped in an inbox. Its time includes the reading that tells whether its content is new."""

    def source(self, folder):
        return {"type": "inbox", "format": self.format, "path": "in", "settle": 0, "poll": "10ms", **self.options}

    def file(self, first, end):
        """The content of a file with these of the records."""
        raise NotImplementedError

    def _firsts(self, rate):
        return range(0, self.count, _IN_A_PACED_FILE if rate else self.count)

    def prepare(self, box, rate=None):
        for first in (firsts := self._firsts(rate)):
            (folder := box.folder / f"in/{first:09}").mkdir()
            (folder / ".coming").write_bytes(self.file(first, first + firsts.step))

    def send(self, box, rate=None):
        began = time.monotonic()
        for first in self._firsts(rate):
            if rate:
                time.sleep(max(began + first / rate - time.monotonic(), 0))
            folder = box.folder / f"in/{first:09}"
            (folder / ".coming").rename(folder / self.file_name)

    def sent_at(self, numbers, rate):
        return numbers // _IN_A_PACED_FILE * _IN_A_PACED_FILE / rate


class Gpeh(_File):
    name, format, plugins, file_name = "gpeh", "gpeh", ("gpeh", "inbox"), rop_wire.name(1)

    def __init__(self, scale):
        random, widths, events = np.random.default_rng(1), {}, []
        self.count, self.fields = int(1_200_000 * scale), {}
        for id in range(400, 420):
            own = {
                f"F{id}_{number}": int(random.choice([2, 3, 5, 8, 9, 12, 17, 25, 33]))
                for number in range((id - 399) * 5 - 16)
            }
            widths, events = widths | own, [*events, (id, f"INTERNAL_{id}", own)]
            self.fields[id] = [
                (name, bits, name not in rop_wire.COMMON)
                for name, bits in (rop_wire.COMMON | rop_wire.CHECKED | own).items()
            ]
        folder = Path(tempfile.mkdtemp(prefix="ropewalk-bench-"))
        atexit.register(shutil.rmtree, folder)
        (folder / "d.xml").write_text(
            rop_wire.definition(events, "".join(rop_wire.parameter(*each) for each in widths.items()))
        )
        self.options = {
            "definitions": str(folder / "d.xml"),
            "main_file_wait": 0,
            "format_version": "7-2",
            "revision": "AB1",
        }

        def event(id, own):
            """One value in ten is invalid."""
            values = (None if random.random() < 0.1 else int(random.integers(1 << bits - 1)) for bits in own.values())
            rest = "".join(map(rop_wire.bits, values, own.values()))
            return rop_wire.event(
                id, rest, random.random() * 900, int(random.integers(30000)), cell=int(random.integers(500))
            )

        pool = np.array([event(id, own) for id, _, own in events for _ in range(500)], object)
        self.events = pool[random.integers(len(pool), size=self.count)]
        self.data = self.file(0, self.count)
        logging.getLogger("ropewalk").setLevel(logging.ERROR)  # This subfile has no main file, on purpose.

    def file(self, first, end):
        return b"".join(self.events[first:end]) + rop_wire.footer()

    def plain(self):
        data, at, count = self.data, 0, 0
        while data[at + 2] == 4:
            size = int.from_bytes(data[at : at + 2])
            value, left, row = int.from_bytes(data[at + 3 : at + size]), 8 * (size - 3), {}
            for name, bits, checked in self.fields[value >> left - 63 & 0x3FF]:
                left -= bits
                field = value >> left & (1 << bits) - 1
                row[name] = None if checked and field >> bits - 1 else field
            at, count = at + size, count + 1
        return count


class UeTrace(_File):
    name, format, plugins, file_name = (
        "ue-trace",
        "ue-trace",
        ("ue-trace", "inbox"),
        "RNCRNC120260314.2345-0000_TRACE_1.bin",
    )

    def __init__(self, scale):
        self.count, ids = int(1_000_000 * scale), {name: id for id, name in calls.PROTOCOLS.items()}
        call = list(calls.call("001010000000001", 5000, dropped=False, located=False))
        self.records = [
            rop_wire.trace_message(
                each.payload,
                (23, 45 + n // 70000 % 15, n // 1000 % 60, n % 1000),
                (1, n // 16),
                each.from_rnc,
                ids[each.protocol],
            )
            for n in range(self.count)
            for each in [call[n % len(call)]]
        ]
        protocols = b"".join(rop_wire.protocol(id, name.encode()) for name, id in ids.items())
        self.start = rop_wire.trace_header() + rop_wire.record(1, b"\x00001010000000001") + protocols
        self.messages, self.data = b"".join(self.records), self.file(0, self.count)

    def file(self, first, end):
        return self.start + b"".join(self.records[first:end]) + rop_wire.footer()

    def plain(self):
        data, at, count, unpack = self.messages, 0, 0, struct.Struct(">HB3BHbiBBbH").unpack_from
        names = (
            "size",
            "type",
            "hour",
            "minute",
            "second",
            "ms",
            "a",
            "b",
            "direction",
            "protocol",
            "pdu_type",
            "length",
        )
        while at < len(data):
            row = dict(zip(names, unpack(data, at), strict=True))
            row |= {"payload": data[at + 18 : at + row["size"]], "protocol": calls.PROTOCOLS[row["protocol"]]}
            at, count = at + row["size"], count + 1
        return count


CASES = [Gpeh, UeTrace]
