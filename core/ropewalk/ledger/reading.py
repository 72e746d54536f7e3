"""Reads the ledger from the state directory, with the daemon running or not. It changes nothing there."""

import sqlite3
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ropewalk.delivery.account import ACCOUNT, enter, planned_in, position_of
from ropewalk.delivery.cursor import Cursor
from ropewalk.delivery.holds import Holds, sink_folder
from ropewalk.delivery.plans import Plan, opening_plan
from ropewalk.ground.errors import RopewalkError
from ropewalk.ground.storage import is_damage
from ropewalk.journal.book import NAME, Book, Counts, Key, Layout, Stretch
from ropewalk.journal.receipts import RECEIPTS, catch_up, count_chunk
from ropewalk.journal.state import Position
from ropewalk.journal.store import Store
from ropewalk.ledger.balance import Line, added_up, balanced

UNKNOWN = "(unknown)"
"""Stands for the source of records that the ledger did not see come."""
_TRIES = 10


@dataclass(frozen=True)
class Ledger:
    lines: dict[str | None, list[Line]]
    """By sink. With no sink at all, the key is None, and all that the journal holds is waiting."""
    origins_from: int
    """Before this hour, the origins of a source are added up."""


@contextmanager
def plain_errors(state_dir: Path) -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, OSError) as error:
        advice = "; the daemon sets a damaged file aside when it starts" * is_damage(error)
        raise RopewalkError(f"the ledger in {state_dir} cannot be read: {error}{advice}") from None


def read_ledger(state_dir: Path, sinks: Iterable[str], *, by_source: bool = False) -> Ledger:
    """`by_source` adds up the hours and origins first, which is much quicker."""
    names = list(sinks)
    with plain_errors(state_dir), closing(Store(state_dir)) as store:
        for tries_left in reversed(range(_TRIES)):
            with ExitStack() as stack:
                # In this order, each is at least as far as the one before.
                folders = {name: sink_folder(state_dir, name) for name in names}
                books = {name: stack.enter_context(closing(Book.copy(folders[name], ACCOUNT))) for name in names}
                receipts = stack.enter_context(closing(Book.copy(state_dir, RECEIPTS)))
                stack.enter_context(store.frozen())
                copies = [(receipts, state_dir, RECEIPTS), *((books[name], folders[name], ACCOUNT) for name in names)]
                pruned = store.pruned()
                if not (tries_left and any(_is_overtaken(*each, pruned) for each in copies)):
                    return _ledger(store, receipts, books, by_source=by_source)
    raise AssertionError


def _is_overtaken(copy: Book, folder: Path, layout: Layout, pruned: Position) -> bool:
    """Whether the journal has let go of chunks that were counted only after the copy was made."""
    if position_of(copy) >= pruned or not (folder / NAME).exists():
        return False
    with closing(Book.open(folder, layout)) as book:
        return position_of(book) != position_of(copy)


def _ledger(store: Store, receipts: Book, books: dict[str, Book], *, by_source: bool) -> Ledger:
    catch_up(receipts, store, time.time())
    origins_from = max(book.origins_from for book in (receipts, *books.values()))
    grain = None if by_source else origins_from
    received, lost = receipts.counts(grain), receipts.stretches()
    for name, book in books.items():
        _bring_up_to_date(book, store, name)
    positions: dict[str | None, Position] = {name: position_of(book) for name, book in books.items()}
    if not books:
        positions[None] = store.pruned()
        lost.append(Stretch("before", -1, *store.pruned()))
    lines = {}
    for sink, (waiting, gone) in _backlogs(store, positions).items():
        fates, own = (books[sink].counts(grain), books[sink].stretches()) if sink else (Counts(), [])
        waiting = Counts.of([*_coarser(Key(*row[:3]), grain), *row[3:]] for row in waiting.rows())
        lines[sink] = balanced(received, fates, waiting, [*own, *gone, *lost])
    return Ledger(lines, origins_from)


def _coarser(key: Key, origins_from: int | None) -> Key:
    if origins_from is None:
        return Key(0, key.source, "")
    return key._replace(origin="") if key.hour < origins_from else key


def _bring_up_to_date(book: Book, store: Store, sink: str) -> None:
    """Does to the copy what the sink's worker will do when it next runs."""
    state_dir, seen = store.path.parent, store.cursors().get(sink)
    has_begun = book.mark("position") is not None
    if not book.follow(store.id):
        enter(book, [plan for plan in planned_in(book) if seen and plan.start < plan.end <= seen])
    if has_begun:
        return
    if seen and (sink_folder(state_dir, sink) / "state.db").exists():
        with closing(Holds(state_dir, sink)) as holds:
            enter(book, [opening_plan(Position(), Cursor(store.id, *seen), 0, holds.all())])
    else:
        pruned = store.pruned()
        enter(book, [Plan(0, Position(), pruned, stretches=[Stretch("before", 1, *pruned)])])


def _backlogs(store: Store, positions: dict[str | None, Position]) -> dict[str | None, tuple[Counts, list[Stretch]]]:
    """For each sink, what waits for it in the journal, and what it will find gone."""
    pruned = store.pruned()
    found = {sink: (Counts(), list[Stretch]()) for sink in positions}
    for sink, at in positions.items():
        if at.number < pruned.number:
            found[sink][1].append(Stretch("missed", at.number + 1, pruned.number, max(pruned.records - at.records, 0)))
    done = max(min(positions.values()), pruned)
    for position, chunk in store.heads(done.number):
        for sink, at in positions.items():
            if position.number <= at.number:
                continue
            if chunk:
                count_chunk(found[sink][0], position.number, chunk)
            else:
                start = max(done, at)
                records = max(position.records - start.records, 0)
                found[sink][1].append(Stretch("missed", start.number + 1, position.number, records))
        done = position
    return found


def report_of(sink: str | None, line: Line, balances: bool) -> dict[str, Any]:
    """As `audit --json` prints it."""
    about = {"source": line.key.source or UNKNOWN, "sink": sink}
    return about | line.counts() | {"unaccounted": line.unaccounted, "balances": balances, "opening": line.opening}


def totals(state_dir: Path, sinks: Iterable[str]) -> list[dict[str, Any]]:
    """The whole ledger by source and sink, for the console and the metrics."""
    ledger = read_ledger(state_dir, sinks, by_source=True)
    return [report_of(sink, *each) for sink, lines in ledger.lines.items() for each in added_up(lines, None)]
