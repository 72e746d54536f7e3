"""Watches one sink's worker process: how far it has come, whether it hangs, and which chunks it dies on."""

import logging
import os
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from ropewalk.config.model import Config
from ropewalk.daemon.keeper import Keeper
from ropewalk.delivery.account import ledger_concerns
from ropewalk.delivery.tally import Tally
from ropewalk.ground.clock import Clock
from ropewalk.journal.state import Position
from ropewalk.journal.writer import Journal, Need

_DEATHS_TO_SUSPECT = 2
_DEATHS_TO_REFUSE = 5
_MAX_DOUBLINGS = 6


class Supervisor(Keeper):
    module = "ropewalk.delivery.worker"
    first_pause = 0.1
    patience = 15

    def __init__(self, name: str, config: Config, journal: Journal, clock: Clock) -> None:
        self._journal = journal
        self._cursor = self._began_at = journal.reader.cursors().get(name, journal.reader.pruned())
        self._stalled = False
        self._stalls = 0
        """In a row."""
        self._tally = Tally()
        self._status: dict[str, Any] = {"state": "starting", "held": 0, "missed": 0, "restarts": 0, "last_error": None}
        self._taking: list[str] = []
        self._cancel_stall: Callable[[], None] = lambda: None
        self._deaths: Counter[str] = Counter()
        super().__init__(name, config, clock, logging.getLogger(f"ropewalk.sink.{name}"))

    @property
    def need(self) -> Need:
        return Need(self._cursor, self.config.sinks[self.name].options.max_lag)

    def nudge(self) -> None:
        """New chunks wait. If the pipe is full, the worker has been told enough."""
        if self.process and not self.process.stdin.closed:
            with suppress(OSError):
                os.write(self.process.stdin.fileno(), b".")

    def report(self) -> dict[str, Any]:
        return {
            "type": self.config.sinks[self.name].type.name,
            "pid": self.process.pid if self.process else None,
            "lag": self._journal.reader.lag(self._cursor, self.clock.time()),
            **self._status,
            **self._tally.report(),
            "ledger": {"concerns": [each.report() for each in ledger_concerns(self.name, self._tally.counters)]},
        }

    def starting(self) -> dict[str, Any]:
        self._cancel_stall()
        self._stalled, self._taking, self._began_at = False, [], self._cursor
        reason = f"the worker of sink {self.name} dies whenever it takes this chunk"
        return {
            "suspects": [id for id, deaths in self._deaths.items() if deaths >= _DEATHS_TO_SUSPECT],
            "refused": {id: reason for id, deaths in self._deaths.items() if deaths >= _DEATHS_TO_REFUSE},
        }

    def failed(self, how: str) -> bool:
        self._cancel_stall()
        was_working = self._cursor != self._began_at or (self._status["state"] == "ok" and not self._taking)
        if self._stalled:
            how = "was killed, since one step took longer than stall_timeout"
        else:
            self._deaths.update(self._taking)
        self.log.error("the worker %s; starting another", how)
        self._status["restarts"] += 1
        if self._status["state"] != "failing":
            self._show_error(f"the worker {how}")
        return was_working

    def _show_error(self, message: str) -> None:
        self._status |= {"state": "failing", "last_error": {"time": self.clock.time(), "message": message}}

    def _stall(self) -> None:
        if self.process:
            self._stalled, self._stalls = True, self._stalls + 1
            self.process.kill()

    def heard(self, message: dict[str, Any]) -> None:
        if "working" in message:
            self._cancel_stall()
            if message["working"]:
                # What is only slow, such as a new index on a large table, gets through in the end.
                timeout = self.config.sinks[self.name].options.stall_timeout * 2 ** min(self._stalls, _MAX_DOUBLINGS)
                self._cancel_stall = self.clock.call_later(timeout, self._stall)
            else:
                self._stalls = 0
        if "taking" in message:
            if not message["taking"] and "error" not in message:
                for id in self._taking:
                    del self._deaths[id]
            self._taking = message["taking"]
        if message.get("error"):
            self._show_error(message["error"])
        elif "error" in message:
            self._status |= {"state": "ok", "last_error": None}
        if "concerns" in message:
            self._status["concerns"] = message["concerns"]
        if "cursor" in message:
            self._cursor = Position(*message["cursor"])
            self._status |= {"held": message["held"], "missed": message["missed"]}
            self._tally.add(message["rows"], message["rejects"], message["counters"])
            self._journal.nudge()
        elif "counters" in message:
            self._tally.add(0, {}, message["counters"])
