"""Decides what one file's content adds to the journal: all its records, the rest of them, none, or none yet."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal

import pyarrow as pa
from gevent.event import Event

from ropewalk.formats.base import Format
from ropewalk.formats.framing import Memory, Origin
from ropewalk.formats.unpacking import Unfinished
from ropewalk.ground.errors import Corrupt
from ropewalk.ground.stats import Stats
from ropewalk.ground.threads import in_thread
from ropewalk.model.chunks import Piece
from ropewalk.model.tables import CODED, Table, column
from ropewalk.sources.base import SourceContext
from ropewalk.sources.files.contents import Contents, Survey, Taken, surveyed
from ropewalk.sources.files.options import IntakeOptions
from ropewalk.sources.files.reading import Content, Reading
from ropewalk.sources.files.unfilled import FEW_ZEROS, Unfilled, end_of_content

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


@dataclass(frozen=True)
class Outcome:
    status: Literal["stored", "duplicate", "completed", "failed", "waiting"]
    reason: str | None = None
    retry_after: float = 0
    """For `waiting`: unless the file changes, there is no point in trying again for this many seconds."""


@dataclass(frozen=True)
class Arrival:
    """A file, and what is known of it before it is read."""

    name: str
    unchanged_for: float
    is_open: bool | None = None
    """Whether a program has it open for writing; None if that cannot be told."""
    earlier: Taken | None = None
    """What was last taken under this name."""
    is_member: bool = False

    def repeats(self, taken: Taken) -> bool:
        return bool(self.earlier and (self.earlier.sha256, self.earlier.reason) == (taken.sha256, taken.reason))


@dataclass
class Result:
    outcome: Outcome
    taken: Taken | None = None
    """None while it waits."""
    pieces: list[Piece] = field(default_factory=list)
    """The last ones, which are still to be appended."""
    size: int = 0
    records: int = 0
    same_as: str | None = None
    fault: Corrupt | None = None
    """An archive's own, which is still to become a reject."""
    repeated: bool = False
    """All of this has been said before, so it gets no row and no reject."""
    origin: Origin | None = None
    """With what the framer has learned of the file's node."""
    duplicates: int = 0
    """The records in an archive that came before as a whole."""


