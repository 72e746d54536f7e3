"""The daemon's register of nodes: it watches every source, and keeps `nodes.db` up to date.

No fault of that file stops collection. The register then goes on in memory, says so, and tries again.
"""

import json
import logging
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gevent
from gevent.event import Event

from ropewalk.formats.framing import Span
from ropewalk.ground.clock import Clock
from ropewalk.ground.concerns import Concern
from ropewalk.ground.errors import RopewalkError
from ropewalk.ground.storage import is_damage, set_aside, transaction
from ropewalk.ground.threads import in_thread
from ropewalk.journal.writer import Journal
from ropewalk.nodes import losses
from ropewalk.nodes.options import NodeOptions
from ropewalk.nodes.periods import note_period
from ropewalk.nodes.report import report_of
from ropewalk.nodes.roll import Roll
from ropewalk.nodes.store import NAME, open_store
from ropewalk.nodes.watch import PERIOD, Finding, Watch

log = logging.getLogger("ropewalk.nodes")

_TICK = 5
_BREATH = 0.2
"""The least time between two writes."""
_IDLE_SAVE = 60
_BOUND_EVERY = 3600
_FAULTS = (sqlite3.Error, OSError, RopewalkError, ValueError, TypeError)
"""The last two are what damaged JSON in a row gives."""


@dataclass
class _Changes:
    """What one write stores of one source. It is a copy, since a thread writes it."""

    source: str
    settings: tuple[float, float | None, str]
    nodes: dict[str, str | None]
    retired: list[str]
    findings: list[Finding]

    def write(self, db: sqlite3.Connection) -> None:
        source = self.source
        (reported,) = db.execute("SELECT reported FROM sources WHERE source = ?", (source,)).fetchone() or (0,)
        for name in [*self.retired, *(name for name, facts in self.nodes.items() if not facts)]:
            for table in ("nodes", "periods"):
                db.execute(f"DELETE FROM {table} WHERE source = ? AND node = ?", (source, name))
        db.executemany(
            "INSERT INTO nodes VALUES (?, ?, ?, 0) ON CONFLICT (source, node) DO UPDATE SET facts = excluded.facts",
            [(source, name, facts) for name, facts in self.nodes.items() if facts],
        )
        for each in self.findings:
            if each.number > reported:
                reported = each.number
                if each.kind == PERIOD:
                    note_period(db, source, each.node, Span(*each.value), each.time)
                else:
                    losses.add(db, source, each.node, each.kind, each.value, each.time)
        db.execute("INSERT OR REPLACE INTO sources VALUES (?, ?, ?, ?, ?)", (source, *self.settings, reported))


