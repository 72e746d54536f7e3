"""A file or a capture as chunks, with no journal."""

import hashlib
import logging
import time
from collections.abc import Iterator
from contextlib import closing
from itertools import chain

from ropewalk.formats.base import Format
from ropewalk.formats.captures.files import is_capture
from ropewalk.formats.captures.replay import replayed
from ropewalk.formats.captures.streams import Capture
from ropewalk.formats.framing import Framer, Memory, Origin
from ropewalk.ground.errors import Corrupt
from ropewalk.model.chunks import Chunk, Piece

log = logging.getLogger("ropewalk.decode")

_Framed = Iterator[tuple[str, list[Piece]]]
"""Pieces, and their origin's name."""


def _framed(framer: Framer, blocks: Iterator[bytes]) -> _Framed:
    name = framer.origin.name
    try:
        for block in blocks:
            yield name, framer.feed(block)
            if framer.broken:
                log.warning("%s: not read beyond byte %d", name, framer.offset)
                break
    except Corrupt as fault:
        yield name, [*framer.finish(orderly=False), Piece(b"", offset=framer.offset, reject=str(fault))]
    else:
        yield name, framer.finish()


def captured_chunks(format: Format, capture: Capture, memory: Memory) -> Iterator[list[Chunk]]:
    """The chunks of all the files that `capture` has read."""
    return replayed(format, capture, memory, _framed)


def _failing(fault: Corrupt) -> Iterator[bytes]:
    yield from ()
    raise fault


def chunks_in(
    format: Format, name: str, blocks: Iterator[bytes], memory: Memory, capture: Capture | None = None
) -> Iterator[list[Chunk]]:
    """The chunks of each block. Their ids come from the name and the first bytes, so they are the same each time.

    A pcap or pcapng file is only added to `capture`, if that is given. Call `captured_chunks` after the last file.
    """
    try:
        first = next(blocks, b"")
    except Corrupt as fault:
        first, blocks = b"", _failing(fault)
    blocks, origin = chain([first], blocks), Origin(name, memory=memory)
    if format.captures and is_capture(first):
        if capture:
            capture.read(name, first[:4], blocks)
        else:
            with closing(Capture()) as alone:
                alone.read(name, first[:4], blocks)
                yield from captured_chunks(format, alone, memory)
        return
    framed = _framed(format.framer(origin), blocks)
    journal, done = hashlib.sha256(name.encode() + first[:4096]).hexdigest()[:32], 0
    for where, pieces in framed:
        now = int(1000 * time.time())
        yield [
            Chunk(journal, at, format.name, format.name, where, now, each) for at, each in enumerate(pieces, done + 1)
        ]
        done += len(pieces)
