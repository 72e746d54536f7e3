"""One sink from its opening to its first failure, with its cursor. Every write goes through here."""

import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ropewalk.delivery.account import Account
from ropewalk.delivery.ahead import after_restore
from ropewalk.delivery.blame import Blame, Retry
from ropewalk.delivery.cursor import Cursor
from ropewalk.delivery.holds import Held, Holds
from ropewalk.delivery.plans import Write
from ropewalk.delivery.reporter import Reporter
from ropewalk.delivery.tally import Tally
from ropewalk.formats.decoding import Decoded
from ropewalk.ground.errors import RowsRefused, Unavailable, explain
from ropewalk.journal.store import Store
from ropewalk.model.chunks import Chunk
from ropewalk.model.tables import Batch
from ropewalk.sinks.base import Census, Sink


class Outlet:
    def __init__(
        self, sink: Sink, store: Store, holds: Holds, account: Account, blame: Blame, reporter: Reporter
    ) -> None:
        self.sink = sink
        self._store = store
        self._holds = holds
        self._account = account
        self._blame = blame
        self._reporter = reporter
        self.cursor = self._durable = Cursor(store.id, 0, 0)
        """The end of what has been written. The sink may not have made all of it durable yet."""

    def open(self) -> None:
        sink, journal = self.sink, self._store.id
        text = sink.open()
        lost = not text and sink.may_have_rows
        # For a sink with its own cursor, ours is where it began. If it has lost all, it misses what is pruned since.
        text = (text if sink.keeps_cursor else None) or self._holds.cursor(journal)
        _, newest, pruned = self._store.state()
        found = Cursor.parse(text) if text and not lost else None
        if text:
            cursor = found or self._last_seen()
        else:
            cursor = Cursor(journal, *(newest if sink.options.start == "newest" else pruned))
        if cursor.chunk > newest.number:
            self._store.mark_damaged(at_least=cursor.chunk)
            raise Unavailable(f"the sink has chunk {cursor.chunk}, so a journal that ends at {newest.number} is old")
        reached = cursor.chunk
        cursor, sink.resends = after_restore(self._store.path.parent, sink.context.name, cursor)
        self._holds.settle(cursor.step)
        self._account.resume(cursor, self._holds, begins=not text)
        self._account.count_rows(self._census, anew=sink.has_archived, ahead=reached > cursor.chunk)
        self.cursor = self._durable = cursor
        self._reporter.tally = Tally()
        if not found:
            self.write([], Decoded(), cursor)
            self.flush(force=True)
        # A renamed sink brings its cursor along, and ours is what later tells that it has run before.
        if not text or (sink.may_have_rows and not self._holds.cursor(journal)):
            self._holds.save_cursor(journal, self.cursor.text())
        self.report()

    def _census(self) -> Mapping[str, Census] | None:
        return type(self.sink)(self.sink.options, self.sink.context).census()

    def _last_seen(self) -> Cursor:
        log, store = self._reporter.log, self._store
        log.error("its cursor is damaged or gone, so it goes on from where it was last seen; some rows may come twice")
        self._reporter.count("damaged_cursors")
        return Cursor(store.id, *store.cursors().get(self.sink.context.name, store.pruned()))

    def write(self, chunks: Sequence[Chunk], decoded: Decoded, cursor: Cursor, *, holding: bool = True) -> None:
        """Without `holding`, the rejects among these chunks are not kept for a replay."""
        ids = [chunk.id for chunk in chunks]
        self._reporter.taking(chunks)
        fresh = cursor != self.cursor
        cursor = replace(cursor, step=self.cursor.step + 1)
        if holding:
            nothing = np.zeros(0, np.int64)
            changes = [Held(chunk, decoded.pending.get(chunk.id, nothing)) for chunk in chunks]
            self._holds.plan(cursor.step, changes, time.time())
        batches = [] if self._blame.unreportable.intersection(ids) else decoded.batches
        # Without `holding`, the sink has refused chunks that it has had before, which changes no record's fate.
        write = Write(chunks if holding else [], decoded, batches, self.cursor, cursor, self.sink.takes_chunks)
        unaccounted = self._account.plan(write)
        self._hand_over(chunks, decoded, batches, cursor)
        if unaccounted > 0:
            self._reporter.log.error("a decoder gave neither a row nor a reject for %d records", unaccounted)
            self._reporter.tally.counters["unaccounted_records"] += unaccounted
        self.cursor = cursor
        self._reporter.tally.add(decoded.row_count, decoded.reasons if fresh else {}, decoded.counters)
        if fresh:
            for reason, count in decoded.reasons.most_common(3):
                self._reporter.log.warning("%d rejected: %s", count, reason)
        if self._blame.concerns(ids):
            # The next failure drops what the sink has buffered, and this chunk must not be judged twice.
            self.flush(force=True)
            self._blame.written(ids)
        self._reporter.taking([])

    def _hand_over(self, chunks: Sequence[Chunk], decoded: Decoded, batches: list[Batch], cursor: Cursor) -> None:
        if self.sink.takes_chunks:
            self.sink.write_chunks(chunks, cursor.text())
            return
        if self.sink.resends and time.time() >= self.sink.resends.until:
            self.sink.resends = None
        ids = [chunk.id for chunk in chunks]
        try:
            self.sink.write(batches, cursor.text())
        except (Unavailable, OSError, MemoryError):
            raise
        except Exception as error:
            causes = _of_rows_given(error, decoded) if isinstance(error, RowsRefused) else {}
            if ids and (self._blame.refuse_rows(ids, causes) or self._blame.failed(ids, error)):
                raise Retry(explain(error)) from error
            raise

    def flush(self, *, force: bool) -> None:
        if not self.sink.flush(force):
            return
        if moved := self._durable != self.cursor:
            if not self.sink.keeps_cursor:
                self._holds.save_cursor(self._store.id, self.cursor.text())
            self._holds.settle(self.cursor.step)
        self._account.settle(self.cursor, self._holds)
        if moved:
            self._durable = self.cursor
            self.report()
        self._account.count_rows(self._census)

    def report(self) -> None:
        self._reporter.durable(self._durable, self._holds.count)

    def close(self) -> None:
        """What is not durable is dropped."""
        with suppress(Exception):
            self.sink.close()


def _of_rows_given(error: RowsRefused, decoded: Decoded) -> dict[tuple[str, str], str]:
    """Leaving out a row that the sink never got would change nothing, and the write would be tried for ever."""
    named = [each for each in decoded.batches if "record_id" in each.rows.schema.names]
    given = ((each.table, id) for each in named for id in each.rows["record_id"].to_pylist())
    return {row: error.causes[row] for row in given if row in error.causes}
