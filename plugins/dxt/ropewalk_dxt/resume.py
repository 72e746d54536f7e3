"""Where a feeder resumes, and which of the records that it then sends are stored already."""

import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ropewalk.api import Ints, Mask, Piece, Records, SourceContext, StoredFormat, in_thread
from ropewalk_dxt.feeder import Feeder

IN_MEMORY = 1 << 18
"""Hashes of a multiset. More go to a file."""

_LOOK_BACK = 86400
_LEAP = 3600
_LONGEST_PIN = 7 * 86400
_FAST_CLOCK_RUN = 1000
_REMEMBER = 400 * 86400
"""A link that is silent for longer is forgotten, with the chunks that it pins."""


def hashes_of(records: Records) -> Ints:
    """Python's keyed 64-bit hash. It never leaves this process, and no peer can aim at a collision."""
    return np.fromiter(map(hash, records), np.int64, len(records))


class Multiset:
    """Sorted hashes, and at the first of each run of equal ones, how many of them have been matched."""

    def __init__(self, parts: Iterable[Ints], folder: Path) -> None:
        self._file: IO[bytes] | None = None
        self.left = 0
        waiting = [np.zeros(0, np.int64)]
        for part in parts:
            waiting.append(part)
            self.left += len(part)
            if self.left > IN_MEMORY:
                self._file = self._file or tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
                self._file.writelines(each.tobytes() for each in waiting)
                waiting.clear()
        self._hashes: NDArray[Any]
        self._matched: NDArray[Any]
        if self._file:
            # Written out, since a hole in a mapped file would kill the process if the disk were full.
            self._file.writelines(bytes(4 * IN_MEMORY) for _ in range(self.left // IN_MEMORY + 1))
            self._file.flush()
            self._hashes = np.memmap(self._file, np.int64, "r+", 0, self.left)
            self._matched = np.memmap(self._file, np.int32, "r+", 8 * self.left, self.left)
            in_thread(self._hashes.sort)
        else:
            self._hashes, self._matched = np.sort(np.concatenate(waiting)), np.zeros(self.left, np.int32)

    def take(self, hashes: Ints) -> Mask:
        """Which of these are in the set. Each member matches once, so a twin beyond those held does not."""
        order = np.argsort(hashes, kind="stable")
        ordered = hashes[order]
        first, end = self._hashes.searchsorted(ordered, "left"), self._hashes.searchsorted(ordered, "right")
        among_equals = np.arange(len(ordered)) - ordered.searchsorted(ordered, "left")
        found = first + self._matched.take(first, mode="clip") + among_equals < end
        np.add.at(self._matched, first[found], 1)
        self.left -= int(found.sum())
        matched = np.empty(len(hashes), bool)
        matched[order] = found
        return matched

    def close(self) -> None:
        if self._file:
            self._file.close()


_FORMAT = StoredFormat()


def _checkpoint(context: SourceContext, stream: str) -> dict[str, int]:
    stored = _FORMAT.upgraded(context.memory.get(stream), f"the resume point of {stream}")
    return stored or {"newest": 0, "certain": 0, "pin": 0}


def start_time(context: SourceContext, stream: str, feeder: Feeder) -> int:
    """Never before what the journal has kept, in case the overlap was raised."""
    checkpoint = _checkpoint(context, stream)
    return max(int(checkpoint["newest"] - feeder.overlap), int(checkpoint["pin"]))


class Resumption:
    """Follows one data connection. Nothing else may add to its stream meanwhile, and all before must be durable."""

    def __init__(self, context: SourceContext, stream: str, feeder: Feeder, start: int) -> None:
        self._context = context
        self._stream = stream
        self._feeder = feeder
        # A feeder that resumes at a place in its output, not by time, brings stragglers from before the start.
        self._floor = start - int(feeder.overlap)
        self._ceiling = 0
        self._held: Multiset | None = None
        checkpoint = _checkpoint(context, stream)
        self._newest: int = checkpoint["newest"]
        self._certain: int = checkpoint["certain"]
        """The same, but before a leap that no further record has borne out."""
        self._pin: int = checkpoint["pin"]
        self._ahead = 0

    def _held_hashes(self) -> Iterable[Ints]:
        for chunk in self._context.chunks(self._stream, self._floor):
            if chunk.format == self._feeder.name and chunk.piece.is_data:
                records = Records.of([chunk])
                seconds = self._feeder.seconds(records)
                self._ceiling = max(self._ceiling, int(seconds.max()))
                yield hashes_of(records[seconds >= self._floor])

    def fresh(self, piece: Piece) -> list[Piece]:
        """The piece without what is stored already, marked for the next resume. The first call may take a while."""
        if not piece.is_data:
            return [piece]
        records = Records.of_piece(piece)
        seconds = self._feeder.seconds(records)
        if self._held is None:
            # A feeder that begins earlier than it was told is matched too, as far as the journal still goes back.
            self._floor = min(self._floor, max(int(seconds[0]), self._floor - _LOOK_BACK))
            self._held = Multiset(self._held_hashes(), self._context.state_dir)
        new = np.ones(len(records), bool)
        if self._held.left and (doubtful := (seconds >= self._floor) & (seconds <= self._ceiling)).any():
            new[doubtful] = ~self._held.take(hashes_of(records[doubtful]))
        now = int(self._context.clock.time())
        future = seconds > now
        self._advance(seconds[new & ~future], int((new & future).sum()), now)
        pieces = []
        # A record from the future stays pinned for long, so it must not pin the others with it.
        for chosen in (new & ~future, new & future):
            if chosen.any():
                pieces.append(piece.only(chosen))
                pieces[-1].stream, pieces[-1].mark = self._stream, min(int(seconds[chosen].max()), now + _LONGEST_PIN)
        return pieces

    def _advance(self, seconds: Ints, from_the_future: int, now: int) -> None:
        """A time is wild if it lies in the future, or far ahead of the records that come after it."""
        if len(seconds):
            tail = np.sort(seconds[-9:])
            self._ahead, latest = 0, int(seconds[seconds <= max(seconds[-1], tail[len(tail) // 2]) + _LEAP].max())
            if self._newest and latest > self._newest + _LEAP:
                self._certain, self._newest = self._newest, latest
            elif latest + _LEAP >= self._newest:
                self._certain = self._newest = max(self._newest, latest)
            elif latest >= self._certain:
                self._certain = self._newest = latest
            return
        self._ahead += from_the_future
        if self._ahead >= _FAST_CLOCK_RUN:
            self._context.log.warning(
                "%s: its records keep coming from the future; is the probe's clock right?", self._stream
            )
            self._certain = self._newest = max(self._newest, now)

    def save(self) -> None:
        """To be called just before the pieces are appended."""
        self._pin = max(self._pin, int(self._certain - 2 * self._feeder.overlap))
        checkpoint = _FORMAT.stamped({"newest": self._newest, "certain": self._certain, "pin": self._pin})
        self._context.memory.put(self._stream, checkpoint, keep=_REMEMBER, pin=self._pin)

    def close(self) -> None:
        if self._held:
            self._held.close()
