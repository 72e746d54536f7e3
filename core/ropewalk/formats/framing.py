"""Cuts a stream or a file into whole records. A framer does no input or output of its own."""

import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ropewalk.ground.clock import Clock
from ropewalk.ground.errors import Corrupt
from ropewalk.ground.stats import Stats
from ropewalk.ground.versions import LaterVersion
from ropewalk.model.arrays import Ints
from ropewalk.model.chunks import Piece

MAX_FRAME = 1 << 20
_PIECE_EFFORT = 8


class Memory:
    """What a source remembers, by key. In the daemon, a `put` is committed together with the next pieces."""

    def __init__(self) -> None:
        self._values: dict[str, Any] = {}

    def get(self, key: str) -> Any:
        """The latest value that was put, durable or not yet, or None."""
        return self._values.get(key)

    def put(self, key: str, value: Any, *, keep: float | None = None, pin: int | None = None) -> None:
        """Remembers a value that msgpack can hold, for `keep` seconds or for ever. None forgets the key.

        With `pin`, the journal keeps the chunks whose `stream` is this key and whose `mark` is at least that.
        """
        self._values[key] = value


class Span(NamedTuple):
    """The period that a file covers, where a node writes a file for every period."""

    start: int
    """In seconds since 1970."""
    length: int
    """In seconds."""
    series: str = ""
    """Tells apart several sequences of files that one node writes side by side, such as traces."""


@dataclass
class Origin:
    """Where bytes come from."""

    name: str
    """A peer's address or a file's path."""
    live: bool = False
    """The bytes arrive about when they are made."""
    clock: Clock = field(default_factory=Clock)
    memory: Memory = field(default_factory=Memory)
    stats: Stats = field(default_factory=Stats)
    max_frame: int = MAX_FRAME
    node: str | None = None
    """The sender's own name, which a framer sets once it knows it. Until then the node goes by its address or folder.
    Empty text says that the records are no sign of life from any node."""
    span: Span | None = None
    """A framer sets it for a file of one period, so that skipped periods are noticed."""
    duplicates: int = field(default=0, init=False)
    """Those that `drop_duplicates` has counted since the last `append`."""

    def drop_duplicates(self, count: int) -> None:
        """Counts records that came before, for `status` and for the ledger. The next `append` makes that durable."""
        self.stats.count("duplicates", count)
        self.duplicates += count


class Framer:
    """Gives the same records wherever its input is cut. A subclass writes `split`."""

    effort: float = 0
    """The work that its input has caused, in records. A subclass adds what gives no piece, such as keep-alives."""

    def __init__(self, origin: Origin) -> None:
        self.origin = origin
        self.buffer = b""
        self.offset = 0
        """Where `buffer` starts in the stream."""
        self.broken: str | None = None
        """Why no further record can be found."""

    def split(self, final: bool) -> Iterator[Piece]:
        """Takes all whole records from `buffer`, or raises `Corrupt`. With `final`, none waits for what follows."""
        raise NotImplementedError

    def closing(self) -> Iterator[Piece]:
        """Notes on the stream as a whole, after its last byte."""
        return iter(())

    def take(self, size: int) -> bytes:
        taken, self.buffer = self.buffer[:size], self.buffer[size:]
        self.offset += size
        return taken

    def take_records(self, sizes: Ints, context: Mapping[str, Any] | None = None) -> Piece:
        offset = self.offset
        return Piece(self.take(int(sizes.sum())), sizes, context or {}, offset)

    def take_reject(self, size: int, reason: str) -> Piece:
        offset = self.offset
        return Piece(self.take(size), offset=offset, reject=reason)

    def feed(self, data: bytes, *, final: bool = False) -> list[Piece]:
        self.buffer += data
        pieces: list[Piece] = []
        if not self.broken:
            try:
                for piece in self.split(final):
                    pieces.append(piece)
                    self.effort += piece.count + _PIECE_EFFORT
            except Corrupt as fault:
                self.broken = str(fault)
            except LaterVersion:
                raise  # A checkpoint is at fault, and not these bytes.
            except Exception as error:
                self.broken = f"the framer failed: {type(error).__name__}: {error}"
        if self.broken and self.buffer:
            pieces.append(self.take_reject(len(self.buffer), self.broken))
        return pieces

    def finish(self, *, orderly: bool = True) -> list[Piece]:
        """What remains at the end. Without `orderly` the stream was cut off, and its end proves nothing."""
        pieces = self.feed(b"", final=orderly)
        if self.buffer:
            self.broken = f"it ends inside a record, {len(self.buffer)} bytes after the last whole one"
            pieces.append(self.take_reject(len(self.buffer), self.broken))
        return [*pieces, *self.closing()]


def _lengths_everywhere(buffer: bytes, notation: str) -> NDArray[Any]:
    code = notation.rstrip("x0123456789")[-1]
    order = {"<": "<", ">": ">", "!": ">"}.get(notation[0], "=")
    size, skipped = struct.calcsize(order + code), struct.calcsize(notation[: notation.index(code)])
    count = len(buffer) - struct.calcsize(notation) + 1
    if count < 1:
        return np.zeros(0, np.uint8)
    wire = np.dtype(f"{order}{'u' if code.isupper() else 'i'}{size}")
    return np.ndarray((count,), wire, buffer, skipped, (1,)).astype(wire.newbyteorder("="))


class LengthFramer(Framer):
    """Records that hold their own length."""

    length: ClassVar[str] = ">H"
    """The record's start up to its length, in the notation of `struct`; `x` skips a byte."""
    extra: ClassVar[int] = 0
    """Bytes of the record that the length does not count."""
    smallest: int = 1
    largest: int | None = None

    def scan(self) -> tuple[Ints, str | None]:
        """The sizes of the whole records in `buffer`, and what is wrong with the one after them, if anything."""
        buffer, extra, smallest = self.buffer, self.extra, max(self.smallest, struct.calcsize(self.length))
        largest = min(self.largest or self.origin.max_frame, self.origin.max_frame)
        # The length that a record would have at each byte. Looking it up is the only work for each record.
        lengths = _lengths_everywhere(buffer, self.length).data
        sizes: list[int] = []
        at, last, fault = 0, len(lengths), None
        while at < last:
            size = lengths[at] + extra
            if size < smallest or size > largest:
                fault = f"the record at offset {self.offset + at} has length {size}, outside {smallest} to {largest}"
                break
            sizes.append(size)
            at += size
        if at > len(buffer):
            sizes.pop()
        return np.array(sizes, np.int64), fault

    def pieces(self, sizes: Ints) -> Iterator[Piece]:
        """Takes whole records from `buffer`. Override it to add a context, or to check the records."""
        yield self.take_records(sizes)

    def split(self, final: bool) -> Iterator[Piece]:
        sizes, fault = self.scan()
        if len(sizes):
            yield from self.pieces(sizes)
        if fault:
            raise Corrupt(fault)
