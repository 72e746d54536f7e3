"""A file or a capture as chunks, with no journal."""

import hashlib
import logging
import tempfile
import time
from collections.abc import Iterator, Sequence
from itertools import chain

from ropewalk.formats.base import Format
from ropewalk.formats.captures import Stream, is_capture, streams_in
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


def _captured(format: Format, origin: Origin, magic: bytes, blocks: Iterator[bytes], ports: Sequence[int]) -> _Framed:
    def origin_of(stream: Stream) -> Origin:
        return Origin(f"{stream.sender} in {origin.name}", memory=origin.memory)

    with tempfile.TemporaryFile() as spool:
        streams, fault = streams_in(magic, blocks, spool)
        streams = [each for each in streams if not ports or {each.sender.port, each.receiver.port}.intersection(ports)]
        chosen = 0
        for stream, framer in format.captured(streams, origin_of):
            chosen += 1
            yield from _framed(framer, stream.blocks())
    if fault or not chosen:
        yield origin.name, [Piece(b"", reject=fault or f"the capture has no TCP stream of {format.name}")]


def _failing(fault: Corrupt) -> Iterator[bytes]:
    yield from ()
    raise fault


def chunks_in(
    format: Format, name: str, blocks: Iterator[bytes], memory: Memory, ports: Sequence[int] = ()
) -> Iterator[list[Chunk]]:
    """The chunks of each block. Their ids come from the name and the first bytes, so they are the same each time."""
    try:
        first = next(blocks, b"")
    except Corrupt as fault:
        first, blocks = b"", _failing(fault)
    blocks, origin = chain([first], blocks), Origin(name, memory=memory)
    if format.captures and is_capture(first):
        framed = _captured(format, origin, first[:4], blocks, ports)
    else:
        framed = _framed(format.framer(origin), blocks)
    journal, done = hashlib.sha256(name.encode() + first[:4096]).hexdigest()[:32], 0
    for where, pieces in framed:
        now = int(1000 * time.time())
        yield [
            Chunk(journal, at, format.name, format.name, where, now, each) for at, each in enumerate(pieces, done + 1)
        ]
        done += len(pieces)
