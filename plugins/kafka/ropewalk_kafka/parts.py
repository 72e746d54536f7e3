"""Chunks as messages. One that is too large goes in parts, which share a key and so a partition."""

import zlib
from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import msgpack

from ropewalk.api import Chunk, Piece, StoredFormat

_FORMAT = StoredFormat()
_OVERHEAD = 1024
_MAX_CHUNK = 256 << 20
_MAX_UNFINISHED = 64 << 20
_PATIENCE = 100_000
"""Messages within which a chunk's parts all come."""
_REMEMBERED = 1000
_MAX_ID = 64


def messages_of(chunk: Chunk, max_message: int) -> Iterator[bytes]:
    body, room = msgpack.packb([chunk.number, chunk.head(), chunk.piece.data]), max_message - _OVERHEAD
    about = {"ropewalk": _FORMAT.version, "id": chunk.id, "size": len(body), "crc32": zlib.crc32(body)}
    for at in range(0, len(body), room):
        yield msgpack.packb(about | {"at": at, "data": body[at : at + room]})


@dataclass
class _Unfinished:
    offset: int
    is_copy: bool
    """The chunk has been given out before, so nothing is lost if the rest never comes."""
    body: bytearray = field(default_factory=bytearray)

    @property
    def cost(self) -> int:
        return len(self.body) + _OVERHEAD


class Partition:
    """Puts one partition's chunks together again. Those of several senders may interleave.

    A sender that is not confirmed every part sends them all again, in order, and perhaps cut smaller. Parts of its
    earlier attempts may land anywhere among those, or after them. So a part counts if it lengthens what has come.
    """

    def __init__(
        self, is_taken: Callable[[str], bool] = lambda _: False, count: Callable[[str], None] = lambda _: None
    ) -> None:
        """`is_taken` knows the ids of chunks that were given out before this object was made."""
        self._is_taken, self._count = is_taken, count
        self._unfinished: OrderedDict[tuple[str, int, int], _Unfinished] = OrderedDict()
        self._finished: OrderedDict[str, None] = OrderedDict()
        self._growing: _Unfinished | None = None
        self._cost = 0
        self._next = 0

    @property
    def safe_offset(self) -> int:
        """All before this has been given out whole."""
        return next((each.offset for each in self._unfinished.values() if not each.is_copy), self._next)

    def take(self, offset: int, value: bytes) -> list[Chunk | Piece]:
        """The chunk that this message completes, and rejects."""
        self._growing = None
        try:
            found = self._add(offset, value)
        except (ValueError, TypeError, KeyError, OverflowError) as error:
            reason = f"the message is no chunk of a ropewalk ({type(error).__name__}); is its sink's `send` chunks?"
            found = [Piece(value, offset=offset, reject=reason)]
        self._next = offset + 1
        while stale := self._stalest(offset):
            found += self._give_up(stale)
        return found

    def skip_to(self, offset: int) -> list[Piece]:
        """The messages before this offset are gone, so what waits for them becomes rejects."""
        self._next = offset
        return [piece for key in list(self._unfinished) for piece in self._give_up(key)]

    def _stalest(self, offset: int) -> tuple[str, int, int] | None:
        """The unfinished chunk that has to go, if any. The one that has just grown may be of any size."""
        is_crowded = self._cost - (self._growing.cost if self._growing else 0) > _MAX_UNFINISHED
        for key, each in self._unfinished.items():
            if each is not self._growing:
                return key if is_crowded or offset - each.offset > _PATIENCE else None
        return None

    def _remove(self, key: tuple[str, int, int]) -> _Unfinished:
        removed = self._unfinished.pop(key)
        self._cost -= removed.cost
        return removed

    def _give_up(self, key: tuple[str, int, int]) -> list[Piece]:
        stale = self._remove(key)
        if stale.is_copy or key[0] in self._finished:
            self._count("spare_parts")
            return []
        reason = "a chunk's last parts never came"
        return [Piece(bytes(stale.body), offset=stale.offset, reject=reason, context={"chunk": key[0]})]

    def _add(self, offset: int, value: bytes) -> list[Chunk | Piece]:
        part = msgpack.unpackb(value)
        _FORMAT.migrate(part, part["ropewalk"], f"the message at offset {offset}")
        id, size, crc32, at, data = part["id"], part["size"], part.get("crc32", -1), part["at"], part["data"]
        if [*map(type, (id, size, crc32, at, data))] != [str, int, int, int, bytes] or at < 0 or len(id) > _MAX_ID:
            raise ValueError("it is no part")
        if size > _MAX_CHUNK:
            return [Piece(value, offset=offset, reject=f"the chunk is larger than the limit of {_MAX_CHUNK >> 20} MiB")]
        if at == 0 and len(data) >= size and (id, size, crc32) not in self._unfinished:
            return [self._finish(id, offset, data, crc32)]
        if (key := (id, size, crc32)) not in self._unfinished and at == 0:
            self._unfinished[key] = _Unfinished(offset, id in self._finished or self._is_taken(id))
            self._cost += _OVERHEAD
        whole = self._unfinished.get(key)
        if whole is None or not at <= len(whole.body) < at + len(data):
            self._count("spare_parts")
            return []
        fresh = data[len(whole.body) - at :]
        whole.body += fresh
        self._cost += len(fresh)
        if len(whole.body) < size:
            self._growing = whole
            return []
        self._remove(key)
        return [self._finish(id, whole.offset, bytes(whole.body), crc32)]

    def _finish(self, id: str, offset: int, body: bytes, crc32: int) -> Chunk | Piece:
        if zlib.crc32(body) != crc32:
            return Piece(body, offset=offset, reject="the chunk's checksum is wrong")
        chunk = Chunk.restore(*msgpack.unpackb(body))
        chunk.check()
        self._finished[id] = None
        if len(self._finished) > _REMEMBERED:
            self._finished.popitem(last=False)
        return chunk
