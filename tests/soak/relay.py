"""The network between the peers and the daemon, which can be made to misbehave."""

import os
import socket
import struct
import threading
import time
from contextlib import suppress

_OWN = f"127.{1 + os.getpid() // 256 % 250}.{os.getpid() % 256}"
BACK, FRONT = f"{_OWN}.1", f"{_OWN}.2"
"""Loopback addresses of this process alone, so that no other test takes a port while the daemon is down."""


def _reset(sock):
    with suppress(OSError):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        sock.shutdown(socket.SHUT_RD)  # Wakes its reader, and sends nothing.
    sock.close()


class _Link:
    def __init__(self, peer, daemon):
        self.peer, self.daemon = peer, daemon
        self.trickling, self.broken, self.open_ends = 0, False, 2
        for ends in ((peer, daemon), (daemon, peer)):
            threading.Thread(target=self._carry, args=ends, daemon=True).start()

    def _carry(self, source, target):
        try:
            while (data := source.recv(1 if self.trickling and source is self.peer else 65536)) and not self.broken:
                target.sendall(data)
                if self.trickling and source is self.peer:
                    self.trickling -= 1
                    time.sleep(0.002)
            if not self.broken:
                target.shutdown(socket.SHUT_WR)
        except OSError:
            self.cut()
        self.open_ends -= 1
        if not self.open_ends and not self.broken:
            self.peer.close()
            self.daemon.close()

    def cut(self, half_open=False):
        """Half open: the peer knows, and the daemon hears nothing."""
        if not self.broken:
            self.broken = True
            for sock in [self.peer] if half_open else [self.peer, self.daemon]:
                _reset(sock)


class Relay:
    """Passes each port on `FRONT` to the same on `BACK`."""

    def __init__(self, ports):
        self._links = []
        self._servers = [socket.create_server((FRONT, port)) for port in ports]
        for server in self._servers:
            threading.Thread(target=self._accept, args=[server], daemon=True).start()

    def _accept(self, server):
        with suppress(OSError):
            while True:
                peer, _ = server.accept()
                try:
                    daemon = socket.create_connection((BACK, server.getsockname()[1]))
                except OSError:
                    _reset(peer)
                else:
                    daemon.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    self._links.append(_Link(peer, daemon))

    def links(self):
        return [link for link in self._links if link.open_ends and not link.broken]

    def close(self):
        for sock in [*self._servers, *(end for link in self._links for end in (link.peer, link.daemon))]:
            _reset(sock)
