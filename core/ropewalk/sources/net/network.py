"""All the sockets and greenlets of one source, so that the core can limit them and stop them."""

import errno
import logging
from collections import Counter
from collections.abc import Callable
from contextlib import closing
from functools import partial
from socket import getaddrinfo
from typing import Any

import gevent
from gevent import socket, ssl
from gevent.event import Event
from gevent.pool import Group

from ropewalk.ground.clock import Backoff, Clock
from ropewalk.ground.concerns import Concern
from ropewalk.ground.errors import Corrupt, RopewalkError, explain
from ropewalk.ground.options import Endpoint
from ropewalk.ground.stats import Stats
from ropewalk.sources.net.connection import Closed, Connection, endpoint_of
from ropewalk.sources.net.options import NetOptions, TlsOptions
from ropewalk.sources.net.proxy import Ends
from ropewalk.sources.net.troubles import Troubles

Handler = Callable[[Connection], None]

_CONNECT_TIMEOUT = 10
_HEADER_TIMEOUT = 10
_HEALTH_CHECK = 1
"""Seconds within which a health check closes, after its header."""
_REMEMBERED = 300
"""Seconds for which `status` tells of a peer that was turned away and has not come back."""
_BURST = 100
"""Connections taken before others get a turn. With one, a busy daemon would keep a crowd waiting for seconds."""
_STEADY = 10
"""Seconds that a dialled connection must last for the backoff to start again."""
_IF_TURNED_AWAY = {
    "refused": "If it is a node of yours, change that option of the source, and run `ropewalk reload`.",
    "header": "Have the load balancer send the PROXY header, and the nodes connect only through it.",
    "tls": "Make sure that the node speaks TLS, and that each side trusts the other's certificate.",
}


class PortInUse(RopewalkError):
    pass


