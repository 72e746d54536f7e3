"""Where a feeder resumes, and which of the records that it then sends are stored already."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from ropewalk.api import Chunk, Ints, Piece, Records, SourceContext
from ropewalk_dxt.control import Request
from ropewalk_dxt.feeder import Feeder
from ropewalk_dxt.held import Held
from ropewalk_dxt.point import ResumePoint

_LOOK_BACK = 86400
_LONGEST_PIN = 7 * 86400
_FAST_CLOCK_RUN = 1000


@dataclass(frozen=True)
class Feed:
    """What resumes as one: the records of one layout, from one link and protocol."""

    feeder: Feeder
    terms: Request
    """With the version of the layout, which `versions` may have put in place of the one that was asked for."""

    @property
    def key(self) -> str:
        """Names its resume point and its chunks in the journal. Release f2b47a1 used `terms.stream` alone."""
        return f"{self.terms.stream} version {self.terms.version:#x}"

    def owns(self, chunk: Chunk) -> bool:
        own_format = chunk.format == self.feeder.name and chunk.piece.is_data
        return own_format and self.feeder.version_of(chunk.piece) in (None, self.terms.version)


def carry_over(context: SourceContext, feed: Feed) -> None:
    """Gives a feed its first resume point, if release f2b47a1 left one for all versions of its link and protocol.

    That point may be another version's. The chunks that the journal still has show whose it is.
    """
    old_key = feed.terms.stream
    if context.memory.get(feed.key) or not context.memory.get(old_key):
        return
    point, own, others = ResumePoint.read(context.memory, old_key), 0, False
    for mark in (point.pin, 0):
        for chunk in context.chunks(old_key, mark):
            if feed.owns(chunk):
                seconds = feed.feeder.seconds(Records.of([chunk]))
                own = max(own, int(seconds[seconds <= point.newest].max(initial=0)))
            else:
                others = True
        if own or not others:
            break
    if others:
        point = ResumePoint(own, min(point.certain, own), min(point.pin, max(int(own - feed.feeder.overlap), 0)))
    if others and not own:
        context.log.warning(
            "%s starts from 0, since the resume point from before the upgrade is that of another version. "
            "If this feeder also sent before the upgrade, what it sends again is stored twice",
            feed.key,
        )
    if not context.memory.get(feed.key):
        point.put(context.memory, feed.key)


def start_time(context: SourceContext, feed: Feed) -> int:
    """Never before what the journal has kept, in case the overlap was raised."""
    point = ResumePoint.read(context.memory, feed.key)
    return max(int(point.newest - feed.feeder.overlap), point.pin)


class Resumption:
    """Follows one data connection. Nothing else may add to its feed meanwhile, and all before must be durable."""

    def __init__(self, context: SourceContext, feed: Feed, start: int) -> None:
        self._context = context
        self._feed = feed
        self._feeder = feed.feeder
        # A feeder that resumes at a place in its output, not by time, brings stragglers from before the start.
        self._floor = start - int(feed.feeder.overlap)
        self._ceiling = 0
        self._held: Held | None = None
        self._point = ResumePoint.read(context.memory, feed.key)
        self._ahead = 0

    @property
    def has_begun(self) -> bool:
        return self._held is not None

    def _stored(self) -> Iterator[Records]:
        keys = (self._feed.terms.stream, self._feed.key)
        for chunk in chain.from_iterable(self._context.chunks(key, self._floor) for key in keys):
            if self._feed.owns(chunk):
                records = Records.of([chunk])
                self._ceiling = max(self._ceiling, int(self._feeder.seconds(records).max()))
                yield records

    def fresh(self, piece: Piece) -> list[Piece]:
        """The piece without what is stored already, marked for the next resume. The first call may take a while."""
        if not piece.is_data:
            return [piece]
        records = Records.of_piece(piece)
        seconds = self._feeder.seconds(records)
        if self._held is None:
            # A feeder that begins earlier than it was told is matched too, as far as the journal still goes back.
            self._floor = min(self._floor, max(int(seconds[0]), self._floor - _LOOK_BACK))
            self._held = Held(self._feeder, self._stored(), self._context.state_dir)
        new = np.ones(len(records), bool)
        if (doubtful := seconds <= self._ceiling).any():
            new[doubtful] = ~self._held.take(records[doubtful])
        now = int(self._context.clock.time())
        future = seconds > now
        self._advance(seconds[new & ~future], int((new & future).sum()), now)
        pieces = []
        # A record from the future stays pinned for long, so it must not pin the others with it.
        for chosen in (new & ~future, new & future):
            if chosen.any():
                # A record with a wild time in the past is resent with those around it, so it is kept as long.
                mark = min(max(int(seconds[chosen].max()), self._point.newest), now + _LONGEST_PIN)
                pieces.append(piece.only(chosen))
                pieces[-1].stream, pieces[-1].mark = self._feed.key, mark
        return pieces

    def _advance(self, seconds: Ints, from_the_future: int, now: int) -> None:
        """Times in the future move nothing, unless there are so many in a row that the probe's clock must be fast."""
        if len(seconds):
            self._ahead = 0
            self._point.follow(seconds)
            return
        self._ahead += from_the_future
        if self._ahead >= _FAST_CLOCK_RUN:
            self._context.log.warning(
                "%s: its records keep coming from the future; is the probe's clock right?", self._feed.key
            )
            self._point.certain = self._point.newest = max(self._point.newest, now)

    def save(self) -> None:
        """To be called just before the pieces are appended."""
        self._point.pin = max(self._point.pin, int(self._point.certain - 2 * self._feeder.overlap))
        self._point.put(self._context.memory, self._feed.key)

    def close(self) -> None:
        if self._held:
            self._held.close()
