"""`ropewalk run`: the journal, the sources and the sinks' supervisors, started, reloaded and stopped together."""

import json
import logging
import os
import resource
import signal
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

import gevent
from gevent import socket
from gevent.event import Event
from gevent.queue import Queue
from gevent.server import StreamServer

from ropewalk import __version__
from ropewalk.config.model import Config
from ropewalk.daemon import control
from ropewalk.daemon.keeper import Keeper
from ropewalk.daemon.supervisor import Supervisor
from ropewalk.daemon.systemd import Notifier
from ropewalk.ground import logs
from ropewalk.ground.clock import Clock
from ropewalk.ground.errors import RopewalkError, explain
from ropewalk.ground.storage import Lock
from ropewalk.ground.threads import in_thread
from ropewalk.journal.store import StoreError
from ropewalk.journal.writer import Journal
from ropewalk.plugins.registry import look_again
from ropewalk.sources.base import SourceContext

log = logging.getLogger("ropewalk.daemon")

AGAIN = -1
_SERVICE_PATIENCE = 20


class Daemon:
    def __init__(self, load: Callable[[], Config], clock: Clock | None = None) -> None:
        self._load = load
        self._clock = clock or Clock()
        self._config = self._loaded()
        self._sources: dict[str, SourceContext] = {}
        self._sinks: dict[str, Supervisor] = {}
        self._services: dict[str, Keeper] = {}
        self._orders = Queue()
        self._started = self._clock.time()
        self._reload_error: str | None = None
        self._reloads = 0
        self._closers = ExitStack()

    def _loaded(self) -> Config:
        look_again()
        config = self._load()
        config.load_formats()
        return config

    def run(self) -> int:
        """Returns the exit status, or `AGAIN`."""
        self._config.settings.log.apply()
        systemd = Notifier()
        # The journal's thread needs the interpreter lock after every statement, and should not wait 5 ms for it.
        sys.setswitchinterval(0.001)
        # Each source of files can hold a thread for as long as a download takes.
        gevent.get_hub().threadpool.maxsize = 256
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
        for number, order in {signal.SIGTERM: "stop", signal.SIGINT: "stop", signal.SIGHUP: "reload"}.items():
            gevent.signal_handler(number, self._orders.put, order)
        with self:
            log.info("ready")
            systemd.say("READY=1")
            gevent.spawn(systemd.feed_watchdog)
            while (order := self._orders.get()) not in ("stop", "failed", "damaged"):
                if order == "reload":
                    self.reload()
                else:
                    self._reread_definitions(order)
            log.info("stopping")
            if order == "damaged":
                log.error("the journal is damaged or gone; starting again, to rebuild it")
            else:
                systemd.say("STOPPING=1")
        if order == "damaged":
            return AGAIN
        return 0 if order == "stop" and self._clean else 1

    def __enter__(self) -> "Daemon":
        with ExitStack() as stack:
            self._open_state(stack)
            stack.callback(self._journal.close)
            stack.callback(lambda: _together([supervisor.stop for supervisor in self._sinks.values()]))
            stack.callback(self._drain_journal)
            stack.callback(lambda: self._stop_sources(list(self._sources)))
            self._journal.needs = lambda: {name: supervisor.need for name, supervisor in self._sinks.items()}
            self._journal.on_commit = self._nudge_sinks
            self._journal.on_damage = lambda: self._orders.put("damaged")
            for name in self._config.sinks:
                self._start_sink(name)
            self._watch(self._journal.start())
            for name in self._config.sources:
                self._start_source(name, self._config)
            self._serve_status(stack)
            stack.callback(lambda: self._stop_services(list(self._services)))
            self._switch_services(self._config, self._config)
            if self._config.sources and not self._config.sinks:
                log.warning("no sink is configured, so records stay in the journal until it is full")
            self._closers = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._closers.close()

    def _open_state(self, stack: ExitStack) -> None:
        state_dir = self._config.state_dir
        try:
            state_dir.mkdir(mode=0o750, parents=True, exist_ok=True)
            lock = Lock(state_dir / "lock")
            stack.callback(lock.close)
            if not lock.acquire():
                raise RopewalkError(f"another ropewalk (process {lock.holder()}) already runs on {state_dir}")
            self._journal = Journal(state_dir, self._config.settings.journal, self._clock)
        except (OSError, StoreError) as error:
            raise RopewalkError(f"cannot use the state directory {state_dir}: {error}") from None

    def _drain_journal(self) -> None:
        self._clean = self._journal.drain(patience=10)
        if not self._clean:
            log.error("the journal could not take the last records; none of them was acknowledged")

    def _watch(self, greenlet: gevent.Greenlet) -> None:
        """The daemon is of no use without this greenlet, so it ends with it, for its supervisor to start it again."""
        greenlet.link_exception(lambda _: self._orders.put("failed"))

    def _nudge_sinks(self) -> None:
        for supervisor in self._sinks.values():
            supervisor.nudge()

    def _start_sink(self, name: str) -> None:
        self._sinks[name] = Supervisor(name, self._config, self._journal, self._clock)
        self._watch(self._sinks[name].greenlet)

    def _switch_services(self, old: Config, new: Config) -> list[str]:
        """Returns why some did not start. They are tried again, and never keep the daemon from collecting."""
        # One keeps what it has gathered, unless something that it sees has changed.
        seen = [each.settings.model_dump(include={"plugins", "sinks", "log"}) for each in (old, new)]
        failing = {name for name, keeper in self._services.items() if keeper.report["error"]}
        self._stop_services(
            [name for name in self._services if seen[0] != seen[1] or old.services[name] != new.services.get(name)]
        )
        started = {name: Keeper(name, new, self._clock) for name in new.services.keys() - self._services.keys()}
        self._services |= started
        gevent.wait([keeper.tried for keeper in started.values()], _SERVICE_PATIENCE)
        faults = {name: keeper.report["error"] for name, keeper in started.items() if name not in failing}
        return [f"services.{name}: {fault}" for name, fault in faults.items() if fault]

    def _stop_services(self, names: list[str]) -> None:
        _together([self._services.pop(name).stop for name in names])

    def _start_source(self, name: str, config: Config) -> None:
        entry = config.sources[name]
        formats = {format: config.format(name, format) for format in entry.formats}
        context = SourceContext(name, formats, self._journal, self._clock)

        def reread_definitions() -> None:
            self._orders.put(done := Event())
            gevent.wait([done, context.stopping], count=1)

        context.reread_definitions = reread_definitions
        try:
            entry.type(entry.options, context).start()
        except Exception as error:
            context.stop()
            place = config.document.place(("sources", name))
            raise RopewalkError(f"{place}: sources.{name}: {explain(error)}") from error
        self._sources[name] = context
        for listener in context.listeners:
            context.log.info("listening on %s (%s)", listener.address, listener.protocol, extra=logs.ALWAYS)

    def _stop_sources(self, names: list[str]) -> None:
        _together([self._sources.pop(name).stop for name in names])

    def reload(self) -> None:
        """Sources whose options are the same stay connected. On any fault, the old configuration goes on."""
        try:
            # Reading large definitions takes seconds, in which peers still want their answers.
            self._switch_to(in_thread(self._loaded))
        except Exception as error:
            self._reload_error = explain(error)
            for line in self._reload_error.split("\n"):
                log.error("%s", line, extra=logs.ALWAYS)
            log.error("not reloaded; the old configuration goes on", extra=logs.ALWAYS)
        else:
            self._reload_error = None
            log.info("reloaded", extra=logs.ALWAYS)
        self._reloads += 1

    def _reread_definitions(self, done: Event) -> None:
        """Like a reload, but of the configuration that runs: the file may be in the middle of an edit."""
        try:
            config = Config(self._config.document)
            in_thread(config.load_formats)
            self._switch_to(config)
        except RopewalkError as error:
            log.error("the new definitions are not used: %s", error)
        done.set()

    def _switch_to(self, new: Config) -> None:
        old = self._config
        if new.state_dir != old.state_dir:
            raise RopewalkError("a new state_dir needs a restart")
        same = {name for name in self._sources if name in new.sources and new.sources[name].same_as(old.sources[name])}
        if faults := self._switch_services(old, new):
            self._switch_services(new, old)
            raise RopewalkError("\n".join(faults))
        self._stop_sources([name for name in self._sources if name not in same])
        try:
            for name in new.sources.keys() - same:
                self._start_source(name, new)
        except RopewalkError:
            self._stop_sources([name for name in self._sources if name not in same])
            for name in old.sources.keys() - same:
                self._start_source(name, old)
            self._switch_services(new, old)
            raise
        self._config = new
        new.settings.log.apply()
        self._journal.options = new.settings.journal
        for name in same:
            self._sources[name].formats = {format: new.format(name, format) for format in new.sources[name].formats}
        kept = [self._sinks[name] for name in new.sinks if name in self._sinks]
        gone = [name for name in self._sinks if name not in new.sinks]
        # A sink that is only renamed must not lose its chunks, nor have two workers, between its two names.
        needs, self._journal.needs = self._journal.needs, dict
        _together([self._sinks.pop(name).stop for name in gone])
        for name in new.sinks.keys() - self._sinks.keys():
            self._start_sink(name)
        self._journal.needs = needs
        gevent.joinall([gevent.spawn(supervisor.reload, new) for supervisor in kept])

    def status(self) -> dict[str, Any]:
        return {
            "running": True,
            "version": __version__,
            "pid": os.getpid(),
            "started": self._started,
            "time": self._clock.time(),
            "reloads": self._reloads,
            "reload_error": self._reload_error,
            "journal": self._journal.report(),
            "sources": {
                name: {
                    "type": self._config.sources[name].type.name if name in self._config.sources else None,
                    "started": context.started,
                    "listen": [str(listener.address) for listener in context.listeners],
                    **context.stats.report(),
                }
                for name, context in self._sources.items()
            },
            "sinks": {name: supervisor.report() for name, supervisor in self._sinks.items()},
            "services": {name: keeper.report for name, keeper in self._services.items()},
        }

    def _serve_status(self, stack: ExitStack) -> None:
        def answer(client: socket.socket, _: object) -> None:
            with suppress(OSError):
                client.settimeout(10)
                client.sendall(json.dumps(self.status()).encode())

        path = self._config.state_dir / control.NAME
        path.unlink(missing_ok=True)
        sock = socket.socket(socket.AF_UNIX)
        with control.address_in(path.parent) as address:
            sock.bind(address)
        sock.listen(16)
        server = StreamServer(sock, answer)
        server.start()
        stack.callback(path.unlink, missing_ok=True)
        stack.callback(server.stop)


def _together(calls: list[Callable[[], None]]) -> None:
    gevent.joinall([gevent.spawn(call) for call in calls])
