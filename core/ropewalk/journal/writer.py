"""The journal as the daemon uses it: group commit, room for more, and pruning."""

import logging
import shutil
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import gevent
from gevent.event import Event
from gevent.threadpool import ThreadPool
from pydantic import Field

from ropewalk.ground.clock import Backoff, Clock, WaryClock
from ropewalk.ground.concerns import Concern
from ropewalk.ground.options import Options, Size
from ropewalk.ground.retention import HoldingTime
from ropewalk.journal.book import Counts, Key
from ropewalk.journal.receipts import Receipts
from ropewalk.journal.rescue import rescue
from ropewalk.journal.spare import Spare
from ropewalk.journal.state import Changes, Checkpoint, Position
from ropewalk.journal.store import Store, StoreError
from ropewalk.model.chunks import Chunk

log = logging.getLogger("ropewalk.journal")

_MAX_QUEUE = 8 << 20
_ROW = 1024
"""About what a chunk or a checkpoint takes in memory, beside its bytes."""
_MAY_BE_PINNED = 1 << 30
"""However small `max_size` is."""
_PRUNE_STEP = 32 << 20
_SWEEP_EVERY = 60

# Shares of `max_size`.
_CHECKPOINTS = 0.5
_PRUNE_EARLY = 0.6
_WARN = 0.7
_RESUME = 0.85
_FULL = 0.9


class JournalOptions(Options):
    max_size: Annotated[Size, Field(ge=1 << 20)] = 10 << 30
    """At 90% of this, sources stop reading. The rest is for senders that cannot resend."""
    keep: HoldingTime = 86400
    """How long delivered chunks stay, for `replay` and for sinks added later. They go sooner if room runs short."""
    min_free: Size = 256 << 20
    """Sources stop reading when the disk has less free; those that cannot resend, at half of it."""


@dataclass(frozen=True)
class Need:
    """What one sink has yet to take."""

    cursor: Position
    max_lag: float | None


@dataclass
class _Group:
    chunks: list[tuple[Chunk, bytes]] = field(default_factory=list)
    """Each with its head."""
    checkpoints: dict[tuple[str, str], Checkpoint] = field(default_factory=dict)
    duplicates: Counts = field(default_factory=Counts)
    size: int = 0
    durable: Event = field(default_factory=Event)

    def __bool__(self) -> bool:
        return bool(self.chunks or self.checkpoints or self.duplicates)


