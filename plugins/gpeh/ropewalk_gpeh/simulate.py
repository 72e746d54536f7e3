"""`ropewalk simulate gpeh`."""

import gzip
import struct
import time
from collections import defaultdict
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from ropewalk.api import Count, Layout, Location, Pad, Population, Simulator, TrafficOptions
from ropewalk_gpeh import layout
from ropewalk_gpeh.definitions import Definitions
from ropewalk_l3 import calls, rop
from ropewalk_l3.names import quick_name

MADE_UP = Path(__file__).with_name("made_up")
"""A definition for each format version."""

_REVISIONS = {"7-1": "RW1", "7-2": "RW2"}
_Event = dict[str, Any]
_SIGNALLING, _SPEECH = 1, 2
"""Configurations of a connection. 0 is idle."""


def _kind(message: calls.Message) -> tuple[str, str, bytes]:
    return message.protocol, message.pdu_type or "", message.payload[:2]


@cache
def _event_ids() -> dict[tuple[str, str, bytes], int]:
    """Each kind of message has an id of its own. Those that the rates count are a real RNC's; the rest are made up."""
    whole_calls = (each for dropped in (False, True) for each in calls.call("1", 2000, dropped=dropped, located=True))
    kinds = sorted(set(map(_kind, [*calls.UNRELATED, *whole_calls])))
    ids = {kind: layout.FIRST_IDS[kind[0]] + number for number, kind in enumerate(kinds)}
    real = {"rrcConnectionRequest": layout.RRC_REQUEST, "rrcConnectionSetupComplete": layout.RRC_SETUP_COMPLETE}
    return {kind: real.get(quick_name(*kind) or "", id) for kind, id in ids.items()}


class RncOptions(TrafficOptions):
    out: Location
    """The folder to write the files into. Their made-up definitions go into `definitions` in it."""
    calls: Count = 200
    """Calls in each period."""
    periods: Count = 1
    """Periods of 15 minutes."""
    subfiles: Annotated[Count, Field(le=63)] = 2
    """Subfiles in each, one for each module."""
    format_version: Literal["7-1", "7-2"] = "7-2"
    """The file format."""
    node: Annotated[str, Field(pattern=r"^[\w-]{1,60}$")] = "RNC01"
    """The RNC's name."""


def encoded(own: Layout, events: list[_Event]) -> list[bytes]:
    names = {name for event in events for name in event}
    data, sizes = Layout(*own.fields, Pad(align=8)).write(
        len(events), {name: [event.get(name) for event in events] for name in names}
    )
    bodies = [
        data[start + 3 : start + size].tobytes() for start, size in zip(sizes.cumsum() - sizes, sizes, strict=True)
    ]
    return [rop.record(layout.EVENT, body + bytes(-len(body) % 4)) for body in bodies]


