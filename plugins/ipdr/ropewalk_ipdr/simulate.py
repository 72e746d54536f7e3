"""`ropewalk simulate ipdr`."""

import random
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Self

import gevent
from gevent.event import AsyncResult
from pydantic import Field, model_validator

from ropewalk.api import (
    Address,
    Closed,
    Connection,
    Count,
    Existing,
    Location,
    Many,
    NetOptions,
    Network,
    Period,
    RopewalkError,
    Simulator,
    TlsOptions,
    TrafficOptions,
    blocks,
)
from ropewalk_ipdr.exporter import VENDOR, Exporter, Session, incoming, log
from ropewalk_ipdr.messages import HEADER, Dialect, Greeting, Id, name_of
from ropewalk_ipdr.samis import MOBILE, SAMIS, UPTIME, Traffic
from ropewalk_ipdr.wire import Malformed, Reader


class ExporterOptions(TrafficOptions):
    connect: Many[Address] = ()
    """A collector to dial. Give several in order of priority."""
    listen: Address | None = None
    """Where to wait for collectors."""
    out: Location | None = None
    """Write the exporter's stream to this file instead."""
    play: Existing | None = None
    """Send this recording of an exporter, once, in place of made-up records."""
    records: Annotated[int, Field(ge=0)] = 10_000
    """Records in each session."""
    sessions: Annotated[int, Field(ge=1, le=254)] = 1
    """Sessions, numbered from 1."""
    mobile_records: Annotated[int, Field(ge=0)] = 0
    """Add a session with this many records of a made-up service that has IMSIs, which SAMIS has not."""
    rate: Annotated[float, Field(gt=0)] | None = None
    """Records a second in each session. Default: as fast as they are acknowledged."""
    window: Annotated[Count, Field(lt=1 << 31)] = 1000
    """Records that may be unacknowledged."""
    ack_time: Annotated[Period, Field(ge=1, le=86400)] = 10
    """A collector that acknowledges nothing for this long is dropped."""
    dialect: Dialect = "2.1"
    """The wire format."""
    timeout: Period = 60
    """Give up after this long with no progress."""
    tls: TlsOptions | None = None
    """Speak TLS; set its keys like -o tls.ca=FILE."""

    @model_validator(mode="after")
    def _has_target(self) -> Self:
        if bool(self.connect or self.listen) == bool(self.out) or (self.out and self.play):
            raise ValueError("give --connect or --listen; or --out, for made-up records")
        return self


