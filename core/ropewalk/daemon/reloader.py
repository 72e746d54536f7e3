"""Moves the running daemon from one configuration to the next, or leaves it as it was."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ropewalk.config.model import Config
from ropewalk.daemon.services import Services
from ropewalk.daemon.sinks import Sinks
from ropewalk.daemon.sources import Sources
from ropewalk.ground.errors import RopewalkError, explain
from ropewalk.ground.logs import ALWAYS
from ropewalk.ground.threads import in_thread
from ropewalk.journal.writer import Journal
from ropewalk.plugins.registry import look_again

log = logging.getLogger("ropewalk.daemon")


def with_definitions(load: Callable[[], Config]) -> Config:
    """Reads the configuration and the definition files that it names, with the plugins that are installed by now."""
    look_again()
    config = load()
    config.load_formats()
    return config


@dataclass(frozen=True)
class Parts:
    sources: Sources
    journal: Journal
    sinks: Sinks
    services: Services

    def report(self) -> dict[str, Any]:
        return {name: getattr(self, name).report() for name in ("journal", "sources", "sinks", "services")}


class Reloader:
    def __init__(self, load: Callable[[], Config], config: Config, parts: Parts) -> None:
        self._load = load
        self._config = config
        self._parts = parts
        self._reloads = 0
        self._error: str | None = None

    def report(self) -> dict[str, Any]:
        return {"reloads": self._reloads, "reload_error": self._error}

    def reload(self) -> None:
        """On any fault, the old configuration goes on."""
        try:
            # Reading large definitions takes seconds, in which peers still want their answers.
            self._switch_to(in_thread(with_definitions, self._load))
        except Exception as error:
            self._error = explain(error)
            for line in self._error.split("\n"):
                log.error("%s", line, extra=ALWAYS)
            log.error("not reloaded; the old configuration goes on", extra=ALWAYS)
        else:
            self._error = None
            log.info("reloaded", extra=ALWAYS)
        self._reloads += 1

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
        except RopewalkError:
            parts.sources.switch_to(old)
            parts.services.switch_to(old)
            raise
        self._config = new
        new.settings.log.apply()
        parts.journal.options = new.settings.journal
        parts.sinks.switch_to(new)
