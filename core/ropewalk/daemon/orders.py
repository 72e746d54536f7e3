"""What the daemon is asked to do, by signals and by its own parts. It does one thing at a time."""

import signal
from enum import Enum, auto
from typing import Protocol

import gevent
from gevent.event import Event
from gevent.queue import Queue


class End(Enum):
    """Why the daemon ends."""

    STOP = auto()
    FAILED = auto()
    DAMAGED = auto()


class Reloads(Protocol):
    def reload(self) -> None: ...

    def reread_definitions(self) -> None: ...


class Orders:
    def __init__(self) -> None:
        self._queue = Queue()
        for number, order in {signal.SIGTERM: End.STOP, signal.SIGINT: End.STOP, signal.SIGHUP: "reload"}.items():
            gevent.signal_handler(number, self._queue.put, order)

    def end(self, why: End) -> None:
        self._queue.put(why)

    def depend_on(self, greenlet: gevent.Greenlet) -> None:
        """The daemon is of no use without this greenlet. If that fails, it ends, so that systemd starts it again."""
        greenlet.link_exception(lambda _: self.end(End.FAILED))

    def reread_definitions(self, stopping: Event) -> None:
        """Waits until the definition files have been read again, or until the source that asks is stopped."""
        self._queue.put(done := Event())
        gevent.wait([done, stopping], count=1)

    def follow(self, reloader: Reloads) -> End:
        """Carries out the orders until one of them ends the daemon."""
        while not isinstance(order := self._queue.get(), End):
            if order == "reload":
                reloader.reload()
            else:
                reloader.reread_definitions()
                order.set()
        return order
