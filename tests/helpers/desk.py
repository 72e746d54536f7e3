"""A journal and its sinks in the test's own process, worked one step at a time. It takes the `words` format."""

from contextlib import ExitStack, closing, suppress

import yaml

from helpers.words import SOURCES, framed
from ropewalk.cli.audit import rows_of
from ropewalk.config.model import Config
from ropewalk.delivery.blame import Retry
from ropewalk.delivery.courier import Courier
from ropewalk.delivery.holds import Holds
from ropewalk.journal.book import HOUR, Counts, Key
from ropewalk.journal.receipts import Receipts
from ropewalk.journal.store import Store
from ropewalk.ledger.balance import COUNTS
from ropewalk.ledger.reading import read_ledger
from ropewalk.model.chunks import Chunk, Piece

MIDNIGHT = 490_896 * HOUR
"""Of 1 January 2026."""


class Desk(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.path, self.state_dir = folder / "ropewalk.yaml", folder / "state"
        self.state_dir.mkdir()
        self.configure()
        self.store = self.enter_context(closing(Store(self.state_dir, create=True)))
        self.receipts = Receipts(self.store, MIDNIGHT / 1000)
        self.callback(lambda: self.receipts.close())

    def configure(self, unknown="?", **sinks):
        """Words that start with `unknown` are rejected."""
        sources = {name: SOURCES["in"] | {"unknown": unknown} for name in ("in", "other")}
        values = {"state_dir": "state", "plugins": ["words", "sqlite"], "sources": sources}
        self.path.write_text(yaml.safe_dump(values | {"sinks": sinks or {"db": {"type": "sqlite"}}}))
        self.config = Config.load(self.path, None)

    def receive(self, *words, hour=0, source="in", origin="127.0.0.1:4000", duplicates=0, reject=None):
        """As one commit."""
        when, again = MIDNIGHT + hour * HOUR, Counts()
        pieces = [Piece(framed(*words), [len(word) + 1 for word in words], reject=reject)] if words else []
        chunks = [Chunk(self.store.id, 0, source, "words", origin, when, piece) for piece in pieces]
        newest = self.store.newest()
        if duplicates:
            again.add(Key.of(when, source, origin), newest.number, newest.number, 0, 0, duplicates)
        newest = self.store.commit(newest, [(each, each.head()) for each in chunks], self.receipts.checkpoint(again))
        self.receipts.committed(newest, chunks, again)

    def fold(self):
        self.receipts.fold(MIDNIGHT / 1000)

    def prune(self):
        self.fold()
        self.store.sweep(self.store.newest())

    def crash(self):
        """What the journal's side has only in memory is lost."""
        self.receipts.close()
        self.receipts = Receipts(self.store, MIDNIGHT / 1000)

    def deliver(self, sink="db"):
        with closing(Courier(self.config, sink)) as courier:
            busy = True
            while busy:
                with suppress(Retry):
                    busy = courier.work()

    def replay(self, sink="db", *, stretch=False):
        with closing(Holds(self.state_dir, sink)) as holds:
            holds.ask({"after": 0, "last": self.store.newest().number} if stretch else {"after": ""})
        self.deliver(sink)

    def rows(self, by=None, since=0, until=1 << 62, losses=()):
        return rows_of(read_ledger(self.state_dir, self.config.sinks), losses, since, until, by)

    def counts(self, sink="db", source="in", *, opening=False):
        """Those that are not 0. Every line must balance."""
        rows = self.rows()
        assert all(row["balances"] for row in rows), rows
        own = [row for row in rows if (row["source"], row["sink"], row["opening"]) == (source, sink, opening)]
        return {name: row[name] for row in own for name in COUNTS if row[name]}
