"""`ropewalk simulate ue-trace`."""

import struct
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ropewalk.api import DEMO_SUBSCRIBER, Count, Location, Many, Population, Simulator, TrafficOptions
from ropewalk_l3 import PDU_TYPES, calls, rop
from ropewalk_ue_trace import layout

_PROTOCOLS = {id: name for id, name in calls.PROTOCOLS.items() if id <= 4}
_IDS = {name: id for id, name in (*_PROTOCOLS.items(), *PDU_TYPES.items())}


class TraceOptions(TrafficOptions):
    out: Location
    """The folder to write the files into."""
    traced: Many[Count] = (DEMO_SUBSCRIBER,)
    """The numbers of the subscribers to trace; each gets files of their own."""
    equipment: bool = False
    """Trace their handsets, by IMEI."""
    calls: Annotated[Count, Field(le=100_000)] = 2
    """Calls of each in each period. The last goes on into the next period, if there is one."""
    periods: Count = 1
    """Periods of 15 minutes."""
    node: Annotated[str, Field(pattern=r"^[\w-]{1,60}$")] = "RNC02"
    """The RNC's name."""


def _timed(type: int, at: int, body: bytes) -> tuple[int, bytes]:
    return at, rop.record(type, struct.pack(">3BH", *time.gmtime(at // 1000)[3:6], at % 1000) + body)


class UeTraceSimulator(Simulator):
    """An RNC that writes trace files of plausible calls."""

    name = "ue-trace"
    Options = TraceOptions
    options: TraceOptions

    def _records(self, imsi: str, first: int) -> Iterator[tuple[int, bytes]]:
        options, random = self.options, np.random.default_rng([self.options.seed, int(imsi)])
        count, slot = options.calls * options.periods, 1000 * rop.PERIOD // options.calls
        for number in range(count):
            length = int(min(2000 + random.exponential(25_000), 110_000))
            at = (
                1000 * first + (number + 1) * slot - length // 2 if number < count - 1 else 1000 * first + number * slot
            )
            at, identifiers = max(at, 1000 * first), struct.pack(">bi", 1, number)
            yield _timed(layout.CONNECTION, at, b"\0" + identifiers)
            for message in calls.call(imsi, length, dropped=bool(random.random() < 0.05), located=False):
                uplink = message.from_rnc == (message.protocol == "RANAP")
                head = struct.pack(
                    ">BBbH",
                    not uplink,
                    _IDS[message.protocol],
                    _IDS.get(message.pdu_type or "", -1),
                    len(message.payload),
                )
                yield _timed(layout.MESSAGE, at + message.after, identifiers + head + message.payload)
            yield _timed(layout.CONNECTION, at + length + calls.RELEASED, b"\1" + identifiers)

    def run(self) -> str:
        options, node = self.options, self.options.node.encode()
        first, count = options.first_time(self.clock, rop.PERIOD * options.periods, rop.PERIOD), 0
        options.out.mkdir(parents=True, exist_ok=True)
        who = Population(np.array(options.traced))
        for group, (imsi, tac, serial) in enumerate(zip(who.imsi, who.imei_tac, who.imei_sn, strict=True), 1):
            records = sorted(self._records(imsi, first), key=lambda each: each[0])
            recording = f"\2{tac:08}{serial:06}0" if options.equipment else f"\0{imsi}"
            for period in range(options.periods):
                start = first + period * rop.PERIOD
                own = [
                    record
                    for at, record in records
                    if min((at // 1000 - first) // rop.PERIOD, options.periods - 1) == period
                ]
                header = (
                    b"1\0\0\0\0" + rop.date_bytes(start) + struct.pack("8s12s200s200s", b"GMT", b"inactive", node, node)
                )
                opening = (
                    rop.record(rop.HEADER, header)
                    + rop.record(rop.RECORDING, recording.encode())
                    + rop.protocol_records(_PROTOCOLS)
                )
                times = time.strftime("%Y%m%d.%H%M", time.gmtime(start)) + time.strftime(
                    "-%H%M", time.gmtime(start + rop.PERIOD)
                )
                name, count = f"RNC{options.node}{times}_TRACE_{group}.bin", count + len(own)
                (options.out / f".{name}").write_bytes(
                    opening + b"".join(own) + rop.record(layout.FOOTER, rop.date_bytes(start + rop.PERIOD))
                )
                (options.out / f".{name}").rename(options.out / name)
        return f"{count:,} records written to {options.out}"

    @classmethod
    def demo_source(cls, folder: Path) -> tuple[str, Mapping[str, Any]]:
        return "traces", {"type": "inbox", "path": "ue-trace", "settle": 0, "poll": "200ms", "format": "ue-trace"}

    @classmethod
    def demo_options(cls, folder: Path, address: str | None) -> Mapping[str, Any]:
        return {"out": folder / "ue-trace", "calls": 1}
