"""One sink's side of the ledger: what became of the records, and how many rows each table got.

Like the held rejects, a change is planned under the step of its write, and settled once the sink has that step durably.
"""

import sqlite3
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from ropewalk.delivery.cursor import Cursor
from ropewalk.delivery.holds import Holds
from ropewalk.delivery.plans import Plan, Write, opening_plan, plan_of
from ropewalk.delivery.reporter import Reporter
from ropewalk.ground.concerns import Concern
from ropewalk.ground.errors import RopewalkError, explain
from ropewalk.ground.storage import is_damage, set_aside, transaction
from ropewalk.journal.book import NAME, Book, Counts, Layout, Stretch
from ropewalk.journal.state import Position
from ropewalk.model.chunks import checksum_of
from ropewalk.sinks.base import Census

ACCOUNT = Layout(
    ("stored", "rejected", "filtered"),
    """CREATE TABLE planned (checksum INTEGER NOT NULL, plan BLOB NOT NULL);
CREATE TABLE undecided (id TEXT PRIMARY KEY, records BLOB NOT NULL);
CREATE TABLE tables (name TEXT PRIMARY KEY, rows INTEGER NOT NULL, again INTEGER NOT NULL);""",
)

_RETRY_AFTER = 5
_RECOUNT_AFTER = 600
_FORGET_EVERY = 3600


def position_of(book: Book) -> Position:
    """The last chunk that is counted."""
    return Position(*book.mark("position", ()))


def planned_in(book: Book) -> list[Plan]:
    rows = book.db.execute("SELECT checksum, plan FROM planned ORDER BY rowid").fetchall()
    return [Plan.unpacked(plan) for checksum, plan in rows if checksum == checksum_of(plan)]


def enter(book: Book, plans: Sequence[Plan]) -> None:
    """Within a transaction."""
    position = position_of(book)
    for plan in plans:
        if plan.start.number > position.number:
            # A plan between the two was lost, as on a full disk.
            unseen = max(plan.start.records - position.records, 0)
            book.add_stretch(Stretch("opening", position.number + 1, plan.start.number, unseen))
            book.set_mark("rows_known", False)
        position = max(position, plan.end)
        for stretch in plan.stretches:
            book.add_stretch(stretch)
        for id, records in plan.undecided.items():
            if records:
                book.db.execute("INSERT OR REPLACE INTO undecided VALUES (?, ?)", (id, records))
            else:
                book.db.execute("DELETE FROM undecided WHERE id = ?", (id,))
    book.add(Counts.of(row for plan in plans for row in plan.counts.rows()))
    book.db.executemany(
        """INSERT INTO tables VALUES (?, ?, ?)
           ON CONFLICT (name) DO UPDATE SET rows = rows + excluded.rows, again = again + excluded.again""",
        [(name, plan.rows[name], plan.again[name]) for plan in plans for name in {*plan.rows, *plan.again}],
    )
    book.set_mark("position", position)


def start_from(book: Book, census: Mapping[str, Census] | None) -> None:
    """Within a transaction, takes the rows that the store has now as right."""
    book.db.execute("DELETE FROM tables")
    rows = [(name, each.rows + each.deleted) for name, each in (census or {}).items()]
    book.db.executemany("INSERT INTO tables VALUES (?, ?, 0)", rows)
    book.set_mark("rows_known", True)


def _allow_for(book: Book, census: Mapping[str, Census] | None) -> None:
    """The store's further rows may stay, or give way to those of records that are resent."""
    book.db.executemany(
        "INSERT INTO tables VALUES (?1, 0, ?2) ON CONFLICT (name) DO UPDATE SET again = max(again, ?2 - rows)",
        [(name, each.rows + each.deleted) for name, each in (census or {}).items()],
    )
    book.set_mark("rows_known", True)


