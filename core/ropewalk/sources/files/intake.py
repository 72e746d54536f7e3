"""Takes whole files into the journal, each record once. Every source of files stands on it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import partial
from typing import BinaryIO, Literal

import gevent
import pyarrow as pa

from ropewalk.formats.base import Format
from ropewalk.formats.framing import MAX_FRAME, Memory, Origin
from ropewalk.formats.unpacking import MAX_RATIO, Unfinished
from ropewalk.ground.options import Count, Duration, Many, Options, Period, Size
from ropewalk.ground.threads import in_thread
from ropewalk.model.chunks import Piece
from ropewalk.model.tables import CODED, Table, column
from ropewalk.sources.base import SourceContext
from ropewalk.sources.files.contents import Contents, Survey, surveyed
from ropewalk.sources.files.reading import Content, Reading

FILES = Table(
    "files",
    [
        column("name", pa.string(), "Its path below the source's folder"),
        column("format", CODED, "What it was read as"),
        column("status", CODED, "stored, duplicate, completed (the rest of an earlier one) or failed"),
        column("records", pa.int64(), "The records that it added"),
        column("size", pa.int64(), "Of its content, decompressed", unit="bytes"),
        column("sha256", pa.string(), "Of that content"),
        column("same_as", pa.string(), "The earlier file that it repeats or completes"),
        column("reason", pa.string(), "Why it failed"),
    ],
    "Every file that a source took",
)


class IntakeOptions(Options):
    format: str
    """The files' format. Its options are keys of this source too."""
    include: Many[str] = ("*",)
    """Patterns for the names to take."""
    exclude: Many[str] = (".*", "*.tmp", "*.temp", "*.part", "*.partial", "*.filepart", "*.crdownload", "*~")
    """Patterns for temporary names, of files and of folders. Letter case does not count."""
    give_up: Duration = 600
    """An empty file or an unfinished gzip stream that has not changed for this long is taken as it is."""
    remember: Period = 30 * 86400
    """How long a file's content is remembered, to know it when it comes again."""
    max_gzip_ratio: Count = MAX_RATIO
    """Beyond its first 64 MiB, a gzip stream may expand this many times."""
    max_frame: Size = MAX_FRAME
    """The largest record."""

    def is_temporary(self, name: str) -> bool:
        return any(fnmatchcase(name.lower(), pattern.lower()) for pattern in self.exclude)

    def wants(self, name: str) -> bool:
        return not self.is_temporary(name) and any(fnmatchcase(name.lower(), each.lower()) for each in self.include)


@dataclass(frozen=True)
class Outcome:
    status: Literal["stored", "duplicate", "completed", "failed", "waiting"]
    reason: str | None = None
    retry_after: float = 0
    """For `waiting`: unless the file changes, there is no point in trying again for this many seconds."""


class Intake:
    def __init__(self, context: SourceContext, options: IntakeOptions) -> None:
        self._context = context
        self._options = options
        self._contents = Contents(context.memory, options.remember)

    @property
    def format(self) -> Format:
        (format,) = self._context.formats.values()
        return format

    def take(self, name: str, file: BinaryIO, unchanged_for: float, done: Callable[[Outcome], None]) -> Outcome:
        """Returns when all that the file adds is durable, or says that it must wait. Raises `OSError`.

        What `done` puts in the source's memory is committed together with the file's row in the ledger.
        """
        context, options = self._context, self._options
        origin = Origin(name, False, context.clock, context.memory, context.stats, options.max_frame)
        content = Content(file, context, options.max_gzip_ratio)
        head = in_thread(content.head)
        if unchanged_for < self.format.patience(origin, head):
            return Outcome("waiting", "another file gives its context")
        relatives = self._contents.relatives(head)
        survey: Survey = in_thread(surveyed, content.blocks(), relatives)
        if (
            isinstance(survey.fault, Unfinished) or not (survey.size or survey.fault)
        ) and unchanged_for < options.give_up:
            return Outcome("waiting", str(survey.fault or "it is empty"), options.give_up - unchanged_for)

        reading = Reading(self.format, origin, content, survey)
        same_as = None if survey.fault else self._contents.whole(survey)
        longer = None if same_as else self._contents.longer_copy(name, head, survey)
        if longer and Reading(self.format, replace(origin, memory=Memory()), content, survey).is_damaged():
            pieces, outcome, same_as = [], Outcome("failed", f"it is a cut copy of {longer}, which is stored"), longer
        elif same_as:
            # The format may have something to say of each name, even though the records are not new.
            pieces, outcome = reading.closing_notes() if same_as != name else [], Outcome("duplicate")
        else:
            pieces = reading.store(context, partial(self._contents.note_progress, head, survey, name))
            resumed = any(each["id"] == survey.sha256[:16] for each in relatives)
            same_as = None if resumed else survey.known_from
            outcome = Outcome("failed" if reading.fault else "completed" if same_as else "stored", reading.fault)
            if not reading.fault:
                self._contents.note_whole(survey, name)
        row = {"name": name, "format": self.format.name, "size": survey.size, "sha256": survey.sha256}
        row |= {"status": outcome.status, "reason": outcome.reason, "records": reading.records, "same_as": same_as}
        context.stats.count(f"files_{outcome.status}")
        done(outcome)
        durable = context.append(self.format.name, origin, [*pieces, Piece.note(FILES, **row)])
        gevent.wait([durable, context.stopping], count=1)
        if not durable.is_set():
            raise InterruptedError("the source stops")
        return outcome
