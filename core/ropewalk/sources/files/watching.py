"""The base of sources that look at a folder again and again, here or on another machine."""

from collections.abc import Collection, Mapping
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from math import inf
from typing import Any, BinaryIO, ClassVar

from ropewalk.formats.base import Format
from ropewalk.formats.framing import Origin
from ropewalk.ground.clock import Backoff
from ropewalk.ground.errors import RopewalkError, Unavailable, explain
from ropewalk.ground.logs import printable
from ropewalk.ground.options import Duration, Options, Period
from ropewalk.ground.threads import in_thread
from ropewalk.ground.versions import StoredFormat
from ropewalk.sources.base import Source
from ropewalk.sources.files.contents import Taken
from ropewalk.sources.files.intake import Intake
from ropewalk.sources.files.options import IntakeOptions
from ropewalk.sources.files.survey import FileSurvey
from ropewalk.sources.files.taking import Arrival, Outcome

Signature = tuple[int, ...]
"""A file's size and time of change, and anything else that tells that it is another file."""

_FORMAT = StoredFormat(lambda checkpoint: checkpoint.setdefault("taken", None))
"""Of the checkpoint for each path."""
_RETRY = 60
_MISSES = 3
"""A file may go or change just after a listing, but not this often while the listings show it unchanged."""
_NAMED = 3
"""So many of the entries that are passed over are named in `status`."""
_LONGEST_BACKOFF = 300


class FileSourceOptions(IntakeOptions):
    settle: Duration = 5
    """A file is read once it has not changed for this long."""
    poll: Period = 1
    """How often the folder is looked at. A folder that is slow to list is looked at less often."""


@dataclass
class _Seen:
    signature: Signature
    since: float
    due: float
    """When to try it; never again, once it is done with."""
    replaced: bool
    while_open: float = -inf
    """While its writer keeps it open, it is not tried before this time."""
    error: str | None = None
    misses: int = 0