class IpdrSimulator(Simulator):
    """A CMTS that exports DOCSIS SAMIS records, or plays a recording."""

    name = "ipdr"
    Options = ExporterOptions
    options: ExporterOptions

    def run(self) -> str:
        network = Network(log, self.clock)
        net = NetOptions(tls=self.options.tls, reconnect=0.1, reconnect_max=1)
        try:
            return self._play(network, net, self.options.play) if self.options.play else self._export(network, net)
        finally:
            network.stop()

    def sessions(self, *, keep_all: bool = False) -> list[Session]:
        options = self.options
        start = options.first_time(self.clock)
        ids = random.Random(f"{options.seed} {options.start or self.clock.time()}")
        plans = [(SAMIS, options.records)] * options.sessions + [(MOBILE, options.mobile_records)] * bool(
            options.mobile_records
        )
        return [
            Session(
                id, Traffic(id, options.seed, start, options.subscribers, keep_all=keep_all), *plan, ids.randbytes(16)
            )
            for id, plan in enumerate(plans, 1)
        ]

    def _export(self, network: Network, net: NetOptions) -> str:
        options, sessions = self.options, self.sessions()
        boot_time = options.first_time(self.clock) - UPTIME
        exporter = Exporter(network, sessions, options.dialect, options.window, int(options.ack_time), boot_time)
        total = sum(session.total for session in sessions)
        if options.out:
            self._record(exporter, options.out)
            return f"{total:,} records written to {options.out}"
        if options.listen:
            log.info("listening on %s", network.listen(options.listen, net, exporter.serve).address)
        for rank, address in enumerate(options.connect):
            network.dial(address, net, partial(exporter.serve, rank=rank, dialled=True))
        gevent.joinall(
            [gevent.spawn(exporter.export, each, options.rate, options.timeout) for each in sessions], raise_error=True
        )
        acknowledged = sum(session.acknowledged for session in sessions)
        if acknowledged < total:
            raise RopewalkError(
                f"only {acknowledged:,} of {total:,} records were acknowledged; no collector took the rest"
            )
        return f"{total:,} records sent and acknowledged, {sum(each.resent for each in sessions):,} resent"

    def _record(self, exporter: Exporter, path: Path) -> None:
        dialect = self.options.dialect
        with path.open("wb") as file:
            file.write(Greeting(dialect, 2, 60, VENDOR).connect("127.0.0.1", 4737))
            for session in exporter.sessions.values():
                file.write(session.offer().message(Id.TEMPLATE_DATA, session.id, dialect))
                file.write(exporter.start_message(session, dialect))
                for first in range(0, session.total, 4096):
                    end = min(first + 4096, session.total)
                    file.write(session.traffic.messages(first, end, session.template, session.config, dialect))

    def _play(self, network: Network, net: NetOptions, path: Path) -> str:
        outcome = AsyncResult()

        def play(connection: Connection, dialled: bool = False) -> None:
            if not started:
                started.append(connection)
                gevent.spawn(self._play_to, connection, path, dialled).link(outcome)
                outcome.wait()

        started: list[Connection] = []
        if self.options.listen:
            log.info("listening on %s", network.listen(self.options.listen, net, play).address)
        for address in self.options.connect:
            network.dial(address, net, partial(play, dialled=True))
        if outcome.wait(self.options.timeout) is None and not started:
            raise RopewalkError(f"no collector came within {self.options.timeout:g} seconds")
        fault, summary = outcome.get()
        if fault:
            raise RopewalkError(fault)
        return str(summary)

    def _play_to(self, connection: Connection, path: Path, dialled: bool) -> tuple[str | None, str]:
        """Returns what went wrong, if anything, and what happened."""
        heard: list[str] = []
        errors: list[str] = []

        def listen() -> None:
            try:
                for id, _, body in incoming(connection):
                    heard.append(name_of(Id, id))
                    if id == Id.ERROR:
                        errors.append(f"the collector reported error {body.unpack('IH')[1]:#x}: {body.string()}")
            except (Closed, Malformed):
                pass

        listener, size = gevent.spawn(listen), 0
        try:
            with path.open("rb") as file:
                for block in blocks(file.read):
                    connection.send(block if size else _regreeted(block, connection, dialled), self.options.timeout)
                    size += len(block)
            connection.end_sending()
            listener.join(self.options.timeout)
        except Closed as end:
            listener.join(1)
            errors.append(f"the connection ended after {size:,} bytes: {end}")
        finally:
            listener.kill()
        return next(iter(errors), None), f"{size:,} bytes played; {heard.count('DATA_ACK')} acknowledgements, no error"

    @classmethod
    def demo_source(cls, folder: Path) -> tuple[str, Mapping[str, Any]]:
        return "cmts", {"type": "ipdr", "listen": "127.0.0.1:0"}

    @classmethod
    def demo_options(cls, folder: Path, address: str | None) -> Mapping[str, Any]:
        return {"connect": address, "records": 5000, "mobile_records": 1000}


def _regreeted(start: bytes, connection: Connection, dialled: bool) -> bytes:
    """Who dials sends CONNECT, whichever side dialled when the recording was made."""
    if len(start) < HEADER.size:
        return start
    _, id, _, _, size = HEADER.unpack_from(start)
    if id != (Id.CONNECT_RESPONSE if dialled else Id.CONNECT):
        return start
    try:
        greeting = Greeting.read(id, Reader(start[HEADER.size : size]))
    except Malformed:
        return start
    return (greeting.connect(*connection.local) if dialled else greeting.response()) + start[size:]
