"""Plays a capture's streams to a format's framers, on a clock that shows the packets' own times."""

import hashlib
import logging
from collections import Counter
from collections.abc import Callable, Iterator

from ropewalk.formats.base import Format
from ropewalk.formats.captures.streams import CONFLICTS, Capture, Stream
from ropewalk.formats.framing import Framer, Memory, Origin
from ropewalk.ground.clock import Clock
from ropewalk.model.chunks import Chunk, Piece

log = logging.getLogger("ropewalk.decode")

_KINDS_SHOWN = 20

Framing = Callable[[Framer, Iterator[bytes]], Iterator[tuple[str, list[Piece]]]]
"""Feeds blocks to a framer, and gives the pieces of each with their origin's name."""


class _PacketClock(Clock):
    """Stands at the time of the bytes that are being read."""

    def __init__(self, stream: Stream) -> None:
        self._stream, self._now = stream, stream.time

    def time(self) -> float:
        return self._now

    def monotonic(self) -> float:
        return self._now

    def blocks(self) -> Iterator[bytes]:
        for self._now, block in self._stream.timed_blocks():  # noqa: B020
            yield block


def _chunks(format: Format, identity: str, done: int, where: str, time: float, pieces: list[Piece]) -> list[Chunk]:
    journal, received = hashlib.sha256(identity.encode()).hexdigest()[:32], round(time * 1e6) // 1000
    numbered = enumerate(pieces, done + 1)
    return [Chunk(journal, at, format.name, format.name, where, received, each) for at, each in numbered]


def _listed(counts: Counter[str]) -> str:
    return "; ".join(f"{kind}: {count:,}" for kind, count in counts.most_common(_KINDS_SHOWN))


def replayed(format: Format, capture: Capture, memory: Memory, framing: Framing) -> Iterator[list[Chunk]]:
    """Each stream numbers its own chunks, so its records keep their ids when later files are added."""
    if not capture.files:
        return
    streams = capture.streams()
    clocks = {id(stream): _PacketClock(stream) for stream in streams}

    def origin_of(stream: Stream) -> Origin:
        return Origin(f"{stream.sender} in {stream.file}", True, clocks[id(stream)], memory)

    chosen = 0
    for stream, framer in format.captured(streams, origin_of):
        chosen, done, clock = chosen + 1, 0, clocks[id(stream)]
        for where, pieces in framing(framer, clock.blocks()):
            yield _chunks(format, stream.identity, done, where, clock.time(), pieces)
            done += len(pieces)
    passed_over = capture.passed_over + Counter({f"streams with no records of {format.name}": len(streams) - chosen})
    faults, whole = list(capture.faults), (min(capture.files), capture.time)
    if not (chosen or faults):
        faults.append((*whole, f"the capture has no TCP stream of {format.name}"))
    if passed_over[CONFLICTS]:
        faults.append(
            (*whole, f"the capture has {CONFLICTS}; if its files are of different captures, decode each alone")
        )
    for name, time, reason in faults:
        yield _chunks(format, f"{name} {time} {reason}", 0, name, time / 1e6, [Piece(b"", reject=reason)])
    if passed_over:
        log.warning("passed over in the capture: %s", _listed(passed_over))
