"""The `dxt` source: answers handshakes, and takes the data that follows them."""

import ipaddress
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from typing import Any, ClassVar

import gevent
from gevent.event import Event

from ropewalk.api import Closed, Connection, Endpoint, Format, Framer, NetOptions, Origin, Piece, RopewalkError, Source
from ropewalk_dxt.control import SIZE, Grant, Reason, Request
from ropewalk_dxt.feeder import Feeder
from ropewalk_dxt.frame import CautiousFramer
from ropewalk_dxt.options import DxtOptions, Route
from ropewalk_dxt.ports import DataPorts, Handshake, is_in
from ropewalk_dxt.resume import Feed, Resumption, carry_over, start_time

_MAINTENANCE = {"database": Reason.DATABASE_UNREACHABLE, "offline": Reason.FEEDERS_OFFLINE}
_PATIENCE = 10
"""Seconds for each wait within a handshake. The feeder gives up after 30."""
_FREE_CORRUPTIONS = 5
_PAUSE = 2
"""Seconds of silence after which the records that were held back for their successors are judged without them."""


class _Refused(Exception):
    def __init__(self, reason: Reason, why: str) -> None:
        super().__init__(why)
        self.reason = reason


class DxtSource(Source):
    """The DataXtender for Metawin probes."""

    name = "dxt"
    Options = DxtOptions
    options: DxtOptions
    listen_keys: ClassVar[Mapping[str, str]] = {"listen": "tcp"}

    @classmethod
    def format_names(cls, values: Mapping[str, Any], formats: Mapping[str, type[Format]]) -> Sequence[str]:
        return [name for name, format in formats.items() if issubclass(format, Feeder)]

    @classmethod
    def refuse_unusable(cls, options: DxtOptions, formats: Mapping[str, Format]) -> None:
        if not (formats or options.routes):
            raise RopewalkError("it has no feeder; add dxt-tickets or dxt-events to plugins")

    def start(self) -> None:
        self._feeding: dict[str, tuple[Connection, Event]] = {}
        self._relaying: set[Request] = set()
        self._corruptions: Counter[str] = Counter()
        host = self.context.listen(self.options.listen, self.options, self._control).address.host
        self._ports = DataPorts(self.context, self.options, host, self._collect)

    def _control(self, connection: Connection) -> None:
        block = connection.receive_exactly(SIZE, self.options.request_timeout, grace=1)
        request = Request.read(block)
        try:
            route = next(
                (each for each in self.options.routes if any(request.link in span for span in each.links)), None
            )
            answer = self._relayed(block, route) if route else self._grant(request, connection)
            connection.stats.count("relayed_handshakes" if route else "handshakes")
        except _Refused as refusal:
            connection.stats.count("refused_handshakes")
            self.context.log.warning("%s, %s: refused: %s", connection.peer.host, request.stream, refusal)
            answer = refusal.reason.block()
        connection.send(answer)
        # Closing is the feeder's to do. Anything else that it sends, or a long silence, is an anomaly.
        try:
            connection.receive_exactly(1, self.options.request_timeout, grace=1)
        except Closed as end:
            if not end.orderly:
                raise

    def _relayed(self, block: bytes, route: Route) -> bytes:
        request = Request.read(block)
        if request in self._relaying:
            raise _Refused(Reason.TEMPORARILY_UNAVAILABLE, "it is being relayed already; do the routes form a loop?")
        self._relaying.add(request)
        try:
            with closing(self.context.connect(route.to, NetOptions(tls=route.tls))) as other:
                other.send(block)
                return other.receive_exactly(SIZE, 2 * _PATIENCE)
        except Closed as end:
            raise _Refused(Reason.TEMPORARILY_UNAVAILABLE, f"no answer from {route.to}: {end}") from None
        finally:
            self._relaying.discard(request)

    def _feeder(self, version: int, protocol: int) -> Feeder:
        feeders = [
            each for each in self.context.formats.values() if isinstance(each, Feeder) and version in each.versions
        ]
        if not feeders:
            raise _Refused(Reason.VERSION_NOT_SUPPORTED, f"no enabled plugin has version {version:#x}")
        feeders = [each for each in feeders if each.protocols is None or protocol in each.protocols]
        if not feeders or (self.options.protocols and protocol not in self.options.protocols):
            raise _Refused(Reason.PROTOCOL_NOT_SUPPORTED, "that protocol is not accepted")
        return min(feeders, key=lambda each: each.protocols is None)

    def _grant(self, request: Request, connection: Connection) -> bytes:
        context, options = self.context, self.options
        if options.maintenance:
            raise _Refused(_MAINTENANCE[options.maintenance], f"maintenance is {options.maintenance}")
        version = options.versions.get(request.version, request.version)
        feeder = self._feeder(version, request.protocol)
        terms = request if request.mode in feeder.modes(version) else request._replace(mode=0)
        feed = Feed(feeder, terms._replace(version=version))
        address = options.advertise or ipaddress.ip_address(connection.local.host)
        if address.version != 4:
            raise _Refused(Reason.TEMPORARILY_UNAVAILABLE, "a response has room for IPv4 only; set advertise")
        if (repeats := self._corruptions[feed.key] - _FREE_CORRUPTIONS) > 0:
            # A feeder comes back at once and resends the same bytes, each time for a new reject.
            context.pause(min(repeats, _PATIENCE))
        carry_over(context, feed)
        if not self._quiet(feed.key) or context.stopping.is_set() or not context.accepts():
            why = "the source stops" if context.stopping.is_set() else "the journal is full, unwritable or slow"
            raise _Refused(Reason.TEMPORARILY_UNAVAILABLE, why)
        start, host = start_time(context, feed), connection.peer.host
        expires = context.clock.monotonic() + options.handshake_timeout
        try:
            port = self._ports.offer(
                Handshake(terms, feed, start, None if is_in(host, options.relays) else host, expires)
            )
        except RopewalkError as error:
            raise _Refused(Reason.TEMPORARILY_UNAVAILABLE, str(error)) from None
        return Grant(terms, Endpoint(str(address), port), start).block(options.address_order)

    def _quiet(self, stream: str) -> bool:
        """Ends the stream's old connection, if it still looks open, and waits until all that it brought is durable."""
        context, end = self.context, self.context.clock.monotonic() + _PATIENCE
        while context.accepts():
            if stream in self._feeding:
                old, event = self._feeding[stream]
                old.interrupt("its feeder has made a new handshake")
            else:
                event = context.barrier()
            before = context.memory.get(stream), stream in self._feeding
            if not context.clock.wait(event, end - context.clock.monotonic()):
                break
            if before == (context.memory.get(stream), stream in self._feeding) and not before[1]:
                return True
        return False

    def _collect(self, connection: Connection, handshake: Handshake) -> None:
        context, terms, feed = self.context, handshake.terms, handshake.feed
        origin = context.origin(connection, self.options.max_frame)
        origin.name += f" {terms.stream}"
        origin.node = feed.key
        framer = feed.feeder.data_framer(origin, feed.terms)
        resumption, ended = Resumption(context, feed, handshake.start), Event()
        self._feeding[feed.key] = connection, ended
        context.log.info("%s: version %#x, mode %d, from %d", origin.name, terms.version, terms.mode, handshake.start)
        connection.reset_on_close(True)
        try:
            for pieces in self._framed(connection, framer):
                self._store(origin, handshake, resumption, pieces)
                if framer.broken:
                    self._corruptions[feed.key] += 1
                    return
        except Closed as end:
            if not end.orderly:
                # What is left in the framer is no loss, since the feeder sends it again.
                raise
            self._store(origin, handshake, resumption, framer.finish())
            context.clock.wait(context.barrier(), _PATIENCE)
        finally:
            connection.reset_on_close(False)
            resumption.close()
            del self._feeding[feed.key]
            ended.set()

    def _framed(self, connection: Connection, framer: Framer) -> Iterator[list[Piece]]:
        """The pieces of each read, and those that a pause releases. It ends by raising `Closed`."""
        reads, holds = self.context.reads(connection), False
        pause = min(_PAUSE, (self.options.idle_timeout or 2 * _PAUSE) / 2)
        while True:
            data = None
            with gevent.Timeout(pause if holds else None, False):
                data = next(reads)
            if data is None:
                reads, data = self.context.reads(connection), b""
                # While the journal is full, it is we who do not read, and the feeder may have more.
                if not self.context.has_room():
                    continue
                data = connection.waiting()
            if not isinstance(framer, CautiousFramer):
                yield framer.feed(data)
            else:
                yield framer.feed(data) if data else framer.pause()
                holds = bool(data and framer.buffer)

    def _store(self, origin: Origin, handshake: Handshake, resumption: Resumption, pieces: list[Piece]) -> None:
        if handshake.rivals and not resumption.has_begun and pieces and pieces[0].is_data:
            links = handshake.feed.feeder.links_of(pieces[0])
            if handshake.terms.link not in links and handshake.rivals.intersection(links):
                origin.stats.count("connections_without_handshake")
                self.context.log.warning(
                    "%s: closed, since it is the late connection of link %d", origin.name, links[0]
                )
                raise Closed("its handshake has expired")
        fresh = [part for piece in pieces for part in resumption.fresh(piece)]
        before, after = (sum(piece.count for piece in each if piece.is_data) for each in (pieces, fresh))
        origin.drop_duplicates(before - after)
        if after:
            del self._corruptions[handshake.feed.key]
            resumption.save()
        self.context.append(handshake.feed.feeder.name, origin, fresh)