class Listener:
    def __init__(self, sock: socket.socket, protocol: str) -> None:
        self.socket = sock
        self.tls: tuple[TlsOptions, ssl.SSLContext] | None = None
        """With TLS: its options, and what was last read from their files."""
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
        self.faults: list[Concern] = []
        """What is wrong at present, beside the connections. A source sets it, and `status` opens with it."""
        self.watchers: list[Callable[[], list[Concern]]] = []
        """Each gives more such faults, for a part of the source that works by itself."""
        self._listeners: list[Listener] = []
        self._connections: set[Connection] = set()
        self._accepted: Counter[str] = Counter()
        self._unnamed: dict[Connection, None] = {}
        """Those that wait for their PROXY header, the oldest first."""
        self._troubles = Troubles(self.stats, self.clock)
        self._greenlets = Group()

    @property
    def listeners(self) -> list[Listener]:
        self._listeners = [listener for listener in self._listeners if not listener.closed]
        return self._listeners

    def troubles(self) -> list[Concern]:
        return [*self.faults, *(each for watcher in self.watchers for each in watcher()), *self._troubles.concerns()]

    def renew_certificates(self) -> None:
        """Reads the listeners' TLS files again, for the connections to come. A dialler reads them each time."""
        for listener in self.listeners:
            if listener.tls:
                listener.tls = listener.tls[0], listener.tls[0].context(server=True)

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
        tls = (options.tls, options.tls.context(server=True)) if options.tls else None
        listener = Listener(_bound(address, socket.SOCK_STREAM), "tls" if tls else "tcp")
        listener.tls = tls

        def serve(sock: socket.socket, host: str, ends: Ends | None = None) -> None:
            try:
                connection = Connection(sock, self.clock, self.stats, options.idle_timeout, ends)
            except OSError:
                sock.close()
            else:
                self._serve(
                    connection, handler, partial(connection.start_tls, listener.tls[1]) if listener.tls else None
                )
            finally:
                self._accepted -= Counter([host])

        def serve_proxied(sock: socket.socket, proxy: Endpoint) -> None:
            with closing(sock):
                if (ends := self._true_ends(sock, proxy, options)) and self._admits(ends[0].host, options):
                    serve(sock, ends[0].host, ends)

        def accept() -> None:
            sock, address = listener.socket.accept()
            peer = endpoint_of(address)
            if not options.proxy_protocol:
                if self._admits(peer.host, options):
                    self.spawn(serve, sock, peer.host)
                    return
            elif refusal := options.proxy_refusal(peer.host):
                self._refuse(peer.host, refusal)
            else:
                self.spawn(serve_proxied, sock, peer)
                return
            sock.close()

        return self._attend(listener, accept)

    def _true_ends(self, sock: socket.socket, proxy: Endpoint, options: NetOptions) -> Ends | None:
        """Reads the PROXY header. None means that there is nobody to serve."""
        try:
            # With counters of its own, since the load balancer is not a peer to show.
            connection = Connection(sock, self.clock, Stats())
        except OSError:
            self.stats.count("health_checks")  # It has been reset already.
            return None
        # Connections that send no header have a limit of their own, and make way for new ones.
        if len(self._unnamed) >= options.max_connections:
            oldest = next(iter(self._unnamed))
            del self._unnamed[oldest]
            oldest.interrupt(f"more than {options.max_connections} connections were waiting for theirs")
        self._unnamed[connection] = None
        if self.stopping.is_set():
            connection.interrupt("the source stops")
        try:
            ends = connection.read_proxy_header(_HEADER_TIMEOUT)
            self._troubles.clear(("header", proxy.host))
            # With version 1, HAProxy's health check names HAProxy itself.
            if (ends is None or ends[0].host == proxy.host) and connection.ends_unused(_HEALTH_CHECK):
                raise Closed("it was a health check")
            return ends or (connection.peer, connection.local)
        except (Corrupt, Closed) as fault:
            if isinstance(fault, Closed) and not connection.interrupted:
                self.stats.count("health_checks")
            elif not self.stopping.is_set():
                text = f"no PROXY header from {proxy.host}: {fault}"
                self._turn_away(self.stats, "bad_proxy_headers", ("header", proxy.host), text)
            return None
        finally:
            self._unnamed.pop(connection, None)

    def _admits(self, host: str, options: NetOptions) -> bool:
        """Counts the connection against the limits, or as refused."""
        if refusal := self._refusal(host, options):
            self._refuse(host, refusal)
            return False
        self._accepted[host] += 1
        self._troubles.clear(("refused", host))
        return True

    def _refuse(self, host: str, why: str) -> None:
        self._turn_away(self.stats, "refused_connections", ("refused", host), f"refused {host}: {why}")

    def _turn_away(self, stats: Stats, counter: str, key: tuple[str, str], text: str) -> None:
        stats.count(counter)
        self.log.warning("%s", text)
        if not self.stopping.is_set():
            self._troubles.add(key, text, _IF_TURNED_AWAY[key[0]], _REMEMBERED)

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
                        self._troubles.clear(listener)
                    gevent.sleep(0)
                except OSError as error:
                    if not listener.closed:
                        self.log.warning("on %s: %s", listener.address, error.strerror)
                        advice = "If this stays, look for a limit of the system, such as that on open files."
                        self._troubles.add(listener, f"on {listener.address}: {error.strerror}", advice, _STEADY)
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
                except Exception as error:  # Whatever it is, the next attempt may go better.
                    self.stats.count("failed_dials")
                    why = error if isinstance(error, Closed | OSError | RopewalkError) else explain(error)
                    advice = "Make sure that the node is up and listens there. ropewalk keeps trying."
                    self._troubles.add(loop, f"cannot reach {where}: {why}", advice)
                    self.log.warning("cannot reach %s: %s", where, why)
                else:
                    self._troubles.clear(loop)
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
                key = "tls", connection.peer.host
                try:
                    greet()
                except Closed as error:
                    text = f"no TLS with {connection.peer.host}: {error}"
                    self._turn_away(connection.stats, "failed_tls_handshakes", key, text)
                    return
                self._troubles.clear(key)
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
        self._troubles.close()
        for connection in (*self._connections, *self._unnamed):
            connection.interrupt("the source stops")
        self._greenlets.join(patience)
        self._greenlets.kill()