class FileSource(Source):
    """A subclass lists, opens and disposes of files. Those three may block, and run in a thread, one at a time.

    They raise `OSError` for one file, and `Unavailable` if no file can be had now.
    """

    Options: ClassVar[type[Options]] = FileSourceOptions
    options: FileSourceOptions
    passed_over: Mapping[str, str] = {}
    """`listing` may set this to the entries that it could not take, each with the reason. They show in `status`."""
    unmatched: Collection[str] = ()
    """`listing` may set this to the files that `include` does not match. `status` tells if it has matched no other."""
    lasting_parts: ClassVar[int] = 2
    """How many parts of a signature count after a start. A restore or a new mount changes an inode, for example."""

    def listing(self) -> Mapping[str, Signature]:
        """Every wanted file, by a name that `open` knows."""
        raise NotImplementedError

    def open(self, name: str, signature: Signature) -> AbstractContextManager[BinaryIO] | None:
        """A file that can seek, or None if it has changed since it was listed."""
        raise NotImplementedError

    def dispose(self, name: str, signature: Signature, outcome: Outcome) -> bool:
        """Its records are durable. Says whether it is gone now; one that has changed since must stay."""
        return False

    def is_open(self, name: str) -> bool | None:
        """Whether a program has it open for writing, or None if that cannot be told. An open one is not disposed of."""
        return None

    def grace(self, outcome: Outcome) -> float:
        """Where `is_open` cannot tell: for how many seconds a file must be unchanged before it is disposed of."""
        return 0

    def removed(self) -> Collection[str]:
        """The files that `listing` has itself removed since this was last asked. Runs on gevent, after each listing."""
        return ()

    def before_listing(self) -> None:
        """Runs on gevent, at the start of each round."""

    def stopped(self) -> None:
        """Lets go of what is open."""

    @classmethod
    def refuse_unusable(cls, options: Any, formats: Mapping[str, Format]) -> None:
        for format in formats.values():
            format.framer(Origin("check"))

    def start(self) -> None:
        self.intake = Intake(self.context, self.options)
        self._has_matched = False
        self._seen: dict[str, _Seen] = {}
        self._listing_took = 0.0
        self._told: dict[str, str] = {}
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
                    context.faults = list(FileSurvey(error=explain(error)).concerns(self.options.include))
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
        for name in self._seen.keys() & self.removed():
            self._forget(name)
        # An empty folder may be a mount that is missing, and its files must not be new when it is back.
        unlisted = tuple(f"{name.rstrip('/')}/" for name in self.passed_over)
        for name in self._seen.keys() - found.keys() if found else ():
            if not f"{name}/".startswith(unlisted):
                self._forget(name)
        self._has_matched |= bool(found)
        for name, signature in found.items():
            if name not in self._seen or self._seen[name].signature != signature:
                self._seen[name] = _Seen(signature, now, now + options.settle, name in self._seen)
        context.stats.busy_since = now
        try:
            for name in self.intake.format.in_order(sorted(name for name in found if self._seen[name].due <= now)):
                if not context.stopping.is_set():
                    self._try(name, self._seen[name], now)
        finally:
            context.stats.busy_since = None
        waiting = [seen.due for name, seen in self._seen.items() if seen.due < inf and name in found]
        errors = {name: seen.error for name, seen in self._seen.items() if seen.error and name in found}
        self._tell(len(waiting), errors)
        soonest = min((due for due in waiting if due > now), default=inf) - context.clock.monotonic()
        # A huge folder is listed less often. One slow listing, such as one with a login, does not count.
        cost, self._listing_took = min(now - began, self._listing_took), now - began
        return max(min(options.poll, max(soonest, 1)), 20 * cost)

    def _tell(self, waiting: int, errors: Mapping[str, str]) -> None:
        """An entry is counted and logged when it is first passed over, and is in `status` for as long as it is."""
        for name, reason in self.passed_over.items():
            if self._told.get(name) != reason:
                self.context.stats.count("passed_over")
                self.context.log.warning("%s is passed over: %s", name, reason)
        self._told = dict(self.passed_over)
        named = [f"{name} ({reason})" for name, reason in sorted({**self._told, **errors}.items())]
        shown = ", ".join(named[:_NAMED]) + f" and {len(named) - _NAMED} more" * (len(named) > _NAMED)
        parts = [f"{waiting} waiting"] * bool(waiting) + [f"passed over: {printable(shown)}"] * bool(named)
        self.context.stats.state = "; ".join(parts)
        survey = FileSurvey({**self._told, **errors}, () if self._has_matched else self.unmatched)
        self.context.faults = list(survey.concerns(self.options.include))

    def _checkpoint(self, name: str) -> Any:
        return _FORMAT.upgraded(self.context.memory.get(f"path {name}"), "its checkpoint")

    def _forget(self, name: str) -> None:
        """Of a damaged file, a trace stays, since a mirror job may bring it again and again."""
        del self._seen[name]
        earlier, trace = self._checkpoint(name), None
        if taken := Taken.restored(earlier and earlier["taken"]):
            self.intake.contents.note_presence(taken, name, present=False)
            trace = _FORMAT.stamped(earlier | {"signature": ()}) if taken.reason else None
        self.context.memory.put(f"path {name}", trace, keep=self.options.remember)
        self.context.barrier()

    def _try(self, name: str, seen: _Seen, now: float) -> None:
        try:
            seen.error, is_open = None, in_thread(self.is_open, name)
            if is_open and now < seen.while_open:
                return
            outcome = self._take(name, seen, now - seen.since, is_open)
            if not outcome:
                self._missed(name, seen, now, "once opened, it is not the file that the listing shows")
                return
            seen.misses = 0
            if is_open:
                seen.while_open = now + outcome.retry_after if outcome.status == "waiting" else inf
            elif outcome.status == "waiting":
                seen.due = now + outcome.retry_after
            elif is_open is None and now < (due := seen.since + self.grace(outcome)):
                seen.due = due
            elif not in_thread(self.is_open, name):
                seen.due = inf
                if in_thread(self.dispose, name, seen.signature, outcome):
                    self._forget(name)
        except InterruptedError:
            pass
        except FileNotFoundError as error:
            self._missed(name, seen, now, f"it is listed, but cannot be opened: {explain(error)}")
        except Unavailable:
            seen.due = now
            raise
        except Exception as error:
            self._put_off(name, seen, now, error)

    def _missed(self, name: str, seen: _Seen, now: float, reason: str) -> None:
        seen.misses += 1
        if seen.misses >= _MISSES:
            self._put_off(name, seen, now, OSError(reason))

    def _put_off(self, name: str, seen: _Seen, now: float, error: Exception) -> None:
        seen.due, seen.error = now + _RETRY, getattr(error, "strerror", None) or explain(error)
        self.context.stats.count("file_errors")
        unforeseen = not isinstance(error, OSError)
        self.context.log.warning("%s: %s; next try in a minute", name, explain(error), exc_info=unforeseen)

    def _take(self, name: str, seen: _Seen, unchanged_for: float, is_open: bool | None) -> Outcome | None:
        earlier = self._checkpoint(name)
        # A checkpoint of an earlier release may have fewer parts, but it has the size and the time.
        lasting = max(2, min(self.lasting_parts, len(earlier["signature"]) if earlier else 0))
        known = None if seen.replaced else lasting
        before = Taken.restored(earlier and earlier["taken"])

        def done(outcome: Outcome, taken: Taken) -> None:
            if before:
                self.intake.contents.note_presence(before, name, present=False)
            self.intake.contents.note_presence(taken, name, present=True)
            values = {"signature": seen.signature, "status": outcome.status, "reason": outcome.reason}
            self.context.memory.put(f"path {name}", _FORMAT.stamped(values | {"taken": taken.stored()}))

        if earlier and tuple(earlier["signature"][:known]) == seen.signature[:known]:
            outcome = Outcome(earlier["status"], earlier["reason"])
            if not (before or outcome.reason):
                # A checkpoint of version 1 lacks the content, by which the file is known once its time has changed.
                with suppress(OSError):
                    if opened := in_thread(self.open, name, seen.signature):
                        with opened as file:
                            done(outcome, self.intake.recognise(file))
            self.context.barrier().wait()
            return outcome

        opened = in_thread(self.open, name, seen.signature)
        if opened is None:
            return None
        with opened as file:
            outcome = self.intake.take_arrival(Arrival(name, unchanged_for, is_open, before), file, done)
        if outcome.status == "failed":
            self.context.log.warning("%s: %s", name, outcome.reason)
        return outcome
