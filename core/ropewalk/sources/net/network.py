"""All the sockets and greenlets of one source, so that the core can limit them and stop them."""

import errno
import logging
from collections import Counter
from collections.abc import Callable
from socket import getaddrinfo
from typing import Any

import gevent
from gevent import socket
from gevent.event import Event
from gevent.pool import Group

from ropewalk.ground.clock import Backoff, Clock
from ropewalk.ground.errors import RopewalkError, explain
from ropewalk.ground.options import Endpoint
from ropewalk.ground.stats import Stats
from ropewalk.sources.net.connection import Closed, Connection, endpoint_of
from ropewalk.sources.net.options import NetOptions

Handler = Callable[[Connection], None]

_CONNECT_TIMEOUT = 10
_BURST = 100
"""Connections taken before others get a turn. With one, a busy daemon would keep a crowd waiting for seconds."""
_STEADY = 10
"""Seconds that a dialled connection must last for the backoff to start again."""


class PortInUse(RopewalkError):
    pass


class Listener:
    def __init__(self, sock: socket.socket, protocol: str) -> None:
        self.socket = sock
        self.protocol = protocol
        self.address = endpoint_of(sock.getsockname())
        self.closed = False

    def close(self) -> None:
        """Takes no more connections. Those that it has go on."""
        self.closed = True
        self.socket.close()


def _bound(address: Endpoint, kind: int) -> socket.socket:
    sock = None
    try:
        # The blocking call, so that no other greenlet runs between choosing a port and having it.
        family, _, _, _, target = getaddrinfo(address.host, address.port, type=kind)[0]
        sock = socket.socket(family, kind)
        if kind == socket.SOCK_STREAM:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if family == socket.AF_INET6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        sock.bind(target)
        if kind == socket.SOCK_STREAM:
            sock.listen(4096)
    except OSError as error:
        if sock:
            sock.close()
        fault = PortInUse if error.errno == errno.EADDRINUSE else RopewalkError
        raise fault(f"cannot listen on {address}: {error.strerror}") from None
    return sock