class Register:
    def __init__(self, state_dir: Path, journal: Journal, clock: Clock) -> None:
        self._path = state_dir / NAME
        self._journal = journal
        self._clock = clock
        self._watches: dict[str, Watch] = {}
        self._loaded: set[str] = set()
        self._retired: set[tuple[str, str]] = set()
        """Forgotten here, and still to be deleted from the file."""
        self._writer: sqlite3.Connection | None = None
        self._reader: sqlite3.Connection | None = None
        self._error: str | None = None
        self._unreadable: Exception | None = None
        """A fault that a reader has met, and that the next save deals with."""
        self._set_aside: Path | None = None
        self._wake, self._closing = Event(), Event()
        self._save_at = self._bound_at = float("-inf")
        self._open()
        self._loop = gevent.spawn(self._run)

    def watch(self, source: str) -> Watch:
        """It lasts as long as the daemon, however often the source is started again."""
        if source not in self._watches:
            self._watches[source] = Watch(source, self._journal, self._clock, self._wake)
            with suppress(*_FAULTS):  # The next save meets the same fault, and deals with it.
                self._load()
        return self._watches[source]

    def configure(self, options: Mapping[str, NodeOptions]) -> None:
        for source, own in options.items():
            roll = self.watch(source).roll
            roll.silent_after = own.silent_after
            roll.set_expected(own.expect)
        self._save_at = float("-inf")
        self._wake.set()

    def report(self) -> dict[str, Any]:
        running, lost = [each for each in self._watches.values() if each.stats], []
        for each in running:
            each.keep_time()
        if self._reader:
            try:
                self._take_retirements(self._reader)
                lost = losses.unacknowledged(self._reader)
            except sqlite3.Error as error:
                self._error, self._unreadable = str(error), error
        return report_of([each.roll for each in running], lost, self._own_concerns())

    def close(self) -> None:
        """After the sources have stopped, and while the journal still writes."""
        self._closing.set()
        self._wake.set()
        self._loop.join()
        if any(each.findings for each in self._watches.values()):
            self._journal.append([], {}).wait(2)
        self.save(last_call=True)
        self._disconnect()

    def save(self, *, last_call: bool = False) -> None:
        for watch in self._watches.values():
            watch.keep_time()
            watch.take_stray_losses()
        if self._unreadable:
            self._failed(self._unreadable)
            self._unreadable = None
        if not (self._writer and self._reader) and not self._open():
            return
        try:
            self._load()
            self._write(last_call=last_call)
        except _FAULTS as error:
            self._failed(error)

    def _run(self) -> None:
        while not self._closing.is_set():
            self._clock.wait(self._wake, _TICK)
            self._wake.clear()
            self.save()
            self._closing.wait(_BREATH)

    def _open(self) -> bool:
        for _ in range(2):
            try:
                self._writer = open_store(self._path.parent)
                self._reader = open_store(self._path.parent)
            except _FAULTS as error:
                self._disconnect()
                if not self._failed(error):
                    break
            else:
                return True
        return False

    def _disconnect(self) -> None:
        for db in filter(None, (self._writer, self._reader)):
            db.close()
        self._writer = self._reader = None

    def _failed(self, error: Exception) -> bool:
        """Says whether the file was damaged, and has been moved away to make room for a new one."""
        if str(error) != self._error:
            log.error("cannot use %s: %s", self._path, error)
        self._error = str(error)
        if is_damage(error) or isinstance(error, ValueError | TypeError):
            self._disconnect()
            with suppress(OSError):
                self._set_aside = set_aside(self._path)
                self._error = None
                for watch in self._watches.values():
                    watch.roll.changed |= watch.roll.nodes.keys()
                return True
        return False

    def _load(self) -> None:
        for source in self._watches.keys() - self._loaded:
            if db := self._reader:
                watch = self._watches[source]
                row = db.execute("SELECT reported FROM sources WHERE source = ?", (source,)).fetchone()
                stored = Roll.stored(db, source)
                # Until the source is configured, the nodes that it expected go on being awaited.
                watch.roll.expect = watch.roll.expect if watch.stats else stored.expect
                watch.roll.take_in(stored)
                watch.numbered = max(watch.numbered, row[0] if row else 0)
                self._loaded.add(source)

    def _take_retirements(self, db: sqlite3.Connection) -> None:
        for source, name in set(db.execute("SELECT source, node FROM nodes WHERE retired")) - self._retired:
            if source in self._watches:
                self._watches[source].roll.forget(name)
                self._retired.add((source, name))

    def _write(self, *, last_call: bool) -> None:
        db, now = self._writer, self._clock.monotonic()
        assert db and self._reader
        self._take_retirements(self._reader)
        due = last_call or now >= self._save_at
        changes = [self._changes_of(each, last_call=last_call) for each in self._watches.values()]
        changes = [each for each in changes if due or each.nodes or each.findings]
        if not changes:
            return
        bound = now >= self._bound_at

        def write() -> None:
            with transaction(db):
                for each in changes:
                    each.write(db)
                if bound:
                    losses.bound_history(db)

        try:
            in_thread(write)
        except _FAULTS:
            for each in changes:
                self._watches[each.source].roll.changed |= each.nodes.keys()
            raise
        for each in changes:
            watch, last = self._watches[each.source], each.findings[-1].number if each.findings else 0
            watch.findings = [finding for finding in watch.findings if finding.number > last]
            self._retired -= {(each.source, name) for name in each.retired}
        self._error = None
        self._save_at = now + _IDLE_SAVE if due else self._save_at
        self._bound_at = now + _BOUND_EVERY if bound else self._bound_at

    def _changes_of(self, watch: Watch, *, last_call: bool) -> _Changes:
        roll = watch.roll
        changed, roll.changed = roll.changed, set()
        return _Changes(
            roll.source,
            (roll.listened, roll.silent_after, json.dumps(roll.expect)),
            {name: json.dumps(vars(roll.nodes[name])) if name in roll.nodes else None for name in changed},
            [name for source, name in self._retired if source == roll.source],
            watch.ripe_findings(last_call=last_call),
        )

    def _own_concerns(self) -> Iterator[Concern]:
        if self._error:
            yield Concern(
                f"Nodes and their losses cannot be stored in {self._path}: {self._error}.",
                "Mend that cause. Collection goes on, and the file is tried again every few seconds.",
            )
        if self._set_aside and self._set_aside.exists():
            yield Concern(
                f"{self._path} was damaged, so earlier losses and silent nodes may be forgotten.",
                f"Check that `ropewalk nodes` lists every node, then delete the damaged copy in {self._set_aside}.",
            )
