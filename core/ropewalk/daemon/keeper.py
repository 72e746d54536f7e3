"""Keeps one child process running, be it a sink's worker or a service."""

import json
import logging
import signal
from contextlib import suppress
from typing import Any, ClassVar

import gevent
from gevent import subprocess
from gevent.event import Event

from ropewalk.config.model import Config
from ropewalk.delivery.children import child
from ropewalk.ground.clock import Backoff, Clock
from ropewalk.ground.errors import explain


class Keeper:
    """Starts the child, passes its reports to `heard`, and starts another after a pause whenever it ends."""

    module: ClassVar[str]
    """What the child runs."""
    first_pause: ClassVar[float]
    """Seconds before the next start. The pause doubles while the children keep failing."""
    patience: ClassVar[float] = 0
    """Seconds that a child gets to finish its work when it is told to end."""

    def __init__(self, name: str, config: Config, clock: Clock, log: logging.Logger) -> None:
        self.name = name
        self.config = config
        self.clock = clock
        self.log = log
        self.process: subprocess.Popen | None = None
        self._stopping = Event()
        self._dismissed = False
        self.greenlet = gevent.spawn(self._run)

    def starting(self) -> dict[str, Any]:
        """Is called before each start, and returns what the child is told beside the configuration."""
        return {}

    def heard(self, message: dict[str, Any]) -> None:
        raise NotImplementedError

    def failed(self, how: str) -> bool:
        """A child has ended without being told to. Returns whether it had been working well until then."""
        raise NotImplementedError

    def replace(self, config: Config) -> None:
        """Ends the child. The next one starts at once, with this configuration."""
        self.config = config
        self._dismiss()

    def stop(self) -> None:
        self._stopping.set()
        self._dismiss()
        # A child that was only just being started has not been waited for yet.
        self.greenlet.join(self.patience)
        self.greenlet.kill()

    def _dismiss(self) -> None:
        self._dismissed = True
        if process := self.process:
            with suppress(OSError):
                process.stdin.close()
            try:
                process.wait(self.patience)
            except subprocess.TimeoutExpired:
                if self.patience:
                    self.log.warning("its process did not stop in %d seconds, and is killed", self.patience)
                process.kill()

    def _run(self) -> None:
        backoff = Backoff(self.first_pause, 30)
        while not self._stopping.is_set():
            self._dismissed = False
            try:
                how = self._attend()
            except (OSError, ValueError) as error:
                how = f"could not be started: {explain(error)}"
            if not self._dismissed:
                if self.failed(how):
                    backoff.reset()
                self.clock.wait(self._stopping, backoff.next())

    def _attend(self) -> str:
        """Runs one child to its end, and says how it ended."""
        with child(self.module, self.name, self.config, **self.starting()) as process:
            self.process = process
            try:
                if self._dismissed:
                    process.stdin.close()
                for line in process.stdout:
                    if line.endswith(b"\n"):
                        self.heard(json.loads(line))
                code = process.wait()
            finally:
                self.process = None
        return f"died of signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"ended with status {code}"
