"""Tells systemd how the daemon stands, by the protocol of sd_notify(3). Elsewhere it does nothing."""

import os
import socket
import time
from contextlib import suppress

import gevent

_ASK_EVERY = 5
_ASK_FOR = 300
"""Seconds. The last step of a long task may be one sync of many gigabytes."""


class Notifier:
    def __init__(self) -> None:
        # Taken out of the environment, since only this process is to speak.
        address = os.environ.pop("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._watchdog = int(os.environ.pop("WATCHDOG_USEC", "0")) / 1e6
        self._ask_at = 0.0

    def say(self, state: str) -> None:
        if self._address:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock, suppress(OSError):
                sock.sendto(state.encode(), socket.MSG_DONTWAIT, self._address)

    def ask_for_time(self, task: str) -> None:
        """Keeps systemd from ending a slow start. Call it at each step, so that a start that hangs is still ended."""
        if (now := time.monotonic()) >= self._ask_at:
            self._ask_at = now + _ASK_EVERY
            self.say(f"EXTEND_TIMEOUT_USEC={_ASK_FOR * 10**6}\nWATCHDOG=1\nSTATUS={task}")

    def ready(self) -> None:
        self.say("READY=1\nSTATUS=" if self._ask_at else "READY=1")

    def feed_watchdog(self) -> None:
        """As a greenlet, so that it falls silent when the event loop hangs."""
        while self._address and self._watchdog:
            self.say("WATCHDOG=1")
            gevent.sleep(self._watchdog / 4)
