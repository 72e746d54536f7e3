"""The base of sources that look at a folder again and again, here or on another machine."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from math import inf
from typing import BinaryIO, ClassVar

from ropewalk.formats.framing import Origin
from ropewalk.ground.clock import Backoff
from ropewalk.ground.errors import RopewalkError, Unavailable, explain
from ropewalk.ground.options import Duration, Options, Period
from ropewalk.ground.threads import in_thread
from ropewalk.ground.versions import StoredFormat
from ropewalk.sources.base import Source
from ropewalk.sources.files.intake import Intake, IntakeOptions, Outcome

Signature = tuple[int, ...]
"""A file's size and time of change, and anything else that tells that it is another file."""

_FORMAT = StoredFormat()
"""Of the checkpoint for each path."""
_RETRY = 60
_LONGEST_BACKOFF = 300


class FileSourceOptions(IntakeOptions):
    settle: Duration = 5
    """A file is whole once it has not changed for this long."""
    poll: Period = 1
    """How often the folder is looked at. A folder that is slow to list is looked at less often."""


@dataclass
class _Seen:
    signature: Signature
    since: float
    due: float
    """When to try it; never again, once it is done with."""
    replaced: bool


class FileSource(Source):
    """A subclass lists, opens and disposes of files. Those three may block, and run in a thread, one at a time.

    They raise `OSError` for one file, and `Unavailable` if no file can be had now.
    """

    Options: ClassVar[type[Options]] = FileSourceOptions
    options: FileSourceOptions

    def listing(self) -> Mapping[str, Signature]:
        """Every wanted file, by a name that `open` knows."""
        raise NotImplementedError

    def open(self, name: str, signature: Signature) -> AbstractContextManager[BinaryIO] | None:
        """A file that can seek, or None if it has changed since it was listed."""
        raise NotImplementedError

    def dispose(self, name: str, signature: Signature, outcome: Outcome) -> bool:
        """Its records are durable. Says whether it is gone now; one that has changed since must stay."""
        return False

    def before_listing(self) -> None:
        """Runs on gevent, at the start of each round."""

    def stopped(self) -> None:
        """Lets go of what is open."""

    def start(self) -> None:
        self.intake = Intake(self.context, self.options)
        self.intake.format.framer(Origin("check"))
        self._seen: dict[str, _Seen] = {}
        self._listing_took = 0.0
        self.context.spawn(self._watch)

    def _watch(self) -> None:
        context, pause = self.context, 0.0
        backoff = Backoff(min(self.options.poll, 5), max(self.options.poll, _LONGEST_BACKOFF))
        try:
            while context.pause(pause):
                try:
                    pause = self._round()
                    backoff.reset()
                except (OSError, Unavailable, RopewalkError) as error:
                    pause, context.stats.state = backoff.next(), explain(error)
                    context.stats.count("failed_polls")
                    context.log.warning("%s; next try in %.0f seconds", context.stats.state, pause)
        finally:
            self.stopped()

    def _round(self) -> float:
        """Takes what is due, and returns how long to pause."""
        context, options = self.context, self.options
        self.before_listing()
        began = context.clock.monotonic()
        found = in_thread(self.listing)
        now = context.clock.monotonic()
        # An empty folder may be a mount that is missing, and its files must not be new when it is back.
        for name in self._seen.keys() - found.keys() if found else ():
            self._forget(name)
        for name, signature in found.items():
            if name not in self._seen or self._seen[name].signature != signature:
                self._seen[name] = _Seen(signature, now, now + options.settle, name in self._seen)
        for name in self.intake.format.in_order(sorted(name for name in found if self._seen[name].due <= now)):
            if not context.stopping.is_set():
                self._try(name, self._seen[name], now)
        waiting = [seen.due for name, seen in self._seen.items() if seen.due < inf and name in found]
        context.stats.state = f"{len(waiting)} waiting" if waiting else ""
        soonest = min((due for due in waiting if due > now), default=inf) - context.clock.monotonic()
        # A huge folder is listed less often. One slow listing, such as one with a login, does not count.
        cost, self._listing_took = min(now - began, self._listing_took), now - began
        return max(min(options.poll, max(soonest, 1)), 20 * cost)

    def _forget(self, name: str) -> None:
        del self._seen[name]
        self.context.memory.put(f"path {name}", None)
        self.context.barrier()

    def _try(self, name: str, seen: _Seen, now: float) -> None:
        try:
            outcome = self._take(name, seen, now - seen.since)
            if outcome and outcome.status == "waiting":
                seen.due = now + outcome.retry_after
            elif outcome:
                seen.due = inf
                if in_thread(self.dispose, name, seen.signature, outcome):
                    self._forget(name)
        except (FileNotFoundError, InterruptedError):
            pass
        except Unavailable:
            seen.due = now
            raise
        except Exception as error:
            seen.due = now + _RETRY
            self.context.stats.count("file_errors")
            unforeseen = not isinstance(error, OSError)
            self.context.log.warning("%s: %s; next try in a minute", name, explain(error), exc_info=unforeseen)

    def _take(self, name: str, seen: _Seen, unchanged_for: float) -> Outcome | None:
        memory, key = self.context.memory, f"path {name}"
        # After a start, size and time alone count: a restore or a new mount changes the rest.
        known, earlier = None if seen.replaced else 2, _FORMAT.upgraded(memory.get(key), "its checkpoint")
        if earlier and tuple(earlier["signature"][:known]) == seen.signature[:known]:
            self.context.barrier().wait()
            return Outcome(earlier["status"], earlier["reason"])

        def done(outcome: Outcome) -> None:
            memory.put(
                key, _FORMAT.stamped({"signature": seen.signature, "status": outcome.status, "reason": outcome.reason})
            )

        opened = in_thread(self.open, name, seen.signature)
        if opened is None:
            return None
        with opened as file:
            outcome = self.intake.take(name, file, unchanged_for, done)
        if outcome.status == "failed":
            self.context.log.warning("%s: %s", name, outcome.reason)
        return outcome
