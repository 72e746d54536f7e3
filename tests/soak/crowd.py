"""Many IPDR exporters at once, each of which expects its keep-alives."""

import resource
import selectors
import socket
import time
from contextlib import ExitStack

from helpers.ipdr_wire import Wire
from soak.relay import BACK

INTERVAL = 4


def longest_silence(port, count):
    """In seconds: the longest that one of them waited for a message, having asked for one every `INTERVAL`."""
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    last, longest = {}, 0
    with ExitStack() as stack:
        selector = stack.enter_context(selectors.DefaultSelector())

        def listen(timeout):
            nonlocal longest
            for key, _ in selector.select(timeout):
                assert key.fileobj.recv(4096), "the daemon closed a connection"
                longest, last[key.fileobj] = max(longest, time.monotonic() - last[key.fileobj]), time.monotonic()

        for number in range(count):
            own = (f"127.0.{1 + number // 250}.{1 + number % 250}", 0)
            sock = stack.enter_context(socket.create_connection((BACK, port), 30, own))
            sock.sendall(Wire().connect(keepalive=INTERVAL))
            selector.register(sock, selectors.EVENT_READ)
            last[sock] = time.monotonic()
            listen(0)
        end = time.monotonic() + 3 * INTERVAL
        while time.monotonic() < end:
            listen(0.1)
        return max(longest, time.monotonic() - min(last.values()))
