"""The sources that run. They all live in the daemon's own process, on gevent."""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

from ropewalk.config.model import Config, SourceConfig
from ropewalk.daemon.orders import Orders
from ropewalk.formats.base import Format
from ropewalk.ground.clock import Clock
from ropewalk.ground.errors import RopewalkError, explain
from ropewalk.ground.logs import ALWAYS
from ropewalk.ground.threads import each_to_its_end
from ropewalk.journal.writer import Journal
from ropewalk.nodes.register import Register
from ropewalk.sources.base import SourceContext


class _Running(NamedTuple):
    entry: SourceConfig
    context: SourceContext


class Sources:
    def __init__(self, journal: Journal, orders: Orders, clock: Clock) -> None:
        self._journal = journal
        self._orders = orders
        self._clock = clock
        self._running: dict[str, _Running] = {}
        self.nodes = Register(journal.reader.path.parent, journal, clock)

    def switch_to(self, config: Config) -> None:
        """Sources whose options are the same stay connected. Raises `RopewalkError` if another does not start."""
        wanted = config.sources
        same = [name for name, each in self._running.items() if name in wanted and wanted[name].same_as(each.entry)]
        self._stop(self._running.keys() - same)
        for name in wanted:
            if name not in same:
                self._start(name, config)
        for name in same:
            self._running[name].context.formats = _formats(name, config)
        self.nodes.configure({name: entry.nodes for name, entry in wanted.items()})

    def renew_certificates(self) -> None:
        for each in self._running.values():
            each.context.renew_certificates()

    def report(self) -> dict[str, Any]:
        return {
            name: {
                "type": entry.type.name,
                "started": context.started,
                "listen": [str(listener.address) for listener in context.listeners],
                "troubles": [each.report() for each in context.troubles()],
                **context.stats.report(),
            }
            for name, (entry, context) in self._running.items()
        }

    def close(self) -> None:
        self._stop(list(self._running))
        self.nodes.close()

    def _start(self, name: str, config: Config) -> None:
        entry = config.sources[name]
        context = SourceContext(name, _formats(name, config), self._journal, self._clock)
        context.reread_definitions = partial(self._orders.reread_definitions, context.stopping)
        watch = self.nodes.watch(name)
        watch.start(context.stats)
        context.on_append = watch.saw
        try:
            entry.type(entry.options, context).start()
        except Exception as error:
            context.stop()
            watch.stop()
            place = config.document.place(("sources", name))
            raise RopewalkError(f"{place}: sources.{name}: {explain(error)}") from error
        self._running[name] = _Running(entry, context)
        for listener in context.listeners:
            context.log.info("listening on %s (%s)", listener.address, listener.protocol, extra=ALWAYS)

    def _stop(self, names: Iterable[str]) -> None:
        stopping = {name: self._running.pop(name) for name in names}
        each_to_its_end([each.context.stop for each in stopping.values()])
        for name in stopping:
            self.nodes.watch(name).stop()


def _formats(source: str, config: Config) -> dict[str, Format]:
    return {format: config.format(source, format) for format in config.sources[source].formats}
