"""Takes chunks from the journal, decodes them, and writes them to one sink, each once."""

import logging
import sqlite3
import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from ropewalk.config.model import Config
from ropewalk.delivery.blame import Blame
from ropewalk.delivery.cursor import Cursor
from ropewalk.delivery.holds import Held, Holds, sink_folder
from ropewalk.delivery.tally import Tally
from ropewalk.formats.decoding import Decoded, Decoder, TableFilter
from ropewalk.ground.clock import Clock, WaryClock
from ropewalk.ground.errors import Unavailable, explain
from ropewalk.ground.storage import is_damage, set_aside
from ropewalk.journal.state import Position
from ropewalk.journal.store import Store, Stored
from ropewalk.model.chunks import Chunk
from ropewalk.sinks.base import Sink, SinkContext
from ropewalk.sinks.privacy import Privacy

MAX_BATCH = 4 << 20
"""Raw bytes in one write."""


class Retry(Exception):
    """The chunk at fault is being narrowed down, so the next attempt need not wait."""


class Courier:
    def __init__(
        self,
        config: Config,
        name: str,
        report: Callable[[dict[str, Any]], None] = lambda _: None,
        blame: Blame | None = None,
    ) -> None:
        self._config = config
        self._name = name
        self._entry = config.sinks[name]
        self._report = report
        self._log = logging.getLogger(f"ropewalk.sink.{name}")
        self._store = Store(config.state_dir)
        self._store_ahead = Store(config.state_dir)
        self._thread = ThreadPoolExecutor(1)
        self._ahead: Future[tuple[list[Stored], Decoded]] | None = None
        self._holds = self._sound_holds()
        tables = TableFilter(self._entry.options.tables)
        self._decoder = Decoder(
            lambda chunk: config.format(chunk.via or chunk.source, chunk.format), tables, Privacy(self._entry.options)
        )
        self._raw = False
        self._sink: Sink | None = None
        self._cursor = self._durable = Cursor(self._store.id, 0, 0)
        self._tally = Tally()
        self._expire_at, self._wary = 0.0, WaryClock(Clock())
        self._blame = blame or Blame(name)

    def work(self, *, requests_only: bool = False) -> bool:
        """Does one bounded piece of work, and says whether there was any. After an exception, call it again."""
        try:
            if self._sink is None:
                self._open()
            # A replay can be long, so it takes turns with new chunks.
            busy = self._serve_request()
            busy = (not requests_only and self._deliver()) or busy
            self._flush(force=False)
            self._expire()
        except Exception as error:
            self._drop_sink()
            if is_damage(error) and not self._holds.is_sound():
                self._holds.close()
                self._holds = self._sound_holds(damaged=True)
            raise
        return busy

    def _sound_holds(self, *, damaged: bool = False) -> Holds:
        try:
            if not damaged:
                return Holds(self._config.state_dir, self._name)
        except sqlite3.DatabaseError as error:
            if not is_damage(error):
                raise
        aside = set_aside(sink_folder(self._config.state_dir, self._name) / "state.db")
        self._log.error("its state.db is damaged, and now in %s; the rejects that it held cannot be replayed", aside)
        self._report({"counters": {"damaged_states": 1}})
        return Holds(self._config.state_dir, self._name)

    def close(self) -> None:
        try:
            if self._sink:
                self._flush(force=True)
        finally:
            self._drop_sink()
            self._holds.close()
            self._thread.shutdown()
            self._store_ahead.close()
            self._store.close()

    def _drop_sink(self) -> None:
        self._take_ahead()  # It may be in the middle of the sink's `prepare`.
        sink, self._sink = self._sink, None
        if sink:
            with suppress(Exception):
                sink.close()

    def _open(self) -> None:
        journal = self._store.id
        context = SinkContext(self._name, journal, self._config.registry.views)
        self._sink = sink = self._entry.type(self._entry.options, context)
        self._raw = sink.takes_chunks
        text = sink.open()
        # For a sink with its own cursor, ours is where it began. If it has lost all, it misses what is pruned since.
        text = (text if sink.keeps_cursor else None) or self._holds.cursor(journal)
        _, newest, pruned = self._store.state()
        found = Cursor.parse(text) if text else None
        if text:
            cursor = found or self._last_seen()
        else:
            cursor = Cursor(journal, *(newest if self._entry.options.start == "newest" else pruned))
        if cursor.chunk > newest.number:
            self._store.mark_damaged(at_least=cursor.chunk)
            raise Unavailable(f"the sink has chunk {cursor.chunk}, so a journal that ends at {newest.number} is old")
        self._holds.settle(cursor.step)
        self._cursor = self._durable = cursor
        self._tally = Tally()
        if not found:
            self._write([], Decoded(), cursor)
            self._flush(force=True)
        if not text:
            self._holds.save_cursor(journal, self._cursor.text())
        self._tell()

    def _last_seen(self) -> Cursor:
        self._log.error("its cursor is damaged, so it goes on from where it was last seen; some rows may come twice")
        self._report({"counters": {"damaged_cursors": 1}})
        return Cursor(self._store.id, *self._store.cursors().get(self._name, self._store.pruned()))

    def _tell(self) -> None:
        at, tally, self._tally = self._durable, self._tally, Tally()
        self._report({"cursor": at.position, "missed": at.missed, "held": self._holds.count, **tally.report()})

    def _flush(self, *, force: bool) -> None:
        assert self._sink
        if self._sink.flush(force) and self._durable != self._cursor:
            if not self._sink.keeps_cursor:
                self._holds.save_cursor(self._store.id, self._cursor.text())
            self._holds.settle(self._cursor.step)
            self._durable = self._cursor
            self._tell()

    def _expire(self) -> None:
        if time.monotonic() >= self._expire_at:
            self._expire_at = time.monotonic() + 60
            limits = self._config.settings.rejects
            if count := self._holds.expire(self._wary.time() - limits.keep, limits.max_size):
                self._log.warning("%d rejects are beyond rejects.keep or max_size, and cannot be replayed now", count)
                self._tally.counters["expired_rejects"] += count
                self._tell()

    def _decode(self, chunks: Sequence[Chunk], **how: Any) -> Decoded:
        return Decoded() if self._raw else self._decoder.decode(chunks, **how)

    def _deliver(self) -> bool:
        assert self._sink
        cursor, newest = self._cursor, self._store.newest()
        stored, decoded = self._take_ahead() or (self._store.read(cursor.chunk, MAX_BATCH), None)
        # Read after the chunks, so that what is pruned in between cannot go unnoticed.
        pruned = self._store.pruned()
        if pruned.number > cursor.chunk:
            self._skip_to(pruned)
            return True
        numbers = pairwise([cursor.chunk, *(each.position.number for each in stored)])
        skipped = (
            after > before + 1 and not each.is_lost for (before, after), each in zip(numbers, stored, strict=True)
        )
        if any(skipped) or (not stored and newest.number > cursor.chunk):
            self._store.mark_damaged()
            raise Unavailable(f"the journal lacks a chunk after number {cursor.chunk}")
        if not stored:
            return False
        stored = stored[: self._blame.together([each.chunk.id for each in stored])]
        chunk, records = stored[-1].position
        chunks = [each.chunk for each in stored]
        if decoded is None:
            self._report({"taking": [each.id for each in chunks]})
            decoded = self._decode(chunks, refused=self._blame.refused)
        if not self._blame.suspects and self._store.newest().number > chunk:
            self._ahead = self._thread.submit(self._read_ahead, self._sink, chunk)
        counts = pairwise([cursor.records, *(each.position.records for each in stored)])
        lost = sum(max(after - before, 0) for (before, after), each in zip(counts, stored, strict=True) if each.is_lost)
        self._write(chunks, decoded, replace(cursor, chunk=chunk, records=records, missed=cursor.missed + lost))
        return True

    def _skip_to(self, pruned: Position) -> None:
        cursor = self._cursor
        missed = pruned.records - cursor.records
        reason = f"sink {self._name} missed {missed} records, which the journal no longer held"
        self._log.error("%s", reason)
        stretch = {"first_chunk": cursor.chunk + 1, "last_chunk": pruned.number}
        notice = Chunk.notice(cursor.journal, pruned.number, "journal", reason, **stretch)
        cursor = replace(cursor, chunk=pruned.number, records=pruned.records, missed=cursor.missed + missed)
        self._write([notice], self._decode([notice]), cursor)

    def _read_ahead(self, sink: Sink, after: int) -> tuple[list[Stored], Decoded]:
        """Runs in a thread while the sink writes, since that spends much of its time outside the interpreter."""
        stored = self._store_ahead.read(after, MAX_BATCH)
        decoded = self._decode([each.chunk for each in stored])
        return stored, replace(decoded, batches=sink.prepare(decoded.batches))

    def _take_ahead(self) -> tuple[list[Stored], Decoded] | None:
        """What was read ahead, if it is what comes next. After this, no decoder is running."""
        ahead, self._ahead = self._ahead, None
        if ahead is None or ahead.exception() or self._blame.suspects:
            return None
        stored, decoded = ahead.result()
        return (stored, decoded) if stored and stored[0].position.number == self._cursor.chunk + 1 else None

    def _serve_request(self) -> bool:
        """A request without `last` replays the held rejects; one with it sends chunks again."""
        found = self._holds.next_request()
        if not found:
            return False
        id, request = found
        self._flush(force=True)
        replay = None
        if "last" in request:
            until = min(request["last"], self._cursor.chunk)
            chunks = [each.chunk for each in self._store.read(request["after"], MAX_BATCH, until)]
        else:
            held, damaged = self._holds.after(request["after"], MAX_BATCH)
            if damaged:
                self._log.error("%d held rejects are damaged, and cannot be replayed", damaged)
                self._report({"counters": {"damaged_rejects": damaged}})
            chunks, replay = [each.chunk for each in held], {each.chunk.id: each.positions for each in held}
        if chunks:
            chunks = chunks[: self._blame.together([each.id for each in chunks])]
            self._take_ahead()
            if "rows" not in request:
                self._config.forget_formats()
            self._report({"taking": [each.id for each in chunks]})
            decoded = self._decode(chunks, replay=replay, refused=self._blame.refused, repeat=replay is None)
            # Rows that are sent again are there already, so a sink that refuses them now has nothing to wait for.
            holding = replay is not None or chunks[0].id not in self._blame.refused
            self._write(chunks, decoded, self._cursor, holding=holding)
            self._flush(force=True)
            total = Tally(request.get("rows", 0), Counter(request.get("rejects", {})))
            total.add(_rows_in(decoded), decoded.reasons, {})
            request |= total.report() | {"after": chunks[-1].number if replay is None else chunks[-1].id}
        self._holds.update_request(id, request | {"held": self._holds.count}, done=not chunks)
        return True

    def _write(self, chunks: Sequence[Chunk], decoded: Decoded, cursor: Cursor, *, holding: bool = True) -> None:
        assert self._sink
        ids = [chunk.id for chunk in chunks]
        self._report({"taking": ids})
        fresh = cursor != self._cursor
        cursor = replace(cursor, step=self._cursor.step + 1)
        if holding:
            nothing = np.zeros(0, np.int64)
            changes = [Held(chunk, decoded.pending.get(chunk.id, nothing)) for chunk in chunks]
            self._holds.plan(cursor.step, changes, time.time())
        try:
            if self._raw:
                self._sink.write_chunks(chunks, cursor.text())
            else:
                self._sink.write([] if self._blame.unreportable.intersection(ids) else decoded.batches, cursor.text())
        except (Unavailable, OSError, MemoryError):
            raise
        except Exception as error:
            if ids and not self._raw and self._blame.failed(ids, error):
                raise Retry(explain(error)) from error
            raise
        self._cursor = cursor
        self._tally.add(_rows_in(decoded), decoded.reasons if fresh else {}, decoded.counters)
        if fresh:
            for reason, count in decoded.reasons.most_common(3):
                self._log.warning("%d rejected: %s", count, reason)
        if self._blame.suspects.intersection(ids):
            # The next failure drops what the sink has buffered, and this chunk must not be judged twice.
            self._flush(force=True)
            self._blame.written(ids)
        self._report({"taking": []})


def _rows_in(decoded: Decoded) -> int:
    return sum(len(batch.rows) for batch in decoded.batches if batch.table != "rejects")
