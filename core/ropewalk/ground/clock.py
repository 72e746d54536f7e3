"""Time, behind an object that a test can replace, and the backoff timer built on it."""

import random
import time
from collections.abc import Callable

import gevent
from gevent.event import Event

_LONGEST_JUMP = 3600


class Clock:
    """The real clock. Every timer in the core runs on `call_later`."""

    def time(self) -> float:
        """Seconds since 1970. It can jump, so it only labels things."""
        return time.time()

    def monotonic(self) -> float:
        return time.monotonic()

    def call_later(self, seconds: float, action: Callable[[], object]) -> Callable[[], None]:
        """Calls `action`, which must not block, and returns a function that cancels the call."""
        timer = gevent.get_hub().loop.timer(max(seconds, 0.0))
        timer.start(action, update=True)
        cancel: Callable[[], None] = timer.close
        return cancel

    def wait(self, event: Event, seconds: float | None) -> bool:
        """Waits for the event or the time, and says whether the event is set."""
        if seconds is None:
            event.wait()
        elif not event.is_set():
            expired = Event()
            cancel = self.call_later(seconds, expired.set)
            try:
                gevent.wait([event, expired], count=1)
            finally:
                cancel()
        return bool(event.is_set())

    def sleep(self, seconds: float) -> None:
        self.wait(Event(), seconds)


class WaryClock:
    """The time for letting old things go. A clock that jumps far ahead must not make everything old at once."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._epoch = clock.time() - clock.monotonic()

    def time(self) -> float:
        return min(self._clock.time(), self._epoch + self._clock.monotonic() + _LONGEST_JUMP)


class Backoff:
    """Delays that double from `first` to `longest`. Jitter shortens each, so that peers drift apart."""

    def __init__(self, first: float, longest: float, jitter: float = 0.25, seed: int | None = None) -> None:
        self._first = self._next = min(first, longest)
        self._longest = longest
        self._jitter = jitter
        self._random = random.Random(seed)

    def next(self) -> float:
        delay, self._next = self._next, min(self._next * 2, self._longest)
        return delay * (1 - self._jitter * self._random.random())

    def reset(self) -> None:
        self._next = self._first