class Account:
    """Its faults never stop the sink, since on a full disk only delivery lets the journal make room."""

    def __init__(self, folder: Path, reporter: Reporter) -> None:
        self._folder = folder
        self._reporter = reporter
        self._book: Book | None = None
        self._counted = Position()
        self._planned: list[Plan] = []
        self._due: list[Plan] = []
        """The sink has these durably, and they are not entered yet."""
        self._error: str | None = None
        self._retry_at = self._recount_at = self._forget_at = 0.0

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError, RopewalkError) as error:
            log = self._reporter.log
            if str(error) != self._error:
                log.error("cannot write %s: %s", self._folder / NAME, error)
            self._error, self._retry_at = str(error), time.monotonic() + _RETRY_AFTER
            if is_damage(error) and not (self._book and _is_sound(self._book)):
                self.close()
                with suppress(OSError):
                    aside = set_aside(self._folder / NAME)
                    log.error("its %s is damaged, and now in %s; a new one has an opening balance", NAME, aside)
                    self._reporter.count("damaged_ledgers")

    def resume(self, cursor: Cursor, holds: Holds, *, begins: bool = False) -> None:
        """The sink is at this cursor, and will never hold what was planned after it. It `begins` if it had none."""
        with self._guarded():
            book = self._book or self._open(cursor.journal)
            self._due += [plan for plan in self._planned if plan.step <= cursor.step]
            self._planned = []
            is_new = book.mark("position") is None
            self._counted = counted = max([position_of(book), *(plan.end for plan in self._due)])
            if cursor.chunk > counted.number:
                self._due.append(self._leap(book, cursor, holds, begins=begins, is_new=is_new))
                self._counted = cursor.position
            self._enter_due(book)

    def _open(self, journal: str) -> Book:
        book = Book.open(self._folder, ACCOUNT)
        try:
            with transaction(book.db):
                if book.follow(journal):
                    book.db.execute("DELETE FROM planned")
                    book.set_mark("rows_known", False)
            book.db.execute("PRAGMA synchronous = NORMAL")
            book.reserve_room(self._folder)
            self._planned, self._due = planned_in(book), []
        except BaseException:
            book.close()
            raise
        self._book = book
        return book

    def _leap(self, book: Book, cursor: Cursor, holds: Holds, *, begins: bool, is_new: bool) -> Plan:
        """The sink is further on than its ledger."""
        counted, records = self._counted, max(cursor.records - self._counted.records, 0)
        if begins:
            stretch = Stretch("before" if is_new else "missed", counted.number + 1, cursor.chunk, records)
            return Plan(cursor.step, counted, cursor.position, stretches=[stretch])
        book.set_mark("rows_known", False)
        known = sum(each.records for each in book.stretches() if each.kind == "missed" and each.first > 0)
        return opening_plan(counted, cursor, min(max(cursor.missed - known, 0), records), holds.all())

    def plan(self, write: Write) -> int:
        """Before the write. Returns the count of its records that have no fate."""
        unaccounted = 0
        with self._guarded():
            if book := self._book:
                plan = plan_of(write, self._counted, self._undecided)
                self._counted, unaccounted = plan.end, plan.unaccounted
                self._planned.append(plan)
                packed = plan.packed()
                # Only a plan must be synced. An entry that a power cut undoes is made again from its plan.
                book.db.execute("PRAGMA synchronous = FULL")
                book.db.execute("INSERT INTO planned VALUES (?, ?)", (checksum_of(packed), packed))
                book.db.execute("PRAGMA synchronous = NORMAL")
        return unaccounted

    def _undecided(self, id: str) -> bytes:
        assert self._book
        for plan in reversed(self._due):
            if id in plan.undecided:
                return plan.undecided[id]
        row = self._book.db.execute("SELECT records FROM undecided WHERE id = ?", (id,)).fetchone()
        return bytes(row[0]) if row else b""

    def settle(self, cursor: Cursor, holds: Holds) -> None:
        """The sink has all that it was given durably."""
        self._due += self._planned
        self._planned = []
        if time.monotonic() < self._retry_at:
            return
        if not (book := self._book):
            self.resume(cursor, holds)
            return
        with self._guarded():
            if self._due:
                self._enter_due(book)
            if time.monotonic() >= self._forget_at:
                self._forget_at = time.monotonic() + _FORGET_EVERY
                self._forget(book, holds.ids())

    def _enter_due(self, book: Book) -> None:
        with transaction(book.db):
            enter(book, self._due)
            book.db.execute("DELETE FROM planned")
        self._due, self._error = [], None

    def _forget(self, book: Book, held: Iterable[str]) -> None:
        """Rejects that are no longer held stay rejected."""
        if gone := {id for (id,) in book.db.execute("SELECT id FROM undecided")}.difference(held):
            with transaction(book.db):
                book.db.executemany("DELETE FROM undecided WHERE id = ?", [(id,) for id in gone])

    def count_rows(
        self, census: Callable[[], Mapping[str, Census] | None], *, anew: bool = False, ahead: bool = False
    ) -> None:
        """After `settle`. If the ledger does not know what rows the store began with, it has them counted.

        A store that is `ahead` has rows from after the backup that the ledger was restored from.
        """
        with self._guarded():
            if not (book := self._book) or self._due or self._planned:
                return
            if anew or ahead:
                book.set_mark("rows_known", False)
            if book.mark("rows_known") or (time.monotonic() < self._recount_at and not (anew or ahead)):
                return
            try:
                found = census()
            except Exception as error:
                self._recount_at = time.monotonic() + _RECOUNT_AFTER
                self._reporter.log.warning("its rows cannot be counted for `audit --verify`: %s", explain(error))
                return
            with transaction(book.db):
                (_allow_for if ahead and not anew else start_from)(book, found)

    def close(self) -> None:
        if self._book and self._due:
            with suppress(sqlite3.Error):
                self._enter_due(self._book)
        book, self._book = self._book, None
        self._planned, self._due = [], []
        if book:
            book.close()


def ledger_concerns(sink: str, counters: Mapping[str, int]) -> Iterator[Concern]:
    """From the sink's counters in `status`."""
    if count := counters.get("unaccounted_records"):
        text = f"A decoder gave sink {sink} neither a row nor a reject for {count:,} records."
        yield Concern(
            text, "Run `ropewalk audit --by hour`, and tell the author of that source's format.", critical=True
        )


def _is_sound(book: Book) -> bool:
    with suppress(sqlite3.DatabaseError):
        book.mark("position"), book.mark("rows_known"), book.mark("origins_from")
        return book.db.execute("PRAGMA quick_check(1)").fetchall() == [("ok",)]
    return False
