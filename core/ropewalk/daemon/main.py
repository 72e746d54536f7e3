"""`ropewalk run`: puts the parts together, and stops them in the reverse order."""

import logging
import os
import resource
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from typing import Any

import gevent

from ropewalk import __version__
from ropewalk.config.model import Config
from ropewalk.daemon.control import answering
from ropewalk.daemon.disks import Disks
from ropewalk.daemon.health import with_health
from ropewalk.daemon.orders import End, Orders
from ropewalk.daemon.reloader import Parts, Reloader, with_definitions
from ropewalk.daemon.services import Services
from ropewalk.daemon.sinks import Sinks
from ropewalk.daemon.sources import Sources
from ropewalk.daemon.systemd import Notifier
from ropewalk.ground.clock import Clock
from ropewalk.ground.errors import RopewalkError
from ropewalk.ground.storage import Lock
from ropewalk.journal.restores import refuse_unfinished_restore
from ropewalk.journal.store import StoreError
from ropewalk.journal.writer import Journal

log = logging.getLogger("ropewalk.daemon")

AGAIN = -1
"""In place of an exit status: the process is to start again, since only a start rebuilds the journal."""


def run_daemon(load: Callable[[], Config]) -> int:
    """sources ─▶ journal ─▶ sinks. They start from the right, so that a record always has somewhere to go."""
    config, clock = with_definitions(load), Clock()
    _set_up_process(config)
    systemd, orders = Notifier(), Orders()
    with ExitStack() as running:
        journal = running.enter_context(_journal_of(config, clock, systemd))
        sinks = running.enter_context(closing(Sinks(journal, orders, clock)))
        sinks.switch_to(config)
        running.enter_context(_writing(journal, orders))
        sources = running.enter_context(closing(Sources(journal, orders, clock)))
        sources.switch_to(config)

        disks = running.enter_context(closing(Disks(config, clock)))
        disks.start()
        parts = Parts(sources, journal, sinks, Services(clock), disks)
        reloader = Reloader(load, config, parts)
        running.enter_context(answering(config.state_dir, _status_of(parts, reloader, clock)))
        running.enter_context(closing(parts.services)).switch_to(config)
        end = _serve(orders, reloader, systemd)
    return AGAIN if end is End.DAMAGED else 0 if end is End.STOP and journal.drained else 1


def _set_up_process(config: Config) -> None:
    config.settings.log.apply()
    if config.sources and not config.sinks:
        log.warning("no sink is configured, so records stay in the journal until it is full")
    # The journal's thread needs the interpreter lock after every statement, and should not wait 5 ms for it.
    sys.setswitchinterval(0.001)
    # Each source of files can hold a thread for as long as a download takes.
    gevent.get_hub().threadpool.maxsize = 256
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)


@contextmanager
def _journal_of(config: Config, clock: Clock, systemd: Notifier) -> Iterator[Journal]:
    """Opens the journal, and keeps any other daemon out of the state directory meanwhile."""
    folder = config.state_dir
    with ExitStack() as stack:
        try:
            folder.mkdir(mode=0o750, parents=True, exist_ok=True)
            lock = stack.enter_context(closing(Lock(folder / "lock")))
            if not lock.acquire():
                raise RopewalkError(f"another ropewalk (process {lock.holder()}) already runs on {folder}")
            refuse_unfinished_restore(folder)
            rebuilding = partial(systemd.ask_for_time, "Rebuilding the damaged journal")
            journal = stack.enter_context(closing(Journal(folder, config.settings.journal, clock, rebuilding)))
        except (OSError, StoreError) as error:
            raise RopewalkError(f"cannot use the state directory {folder}: {error}") from None
        yield journal


@contextmanager
def _writing(journal: Journal, orders: Orders) -> Iterator[None]:
    journal.on_damage = lambda: orders.end(End.DAMAGED)
    orders.depend_on(journal.start())
    try:
        yield
    finally:
        if not journal.drain(patience=10):
            log.error("the journal could not take the last records; none of them was acknowledged")


def _status_of(parts: Parts, reloader: Reloader, clock: Clock) -> Callable[[], dict[str, Any]]:
    own = {"running": True, "version": __version__, "pid": os.getpid(), "started": clock.time()}
    return lambda: with_health(own | {"time": clock.time()} | reloader.report() | parts.report(), reloader.config)


def _serve(orders: Orders, reloader: Reloader, systemd: Notifier) -> End:
    log.info("ready")
    systemd.ready()
    gevent.spawn(systemd.feed_watchdog)
    end = orders.follow(reloader)
    log.info("stopping")
    if end is End.DAMAGED:
        log.error("the journal is damaged or gone; starting again, to rebuild it")
    else:
        systemd.say("STOPPING=1")
    return end