class GpehSimulator(Simulator):
    """An RNC that writes GPEH files of plausible calls."""

    name = "gpeh"
    Options = RncOptions
    options: RncOptions

    def _events(self, index: int, start: int) -> list[_Event]:
        options, random = self.options, np.random.default_rng([self.options.seed, index])
        who = Population.drawn(random, options.calls, options.subscribers)
        events = [self._message(1000 * start, each, {"rnc_module_id": 1}) for each in calls.UNRELATED]
        free: dict[tuple[int, int], int] = defaultdict(int)
        for begins, imsi, cell in zip(
            np.sort(random.integers(0, 780_000, options.calls)).tolist(), who.imsi, who.cell.tolist(), strict=True
        ):
            module, length = (
                int(random.integers(options.subfiles)) + 1,
                int(min(2000 + random.exponential(25_000), 110_000)),
            )
            # The lowest context that is free, so that each is soon used again.
            context = next(number for number in range(1, 32767) if free[module, number] <= begins)
            free[module, context] = begins + length + 1000
            dropped = bool(random.random() < (0.25 if cell == 107 else 0.03))
            common = {"rnc_module_id": module, "ue_context": context, "c_id_1": cell, "rnc_id_1": 1}
            at = 1000 * start + begins
            events += [
                self._message(at, each, common)
                for each in calls.call(imsi, length, dropped=dropped, located=bool(random.random() < 0.1))
            ]
            events.append({"time": at + calls.IDENTIFIED, "event_id": layout.IMSI_EVENT, "imsi": imsi, **common})
            end: _Event = (
                {"event_id": layout.ABNORMAL_RELEASE, "drop_reason": "RADIO_LINK_FAILURE"}
                if dropped
                else {"event_id": layout.NORMAL_RELEASE}
            )
            quality = {
                "rscp": int(random.integers(0, 12) if dropped else random.integers(20, 70)),
                "duration": length // 1000,
            }
            # As on a real RNC, about half of all connections never get a bearer.
            end |= {"source_conf": _SPEECH if begins % 2 else _SIGNALLING, "target_conf": 0, "cn_id": 0, "imsi": imsi}
            events.append({"time": at + length + calls.RELEASED, **end, **quality, **common})
        return sorted(events, key=lambda event: event["time"] + random.integers(300))

    def _message(self, at: int, message: calls.Message, common: _Event) -> _Event:
        own: _Event = {"protocol": message.protocol, "pdu_type": message.pdu_type, "direction": int(message.from_rnc)}
        own |= {"payload": message.payload, "message_length": len(message.payload)}
        return {
            "time": at + message.after,
            "event_id": _event_ids()[_kind(message)],
            **own,
            **common,
        }

    def _records(self, events: list[_Event]) -> list[bytes]:
        version = self.options.format_version
        defined = Definitions(MADE_UP).by_revision[_REVISIONS[version]].events
        layouts = {id: Layout(*layout.START, *event.layout.fields[7:]) for id, event in defined.items()}
        groups, records = defaultdict(list), [b""] * len(events)
        for place, event in enumerate(events):
            seconds, millisecond = divmod(event["time"], 1000)
            event |= dict(zip(("hour", "minute", "second"), time.gmtime(seconds)[3:6], strict=True))
            event |= {"millisecond": millisecond, "scanner_id": 1}
            groups[event["event_id"] if event["event_id"] in layouts else -1].append(place)
        for id, places in groups.items():
            own = layouts.get(id) or layout.message(layout.module_bits(version))
            for place, record in zip(places, encoded(own, [events[place] for place in places]), strict=True):
                records[place] = record
        return records

    def _main_file(self, start: int) -> bytes:
        options, node = self.options, self.options.node.encode()
        version = options.format_version.replace("-", "- ").rjust(5).encode()
        names = struct.pack("200s200s5s", node, node, _REVISIONS[options.format_version].encode())
        links = (
            f"/p00{number:02}00/{time.strftime('A%Y%m%d.%H%M', time.gmtime(start))}_GPEH.lnk"
            for number in range(options.subfiles)
        )
        return (
            rop.record(rop.HEADER, version + rop.date_bytes(start) + names)
            + rop.record(rop.RECORDING, b"\2UE_FRACTION\0001000\0")
            + rop.protocol_records(calls.PROTOCOLS)
            + b"".join(rop.record(layout.LINK, struct.pack("256s", link.encode())) for link in links)
        )

    def run(self) -> str:
        options, count = self.options, 0
        (options.out / "definitions").mkdir(parents=True, exist_ok=True)
        for path in MADE_UP.iterdir():
            (options.out / "definitions" / path.name).write_bytes(path.read_bytes())
        first = options.first_time(self.clock, rop.PERIOD * options.periods, rop.PERIOD)
        for index in range(options.periods):
            start = first + index * rop.PERIOD
            events = self._events(index, start)
            records, count = self._records(events), count + len(events)
            period = time.strftime("A%Y%m%d.%H%M+0000", time.gmtime(start)) + time.strftime(
                "-%H%M+0000", time.gmtime(start + rop.PERIOD)
            )
            for part in range(options.subfiles + 1):
                # The IMSI of a context is often in another subfile than its messages.
                own = (
                    each
                    for each, event in zip(records, events, strict=True)
                    if part == (1 if event["event_id"] == layout.IMSI_EVENT else event["rnc_module_id"])
                )
                content = (b"".join(own) if part else self._main_file(start)) + rop.record(
                    layout.FOOTER, rop.date_bytes(start + rop.PERIOD)
                )
                name = f"{period}_SubNetwork={options.node},MeContext={options.node}_rnc_gpehfile_Mp{part}.bin.gz"
                (options.out / f".{name}").write_bytes(gzip.compress(content, 6, mtime=0))
                (options.out / f".{name}").rename(options.out / name)
        return f"{count:,} events of {options.calls * options.periods:,} calls written to {options.out}"

    @classmethod
    def demo_source(cls, folder: Path) -> tuple[str, Mapping[str, Any]]:
        inbox = {"type": "inbox", "path": "gpeh", "include": "*.gz", "settle": 0, "poll": "200ms"}
        return "rnc", inbox | {"format": "gpeh", "definitions": str(MADE_UP)}

    @classmethod
    def demo_options(cls, folder: Path, address: str | None) -> Mapping[str, Any]:
        return {"out": folder / "gpeh"}
