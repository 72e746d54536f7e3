"""The records of many chunks as one buffer and a few arrays, so that a decoder reads them all at once."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ropewalk.model.arrays import PADDING, Bytes, Ints, coded, slices
from ropewalk.model.chunks import Chunk, Piece, pack


@dataclass(frozen=True)
class Records:
    chunks: Sequence[Chunk]
    buffer: Bytes
    start: Ints
    end: Ints
    chunk: Ints
    """For each record, its chunk's index in `chunks`."""
    position: Ints
    """For each record, its place in its chunk."""
    _bounds: Ints
    _first: Ints

    @classmethod
    def of(cls, chunks: Sequence[Chunk]) -> Self:
        buffer = np.frombuffer(b"".join([*(chunk.piece.data for chunk in chunks), bytes(PADDING)]), np.uint8)
        counts = [chunk.piece.count for chunk in chunks]
        bounds = np.concatenate([[0], *(chunk.piece.record_sizes() for chunk in chunks)]).cumsum()
        index = np.repeat(np.arange(len(chunks)), counts)
        position = np.concatenate([np.arange(count) for count in counts])
        return cls(chunks, buffer, bounds[:-1], bounds[1:], index, position, bounds, np.cumsum([0, *counts]))

    @classmethod
    def loose(cls, data: bytes, sizes: Sequence[int] | Ints) -> Self:
        """Records that are in no journal, for a framer or a test that wants to read them."""
        return cls.of_piece(Piece(data, sizes))

    @classmethod
    def of_piece(cls, piece: Piece) -> Self:
        return cls.of([Chunk("", 0, "", "", "", 0, piece)])

    def __len__(self) -> int:
        return len(self.start)

    def __getitem__(self, chosen: NDArray[Any] | slice) -> Self:
        """Some of the records, by a mask, ascending indices or a slice."""
        if isinstance(chosen, np.ndarray) and chosen.dtype == bool:
            if chosen.all():
                return self
            chosen = np.flatnonzero(chosen)
        start, end = self.start[chosen], self.end[chosen]
        return replace(self, start=start, end=end, chunk=self.chunk[chosen], position=self.position[chosen])

    def __iter__(self) -> Iterator[bytes]:
        """Each record's bytes, for a decoder that goes one by one."""
        yield from self.raw().to_pylist()

    @property
    def size(self) -> Ints:
        return self.end - self.start

    def raw(self) -> pa.Array:
        return slices(self.buffer, self.start, self.size)

    def within(self, skip: int | Ints, size: Ints | None = None) -> Self:
        """The same records, seen from `skip` bytes on and for at most `size` bytes."""
        start = np.minimum(self.start + skip, self.end)
        return replace(self, start=start, end=self.end if size is None else np.minimum(start + size, self.end))

    def whole(self) -> Self:
        """Undoes `within`."""
        index = self._first[self.chunk] + self.position
        return replace(self, start=self._bounds[index], end=self._bounds[index + 1])

    def byte(self, offset: int) -> Bytes:
        """One byte of each record, or 0 where the record is shorter."""
        at = self.start + offset
        return np.where(at < self.end, self.buffer.take(at, mode="clip"), np.uint8(0))

    def split(self, keys: NDArray[Any]) -> Iterator[tuple[int, Self]]:
        """The records of each distinct key, in their order."""
        if not len(keys):
            return
        if keys.min() == keys.max():
            yield int(keys[0]), self
            return
        order = np.argsort(keys, kind="stable")
        ordered = keys[order]
        for part in np.split(order, np.flatnonzero(ordered[1:] != ordered[:-1]) + 1):
            yield int(keys[part[0]]), self[part]

    def by_context(self, *names: str) -> Iterator[tuple[Mapping[str, Any], Self]]:
        """The records whose chunks agree on these entries of their context, or on all of it."""
        contexts = [chunk.piece.context for chunk in self.chunks]
        if names:
            contexts = [{name: context.get(name) for name in names} for context in contexts]
        firsts: dict[bytes, int] = {}
        keys = np.array([firsts.setdefault(pack(context), index) for index, context in enumerate(contexts)])
        for index, records in self.split(keys[self.chunk]):
            yield contexts[index], records

    def numbers(self, of: Callable[[Chunk], int]) -> Ints:
        """For each record, a number that its chunk gives."""
        return np.array([of(chunk) for chunk in self.chunks], np.int64)[self.chunk]

    def texts(self, of: Callable[[Chunk], str | None]) -> pa.Array:
        """For each record, a text that its chunk gives."""
        return coded([of(chunk) for chunk in self.chunks], self.chunk)

    @property
    def received(self) -> Ints:
        """The time of arrival, in milliseconds since 1970."""
        return self.numbers(lambda chunk: chunk.received)
