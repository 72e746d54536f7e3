"""Looks after a sink's held rejects: replaces their file if it is damaged, and lets old ones go."""

import sqlite3
import time

from ropewalk.config.model import Config
from ropewalk.delivery.holds import Holds, sink_folder
from ropewalk.delivery.reporter import Reporter
from ropewalk.ground.clock import Clock, WaryClock
from ropewalk.ground.storage import is_damage, set_aside

_EXPIRE_EVERY = 60


class Upkeep:
    def __init__(self, config: Config, sink: str, reporter: Reporter) -> None:
        self._state_dir = config.state_dir
        self._limits = config.settings.rejects
        self._sink = sink
        self._reporter = reporter
        self._expire_at, self._clock = 0.0, WaryClock(Clock())
        try:
            self.holds = Holds(config.state_dir, sink)
        except sqlite3.DatabaseError as error:
            if not is_damage(error):
                raise
            self._begin_anew()

    def mend(self, error: Exception) -> None:
        """After any failure, since SQLite does not say which of its files it has found damaged."""
        if is_damage(error) and not self.holds.is_sound():
            self.holds.close()
            self._begin_anew()

    def _begin_anew(self) -> None:
        aside = set_aside(sink_folder(self._state_dir, self._sink) / "state.db")
        log = self._reporter.log
        log.error("its state.db is damaged, and now in %s; the rejects that it held cannot be replayed", aside)
        self._reporter.count("damaged_states")
        self.holds = Holds(self._state_dir, self._sink)

    def expire(self) -> bool:
        """Says whether any rejects were let go."""
        if time.monotonic() < self._expire_at:
            return False
        self._expire_at = time.monotonic() + _EXPIRE_EVERY
        if count := self.holds.expire(self._clock.time() - self._limits.keep, self._limits.max_size):
            log = self._reporter.log
            log.warning("%d rejects are beyond rejects.keep or max_size, and cannot be replayed now", count)
            self._reporter.count("expired_rejects", count)
        return bool(count)

    def close(self) -> None:
        self.holds.close()
