"""Takes whole files into the journal, each record once. Every source of files stands on it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import BinaryIO

import gevent

from ropewalk.formats.archives import archive_of
from ropewalk.formats.base import Format
from ropewalk.formats.pacing import Pacer
from ropewalk.formats.unpacking import Expansion, Input, compression_of, content_of
from ropewalk.ground.threads import in_thread
from ropewalk.sources.base import SourceContext
from ropewalk.sources.files.archived import count_archive, take_archive
from ropewalk.sources.files.contents import Survey, Taken, surveyed
from ropewalk.sources.files.options import IntakeOptions
from ropewalk.sources.files.reading import Content
from ropewalk.sources.files.taking import Arrival, Outcome, Result, Taker
from ropewalk.sources.files.unfilled import FEW_ZEROS, TAR_ZEROS, Unfilled, zeros_at_end


class _File:
    """An open file, up to the size that it had at first. All of it blocks."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.size = file.seek(0, 2)
        self.zeros = zeros_at_end(self._read_at, self.size)
        start = Input(iter([self._read_at(0, 512)]))
        self.packing = compression_of(start) or archive_of(start)

    def _read_at(self, offset: int, size: int) -> bytes:
        self._file.seek(offset)
        return self._file.read(size)

    def blocks(self, expansion: Expansion) -> Iterator[bytes]:
        self._file.seek(0)
        return content_of(lambda size: self._file.read(min(size, self.size - self._file.tell())), expansion)


class Intake:
    def __init__(self, context: SourceContext, options: IntakeOptions) -> None:
        self._context = context
        self._options = options
        self._taker = Taker(context, options)
        self.contents = self._taker.contents

    @property
    def format(self) -> Format:
        return self._taker.format

    def take(self, name: str, file: BinaryIO, unchanged_for: float, done: Callable[[Outcome], None]) -> Outcome:
        """Returns when all that the file adds is durable, or says that it must wait. Raises `OSError`.

        What `done` puts in the source's memory is committed together with the file's row in `files`.
        """
        return self.take_arrival(Arrival(name, unchanged_for), file, lambda outcome, _: done(outcome))

    def take_arrival(self, arrival: Arrival, file: BinaryIO, done: Callable[[Outcome, Taken], None]) -> Outcome:
        """Like `take`, for a caller that knows more of the file, and remembers what was taken of it."""
        result = self._take(arrival, in_thread(_File, file))
        if result.taken:
            done(result.outcome, result.taken)
            durable = self._taker.append(arrival.name, result)
            gevent.wait([durable, self._context.stopping], count=1)
            if not durable.is_set():
                raise InterruptedError("the source stops")
        return result.outcome

    def recognise(self, file: BinaryIO) -> Taken:
        """For a file whose records are all stored."""
        survey: Survey = in_thread(surveyed, self._content(in_thread(_File, file)).blocks(), [])
        return Taken(survey.sha256, size=survey.size, digest=bytes.fromhex(survey.sha256))

    def _content(self, file: _File) -> Content:
        latest = Expansion(self._options.max_gzip_ratio)

        def blocks() -> Iterator[bytes]:
            latest.packed = 0
            latest.unpacked.clear()
            return file.blocks(latest)

        return Content(blocks, self._context, partial(Pacer, latest), None if file.packing else file.zeros)

    def _take(self, arrival: Arrival, file: _File) -> Result:
        taker, content = self._taker, self._content(file)
        if file.packing and file.zeros >= FEW_ZEROS:
            # Zeros pass for the end of a tar archive, and decompress to bytes that nobody wrote.
            is_tar = file.packing == "tar"
            unfilled = file.zeros > TAR_ZEROS if is_tar else bool(in_thread(surveyed, content.blocks(), []).fault)
            if (unfilled or (is_tar and arrival.is_open)) and taker.may_wait(arrival):
                return taker.wait(arrival, str(Unfilled(file.zeros)))
            if unfilled and not is_tar:
                file.size -= file.zeros
        if not archive_of(Input(iter([in_thread(content.head)]))):
            return taker.take(arrival, content)

        survey: Survey = in_thread(surveyed, content.blocks(), [])
        earlier = arrival.earlier if arrival.earlier and arrival.earlier.sha256 == survey.sha256 else None
        same_as = self.contents.whole(survey.sha256) or (arrival.name if earlier and not earlier.reason else None)

        def blocks(expansion: Expansion) -> Iterator[bytes]:
            return replace(content, read=partial(file.blocks, expansion)).blocks()

        if same_as and not survey.fault:
            taken = replace(earlier, reason=None) if earlier else Taken(survey.sha256)
            duplicates = count_archive(taker, arrival.name, blocks)
            return Result(Outcome("duplicate"), taken, size=survey.size, same_as=same_as, duplicates=duplicates)
        result = take_archive(
            taker,
            arrival,
            blocks,
            survey.sha256,
            may_be_unfilled=file.packing == "tar" and file.zeros > 1536,
        )
        if result.taken and not result.taken.reason:
            self.contents.note_whole(survey, arrival.name)
        return replace(result, size=survey.size)
