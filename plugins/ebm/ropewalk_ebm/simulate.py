"""`ropewalk simulate ebm`."""

import logging
import struct
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from ropewalk.api import (
    Address,
    Closed,
    Count,
    Existing,
    Location,
    NetOptions,
    Network,
    Period,
    RopewalkError,
    Simulator,
    TlsOptions,
    TrafficOptions,
    blocks,
    together,
)
from ropewalk_ebm import traffic
from ropewalk_ebm.definitions import Definitions
from ropewalk_ebm.options import EbmOptions
from ropewalk_ebm.records import FILE_FOOTER, FILE_HEADER, STREAM_ERROR, STREAM_HEADER

MADE_UP = Path(__file__).with_name("made_up_sapc.xml")

_AT_ONCE = 20_000


class NodeOptions(TrafficOptions):
    connect: Address | None = None
    """The collector."""
    out: Location | None = None
    """Write to this file instead."""
    log_file: bool = False
    """Write it as a log file, with a file header and footer."""
    play: Existing | None = None
    """Send this recording in place of made-up events."""
    definitions: Existing | None = None
    """The XML to make events from. Default: a made-up SAPC's, which comes with the plugin."""
    records: Count = 3000
    """Events on each connection."""
    span: Period = 900
    """The time over which they happen."""
    connections: Annotated[Count, Field(le=1000)] = 1
    """Connections at once."""
    node: Annotated[str, Field(max_length=20)] = "sapc-1"
    """The node's name."""
    dropped: Annotated[int, Field(ge=0, lt=1 << 32)] = 0
    """End each stream by reporting this many events as lost to congestion."""
    rate: Annotated[float, Field(gt=0)] | None = None
    """Events a second on each connection. Default: as fast as they are taken."""
    tls: TlsOptions | None = None
    """Speak TLS; set its keys like -o tls.ca=FILE."""

    @model_validator(mode="after")
    def _has_target(self) -> Self:
        if bool(self.connect) == bool(self.out) or (self.out and self.play):
            raise ValueError("give --connect; or --out, for made-up events")
        return self


def _record(type: int, body: bytes) -> bytes:
    body += bytes(-(3 + len(body)) % 4)
    return struct.pack(">HB", 3 + len(body), type) + body


class EbmSimulator(Simulator):
    """A SAPC, EPG or SGSN-MME that sends the events of any definition."""

    name = "ebm"
    Options = NodeOptions
    options: NodeOptions

    def stream(self, connection: int = 0) -> Iterator[bytes]:
        options = self.options
        found = Definitions(EbmOptions(definitions=options.definitions or MADE_UP)).all
        if not found:
            raise RopewalkError(f"{options.definitions} holds no definition")
        definition = max(found, key=lambda each: each.version or ())
        first = options.first_time(self.clock, options.span, 300)
        version = [number % 256 for number in definition.version or (0, 0)]
        start = struct.pack(">BBHBBBBB", *version, *time.gmtime(first)[:6])
        if options.log_file:
            yield _record(FILE_HEADER, start)
        elif definition.stream_header and definition.stream_header.has_date:
            yield _record(STREAM_HEADER, start[:2] + definition.stream_header.write(first, options.node))
        else:
            yield _record(STREAM_HEADER, start + bytes(4) + options.node.encode())
        step = min(_AT_ONCE, int(options.rate / 20) + 1) if options.rate else _AT_ONCE
        for at in range(0, options.records, _AT_ONCE):
            random = np.random.default_rng([options.seed, connection, at])
            numbers = np.arange(at, min(at + _AT_ONCE, options.records))
            # An event is sent when its procedure ends, so they are a little out of order.
            times = (
                1000 * first
                + numbers * int(1000 * options.span) // options.records
                - random.integers(0, 800, len(numbers))
            )
            data, sizes = traffic.events(definition, np.maximum(times, 1000 * first), options.subscribers, random)
            bounds = np.concatenate([[0], sizes.cumsum()])
            for part in range(0, len(sizes), step):
                yield data[bounds[part] : bounds[min(part + step, len(sizes))]].tobytes()
                if options.rate:
                    self.clock.sleep(step / options.rate)
        if options.dropped:
            yield _record(
                STREAM_ERROR, struct.pack(">4BI", *time.gmtime(first + options.span)[3:6], 2, options.dropped)
            )
        if options.log_file:
            yield _record(FILE_FOOTER, b"\0")

    def _send(self, parts: Iterable[bytes]) -> None:
        assert self.options.connect
        network = Network(logging.getLogger("ropewalk.simulate.ebm"), self.clock)
        with closing(network.connect(self.options.connect, NetOptions(tls=self.options.tls))) as connection:
            for data in parts:
                # A real node drops events after this long.
                connection.send(data, timeout=10)
            connection.end_sending()
            with suppress(Closed):
                connection.receive(10)

    def run(self) -> str:
        options = self.options
        if options.out:
            with options.out.open("wb") as file:
                file.writelines(self.stream())
            return f"{options.records:,} events written to {options.out}"
        try:
            if options.play:
                with options.play.open("rb") as file:
                    self._send(blocks(file.read))
                return f"{options.play} sent"
            together([partial(self._send, self.stream(number)) for number in range(options.connections)])
        except Closed as end:
            raise RopewalkError(f"{options.connect}: {end}") from None
        return f"{options.records * options.connections:,} events sent"

    @classmethod
    def demo_source(cls, folder: Path) -> tuple[str, Mapping[str, Any]]:
        return "sapc", {"type": "ebm", "listen": "127.0.0.1:0", "definitions": str(MADE_UP)}

    @classmethod
    def demo_options(cls, folder: Path, address: str | None) -> Mapping[str, Any]:
        return {"connect": address, "records": 1200, "dropped": 17}
