"""A file, an archive or a capture as chunks, with no journal."""

import hashlib
import logging
import time
from collections.abc import Iterator
from contextlib import closing

from ropewalk.formats.archives import archive_of, scratch_archive
from ropewalk.formats.base import Format
from ropewalk.formats.captures.files import is_capture
from ropewalk.formats.captures.replay import replayed
from ropewalk.formats.captures.streams import Capture
from ropewalk.formats.framing import Framer, Memory, Origin
from ropewalk.formats.pacing import Pacer
from ropewalk.formats.unpacking import Expansion, Input
from ropewalk.ground.errors import Corrupt
from ropewalk.model.chunks import Chunk, Piece

log = logging.getLogger("ropewalk.decode")

_Framed = Iterator[tuple[str, list[Piece]]]
"""Pieces, and their origin's name."""


def _framed(framer: Framer, blocks: Iterator[bytes], pacer: Pacer) -> _Framed:
    name = framer.origin.name
    try:
        for block in pacer.paced(framer, blocks):
            yield name, framer.feed(block)
        if framer.broken:
            log.warning("%s: not read beyond byte %d", name, framer.offset)
    except Corrupt as fault:
        yield name, [*framer.finish(orderly=False), Piece(b"", offset=framer.offset, reject=str(fault))]
    else:
        yield name, framer.finish()


def captured_chunks(format: Format, capture: Capture, memory: Memory) -> Iterator[list[Chunk]]:
    """The chunks of all the files that `capture` has read."""
    return replayed(format, capture, memory, lambda framer, blocks: _framed(framer, blocks, Pacer(Expansion())))


def chunks_in(
    format: Format,
    name: str,
    blocks: Iterator[bytes],
    memory: Memory,
    capture: Capture | None = None,
    expansion: Expansion | None = None,
) -> Iterator[list[Chunk]]:
    """The chunks of each block. Their ids come from the name and the first bytes, so they are the same each time.

    A pcap or pcapng file is only added to `capture`, if that is given. Call `captured_chunks` after the last file.
    `expansion` is the one that `blocks` counts in.
    """
    source, expansion = Input(blocks), expansion or Expansion()
    pacer = Pacer(expansion)
    if not archive_of(source):
        yield from _chunks(format, Origin(name, memory=memory), source, capture, pacer)
        return
    with scratch_archive(None, expansion, lambda part: part.startswith(".")) as archive:
        archive.unpack(name, source)
        for path, reason in archive.passed_over:
            log.warning("%s is passed over: %s", path, reason)
        for member in archive.in_order(format.in_order):
            if not pacer.refused:
                origin = Origin(member.name, memory=memory)
                yield from _chunks(format, origin, Input(member.blocks()), capture, pacer, b"%d" % member.start)
        if archive.fault:
            yield from _numbered(format, name.encode(), iter([(name, [Piece(b"", reject=str(archive.fault))])]))


def _chunks(
    format: Format, origin: Origin, source: Input, capture: Capture | None, pacer: Pacer, place: bytes = b""
) -> Iterator[list[Chunk]]:
    """`place` tells apart the files of an archive that have one name."""
    first = source.peek(4)
    if not (format.captures and is_capture(first)):
        framed = _framed(format.framer(origin), source.rest(), pacer)
        yield from _numbered(format, origin.name.encode() + place + first, framed)
    elif capture:
        capture.read(origin.name, first[:4], source.rest())
    else:
        with closing(Capture()) as alone:
            alone.read(origin.name, first[:4], source.rest())
            yield from captured_chunks(format, alone, origin.memory)


def _numbered(format: Format, seed: bytes, framed: _Framed) -> Iterator[list[Chunk]]:
    journal, done = hashlib.sha256(seed).hexdigest()[:32], 0
    for where, pieces in framed:
        now = int(1000 * time.time())
        yield [
            Chunk(journal, at, format.name, format.name, where, now, each) for at, each in enumerate(pieces, done + 1)
        ]
        done += len(pieces)