class Taker:
    def __init__(self, context: SourceContext, options: IntakeOptions) -> None:
        self.context = context
        self.options = options
        self.contents = Contents(context.memory, options.remember)

    @property
    def format(self) -> Format:
        (format,) = self.context.formats.values()
        return format

    def _origin(self, name: str) -> Origin:
        context = self.context
        return Origin(name, False, context.clock, context.memory, context.stats, self.options.max_frame)

    def may_wait(self, arrival: Arrival) -> bool:
        return arrival.unchanged_for < self.options.give_up

    def wait(self, arrival: Arrival, reason: str) -> Result:
        return Result(Outcome("waiting", reason, self.options.give_up - arrival.unchanged_for))

    def append(self, name: str, result: Result) -> Event:
        """The file's last pieces and its row, in one transaction with what has been put in memory."""
        outcome = result.outcome
        assert result.taken
        if result.repeated:
            self.context.stats.count("files_failed_again", outcome.status == "failed")
            return self.context.barrier()
        row = {"name": name, "format": self.format.name, "size": result.size, "sha256": result.taken.sha256}
        row |= {"status": outcome.status, "reason": outcome.reason, "records": result.records}
        rejects = [Piece(b"", reject=str(result.fault))] if result.fault else []
        self.context.stats.count(f"files_{outcome.status}")
        pieces = [*result.pieces, *rejects, Piece.note(FILES, same_as=result.same_as, **row)]
        origin = result.origin or self._origin(name)
        origin.duplicates += result.duplicates
        return self.context.append(self.format.name, origin, pieces)

    def count(self, name: str, content: Content, survey: Survey) -> int:
        """How many records a file has. Nothing of it is stored or remembered."""
        scratch = replace(self._origin(name), memory=Memory(), stats=Stats())
        return Reading(self.format, scratch, content, survey).count()

    def take(self, arrival: Arrival, content: Content) -> Result:
        """Appends all but the last pieces."""
        origin, earlier = self._origin(arrival.name), arrival.earlier
        head = in_thread(content.head)
        if arrival.unchanged_for < self.format.patience(origin, head):
            return Result(Outcome("waiting", "another file gives its context"))
        relatives = self.contents.relatives(head)
        own = earlier.beginnings(arrival.name) if earlier else []
        survey: Survey = in_thread(surveyed, content.blocks(), relatives + own)
        same_as = None if survey.fault else self.contents.whole(survey.sha256)
        if earlier and not (survey.fault or earlier.reason) and earlier.sha256 == survey.sha256:
            same_as = same_as or arrival.name
            if arrival.is_member:
                return Result(Outcome("duplicate"), earlier, repeated=True)

        def scratch() -> Origin:
            return replace(origin, memory=Memory(), stats=Stats())

        def trial() -> str | None:
            """What is wrong with the file. It stores and counts nothing."""
            return Reading(self.format, scratch(), content, survey).trial()

        if not same_as:
            self._leave_out_zeros(scratch(), content, survey)
        if self.may_wait(arrival) and not same_as and (doubt := _unfinished(arrival, content, survey, trial)):
            return self.wait(arrival, doubt)
        longer = None if same_as else self.contents.longer_copy(arrival.name, head, survey)
        if longer and arrival.is_open and self.may_wait(arrival):
            return self.wait(arrival, f"it is still open for writing, and so far it repeats {longer}")

        reading = Reading(self.format, origin, content, survey)
        taken = replace(earlier) if earlier and earlier.sha256 == survey.sha256 else Taken(survey.sha256)
        pieces: list[Piece] = []
        if same_as:
            # The format may have something to say of each name, even though the records are not new.
            pieces, outcome = reading.closing_notes() if same_as != arrival.name else [], Outcome("duplicate")
            taken.note_progress(survey.size, bytes.fromhex(survey.sha256))
            origin.duplicates = reading.passed_over or self.count(arrival.name, content, survey)
        elif longer and trial():
            outcome, same_as = Outcome("failed", f"it is a cut copy of {longer}, which is stored"), longer
            origin.duplicates = self.count(arrival.name, content, survey)
        elif taken.reason and taken.reason == trial():
            outcome = Outcome("failed", taken.reason)
        else:
            resumed = any(each["id"] == survey.sha256[:16] for each in relatives)

            def count_known_start() -> None:
                """In one commit with the first progress, so that a file which is taken up again counts it once."""
                origin.duplicates += 0 if resumed else reading.passed_over
                reading.passed_over = 0

            def progress(size: int, digest: bytes) -> None:
                count_known_start()
                self.contents.note_progress(head, survey, arrival.name, size, digest)
                taken.note_progress(size, digest)

            pieces = reading.store(self.context, progress)
            taken.note_progress(*reading.reached)
            taken.before_zeros = reading.before_zeros or taken.before_zeros
            count_known_start()
            same_as = None if resumed else survey.known_from
            outcome = Outcome("failed" if reading.fault else "completed" if same_as else "stored", reading.fault)
            if not reading.fault:
                self.contents.note_whole(survey, arrival.name)
        taken.reason = outcome.reason
        repeated = bool(outcome.reason) and not pieces and arrival.repeats(taken)
        return Result(outcome, taken, pieces, survey.size, reading.records, same_as, repeated=repeated, origin=origin)

    def _leave_out_zeros(self, origin: Origin, content: Content, survey: Survey) -> None:
        if not survey.fault and content.zeros and content.zeros >= FEW_ZEROS:
            blocks = content.fetched(survey.size)
            end = end_of_content(self.format.framer(origin), blocks, survey.size - content.zeros)
            if end is not None:
                survey.fault, survey.size, survey.known = Unfilled(survey.size - end), end, min(survey.known, end)


def _unfinished(arrival: Arrival, content: Content, survey: Survey, trial: Callable[[], str | None]) -> str | None:
    """Why more of the file may be yet to come. One that is in a whole archive has all that it will ever have."""
    if isinstance(survey.fault, Unfilled) or (isinstance(survey.fault, Unfinished) and not arrival.is_member):
        return str(survey.fault)
    if not (survey.size or survey.fault or arrival.is_member):
        return "it is empty"
    if content.zeros is not None and arrival.is_open is not False and survey.has_hole:
        return "it has a stretch of zeros, which its writer may be yet to fill"
    if arrival.is_open and (content.zeros or trial()):
        return "it is still open for writing"
    return None
