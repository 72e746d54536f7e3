"""What is wrong with a source's connections at present, for `status`."""

from collections.abc import Callable, Hashable

from ropewalk.ground.clock import Clock
from ropewalk.ground.concerns import Concern
from ropewalk.ground.stats import Stats

_SHOWN = 5
_MAX_PASSING = 64


class Troubles:
    """Keeps `stats.state`. Each trouble has a key, so that one peer's success does not hide another's failure."""

    def __init__(self, stats: Stats, clock: Clock) -> None:
        self._stats = stats
        self._clock = clock
        self._texts: dict[Hashable, str] = {}
        self._advice: dict[Hashable, str] = {}
        self._cancels: dict[Hashable, Callable[[], None]] = {}

    def add(self, key: Hashable, text: str, advice: str, seconds: float | None = None) -> None:
        """With `seconds`, it passes by itself unless it comes again: a peer that was turned away may never return."""
        self._forget(key)
        self._texts[key], self._advice[key] = text, advice
        if seconds is not None:
            self._cancels[key] = self._clock.call_later(seconds, lambda: self.clear(key))
            if len(self._cancels) > _MAX_PASSING:
                self._forget(next(iter(self._cancels)))
        self._show()

    def clear(self, key: Hashable) -> None:
        if key in self._texts:
            self._forget(key)
            self._show()

    def close(self) -> None:
        for key in list(self._cancels):
            self.clear(key)

    def _forget(self, key: Hashable) -> None:
        self._texts.pop(key, None)
        self._advice.pop(key, None)
        if cancel := self._cancels.pop(key, None):
            cancel()

    def concerns(self) -> list[Concern]:
        """One that does not pass by itself, such as a peer that cannot be reached, is critical."""
        return [Concern(self._texts[key], self._advice[key], key not in self._cancels) for key in self._keys()[:_SHOWN]]

    def _keys(self) -> list[Hashable]:
        return sorted(self._texts, key=self._cancels.__contains__)

    def _show(self) -> None:
        texts = [self._texts[key] for key in self._keys()]
        more = [f"and {len(texts) - _SHOWN} more"] * (len(texts) > _SHOWN)
        self._stats.state = "; ".join([*texts[:_SHOWN], *more])
