"""Keeps one service's process running."""

import json
import logging
from typing import Any

import gevent
from gevent.event import Event

from ropewalk.config.model import Config
from ropewalk.delivery.children import child
from ropewalk.ground.clock import Backoff, Clock
from ropewalk.ground.logs import ALWAYS


class Keeper:
    def __init__(self, name: str, config: Config, clock: Clock) -> None:
        self._name = name
        self._config = config
        self._clock = clock
        self._log = logging.getLogger(f"ropewalk.service.{name}")
        self.report: dict[str, Any] = {"address": None, "error": None}
        self.tried = Event()
        """Set once its first start has succeeded or failed."""
        self._greenlet = gevent.spawn(self._run)

    def stop(self) -> None:
        self._greenlet.kill()

    def _run(self) -> None:
        backoff = Backoff(0.5, 30)
        while True:
            began = self._clock.monotonic()
            try:
                error = self._attend()
            except (OSError, ValueError) as fault:
                error = f"it could not be started: {fault}"
            self.report = {"address": None, "error": error}
            self._log.error("%s", error)
            self.tried.set()
            if self._clock.monotonic() - began > 60:
                backoff.reset()
            self._clock.sleep(backoff.next())

    def _attend(self) -> str:
        with child("ropewalk.daemon.service_process", self._name, self._config) as process:
            said = json.loads(process.stdout.readline() or "{}")
            if "address" in said:
                self.report = {"address": said["address"], "error": None, "pid": process.pid}
                self._log.info("listening on %s", said["address"], extra=ALWAYS)
                self.tried.set()
            return str(said.get("error") or f"it ended with status {process.wait()}")
