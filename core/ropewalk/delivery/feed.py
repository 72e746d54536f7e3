"""A sink's next chunks from the journal, decoded. With a backlog, a thread prepares them during the write before."""

from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

from ropewalk.delivery.blame import Blame
from ropewalk.delivery.cursor import Cursor
from ropewalk.delivery.reporter import Reporter
from ropewalk.formats.decoding import Decoded, Decoder
from ropewalk.ground.errors import Unavailable
from ropewalk.journal.state import Position
from ropewalk.journal.store import Store, Stored
from ropewalk.model.chunks import Chunk
from ropewalk.sinks.base import Sink

MAX_BATCH = 4 << 20
"""Raw bytes in one write."""


class Load(NamedTuple):
    """What one write takes."""

    chunks: Sequence[Chunk]
    decoded: Decoded
    cursor: Cursor
    """Where the sink is after it."""


class Feed:
    def __init__(self, store: Store, decoder: Decoder, blame: Blame, reporter: Reporter) -> None:
        self._store = store
        self._decoder = decoder
        self._blame = blame
        self._reporter = reporter
        self._store_ahead = Store(store.path.parent)
        self._thread = ThreadPoolExecutor(1)
        self._ahead: Future[tuple[list[Stored], Decoded]] | None = None

    def after(self, cursor: Cursor, sink: Sink) -> Load | None:
        """None if the sink has all that the journal has."""
        newest = self._store.newest()
        stored, decoded = self._take_ahead(cursor) or (self._store.read(cursor.chunk, MAX_BATCH), None)
        # Read after the chunks, so that what is pruned in between cannot go unnoticed.
        pruned = self._store.pruned()
        if pruned.number > cursor.chunk:
            return self._notice_of_missed(cursor, pruned, sink)
        if _has_hole(cursor, stored) or (not stored and newest.number > cursor.chunk):
            self._store.mark_damaged()
            raise Unavailable(f"the journal lacks a chunk after number {cursor.chunk}")
        if not stored:
            return None
        stored = stored[: self._blame.together([each.chunk.id for each in stored])]
        chunks, last = [each.chunk for each in stored], stored[-1].position
        if decoded is None:
            decoded = self.decode(chunks, sink)
        if not self._blame.is_active and self._store.newest().number > last.number:
            self._ahead = self._thread.submit(self._read_ahead, sink, last.number)
        return Load(chunks, decoded, cursor.moved_to(last, missed=_lost_in(cursor, stored)))

    def decode(self, chunks: Sequence[Chunk], sink: Sink, **how: Any) -> Decoded:
        """`how` are further arguments for `Decoder.decode`."""
        self.pause()
        self._reporter.taking(chunks)
        if sink.takes_chunks:
            return Decoded()
        return self._decoder.decode(chunks, refused=self._blame.refused, refused_rows=self._blame.refused_rows, **how)

    def pause(self) -> None:
        """Drops what was read ahead. After this, the thread is in neither the decoder nor the sink's `prepare`."""
        ahead, self._ahead = self._ahead, None
        if ahead:
            ahead.exception()

    def close(self) -> None:
        self._thread.shutdown()
        self._store_ahead.close()

    def _notice_of_missed(self, cursor: Cursor, pruned: Position, sink: Sink) -> Load:
        missed = pruned.records - cursor.records
        reason = f"sink {sink.context.name} missed {missed} records, which the journal no longer held"
        self._reporter.log.error("%s", reason)
        stretch = {"first_chunk": cursor.chunk + 1, "last_chunk": pruned.number}
        notice = Chunk.notice(cursor.journal, pruned.number, "journal", reason, **stretch)
        decoded = Decoded() if sink.takes_chunks else self._decoder.decode([notice])
        return Load([notice], decoded, cursor.moved_to(pruned, missed=missed))

    def _read_ahead(self, sink: Sink, after: int) -> tuple[list[Stored], Decoded]:
        """Runs in the thread while the sink writes, since that spends much of its time outside the interpreter."""
        stored = self._store_ahead.read(after, MAX_BATCH)
        decoded = Decoded() if sink.takes_chunks else self._decoder.decode([each.chunk for each in stored])
        return stored, replace(decoded, batches=sink.prepare(decoded.batches))

    def _take_ahead(self, cursor: Cursor) -> tuple[list[Stored], Decoded] | None:
        """What was read ahead, if it is what comes next."""
        ahead, self._ahead = self._ahead, None
        if ahead is None or ahead.exception() or self._blame.is_active:
            return None
        stored, decoded = ahead.result()
        return (stored, decoded) if stored and stored[0].position.number == cursor.chunk + 1 else None


def _has_hole(cursor: Cursor, stored: Sequence[Stored]) -> bool:
    """Whether numbers are left out with no notice of a loss in their place."""
    numbers = pairwise([cursor.chunk, *(each.position.number for each in stored)])
    return any(after > before + 1 and not each.is_lost for (before, after), each in zip(numbers, stored, strict=True))


def _lost_in(cursor: Cursor, stored: Sequence[Stored]) -> int:
    """How many records the notices among these chunks stand for."""
    counts = pairwise([cursor.records, *(each.position.records for each in stored)])
    return sum(max(after - before, 0) for (before, after), each in zip(counts, stored, strict=True) if each.is_lost)
