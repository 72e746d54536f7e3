"""Counts the rows in a sink's store, and holds them against the rows that the ledger says were written."""

import time
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, field
from itertools import accumulate
from typing import NamedTuple

from ropewalk.config.model import Config
from ropewalk.delivery.account import ACCOUNT, planned_in, start_from
from ropewalk.delivery.holds import sink_folder
from ropewalk.delivery.worker import lock_of
from ropewalk.ground.errors import RopewalkError, Unavailable, explain
from ropewalk.ground.storage import transaction
from ropewalk.journal.book import NAME, Book
from ropewalk.journal.store import Store
from ropewalk.ledger.reading import plain_errors
from ropewalk.sinks.base import Census, SinkContext

_SECOND_LOOK = 1
"""Seconds until a store that differs in the middle of a write is counted again."""


class TableCheck(NamedTuple):
    table: str
    written: int
    rows: int
    removed: int
    difference: int
    """Below 0, the store lacks so many rows. Above 0, it has so many too many."""


@dataclass(frozen=True)
class Verdict:
    tables: list[TableCheck] = field(default_factory=list)
    unchecked: str | None = None
    """Why the store was not held against the ledger."""
    failed: bool = False
    """It should have been, and could not be read."""
    can_be_swept: bool = False

    @property
    def is_good(self) -> bool:
        return not (self.failed or any(each.difference for each in self.tables))


class _Written(NamedTuple):
    rows: dict[str, int]
    again: dict[str, int]
    planned: list[tuple[Mapping[str, int], Mapping[str, int]]]
    """The same for each write that the sink may or may not have yet."""


def _written(config: Config, sink: str) -> _Written | None:
    if not ((folder := sink_folder(config.state_dir, sink)) / NAME).exists():
        return None
    with closing(Book.open(folder, ACCOUNT)) as book:
        book.db.execute("BEGIN")
        tables = book.db.execute("SELECT * FROM tables").fetchall()
        rows, again = ({each[0]: each[at] for each in tables} for at in (1, 2))
        planned = planned_in(book)
        return _Written(rows, again, [(each.rows, each.again) for each in planned]) if book.mark("rows_known") else None


def _census(config: Config, name: str) -> Mapping[str, Census] | None:
    with closing(Store(config.state_dir)) as store:
        context = SinkContext(name, store.id, state_dir=sink_folder(config.state_dir, name))
    entry = config.sinks[name]
    return entry.type(entry.options, context).census()


def _checked(table: str, found: Census, before: _Written, after: _Written) -> TableCheck:
    """The store was counted at some time between `before` and `after`."""
    steps = list(accumulate((rows.get(table, 0) for rows, _ in after.planned), initial=after.rows.get(table, 0)))
    again = after.again.get(table, 0) + sum(again.get(table, 0) for _, again in after.planned)
    spans = [(each, each + again) for each in steps]
    if (earlier := before.rows.get(table, 0)) < steps[0]:
        spans.append((earlier, steps[0]))
    has = found.rows + found.deleted
    written = min((max(low, min(has, high)) for low, high in spans), key=lambda each: abs(each - has))
    return TableCheck(table, written, found.rows, found.deleted, has - written)


def verify(config: Config, sink: str, *, patience: float = _SECOND_LOOK) -> Verdict:
    with plain_errors(config.state_dir):
        before = _written(config, sink)
        try:
            census = _census(config, sink)
        except (RopewalkError, Unavailable, OSError) as error:
            return Verdict(unchecked=f"its store cannot be read: {explain(error)}", failed=before is not None)
        after = _written(config, sink)
    if census is None:
        return Verdict(unchecked="its rows cannot be counted")
    if not (before and after):
        return Verdict(unchecked="the ledger counts the rows that it begins with when the sink next runs")
    tables = sorted({*census, *after.rows})
    checks = [_checked(table, census.get(table, Census(0)), before, after) for table in tables]
    verdict = Verdict(checks, can_be_swept=hasattr(config.sinks[sink].options, "swept"))
    if patience and not verdict.is_good and (before != after or after.planned):
        time.sleep(patience)
        return verify(config, sink, patience=0)
    return verdict


def accept(config: Config, sink: str) -> bool:
    """Takes the store's rows as right from here on. False if the sink's worker has yet to count them."""
    folder = sink_folder(config.state_dir, sink)
    with (
        plain_errors(config.state_dir),
        closing(lock_of(config.state_dir, sink)) as lock,
        closing(Book.open(folder, ACCOUNT)) as book,
    ):
        if not lock.acquire() or planned_in(book):
            book.set_mark("rows_known", False)
            return False
        census = _census(config, sink)
        with transaction(book.db):
            start_from(book, census)
    return True
