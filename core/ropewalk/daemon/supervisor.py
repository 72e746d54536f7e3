"""Keeps one sink's worker process running, and knows how far it has come."""

import json
import logging
import os
import signal
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import gevent
from gevent import subprocess
from gevent.event import Event

from ropewalk.config.model import Config
from ropewalk.delivery.children import child
from ropewalk.delivery.tally import Tally
from ropewalk.ground.clock import Backoff, Clock
from ropewalk.ground.errors import explain
from ropewalk.journal.state import Position
from ropewalk.journal.store import Store
from ropewalk.journal.writer import Journal, Need

_DEATHS_TO_SUSPECT = 2
_DEATHS_TO_REFUSE = 5
_STOP_PATIENCE = 15
_MAX_DOUBLINGS = 6


def lag_of(store: Store, cursor: Position, now: float) -> dict[str, Any]:
    newest, oldest = store.newest(), store.received_after(cursor.number)
    return {
        "chunks": max(newest.number - cursor.number, 0),
        "records": max(newest.records - cursor.records, 0),
        "seconds": 0 if oldest is None else round(max(now - oldest / 1000, 0), 3),
    }


class Supervisor:
    def __init__(self, name: str, config: Config, journal: Journal, clock: Clock) -> None:
        self.name = name
        self._config = config
        self._journal = journal
        self._clock = clock
        self._log = logging.getLogger(f"ropewalk.sink.{name}")
        self._process: subprocess.Popen | None = None
        self._stopping = Event()
        self._restarting = self._stalled = False
        self._cursor = journal.reader.cursors().get(name, journal.reader.pruned())
        self._stalls = 0
        """In a row."""
        self._tally = Tally()
        self._status: dict[str, Any] = {"state": "starting", "held": 0, "missed": 0, "restarts": 0, "last_error": None}
        self._taking: list[str] = []
        self._cancel_stall: Callable[[], None] = lambda: None
        self._deaths: Counter[str] = Counter()
        self.greenlet = gevent.spawn(self._run)

    @property
    def need(self) -> Need:
        return Need(self._cursor, self._config.sinks[self.name].options.max_lag)

    def nudge(self) -> None:
        """New chunks wait. If the pipe is full, the worker has been told enough."""
        if self._process and not self._process.stdin.closed:
            with suppress(OSError):
                os.write(self._process.stdin.fileno(), b".")

    def reload(self, config: Config) -> None:
        """A new worker reads the new options and definitions."""
        self._config, self._restarting = config, True
        self._end_worker()

    def stop(self) -> None:
        self._stopping.set()
        self._end_worker()
        self.greenlet.join()

    def _end_worker(self) -> None:
        if process := self._process:
            with suppress(OSError):
                process.stdin.close()
            try:
                process.wait(_STOP_PATIENCE)
            except subprocess.TimeoutExpired:
                self._log.warning("the worker did not stop in %d seconds, and is killed", _STOP_PATIENCE)
                process.kill()

    def report(self) -> dict[str, Any]:
        return {
            "type": self._config.sinks[self.name].type.name,
            "pid": self._process.pid if self._process else None,
            "lag": lag_of(self._journal.reader, self._cursor, self._clock.time()),
            **self._status,
            **self._tally.report(),
        }

    def _run(self) -> None:
        backoff = Backoff(0.1, 30)
        while not self._stopping.is_set():
            self._restarting = self._stalled = False
            before = self._cursor
            try:
                end = self._attend()
            except OSError as error:
                end = f"could not be started: {explain(error)}"
            self._cancel_stall()
            if self._stopping.is_set() or self._restarting:
                self._taking = []
                continue
            if self._cursor != before or (self._status["state"] == "ok" and not self._taking):
                backoff.reset()
            if not self._stalled:
                self._deaths.update(self._taking)
            self._taking = []
            self._log.error("the worker %s; starting another", end)
            self._status["restarts"] += 1
            if self._status["state"] != "failing":
                self._failed(f"the worker {end}")
            self._clock.wait(self._stopping, backoff.next())

    def _attend(self) -> str:
        """Runs one worker to its end, and says what that was."""
        reason = f"the worker of sink {self.name} dies whenever it takes this chunk"
        suspects = [id for id, deaths in self._deaths.items() if deaths >= _DEATHS_TO_SUSPECT]
        refused = {id: reason for id, deaths in self._deaths.items() if deaths >= _DEATHS_TO_REFUSE}
        with child("ropewalk.delivery.worker", self.name, self._config, suspects=suspects, refused=refused) as process:
            self._process = process
            try:
                if self._stopping.is_set() or self._restarting:
                    process.stdin.close()
                for line in process.stdout:
                    if line.endswith(b"\n"):
                        self._heard(json.loads(line))
                code = process.wait()
            finally:
                self._process = None
        if self._stalled:
            return "was killed, since one step took longer than stall_timeout"
        return f"died of signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"ended with status {code}"

    def _failed(self, message: str) -> None:
        self._status |= {"state": "failing", "last_error": {"time": self._clock.time(), "message": message}}

    def _stall(self) -> None:
        if self._process:
            self._stalled, self._stalls = True, self._stalls + 1
            self._process.kill()

    def _heard(self, message: dict[str, Any]) -> None:
        if "working" in message:
            self._cancel_stall()
            if message["working"]:
                # What is only slow, such as a new index on a large table, gets through in the end.
                timeout = self._config.sinks[self.name].options.stall_timeout * 2 ** min(self._stalls, _MAX_DOUBLINGS)
                self._cancel_stall = self._clock.call_later(timeout, self._stall)
            else:
                self._stalls = 0
        if "taking" in message:
            if not message["taking"] and "error" not in message:
                for id in self._taking:
                    del self._deaths[id]
            self._taking = message["taking"]
        if message.get("error"):
            self._failed(message["error"])
        elif "error" in message:
            self._status["state"] = "ok"
        if "cursor" in message:
            self._cursor = Position(*message["cursor"])
            self._status |= {"held": message["held"], "missed": message["missed"]}
            self._tally.add(message["rows"], message["rejects"], message["counters"])
            self._journal.nudge()
        elif "counters" in message:
            self._tally.add(0, {}, message["counters"])
