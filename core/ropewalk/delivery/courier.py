"""Puts a worker's parts together: journal ─▶ feed (reads and decodes) ─▶ outlet (writes) ─▶ sink."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any

from ropewalk.config.model import Config
from ropewalk.delivery.account import Account
from ropewalk.delivery.ahead import was_just_restored
from ropewalk.delivery.blame import Blame
from ropewalk.delivery.feed import Feed
from ropewalk.delivery.holds import sink_folder
from ropewalk.delivery.outlet import Outlet
from ropewalk.delivery.replayer import Replayer
from ropewalk.delivery.reporter import Reporter
from ropewalk.delivery.upkeep import Upkeep
from ropewalk.formats.decoding import Decoder, TableFilter
from ropewalk.ground.concerns import Concern
from ropewalk.journal.store import Store
from ropewalk.sinks.base import SinkContext
from ropewalk.sinks.privacy import Privacy


class Courier:
    """Takes each chunk of the journal to one sink, once."""

    def __init__(
        self,
        config: Config,
        name: str,
        report: Callable[[dict[str, Any]], None] = lambda _: None,
        blame: Blame | None = None,
    ) -> None:
        entry, reporter, blame = config.sinks[name], Reporter(name, report), blame or Blame(name)
        decoder = Decoder(
            lambda chunk: config.format(chunk.via or chunk.source, chunk.format),
            TableFilter(entry.options.tables),
            Privacy(entry.options),
        )
        self._parts = parts = ExitStack()
        store = parts.enter_context(closing(Store(config.state_dir)))
        self._feed = parts.enter_context(closing(Feed(store, decoder, blame, reporter)))
        self._upkeep = upkeep = parts.enter_context(closing(Upkeep(config, name, reporter)))
        self._replayer = Replayer(config, store, self._feed, blame, reporter)
        folder = sink_folder(config.state_dir, name)
        account = parts.enter_context(closing(Account(folder, reporter)))
        context = SinkContext(
            name,
            store.id,
            config.registry.views,
            config.registry.table_prefixes,
            state_dir=folder,
            retired_dirs=[each for each in sorted(folder.parent.iterdir()) if each.name not in config.sinks],
            count=reporter.count,
            restored=was_just_restored(config.state_dir, name),
        )
        self._new_outlet: Callable[[], Outlet] = lambda: Outlet(
            entry.type(entry.options, context), store, upkeep.holds, account, blame, reporter
        )
        self._outlet: Outlet | None = None
        parts.callback(self._drop_outlet)

    def work(self, *, requests_only: bool = False) -> bool:
        """Does one bounded piece of work, and says whether there was any. After an exception, call it again."""
        try:
            if (outlet := self._outlet) is None:
                outlet = self._outlet = self._new_outlet()
                outlet.open()
            # A replay can be long, so it takes turns with new chunks.
            replayed = self._replayer.serve(self._upkeep.holds, outlet)
            if load := None if requests_only else self._feed.after(outlet.cursor, outlet.sink):
                outlet.write(*load)
            outlet.flush(force=False)
            if self._upkeep.expire():
                outlet.report()
        except Exception as error:
            self._drop_outlet()
            self._upkeep.mend(error)
            raise
        return replayed or load is not None

    def complaint(self) -> str | None:
        return self._outlet.sink.complaint() if self._outlet else None

    def concerns(self) -> list[Concern]:
        return self._outlet.sink.concerns() if self._outlet else []

    def close(self) -> None:
        with self._parts:
            if self._outlet:
                self._outlet.flush(force=True)

    def _drop_outlet(self) -> None:
        self._feed.pause()
        outlet, self._outlet = self._outlet, None
        if outlet:
            outlet.close()
