"""A clock that moves only when it is told to."""

from collections.abc import Callable
from itertools import count

import gevent

from ropewalk.ground.clock import Clock


class ManualClock(Clock):
    def __init__(self, time: float = 1_773_531_900) -> None:
        self.epoch = time
        """The time of day at monotonic zero. Set it to make the clock jump."""
        self._now = 0.0
        self._timers: dict[tuple[float, int], Callable[[], object]] = {}
        self._numbers = count()

    def time(self) -> float:
        return self.epoch + self._now

    def monotonic(self) -> float:
        return self._now

    def call_later(self, seconds: float, action: Callable[[], object]) -> Callable[[], None]:
        key = (self._now + max(seconds, 0), next(self._numbers))
        self._timers[key] = action

        def cancel() -> None:
            self._timers.pop(key, None)

        return cancel

    @property
    def waits(self) -> list[float]:
        """The seconds left on each running timer."""
        return sorted(due - self._now for due, _ in self._timers)

    def advance(self, seconds: float) -> None:
        """Fires the timers that fall due, in order, and lets the greenlets that they wake run."""
        end = self._now + seconds

        def fire(key: tuple[float, int]) -> None:
            self._timers.pop(key, lambda: None)()

        while self._timers and (key := min(self._timers))[0] <= end:
            self._now = key[0]
            gevent.get_hub().loop.run_callback(fire, key)
            gevent.sleep(0.001)
        self._now = end