class Network:
    def __init__(self, log: logging.Logger, clock: Clock | None = None, stats: Stats | None = None) -> None:
        self.log = log
        self.clock = clock or Clock()
        self.stats = stats or Stats()
        self.stopping = Event()
        self._listeners: list[Listener] = []
        self._connections: set[Connection] = set()
        self._accepted: Counter[str] = Counter()
        self._greenlets = Group()

    @property
    def listeners(self) -> list[Listener]:
        self._listeners = [listener for listener in self._listeners if not listener.closed]
        return self._listeners

    def spawn(self, work: Callable[..., object], *arguments: Any) -> gevent.Greenlet:
        """Runs something beside the rest. It should return once `stopping` is set."""

        def guarded() -> None:
            try:
                work(*arguments)
            except Exception as error:
                self.stats.count("internal_errors")
                self.log.exception("unexpected failure: %s", explain(error))

        return self._greenlets.spawn(guarded)

    def pause(self, seconds: float) -> bool:
        """Sleeps, and says whether to go on. A stop cuts it short."""
        return not self.clock.wait(self.stopping, seconds)

    def listen(self, address: Endpoint, options: NetOptions, handler: Handler) -> Listener:
        """Binds at once. `handler` gets each admitted connection in a greenlet of its own, and need not close it."""
        tls = options.tls.context(server=True) if options.tls else None
        listener = Listener(_bound(address, socket.SOCK_STREAM), "tls" if tls else "tcp")

        def serve(sock: socket.socket, host: str) -> None:
            try:
                connection = Connection(sock, self.clock, self.stats, options.idle_timeout)
            except OSError:
                sock.close()
            else:
                self._serve(connection, handler, (lambda: connection.start_tls(tls)) if tls else None)
            finally:
                self._accepted -= Counter([host])

        def accept() -> None:
            sock, peer = listener.socket.accept()
            host = endpoint_of(peer).host
            if refusal := self._refusal(host, options):
                self.stats.count("refused_connections")
                self.log.warning("refused %s: %s", host, refusal)
                sock.close()
            else:
                self._accepted[host] += 1
                self.spawn(serve, sock, host)

        return self._attend(listener, accept)

    def _refusal(self, host: str, options: NetOptions) -> str | None:
        if not options.allows(host):
            return "it is not in allow"
        if self._accepted.total() >= options.max_connections:
            return f"max_connections is {options.max_connections}"
        if self._accepted[host] >= options.max_connections_per_peer:
            return f"max_connections_per_peer is {options.max_connections_per_peer}"
        return None

    def _attend(self, listener: Listener, take_one: Callable[[], None]) -> Listener:
        def loop() -> None:
            while not listener.closed:
                try:
                    for _ in range(_BURST):
                        take_one()
                    gevent.sleep(0)
                except OSError as error:
                    if not listener.closed:
                        self.log.warning("on %s: %s", listener.address, error.strerror)
                        gevent.sleep(0.1)

        self.listeners.append(listener)
        self.spawn(loop)
        return listener

    def answer(self, address: Endpoint, options: NetOptions, reply: Callable[[bytes], bytes | None]) -> Listener:
        """Answers UDP datagrams from allowed peers."""
        listener = Listener(_bound(address, socket.SOCK_DGRAM), "udp")

        def take_one() -> None:
            question, peer = listener.socket.recvfrom(2048)
            if options.allows(endpoint_of(peer).host) and (answer := reply(question)):
                listener.socket.sendto(answer, peer)

        return self._attend(listener, take_one)

    def ask(self, address: Endpoint, question: Callable[[Endpoint], bytes], timeout: float) -> bytes:
        """Sends a UDP datagram, which is made from our own address, and returns the answer. Raises `OSError`."""
        family, kind, _, _, target = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_DGRAM)[0]
        with socket.socket(family, kind) as sock:
            sock.settimeout(timeout)
            sock.connect(target)
            sock.send(question(endpoint_of(sock.getsockname())))
            answer: bytes = sock.recv(2048)
        return answer

    def connect(self, address: Endpoint, options: NetOptions) -> Connection:
        """Dials once. The caller closes the connection. Raises `Closed` if there is none to be had."""
        try:
            sock = socket.create_connection(address, _CONNECT_TIMEOUT)
            sock.settimeout(None)
            connection = Connection(sock, self.clock, self.stats, options.idle_timeout)
        except OSError as error:
            raise Closed(error.strerror or str(error)) from None
        try:
            if options.tls:
                connection.start_tls(options.tls.context(server=False), options.tls.server_name or address.host)
        except BaseException:
            connection.close()
            raise
        return connection

    def dial(self, target: Endpoint | Callable[[], Endpoint], options: NetOptions, handler: Handler) -> None:
        """Keeps one connection up, with backoff. A `target` that is a function is asked before each attempt."""

        def loop() -> None:
            backoff = Backoff(options.reconnect, options.reconnect_max)
            while True:
                where = "the peer"
                try:
                    address = target() if callable(target) else target
                    where = str(address)
                    connection = self.connect(address, options)
                except (Closed, OSError, RopewalkError) as error:
                    self.stats.count("failed_dials")
                    self.stats.state = f"cannot reach {where}: {error}"
                    self.log.warning("%s", self.stats.state)
                else:
                    self.stats.state = ""
                    since = self.clock.monotonic()
                    self.spawn(self._serve, connection, handler).join()
                    if self.clock.monotonic() - since >= _STEADY:
                        backoff.reset()
                if not self.pause(backoff.next()):
                    return

        self.spawn(loop)

    def _serve(self, connection: Connection, handler: Handler, greet: Callable[[], None] | None = None) -> None:
        self._connections.add(connection)
        connection.stats.connections += 1
        connection.stats.count("connections")
        if self.stopping.is_set():
            connection.interrupt("the source stops")
        try:
            if greet:
                try:
                    greet()
                except Closed as error:
                    connection.stats.count("failed_tls_handshakes")
                    self.log.warning("no TLS with %s: %s", connection.peer.host, error)
                    return
            handler(connection)
        except Closed as end:
            self.log.info("%s: %s", connection.peer, end)
        finally:
            connection.stats.connections -= 1
            self._connections.discard(connection)
            connection.close()

    def stop(self, patience: float = 5) -> None:
        """Closes the listeners and interrupts every connection. Handlers get some time for their last words."""
        self.stopping.set()
        for listener in self.listeners:
            listener.close()
        for connection in self._connections:
            connection.interrupt("the source stops")
        self._greenlets.join(patience)
        self._greenlets.kill()