class Journal:
    """Commits in the order of appending, and never drops what it has queued: a failed commit is tried again."""

    def __init__(
        self, state_dir: Path, options: JournalOptions, clock: Clock, rebuilding: Callable[[], None] = lambda: None
    ) -> None:
        """`rebuilding` is called again and again while a damaged journal is rebuilt."""
        self.options = options
        self._clock = clock
        self._wary = WaryClock(clock)
        rescue(state_dir, rebuilding)
        self._store = Store(state_dir, create=True)
        self._copy = Spare(self._store)
        self._copy.renew(clock.time())
        self._receipts = Receipts(self._store, clock.time())
        self.reader = Store(state_dir)
        """A second connection, for quick reads from the gevent thread."""
        self.id = self._store.id
        self.newest = self._store.newest()
        self.error: str | None = None
        self.full = False
        self.drained = False
        """The writing has ended with all that was queued durable."""
        self.needs: Callable[[], Mapping[str, Need]] = dict
        self.on_commit: Callable[[], None] = lambda: None
        self.on_damage: Callable[[], None] = lambda: None
        self._open, self._writing = _Group(), _Group()
        self._wake, self._changed = Event(), Event()
        self._thread = ThreadPool(1)
        self._saved_cursors = self._store.cursors()
        self._tidy_at = self._sweep_at = 0.0
        self._warned = self._closing = False
        self._pinned = 0
        self._measure()
        self._judge_room()
        self._loop: gevent.Greenlet | None = None

    def start(self) -> gevent.Greenlet:
        self._loop = gevent.spawn(self._run)
        return self._loop

    def drain(self, patience: float) -> bool:
        """Ends the writing, and says whether all that was queued is durable."""
        self._closing = True
        self._wake.set()
        if self._loop is not None:
            self._loop.join(patience)
            if not self._loop.dead:
                self._loop.kill()
                return False
        self.drained = True
        return True

    def close(self) -> None:
        """After `drain`. It notes where the sinks ended, for `status`."""
        if not self._writing:
            self._tidy()
            self._thread.kill()
            self._store.close()
            self._copy.close()
            self._receipts.close()
        self.reader.close()

    def count_duplicates(self, key: Key, count: int) -> None:
        """For the ledger: records that came again, and were dropped. They are committed with the next `append`."""
        self._open.duplicates.add(key, self.newest.number, self.newest.number, 0, 0, count)

    def append(self, chunks: list[Chunk], checkpoints: Changes) -> Event:
        """Queues them as one unit. The event is set when they, and all queued before, are durable."""
        packed = [(chunk, chunk.head()) for chunk in chunks]
        self._open.chunks += packed
        self._open.checkpoints.update(checkpoints)
        self._open.size += sum(len(chunk.piece.data) + len(head) + _ROW for chunk, head in packed)
        self._open.size += sum(len(each.value or b"") + _ROW for each in checkpoints.values())
        if self._open:
            self._wake.set()
            return self._open.durable
        if not self._writing:
            self._writing.durable.set()
        return self._writing.durable

    def checkpoint(self, source: str, key: str) -> bytes | None:
        for group in (self._open, self._writing):
            if (source, key) in group.checkpoints:
                return group.checkpoints[source, key].value
        return self.reader.checkpoint(source, key)

    def accepts(self, *, reserve: bool = False) -> bool:
        """Whether sources may go on. With `reserve`, for a sender that cannot resend, the last of the room counts."""
        if reserve:
            return self.used < self.options.max_size and self._free >= self.options.min_free // 2
        return not self.full and self.error is None

    def has_room(self, *, reserve: bool = False) -> bool:
        queued = self._open.size + self._writing.size
        return self.accepts(reserve=reserve) and queued < min(_MAX_QUEUE, self.options.max_size // 20)

    @property
    def changed(self) -> Event:
        """Set at the next commit or pruning."""
        return self._changed

    def nudge(self) -> None:
        """A sink has moved on, which matters at once if room is short."""
        if self._short():
            self._tidy_at = 0
            self._wake.set()

    def report(self) -> dict[str, Any]:
        return {
            "id": self.id,
            "bytes": self.used,
            "pinned_bytes": self._pinned,
            "max_bytes": self.options.max_size,
            "disk_free_bytes": self._free,
            "chunks": self.newest.number,
            "records": self.newest.records,
            "full": self.full,
            "error": self.error,
            "concerns": [each.report() for each in self._concerns()],
        }

    def _concerns(self) -> Iterator[Concern]:
        if error := self._receipts.error:
            advice = f"Give {self._store.path.parent} room, and the daemon the right to write there."
            yield Concern(f"The ledger cannot be written: {error}.", advice)

    def _run(self) -> None:
        backoff = Backoff(0.2, 5)
        while True:
            self._clock.wait(self._wake, self._tidy_at - self._clock.monotonic())
            self._wake.clear()
            if not self._writing:
                self._writing, self._open = self._open, _Group()
            fault = self._commit() if self._writing else None
            if fault or self._closing or self._clock.monotonic() >= self._tidy_at:
                self._tidy()
            if fault != self.error:
                if fault:
                    log.error("cannot write %s: %s; sources wait until it works again", self._store.path, fault)
                else:
                    log.info("the journal can be written again")
                self.error = fault
            self._judge_room()
            changed, self._changed = self._changed, Event()
            changed.set()
            if fault:
                self._clock.sleep(backoff.next())
            else:
                backoff.reset()
            if self._writing or self._open:
                self._wake.set()
            elif self._closing:
                return

    def _in_thread(self, work: Callable[[], None]) -> str | None:
        def guarded() -> str | None:
            try:
                work()
                self._measure()
            except (StoreError, OSError) as error:
                self._store.note_fault(error)
                return str(error)
            return None

        fault: str | None = self._thread.apply(guarded)
        return fault

    def _commit(self) -> str | None:
        group, newest = self._writing, self.newest

        def commit() -> None:
            checkpoints = {**group.checkpoints, **self._receipts.checkpoint(group.duplicates)}
            self.newest = self._store.commit(newest, group.chunks, checkpoints)
            self._copy.follow(checkpoints)

        if fault := self._in_thread(commit):
            self.newest = newest
            return fault
        self._receipts.committed(self.newest, (chunk for chunk, _ in group.chunks), group.duplicates)
        self._writing = _Group()
        group.durable.set()
        self.on_commit()
        return None

    def _measure(self) -> None:
        # What is pinned goes only when more has come, so counting it as full would stop its source for ever.
        used, self._spare = self._store.space()
        self.used = max(used - self._pinned, 0)
        self._disk_free = shutil.disk_usage(self._store.path.parent).free
        self._free = self._disk_free + self._spare

    def _short(self) -> bool:
        return self.used > _PRUNE_EARLY * self.options.max_size or self._free < 2 * self.options.min_free

    def _tidy(self) -> None:
        needs, now = self.needs(), self._clock.time()
        sweep = self._clock.monotonic() >= self._sweep_at
        self._tidy_at = self._clock.monotonic() + 1
        if sweep:
            self._sweep_at = self._clock.monotonic() + _SWEEP_EVERY

        def tidy() -> None:
            limits = [
                (need.cursor.number, 0 if need.max_lag is None else int(1000 * (now - need.max_lag)))
                for need in needs.values()
            ]
            # With no sink at all, nothing has been delivered.
            limits = limits or [(0, 0)]
            self._receipts.fold(now)
            if not self._short():
                limits.append((self._receipts.folded.number, 0))
            before = 1 << 62 if self._short() else int(1000 * (now - self.options.keep))
            if self._store.prune(limits, before, min(_PRUNE_STEP, self.options.max_size // 10)):
                self._tidy_at = 0
                self._copy.follow({})
            if sweep:
                self._copy.renew(self._wary.time())
            if sweep or self.full:
                self._store.sweep(self._store.pruned(), self._wary.time())
            if sweep or self.full or not self._tidy_at:
                self._bound_pinned()
            if (sweep or self.full) and self._short():
                self._bound_checkpoints()
            cursors = {name: need.cursor for name, need in needs.items()}
            if cursors != self._saved_cursors:
                self._store.save_cursors(cursors)
                self._saved_cursors = cursors
            if self._spare > max(self.used, 2 * _PRUNE_STEP) or (
                self._spare and self._disk_free < self.options.min_free
            ):
                self._store.shrink()

        if fault := self._in_thread(tidy):
            log.warning("cannot prune the journal: %s", fault)
        if self._store.needs_rescue():
            self.on_damage()

    def _bound_pinned(self) -> None:
        self._pinned = self._store.pinned()
        if (excess := self._pinned - max(self.options.max_size, _MAY_BE_PINNED)) > 0:
            log.error("sources keep more than journal.max_size to know resends by; the oldest goes, and may come twice")
            self._store.drop_pinned(excess)
            self._pinned = self._store.pinned()

    def _bound_checkpoints(self) -> None:
        """Pruning does not free them, so one peer could stop every source with its own."""
        if thinned := self._store.thin_checkpoints(int(_CHECKPOINTS * self.options.max_size)):
            log.error("checkpoints take half of journal.max_size; source %s forgets its oldest %d", *thinned)
            self._copy.close()
            self._copy.renew(self._wary.time())

    def _judge_room(self) -> None:
        share = self.used / self.options.max_size
        disk_full = self._free < self.options.min_free * (1.1 if self.full else 1)
        full = disk_full or share >= (_RESUME if self.full else _FULL)
        if full and not self.full:
            cause = "its disk is nearly full (journal.min_free)" if disk_full else "it is at journal.max_size"
            log.error("the journal takes no more, since %s; sources wait%s", cause, self._slowest())
        elif self.full and not full:
            log.info("the journal has room again")
        elif share > _WARN and not self._warned and not full and self._tidy_at:
            log.warning("the journal is %d%% full%s", 100 * share, self._slowest())
        self._warned = (share > _WARN and bool(self._tidy_at)) or (self._warned and share > _PRUNE_EARLY)
        self.full = full

    def _slowest(self) -> str:
        behind = {name: self.newest.records - need.cursor.records for name, need in self.needs().items()}
        name = max(behind, key=behind.__getitem__, default=None)
        return f"; sink {name} is {behind[name]} records behind" if name and behind[name] else ""
