"""One TCP connection, with its timeouts on the injected clock."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import gevent
from gevent import socket, ssl

from ropewalk.ground.clock import Clock
from ropewalk.ground.errors import Corrupt
from ropewalk.ground.options import Endpoint
from ropewalk.ground.stats import Stats
from ropewalk.sources.net.proxy import Ends, read_header

READ_SIZE = 1 << 18
_SEND_TIMEOUT = 30


class Closed(Exception):
    """The connection gives no more. The message says why."""

    def __init__(self, reason: str, *, orderly: bool = False) -> None:
        super().__init__(reason)
        self.orderly = orderly
        """The peer closed it properly, so it has sent all that it meant to."""


def endpoint_of(address: tuple[Any, ...]) -> Endpoint:
    """An IPv4 peer has the same name on an IPv6 socket."""
    host = address[0].partition("%")[0]
    return Endpoint(host.removeprefix("::ffff:") if "." in host else host, address[1])


class Connection:
    def __init__(
        self,
        sock: socket.socket,
        clock: Clock,
        stats: Stats,
        idle_timeout: float | None = None,
        ends: Ends | None = None,
    ) -> None:
        self._socket = sock
        self._clock = clock
        self._idle_timeout = idle_timeout
        self._reader: Any = None
        self._interrupted: str | None = None
        peer, local = ends or (endpoint_of(sock.getpeername()), endpoint_of(sock.getsockname()))
        self.peer = peer
        """Behind a load balancer, the peer that its header names."""
        self.local = local
        """The address that the peer reached."""
        self.stats = stats.peer(self.peer.host)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # The kernel finds a half-open connection after two minutes, also where the protocol has no keep-alive.
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in {"TCP_KEEPIDLE": 60, "TCP_KEEPINTVL": 15, "TCP_KEEPCNT": 4}.items():
            if hasattr(socket, name):
                sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)

    @contextmanager
    def _within(self, seconds: float | None, reason: str) -> Iterator[None]:
        if seconds is None:
            yield
            return
        waiting = gevent.getcurrent()
        cancel = self._clock.call_later(seconds, lambda: waiting.throw(Closed(reason)))
        try:
            yield
        finally:
            cancel()

    def read_proxy_header(self, timeout: float) -> Ends | None:
        """The addresses that a load balancer names, if any. Raises `Corrupt`, or `Closed` if it ends with no byte."""
        count, late = 0, f"it did not come within {timeout:g} seconds"

        def read(size: int) -> bytes:
            nonlocal count
            data = b""
            while len(data) < size:
                # What has arrived is read also during a stop, since records may lie behind it.
                part = self.waiting(size - len(data)) or self.receive(timeout + 1, size - len(data))
                data, count = data + part, count + len(part)
            return data

        try:
            with self._within(timeout, late):
                return read_header(read)
        except Closed as end:
            if count:
                raise Corrupt(f"after {count} bytes: {end}") from None
            if str(end) == late:
                raise Corrupt(late) from None
            raise

    def ends_unused(self, timeout: float) -> bool:
        """Whether the peer closes within this time, with no further byte. Nothing is taken from the stream."""
        try:
            with self._within(timeout, "still open"):
                return not self._socket.recv(1, socket.MSG_PEEK)
        except (Closed, OSError) as end:
            return isinstance(end, OSError)

    def start_tls(self, context: ssl.SSLContext, server_name: str | None = None) -> None:
        """As the client if `server_name` is given."""
        self._socket = context.wrap_socket(
            self._socket, server_side=server_name is None, server_hostname=server_name, do_handshake_on_connect=False
        )
        with self._reading(10):
            self._socket.do_handshake()

    @contextmanager
    def _reading(self, timeout: float | None) -> Iterator[None]:
        if self._interrupted:
            raise Closed(self._interrupted)
        self._reader = gevent.getcurrent()
        try:
            with self._within(timeout, f"nothing came for {timeout or 0:g} seconds"):
                yield
        except OSError as error:
            raise Closed(error.strerror or str(error)) from None
        finally:
            self._reader = None

    def receive(self, timeout: float | None = None, size: int = READ_SIZE) -> bytes:
        """Some bytes. Raises `Closed` at the end, or after `timeout` or else the source's `idle_timeout`."""
        # A read that finds data waiting does not switch, so without this one busy peer would starve the others.
        gevent.sleep(0)
        with self._reading(timeout or self._idle_timeout):
            data: bytes = self._socket.recv(size)
        if not data:
            raise Closed("closed by the peer", orderly=True)
        # TLS gives one record of 16 KiB at a time.
        return data + self.waiting(size - len(data)) if isinstance(self._socket, ssl.SSLSocket) else data

    def receive_exactly(self, size: int, timeout: float, grace: float = 0) -> bytes:
        """With `grace`, it goes on for that many seconds after an `interrupt`, so that a peer still gets an answer."""
        data = b""
        with self._within(timeout, f"{size} bytes did not come within {timeout:g} seconds"):
            while len(data) < size:
                try:
                    data += self.receive(timeout + 1, size - len(data))
                except Closed:
                    if not (self._interrupted and grace):
                        raise
                    self._interrupted = None
                    return data + self.receive_exactly(size - len(data), grace)
        return data

    def has_ended(self) -> bool:
        """Whether a peer that never sends has closed the connection. It does not wait."""
        self._socket.settimeout(0)
        try:
            return not self._socket.recv(READ_SIZE)
        except OSError as error:
            return not isinstance(error, BlockingIOError | ssl.SSLWantReadError)
        finally:
            self._socket.settimeout(None)

    def waiting(self, size: int = READ_SIZE) -> bytes:
        """What has arrived already, also after `interrupt`. It never waits."""
        parts = []
        self._socket.settimeout(0)
        with suppress(OSError):
            while size > 0 and (part := self._socket.recv(size)):
                parts.append(part)
                size -= len(part)
        self._socket.settimeout(None)
        return b"".join(parts)

    def send(self, data: bytes, timeout: float = _SEND_TIMEOUT) -> None:
        """Raises `Closed` if the peer is gone or does not read. Only one greenlet may send at a time."""
        try:
            with self._within(timeout, f"the peer read nothing for {timeout:g} seconds"):
                self._socket.sendall(data)
        except OSError as error:
            raise Closed(error.strerror or str(error)) from None

    def interrupt(self, reason: str) -> None:
        """Makes the current and every later `receive` raise `Closed`. Sending still works."""
        self._interrupted = self._interrupted or reason
        gevent.get_hub().loop.run_callback(lambda: self._reader is not None and self._reader.throw(Closed(reason)))

    @property
    def interrupted(self) -> bool:
        return self._interrupted is not None

    def reset_on_close(self, reset: bool) -> None:
        """While this is set, our death resets the connection, and so cannot look to the peer like an orderly end."""
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", reset, 0))

    def end_sending(self) -> None:
        """Tells the peer that nothing more comes. Its answers can still be read."""
        # Through a plain socket, since a TLS one would stop decrypting.
        with suppress(OSError), socket.fromfd(self._socket.fileno(), self._socket.family, self._socket.type) as plain:
            plain.shutdown(socket.SHUT_WR)

    def finish(self, patience: float = 0.5) -> None:
        """Ends our side and reads the peer's to its end. Closing with unread bytes could destroy our last ones."""
        self.end_sending()
        with suppress(OSError, Closed), self._within(patience, "no end"):
            while self._socket.recv(READ_SIZE):
                gevent.sleep(0)

    def close(self) -> None:
        self._socket.close()
