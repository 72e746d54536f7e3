"""`keep` and `max_size` for a database: which rows go, in small steps, and whose rows they were."""

import heapq
import logging
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime

from ropewalk.ground.clock import Clock
from ropewalk.ground.errors import Unavailable, explain
from ropewalk.ground.retention import Retention, RetentionClock
from ropewalk.sinks.base import Census, SinkContext

_KEEP_EVERY = 60
_RETRY_AFTER = 10
_SPARED = 100
"""`max_size` leaves so many of the newest rows, since even empty tables take room."""
_END_OF_TIME = "9999"


class Pruner:
    """A subclass gives the database's side. Times are text in ISO 8601, and rows whose time is no date never go.

    The subclass raises `Unavailable` for a fault. That is shown as a complaint, and the other tables are still pruned.
    """

    most_rows = 4000
    """In one step."""
    size_every = 1.0
    """Seconds between looks at the size."""

    def __init__(self, options: Retention, context: SinkContext, clock: Clock) -> None:
        self.options, self.clock = options, clock
        self.log = logging.getLogger(f"ropewalk.sink.{context.name}")
        self.count: Callable[[str, int], None] = context.count
        self.complaint: str | None = None
        self._troubles: list[str] = []
        file = context.state_dir / "retention.json" if context.state_dir else None
        if file and options.shortest_keep is None:
            with suppress(OSError):  # Else a `keep` that is set later would take the time in between for a jump.
                file.unlink()
        self._calendar = RetentionClock(clock, file)
        self._keep_at = self._round_at = clock.monotonic()
        self._round: Iterator[None] | None = None

    def tables(self) -> Sequence[str]:
        """Those that rows may be deleted from."""
        raise NotImplementedError

    def keep_of(self, table: str) -> float | None:
        return self.options.keep_of(table.removeprefix("ropewalk_"))

    def delete(self, table: str, until: str, most: int) -> tuple[int, bool]:
        """Deletes rows up to and with this time, and counts them in the same transaction.

        Returns how many they were, and whether there may be more.
        """
        raise NotImplementedError

    def oldest(self, table: str, until: str, most: int) -> list[str]:
        """The times of the oldest rows, in order."""
        raise NotImplementedError

    def excess(self, limit: int) -> int:
        """About how many rows must go for the store to fit. It is asked again after each step."""
        raise NotImplementedError

    def give_back(self) -> Iterator[None]:
        """Returns the room of deleted rows to the file system, and yields between steps."""
        raise NotImplementedError

    def after_keep(self) -> Iterator[None]:
        """Work that needs the room which `keep` has made."""
        yield from ()

    def step(self) -> bool:
        """Does one small piece of what is due, and says whether there may be more."""
        if self._round is None:
            if not self.options.deletes or self.clock.monotonic() < self._round_at:
                return False
            self._round, self._troubles = self._whole_round(), []
        with suppress(StopIteration):
            next(self._round)
            return True
        self._round = None
        complaint = f"old rows are not deleted as they should be: {self._troubles[0]}" if self._troubles else None
        if complaint and complaint != self.complaint:
            self.log.error("%s", complaint)
        self.complaint = complaint
        self._round_at = self.clock.monotonic() + (_RETRY_AFTER if complaint else self.size_every)
        if complaint:
            self._keep_at = self._round_at
        return False

    def _whole_round(self) -> Iterator[None]:
        if self.clock.monotonic() >= self._keep_at:
            self._keep_at = self.clock.monotonic() + min(_KEEP_EVERY, self.options.shortest_keep or _KEEP_EVERY)
            if self.options.shortest_keep:
                yield from self.guarded(self._by_age())
            yield from self.guarded(self.after_keep())
        if self.options.size_limit:
            yield from self.guarded(self._by_size(self.options.size_limit))
        yield from self.guarded(self.give_back())

    def guarded(self, steps: Iterator[None]) -> Iterator[None]:
        """A fault ends only these steps."""
        try:
            yield from steps
        except (Unavailable, OSError) as error:
            self._troubles.append(explain(error))

    def _by_age(self) -> Iterator[None]:
        now = self._calendar.time()
        for table in self.tables():
            if (age := self.keep_of(table)) and age < now:
                yield from self.guarded(self._expire(table, now - age))

    def _expire(self, table: str, before: float) -> Iterator[None]:
        until, more = datetime.fromtimestamp(before, UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ"), True
        while more:
            deleted, more = self.delete(table, until, self.most_rows)
            if deleted:
                self.count("rows_deleted_by_keep", deleted)
            yield

    def _by_size(self, limit: int) -> Iterator[None]:
        while wanted := min(self.excess(limit), self.most_rows):
            oldest = self._oldest_of_all(wanted + _SPARED)[:-_SPARED]
            latest, total = {table: time for time, table in oldest}, 0
            for table, rows in Counter(table for _, table in oldest).items():
                if deleted := self.delete(table, latest[table], rows)[0]:
                    self.count("rows_deleted_by_max_size", deleted)
                total += deleted
                yield
            if not total:
                if oldest and not self.excess(limit):
                    return  # Another collector was quicker.
                raise Unavailable("the store is larger than max_size, and has no more rows that can go; raise max_size")

    def _oldest_of_all(self, most: int) -> list[tuple[str, str]]:
        found: list[tuple[str, str]] = []
        for table in self.tables():
            until = found[-1][0] if len(found) == most else f"{_END_OF_TIME}-12-31T00:00:00Z"
            found = heapq.nsmallest(most, [*found, *((time, table) for time in self.oldest(table, until, most))])
        return found


def own_census(held: int, deleted: int, of_others: int, found_there: int = 0) -> Census:
    """One collector's part of a table, given how many rows others have added, and how many of its own it found there.

    A row does not say who wrote it. So the sum of the two counts is exact, and a missing row shows for every writer,
    but the deleted rows are shared out in proportion.
    """
    ever = held + deleted
    own = max(ever - of_others + found_there, 0)
    own_deleted = min(deleted * own // ever, deleted) if ever and of_others else min(deleted, own)
    return Census(own - own_deleted, own_deleted)
