"""Chunks as messages. One that is too large goes in parts, which share a key and so a partition."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field

import msgpack

from ropewalk.api import Chunk, Piece, StoredFormat

_FORMAT = StoredFormat()
_OVERHEAD = 1024
_MAX_CHUNK = 256 << 20
_MAX_UNFINISHED = 64 << 20
_PATIENCE = 100_000
"""Messages within which a chunk's parts all come."""


def messages_of(chunk: Chunk, max_message: int) -> Iterator[bytes]:
    body, room = msgpack.packb([chunk.number, chunk.head(), chunk.piece.data]), max_message - _OVERHEAD
    about = {"ropewalk": _FORMAT.version, "id": chunk.id, "size": len(body), "crc32": zlib.crc32(body)}
    for at in range(0, len(body), room):
        yield msgpack.packb(about | {"at": at, "data": body[at : at + room]})


@dataclass
class _Unfinished:
    offset: int
    body: bytearray = field(default_factory=bytearray)

    @property
    def cost(self) -> int:
        return len(self.body) + _OVERHEAD


class Partition:
    """Puts one partition's chunks together again. Those of several senders may interleave.

    A sender that is not confirmed every part sends them all again, so a chunk with a part missing can be let go.
    """

    def __init__(self) -> None:
        self._unfinished: dict[str, _Unfinished] = {}
        self._cost = 0
        self._next = 0

    @property
    def safe_offset(self) -> int:
        """All before this has been given out whole."""
        return min((each.offset for each in self._unfinished.values()), default=self._next)

    def take(self, offset: int, value: bytes) -> list[Chunk | Piece]:
        """The chunk that this message completes, and rejects."""
        if offset > self._next:
            self._unfinished.clear()  # Another consumer had the partition meanwhile, and came further.
            self._cost = 0
        try:
            found = self._add(offset, value)
        except (ValueError, TypeError, KeyError, OverflowError) as error:
            reason = f"the message is no chunk of a ropewalk ({type(error).__name__}); is its sink's `send` chunks?"
            found = [Piece(value, offset=offset, reject=reason)]
        self._next = offset + 1
        while self._unfinished and (
            offset - next(iter(self._unfinished.values())).offset > _PATIENCE or self._is_crowded()
        ):
            stale = self._unfinished.pop(next(iter(self._unfinished)))
            self._cost -= stale.cost
            found.append(Piece(bytes(stale.body), offset=stale.offset, reject="a chunk's last parts never came"))
        return found

    def _is_crowded(self) -> bool:
        return self._cost - next(reversed(self._unfinished.values())).cost > _MAX_UNFINISHED

    def _add(self, offset: int, value: bytes) -> list[Chunk | Piece]:
        part = msgpack.unpackb(value)
        _FORMAT.migrate(part, part["ropewalk"], f"the message at offset {offset}")
        if part["size"] > _MAX_CHUNK:
            return [Piece(value, offset=offset, reject=f"the chunk is larger than the limit of {_MAX_CHUNK >> 20} MiB")]
        whole = self._unfinished.pop(part["id"], None)
        self._cost -= whole.cost if whole else 0
        whole = whole if part["at"] else _Unfinished(offset)
        if whole is None or len(whole.body) != part["at"]:
            return []
        whole.body += part["data"]
        if len(whole.body) < part["size"]:
            self._unfinished[part["id"]] = whole
            self._cost += whole.cost
            return []
        if zlib.crc32(whole.body) != part["crc32"]:
            return [Piece(bytes(whole.body), offset=whole.offset, reject="the chunk's checksum is wrong")]
        chunk = Chunk.restore(*msgpack.unpackb(whole.body))
        chunk.check()
        return [chunk]
