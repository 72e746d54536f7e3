"""The programs that run beside the daemon, such as the console. Each has a process of its own."""

import logging
from typing import Any

import gevent
from gevent.event import Event

from ropewalk.config.model import Config
from ropewalk.daemon.keeper import Keeper
from ropewalk.ground.clock import Clock
from ropewalk.ground.logs import ALWAYS
from ropewalk.ground.threads import each_to_its_end

_START_PATIENCE = 20
_STEADY = 60
"""A service that has run for this many seconds was working well."""


class _ServiceKeeper(Keeper):
    module = "ropewalk.daemon.service_process"
    first_pause = 0.5

    def __init__(self, name: str, config: Config, clock: Clock) -> None:
        self.report: dict[str, Any] = {"address": None, "error": None}
        self.tried = Event()
        """Set once its first start has succeeded or failed."""
        self._began = 0.0
        self._fault: str | None = None
        super().__init__(name, config, clock, logging.getLogger(f"ropewalk.service.{name}"))

    def starting(self) -> dict[str, Any]:
        self._began, self._fault = self.clock.monotonic(), None
        return {}

    def heard(self, message: dict[str, Any]) -> None:
        assert self.process
        if "address" in message:
            self.report = {"address": message["address"], "error": None, "pid": self.process.pid}
            self.log.info("listening on %s", message["address"], extra=ALWAYS)
            self.tried.set()
        else:
            self._fault = message["error"]
            self.process.kill()

    def failed(self, how: str) -> bool:
        self.report = {"address": None, "error": self._fault or f"it {how}"}
        self.log.error("%s", self.report["error"])
        self.tried.set()
        return self.clock.monotonic() - self._began > _STEADY


class Services:
    """One that does not start is tried again, and never keeps the daemon from collecting."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._keepers: dict[str, _ServiceKeeper] = {}

    def switch_to(self, config: Config) -> list[str]:
        """Runs the services of this configuration, and returns why some of them did not start."""
        failing = {name for name, keeper in self._keepers.items() if keeper.report["error"]}
        # A service keeps what it has gathered, unless something that it sees has changed.
        self._stop([name for name, each in self._keepers.items() if _seen(name, each.config) != _seen(name, config)])
        started = {name: _ServiceKeeper(name, config, self._clock) for name in config.services.keys() - self._keepers}
        self._keepers |= started
        gevent.wait([keeper.tried for keeper in started.values()], _START_PATIENCE)
        faults = {name: keeper.report["error"] for name, keeper in started.items() if name not in failing}
        return [f"services.{name}: {fault}" for name, fault in faults.items() if fault]

    def report(self) -> dict[str, Any]:
        return {name: keeper.report for name, keeper in self._keepers.items()}

    def close(self) -> None:
        self._stop(list(self._keepers))

    def _stop(self, names: list[str]) -> None:
        each_to_its_end([self._keepers.pop(name).stop for name in names])


def _seen(name: str, config: Config) -> object:
    """What a service sees of the configuration."""
    shared = config.settings.model_dump(include={"plugins", "sinks", "log"})
    return shared, config.services.get(name), config.service_certificates.get(name)
