"""Moves the running daemon from one configuration to the next, or leaves it as it was."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gevent

from ropewalk.config.model import Config
from ropewalk.daemon.disks import Disks
from ropewalk.daemon.services import Services
from ropewalk.daemon.sinks import Sinks
from ropewalk.daemon.sources import Sources
from ropewalk.ground.clock import Backoff
from ropewalk.ground.errors import RopewalkError, explain
from ropewalk.ground.logs import ALWAYS
from ropewalk.ground.threads import in_thread
from ropewalk.journal.writer import Journal
from ropewalk.plugins.registry import look_again

log = logging.getLogger("ropewalk.daemon")

_MENDED = "the configuration has changed since, and is not in use yet; reload to apply it"


def with_definitions(load: Callable[[], Config]) -> Config:
    """Reads the configuration and the definition files that it names, with the plugins that are installed by now."""
    look_again()
    config = load()
    config.load_formats()
    config.refuse_what_cannot_start()
    return config


@dataclass(frozen=True)
class Parts:
    sources: Sources
    journal: Journal
    sinks: Sinks
    services: Services
    disks: Disks

    def report(self) -> dict[str, Any]:
        parts = {name: getattr(self, name).report() for name in ("journal", "sources", "sinks", "services", "disks")}
        return parts | {"nodes": self.sources.nodes.report()}


class Reloader:
    def __init__(self, load: Callable[[], Config], config: Config, parts: Parts) -> None:
        self._load = load
        self._config = config
        self._parts = parts
        self._reloads = 0
        self._error: str | None = None
        self._watcher = gevent.Greenlet()

    @property
    def config(self) -> Config:
        """The one that runs."""
        return self._config

    def report(self) -> dict[str, Any]:
        return {"reloads": self._reloads, "reload_error": self._error}

    def reload(self) -> None:
        """On any fault, the old configuration goes on."""
        tried: list[Config] = []

        def load() -> Config:
            tried.append(self._load())
            return tried[0]

        self._watcher.kill()
        try:
            # Reading large definitions takes seconds, in which peers still want their answers.
            self._switch_to(in_thread(with_definitions, load))
        except Exception as error:
            self._error = explain(error)
            for line in self._error.split("\n"):
                log.error("%s", line, extra=ALWAYS)
            log.error("not reloaded; the old configuration goes on", extra=ALWAYS)
            # If the files are those that run, the fault lies elsewhere, and only a reload tells whether it is gone.
            if not tried or tried[0].document.values != self._config.document.values:
                self._watcher = gevent.spawn(self._watch_files, tried[0] if tried else None, self._error)
        else:
            self._error = None
            log.info("reloaded", extra=ALWAYS)
        self._reloads += 1

    def _watch_files(self, refused: Config | None, why: str) -> None:
        """Keeps the error true to the configuration files, which may be mended or put back with no reload."""
        backoff = Backoff(1, 10)
        while self._error:
            gevent.sleep(backoff.next())
            try:
                values = in_thread(self._load).document.values
            except Exception as error:
                self._error = explain(error)
                continue
            if values == self._config.document.values:
                self._error = None
                log.info("the configuration files are again those that are in use")
            else:
                self._error = why if refused and values == refused.document.values else _MENDED

    def reread_definitions(self) -> None:
        """Like a reload, but of the configuration that runs: the file may be in the middle of an edit."""
        try:
            config = Config(self._config.document)
            in_thread(config.load_formats)
            self._switch_to(config)
        except RopewalkError as error:
            log.error("the new definitions are not used: %s", error)

    def _switch_to(self, new: Config) -> None:
        old, parts = self._config, self._parts
        if new.state_dir != old.state_dir:
            raise RopewalkError("a new state_dir needs a restart")
        try:
            if faults := parts.services.switch_to(new):
                raise RopewalkError("\n".join(faults))
            parts.sources.switch_to(new)
            parts.sources.renew_certificates()
        except RopewalkError:
            parts.sources.switch_to(old)
            parts.services.switch_to(old)
            raise
        self._config = new
        new.settings.log.apply()
        parts.journal.options = new.settings.journal
        parts.sinks.switch_to(new)
        parts.disks.switch_to(new)
