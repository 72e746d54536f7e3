"""Puts collectors on connections, and acknowledges what the journal has made durable."""

from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import ClassVar

from gevent.event import Event

from ropewalk.api import Closed, Connection, Endpoint, Piece, RopewalkError, Source, SourceContext
from ropewalk_ipdr import discovery
from ropewalk_ipdr.collector import Collector, Mark
from ropewalk_ipdr.messages import Dialect
from ropewalk_ipdr.options import CollectorOptions

_SMALL_READ = 1 << 15
_MAX_OUTBOX = 4 << 20
_MAX_REMEMBERED = 4096


class _Link:
    """One connection. This greenlet reads; a second sends, so that keep-alives go out whatever the first waits for."""

    def __init__(self, context: SourceContext, connection: Connection, collector: Collector) -> None:
        self._context = context
        self._connection = connection
        self._collector = collector
        self._wake = Event()
        self._unacknowledged: deque[tuple[Event, Mapping[int, Mark]]] = deque()
        self._reading = True
        self._waiting = False

    def run(self) -> None:
        sender = self._context.spawn(self._send)
        try:
            self._read()
        except Closed as end:
            self._context.log.info("%s: %s", self._connection.peer, self._collector.closed or end)
        finally:
            self._append(self._collector.take_pieces())
            self._reading = False
            self._wake.set()
            sender.join()
        if self._unacknowledged:
            self._context.clock.wait(self._unacknowledged[-1][0], 3)
        self._acknowledge()
        self._collector.leave()
        with suppress(Closed):
            self._connection.send(bytes(self._collector.outbox), timeout=1)
            self._connection.finish()

    def _append(self, pieces: list[Piece]) -> Event:
        durable = self._context.append("ipdr", self._collector.origin, pieces)
        if marks := self._collector.take_marks():
            self._unacknowledged.append((durable, marks))
            durable.rawlink(lambda _: self._wake.set())
        return durable

    def _read(self) -> None:
        context, collector = self._context, self._collector
        while not collector.closed:
            # The greeting is read even with no room, since only then can the exporter be told to wait.
            while collector.greeting and not (context.has_room() or self._connection.interrupted):
                self._waiting = True
                collector.hold(not context.accepts())
                self._wake.set()
                context.wait_for_change()
            collector.hold(not context.accepts())
            if self._waiting:
                collector.excuse()
                self._wake.set()
            self._waiting = False
            data = self._connection.receive()
            durable = self._append(collector.receive(data))
            self._wake.set()
            if len(collector.outbox) > _MAX_OUTBOX:
                raise Closed("the exporter does not read our answers")
            if len(data) < _SMALL_READ:
                # Meanwhile more gathers, so an exporter that sends record by record does not make a chunk of each.
                context.clock.wait(durable, 0.1)
        raise Closed(collector.closed)

    def _acknowledge(self) -> None:
        marks: dict[int, Mark] = {}
        while self._unacknowledged and self._unacknowledged[0][0].is_set():
            marks |= self._unacknowledged.popleft()[1]
        self._collector.acknowledge(marks)

    def _send(self) -> None:
        collector = self._collector
        while self._reading:
            self._wake.clear()
            if self._waiting:
                collector.excuse()
            self._acknowledge()
            pause = collector.tick()
            if collector.closed:
                self._connection.interrupt(collector.closed)
            data, collector.outbox = bytes(collector.outbox), bytearray()
            try:
                if data:
                    self._connection.send(data)
            except Closed as end:
                # What the exporter sent before it went is still to be read, but one that only stalls is dropped.
                self._context.clock.call_later(3, partial(self._connection.interrupt, str(end)))
                return
            self._context.clock.wait(self._wake, None if collector.closed else pause)


class IpdrSource(Source):
    """An IPDR/SP collector, which listens, dials, or both."""

    name = "ipdr"
    Options = CollectorOptions
    options: CollectorOptions
    listen_keys: ClassVar[Mapping[str, str]] = {"listen": "tcp", "discovery_listen": "udp"}

    def start(self) -> None:
        context, options = self.context, self.options
        self._boot_time = context.clock.time()
        self._refusing_queries: set[str] = set()
        self._refusing_repeats: set[str] = set()
        if options.listen:
            port = context.listen(options.listen, options, self._collect).address.port
            if options.discovery_listen:
                context.answer(options.discovery_listen, options, partial(discovery.version_response, port=port))
        targets: list[Endpoint | Callable[[], Endpoint]] = [
            *options.connect,
            *(partial(self._discover, address) for address in options.discover),
            *(partial(discovery.capable_exporter, path) for path in options.capability_file),
        ]
        for target in targets:
            context.dial(target, options, partial(self._collect, dialects=deque(["2.1", "2.0"])))

    def _discover(self, address: Endpoint) -> Endpoint:
        question = partial(discovery.version_request, boot_time=self._boot_time)
        try:
            answer = self.context.ask(address, question, self.options.query_timeout)
        except OSError as error:
            raise RopewalkError(f"no answer to version discovery from {address}: {error}") from None
        return Endpoint(address.host, discovery.offered_port(answer))

    def _collect(self, connection: Connection, dialects: deque[Dialect] | None = None) -> None:
        """`dialects` is given when we have dialled. The first is the one to open in."""
        context, host = self.context, connection.peer.host
        origin = context.origin(connection, self.options.max_frame)
        collector = Collector(origin, context.formats["ipdr"].options, self.options, host, context.log)
        collector.asks_sessions = host not in self._refusing_queries
        collector.asks_again = host not in self._refusing_repeats
        if dialects:
            collector.dial(dialects[0], connection.local)
        _Link(context, connection, collector).run()
        if dialects and not collector.greeting:
            dialects.rotate()
        # It is asked again after each connection that went without, in case the error had another cause.
        self._refusing_queries.discard(host)
        if collector.query_refused and len(self._refusing_queries) < _MAX_REMEMBERED:
            context.log.warning("%s refuses GET_SESSIONS; its next connection goes without", host)
            self._refusing_queries.add(host)
        self._refusing_repeats.discard(host)
        if collector.repeat_refused and len(self._refusing_repeats) < _MAX_REMEMBERED:
            context.log.warning("%s refuses a second GET_SESSIONS; its next connection asks only once", host)
            self._refusing_repeats.add(host)
