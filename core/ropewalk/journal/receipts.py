"""The ledger's side of what was received. It is counted from the journal's commits, and adds nothing to their cost.

The counts gather in memory, and are *folded* into `ledger.db` about once a second, with the number of the last chunk
that they cover. After a crash, the chunks after that number are counted again. Duplicates are in no chunk, so those
that are not folded yet ride in each commit as one numbered checkpoint.
"""

import logging
import sqlite3
from collections.abc import Iterable
from contextlib import suppress

from ropewalk.ground.errors import RopewalkError
from ropewalk.ground.storage import is_damage, set_aside, transaction
from ropewalk.ground.versions import StoredFormat
from ropewalk.journal.book import HOUR, NAME, Book, Counts, Key, Layout, Stretch
from ropewalk.journal.state import Changes, Checkpoint, Position
from ropewalk.journal.store import Store
from ropewalk.model.chunks import Chunk, pack, unpack

log = logging.getLogger("ropewalk.ledger")

RECEIPTS = Layout(("records", "unframed", "duplicate"))
"""`unframed` are the rejects of framers, which the journal's own count of records leaves out."""

_FORMAT = StoredFormat()
_CHECKPOINT = ("", "duplicates")


def is_counted(chunk: Chunk) -> bool:
    """Whether it holds what a sender sent, and not a note of a source's or a notice of the core's."""
    return bool(chunk.source) and not (chunk.piece.is_note or chunk.is_lost)


def count_chunk(counts: Counts, number: int, chunk: Chunk) -> None:
    if is_counted(chunk):
        count, is_data = chunk.piece.count, chunk.piece.is_data
        counts.add(Key.of_chunk(chunk), number, number, count * is_data, count * (not is_data), 0)


def catch_up(book: Book, store: Store, now: float) -> None:
    """Counts what the journal has committed since the last fold."""
    counts, hour, (_, newest, pruned) = Counts(), int(1000 * now) // HOUR, store.state()
    with transaction(book.db):
        done = Position(*book.mark("position", ()))
        if book.follow(store.id):
            book.add_stretch(Stretch("missed", -1, -1, done.records))
            done = Position()
        if pruned.number > done.number:
            unseen = max(pruned.records - done.records, 0)
            counts.add(Key(hour if done.number else 0, "", ""), done.number + 1, pruned.number, unseen, 0, 0)
            done = pruned
        for position, chunk in store.heads(done.number):
            if chunk is None:
                # A journal that was rebuilt may count fewer records than we saw it take.
                if (unseen := position.records - done.records) < 0:
                    book.add_stretch(Stretch("missed", pruned.number + 1, position.number, -unseen))
                counts.add(Key(hour, "", ""), done.number + 1, position.number, max(unseen, 0), 0, 0)
            else:
                count_chunk(counts, position.number, chunk)
            done = position
        book.add(counts)
        book.set_mark("position", max(done, newest))
        if stored := store.checkpoint(*_CHECKPOINT):
            duplicates = _FORMAT.upgraded(unpack(stored), "the journal's count of duplicates")
            if duplicates["number"] > book.mark("duplicates", 0):
                book.add(Counts.of(duplicates["rows"]))
                book.set_mark("duplicates", duplicates["number"])


class Receipts:
    """Its faults never stop the journal."""

    def __init__(self, store: Store, now: float) -> None:
        self._store = store
        self._book: Book | None = None
        self._counts, self._duplicates = Counts(), Counts()
        self._newest = self.folded = Position()
        """The journal keeps the chunks after `folded`, while it has room."""
        self._number = 0
        self.error: str | None = None
        self.fold(now)

    def checkpoint(self, duplicates: Counts) -> Changes:
        """What a commit must hold, so that these duplicates are as durable as its chunks."""
        if not (duplicates and self._book):
            return {}
        rows = Counts.of(self._duplicates.rows() + duplicates.rows()).rows()
        return {_CHECKPOINT: Checkpoint(pack(_FORMAT.stamped({"number": self._number + 1, "rows": rows})), None, None)}

    def committed(self, newest: Position, chunks: Iterable[Chunk], duplicates: Counts) -> None:
        if not self._book:
            return
        for number, chunk in enumerate(chunks, self._newest.number + 1):
            count_chunk(self._counts, number, chunk)
        if duplicates:
            self._duplicates = Counts.of(self._duplicates.rows() + duplicates.rows())
            self._number += 1
        self._newest = newest

    def fold(self, now: float) -> None:
        try:
            self._fold(self._book or self._open(now))
        except (sqlite3.Error, OSError, RopewalkError) as error:
            if str(error) != self.error:
                log.error("cannot write %s: %s", self._store.path.with_name(NAME), error)
            self.error = str(error)
            if is_damage(error) and not self._store.needs_rescue():
                self.close()
                with suppress(OSError):
                    aside = set_aside(self._store.path.with_name(NAME))
                    log.error("%s is damaged, and now in %s; a new one has an opening balance", NAME, aside)
        else:
            self.error = None

    def _open(self, now: float) -> Book:
        book = Book.open(self._store.path.parent, RECEIPTS)
        try:
            catch_up(book, self._store, now)
            book.reserve_room(self._store.path.parent)
            self._number, self.folded = book.mark("duplicates", 0), Position(*book.mark("position"))
            self._newest = self._store.newest()
        except BaseException:
            book.close()
            raise
        self._book, self._counts, self._duplicates = book, Counts(), Counts()
        return book

    def _fold(self, book: Book) -> None:
        if self._newest.number <= self.folded.number and not (self._counts or self._duplicates):
            return
        with transaction(book.db):
            book.add(self._counts)
            book.add(self._duplicates)
            book.set_mark("position", self._newest)
            book.set_mark("duplicates", self._number)
        self._counts, self._duplicates, self.folded = Counts(), Counts(), self._newest

    def close(self) -> None:
        book, self._book = self._book, None
        if book:
            book.close()
