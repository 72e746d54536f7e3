"""What the simulators of tickets and events share."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Annotated, Any, Self

import gevent
import numpy as np
from pydantic import Field, model_validator

from ropewalk.api import (
    Address,
    Bytes,
    Count,
    Existing,
    Integer,
    Ints,
    Location,
    Many,
    NetOptions,
    Network,
    Origin,
    Period,
    Records,
    RopewalkError,
    Simulator,
    TlsOptions,
    TrafficOptions,
    blocks,
)
from ropewalk_dxt.control import ByteOrder, Request
from ropewalk_dxt.feeder import Feeder
from ropewalk_dxt.metawin import Metawin, log

Byte = Annotated[Integer, Field(ge=0, le=255)]
Word = Annotated[Integer, Field(ge=0, le=65535)]

_AT_ONCE = 2000


class MetawinOptions(TrafficOptions):
    connect: Address | None = None
    """The DataXtender's control port."""
    out: Location | None = None
    """Write the data connection's bytes to this file instead."""
    play: Existing | None = None
    """Send this recording of a data connection in place of made-up records."""
    link: Many[Word] = (1,)
    """Physical link ids; there is a feeder for each."""
    protocol: Byte | None = None
    """The protocol id, or event group. Default: one that suits the version."""
    mode: Many[Byte] = (0,)
    """The modes that the feeder can speak, the best first. Mode 0 is always among them."""
    records: Count = 1000
    """Records in each interval."""
    intervals: Count = 3
    """Intervals."""
    period: Annotated[Period, Field(ge=1)] = 300
    """The length of an interval."""
    rate: Annotated[float, Field(gt=0)] | None = None
    """Records a second from each feeder. Default: as fast as they are taken."""
    speedup: Annotated[float, Field(gt=0)] = 1
    """Divides the waits of the specification, which are 5 to 360 minutes."""
    address_order: ByteOrder = "network"
    """The byte order of the data server's address."""
    timeout: Period = 60
    """Give up after this long with nothing sent."""
    tls: TlsOptions | None = None
    """Speak TLS; set its keys like -o tls.ca=FILE."""

    @model_validator(mode="after")
    def _has_target(self) -> Self:
        if bool(self.connect) == bool(self.out) or (self.out and (self.play or len(self.link) > 1)):
            raise ValueError("give --connect; or --out, for made-up records of one link")
        return self


class FeederSimulator(Simulator):
    """A subclass gives `request` and `interval`."""

    options: MetawinOptions
    noun = "records"

    def request(self, link: int) -> Request:
        raise NotImplementedError

    def interval(self, terms: Request, time: int, random: np.random.Generator) -> tuple[Bytes, Ints, Ints]:
        """One interval's records back to back, the size of each, and its time in seconds."""
        raise NotImplementedError

    def feeder(self) -> Feeder | None:
        """The format that reads a recording for `play`. Without one, a recording is always sent from its beginning."""
        return None

    def compressor(self, terms: Request) -> Callable[[Bytes], bytes]:
        """For one connection."""
        if terms.mode:
            raise RopewalkError(f"mode {terms.mode} is not defined for version {terms.version}")
        return np.ndarray.tobytes

    def feed(self, link: int, start: int, mode: int) -> Iterator[bytes]:
        """The link's records from a time on. They are the same whenever they are asked for."""
        options, terms = self.options, self.request(link)._replace(mode=mode)
        compress, period = self.compressor(terms), int(options.period)
        step = min(_AT_ONCE, int(options.rate / 20) + 1) if options.rate else _AT_ONCE
        for index in range(options.intervals):
            time = self._first + index * period
            if time + period > start:
                data, sizes, seconds = self.interval(terms, time, np.random.default_rng([options.seed, link, index]))
                data, sizes = data[np.repeat(seconds >= start, sizes)], sizes[seconds >= start]
                bounds = np.concatenate([[0], sizes.cumsum()])
                for at in range(0, len(sizes), step):
                    end = min(at + step, len(sizes))
                    yield compress(data[bounds[at] : bounds[end]])
                    if options.rate:
                        self.clock.sleep((end - at) / options.rate)

    def __init__(self, options: Any, clock: Any = None) -> None:
        super().__init__(options, clock)
        period = int(self.options.period)
        self._first = self.options.first_time(self.clock, self.options.intervals * period, period)
        self._sent_at = self.clock.monotonic()

    def _watched(self, link: int, start: int, mode: int) -> Iterable[bytes]:
        play, terms = self.options.play, self.request(link)._replace(mode=mode)
        for data in self._recording(play, terms, start) if play else self.feed(link, start, mode):
            yield data
            self._sent_at = self.clock.monotonic()

    def _recording(self, path: Path, terms: Request, start: int) -> Iterator[bytes]:
        """The recording's records from a time on. From time 0, it goes byte for byte as it is, damage and all."""
        feeder = self.feeder()
        with path.open("rb") as file:
            if not (start and feeder):
                yield from blocks(file.read)
                return
            framer, compress = feeder.data_framer(Origin(str(path)), terms), self.compressor(terms)
            for block in chain(blocks(file.read), [b""]):
                for piece in framer.feed(block) if block else framer.finish():
                    if not piece.is_data:
                        yield piece.data
                    elif (wanted := feeder.seconds(Records.of_piece(piece)) >= start).any():
                        yield compress(np.frombuffer(piece.only(wanted).data, np.uint8))

    def run(self) -> str:
        options = self.options
        total = f"{options.records * options.intervals * len(options.link):,} {self.noun}"
        if options.out:
            with options.out.open("wb") as file:
                file.writelines(self.feed(options.link[0], 0, options.mode[0]))
            return f"{total} written to {options.out}"
        assert options.connect
        network, net = Network(log, self.clock), NetOptions(tls=options.tls)
        # A recording is in one mode, and cannot fall back.
        modes = options.mode[:1] if options.play else list(dict.fromkeys([*options.mode, 0]))
        feeders = [
            Metawin(
                network,
                options.connect,
                self.request(link),
                modes,
                partial(self._watched, link),
                net,
                options.address_order,
                options.speedup,
            )
            for link in options.link
        ]
        running = [gevent.spawn(feeder.run) for feeder in feeders]
        try:
            while len(gevent.joinall(running, 0.2, raise_error=True)) < len(running):
                if self.clock.monotonic() - self._sent_at > options.timeout:
                    stuck = next(feeder for feeder, each in zip(feeders, running, strict=True) if not each.dead)
                    raise RopewalkError(f"{stuck.request.stream} gave up: {stuck.trouble or 'nothing is taken'}")
        finally:
            gevent.killall(running)
        connections = sum(feeder.connections for feeder in feeders)
        return f"{options.play or total} sent, from the time that was asked for, over {connections} data connection(s)"

    @classmethod
    def demo_source(cls, folder: Path) -> tuple[str, Mapping[str, Any]]:
        return "probes", {"type": "dxt", "listen": "127.0.0.1:0", "link_names": {1: "Gn-1"}}

    @classmethod
    def demo_options(cls, folder: Path, address: str | None) -> Mapping[str, Any]:
        return {"connect": address, "records": 400}
