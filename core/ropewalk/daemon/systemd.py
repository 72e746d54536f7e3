"""Tells systemd how the daemon stands, by the protocol of sd_notify(3). Elsewhere it does nothing."""

import os
import socket
from contextlib import suppress

import gevent


class Notifier:
    def __init__(self) -> None:
        # Taken out of the environment, since only this process is to speak.
        address = os.environ.pop("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._watchdog = int(os.environ.pop("WATCHDOG_USEC", "0")) / 1e6

    def say(self, state: str) -> None:
        if self._address:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock, suppress(OSError):
                sock.sendto(state.encode(), socket.MSG_DONTWAIT, self._address)

    def feed_watchdog(self) -> None:
        """As a greenlet, so that it falls silent when the event loop hangs."""
        while self._address and self._watchdog:
            self.say("WATCHDOG=1")
            gevent.sleep(self._watchdog / 4)
