"""One pass of a file through its framer, from where its records are new."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import BinaryIO

from ropewalk.formats.base import Format
from ropewalk.formats.framing import Origin
from ropewalk.formats.unpacking import blocks
from ropewalk.ground.errors import Corrupt
from ropewalk.ground.stats import Stats
from ropewalk.ground.threads import in_thread
from ropewalk.model.chunks import Piece
from ropewalk.sources.base import SourceContext
from ropewalk.sources.files.contents import HEAD, Survey

Progress = Callable[[int, bytes], None]
"""Is told how many bytes are taken, and their SHA-256."""


@dataclass
class Content:
    """A file's content, decompressed. Reading it blocks."""

    file: BinaryIO
    context: SourceContext
    max_ratio: int

    def blocks(self) -> Iterator[bytes]:
        self.file.seek(0)
        for block in blocks(self.file.read, self.max_ratio):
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

    def _blocks(self) -> Iterator[bytes]:
        """As far as the survey saw, whatever has been added since."""
        content, left = self._content.blocks(), self._survey.size
        while left and not self._framer.broken:
            try:
                block: bytes = in_thread(lambda: next(content, b""))[:left]
            except Corrupt:
                block = b""
            if not block:
                raise OSError("it changed while it was read")
            left -= len(block)
            yield block

    def _last_pieces(self) -> list[Piece]:
        fault = self._survey.fault
        pieces = self._framer.finish(orderly=not fault)
        pieces += [Piece(b"", offset=self._survey.size, reject=str(fault))] if fault else []
        reasons = [self._framer.broken, *(piece.reject for piece in pieces if not piece.data)]
        self.fault = "; ".join(dict.fromkeys(filter(None, reasons))) or None
        return pieces

    def _skim(self) -> list[Piece]:
        for block in self._blocks():
            self._quietly(block)
        self._quietly(b"", final=True)
        return self._last_pieces()

    def _quietly(self, block: bytes, *, final: bool = False) -> None:
        """Gives the framer its context, and counts nothing."""
        stats, self._origin.stats = self._origin.stats, Stats()
        self._framer.feed(block, final=final)
        self._origin.stats = stats

    def is_damaged(self) -> bool:
        self._skim()
        return bool(self.fault)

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

    def _noted(self, pieces: list[Piece], progress: Progress) -> list[Piece]:
        """Puts down how far these pieces bring the file. Bytes that broke the framing are not part of that."""
        self.records += sum(piece.count for piece in pieces if piece.is_data)
        broken = [each.offset for each in pieces if each.reject and each.reject == self._framer.broken]
        self._framed = min([self._framed, *broken])
        self._hash_up_to(max(min(self._framer.offset, self._framed), self._hashed))
        if self._hashed > self._survey.known:
            progress(self._hashed, self._hasher.digest())
        return pieces
