"""One pass of a file through its framer, from where its records are new."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

from ropewalk.formats.base import Format
from ropewalk.formats.framing import Origin
from ropewalk.formats.pacing import Pacer
from ropewalk.formats.unpacking import TooLarge
from ropewalk.ground.errors import Corrupt
from ropewalk.ground.stats import Stats
from ropewalk.ground.threads import in_thread
from ropewalk.model.chunks import Piece
from ropewalk.sources.base import SourceContext
from ropewalk.sources.files.contents import HEAD, Survey
from ropewalk.sources.files.unfilled import Unfilled

Progress = Callable[[int, bytes], None]
"""Is told how many bytes are taken, and their SHA-256."""


@dataclass
class Content:
    """A file's content, decompressed. Reading it blocks."""

    read: Callable[[], Iterator[bytes]]
    """Starts from the beginning each time."""
    context: SourceContext
    pacer: Callable[[], Pacer]
    """For one pass through a framer."""
    zeros: int | None = None
    """How many it ends in. None if it was packed, so that they cannot be a part which is yet to be written."""

    def blocks(self) -> Iterator[bytes]:
        for block in self.read():
            if self.context.stopping.is_set():
                raise InterruptedError("the source stops")
            yield block

    def head(self) -> bytes:
        head = b""
        with suppress(Corrupt):
            for block in self.blocks():
                if len(head := head + block) >= HEAD:
                    break
        return head[:HEAD]

    def fetched(self, size: int) -> Iterator[bytes]:
        """Its first so many bytes, for a greenlet: they are read in a thread."""
        content = self.blocks()
        while size:
            try:
                block: bytes = in_thread(lambda: next(content, b""))[:size]
            except Corrupt:
                block = b""
            if not block:
                raise OSError("it changed while it was read")
            size -= len(block)
            yield block


def _records_in(pieces: list[Piece]) -> int:
    return sum(piece.count for piece in pieces if piece.is_data)


class Reading:
    def __init__(self, format: Format, origin: Origin, content: Content, survey: Survey) -> None:
        self._format = format
        self._origin = origin
        self._content = content
        self._survey = survey
        self._framer = format.framer(origin)
        self._hasher, self._hashed, self._unhashed = hashlib.sha256(), 0, b""
        self._framed = survey.size
        self.fault: str | None = None
        self.records = 0
        self.passed_over = 0
        """Records that were framed and not stored."""
        self._fault = survey.fault
        self.before_zeros: tuple[int, bytes] | None = None

    @property
    def reached(self) -> tuple[int, bytes]:
        """How many bytes are taken, and their SHA-256."""
        return self._hashed, self._hasher.digest()

    def _blocks(self) -> Iterator[bytes]:
        """As far as the survey saw, whatever has been added since."""
        try:
            yield from self._content.pacer().paced(self._framer, self._content.fetched(self._survey.size))
        except TooLarge as fault:
            self._fault = fault

    def _last_pieces(self) -> list[Piece]:
        fault = self._fault
        pieces = self._framer.finish(orderly=not fault or isinstance(fault, Unfilled))
        pieces += [Piece(b"", offset=self._framer.offset, reject=str(fault))] if fault else []
        reasons = [self._framer.broken, *(piece.reject for piece in pieces if not piece.data)]
        self.fault = "; ".join(dict.fromkeys(filter(None, reasons))) or None
        return pieces

    def _skim(self) -> list[Piece]:
        for block in self._blocks():
            self._quietly(block)
        self._quietly(b"", final=not self._fault)
        pieces = self._last_pieces()
        self.passed_over += _records_in(pieces)
        return pieces

    def _quietly(self, block: bytes, *, final: bool = False) -> None:
        """Gives the framer its context, and counts nothing for `status`."""
        origin = self._origin
        stats, duplicates, origin.stats, origin.duplicates = origin.stats, origin.duplicates, Stats(), 0
        self.passed_over += _records_in(self._framer.feed(block, final=final)) + origin.duplicates
        origin.stats, origin.duplicates = stats, duplicates

    def count(self) -> int:
        """How many records the file has."""
        self._skim()
        return self.passed_over

    def trial(self) -> str | None:
        """What is wrong with the file, if anything."""
        self._skim()
        return self.fault

    def closing_notes(self) -> list[Piece]:
        return [piece for piece in self._skim() if piece.is_note]

    def store(self, context: SourceContext, progress: Progress) -> list[Piece]:
        """Appends all but the last pieces, which it returns."""
        skip = self._survey.known
        for block in self._blocks():
            self._unhashed += block
            if skip:
                self._quietly(block[:skip], final=skip <= len(block))
                block, skip = block[skip:], max(skip - len(block), 0)
                self._hash_up_to(self._framer.offset)
            if block:
                if not context.wait_for_room():
                    raise InterruptedError("the source stops")
                context.append(self._format.name, self._origin, self._noted(self._framer.feed(block), progress))
        return self._noted(self._last_pieces(), progress)

    def _hash_up_to(self, offset: int) -> None:
        self._hasher.update(self._unhashed[: offset - self._hashed])
        self._hashed, self._unhashed = offset, self._unhashed[offset - self._hashed :]

    def _start_of_zeros(self, pieces: list[Piece], end: int) -> int | None:
        """The start of the record in which the closing zeros begin, if it is among these."""
        first_zero = self._survey.whole_size - (self._content.zeros or 0)
        if not self._hashed <= first_zero < end:
            return None
        starts = (piece.record_offsets() for piece in pieces if piece.is_data)
        return max(self._hashed, *(int(each[each <= first_zero].max(initial=0)) for each in starts), 0)

    def _noted(self, pieces: list[Piece], progress: Progress) -> list[Piece]:
        """Puts down how far these pieces bring the file. Bytes that broke the framing are not part of that."""
        self.records += _records_in(pieces)
        broken = [each.offset for each in pieces if each.reject and each.reject == self._framer.broken]
        self._framed = min([self._framed, *broken])
        end = max(min(self._framer.offset, self._framed), self._hashed)
        if self._content.zeros and (start := self._start_of_zeros(pieces, end)):
            self._hash_up_to(start)
            self.before_zeros = self.reached
        self._hash_up_to(end)
        if self._hashed > self._survey.known:
            progress(self._hashed, self._hasher.digest())
        return pieces
