"""One reading position for each of many records."""

from typing import Any, Self

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike, NDArray

from ropewalk.model import arrays
from ropewalk.model.arrays import Bytes, Ints, Mask

_WORD = 57
"""Bits that a 64-bit load is sure to hold, wherever in its first byte it starts."""
_NEAR = 8192


class Cursor:
    """Positions are in bits. A cursor may run past its record's end, which marks that record as bad."""

    def __init__(self, buffer: Bytes, origin: Ints, at: Ints, end: Ints, aligned: bool) -> None:
        self.buffer = buffer
        self.origin = origin
        self.end = end
        self._at = at
        self._aligned = aligned
        # Fields of fixed width add to `_ahead` and share one loaded word, so they cost no pass over the positions.
        self._ahead = 0
        self._word: NDArray[np.uint64] | None = None
        self._word_at = self._word_end = 0
        self._near: Bytes | None = None
        self.size: NDArray[Any] = np.zeros(len(at), np.int64)
        """The latest count of bytes that was read."""

    def __len__(self) -> int:
        return len(self._at)

    @property
    def at(self) -> Ints:
        return self._at + self._ahead if self._ahead else self._at

    @property
    def aligned(self) -> bool:
        """Whether every position is known to be on a byte boundary."""
        return self._aligned and not self._ahead % 8

    def move(self, at: Ints, aligned: bool) -> None:
        self._at, self._aligned, self._ahead = at, aligned, 0
        self._word = self._near = None

    def expect(self, bits: int) -> None:
        """Says that fields of fixed width follow. They are fetched together, which spares cache misses."""
        if self._aligned and self._near is None and 2 * _WORD < bits <= _NEAR:
            self._near = arrays.rows_at(self.buffer, self._at >> 3, (self._ahead + bits) // 8 + 8)

    def skip(self, bits: int) -> None:
        self._ahead += bits

    def align(self, bits: int) -> None:
        if bits != 8 or not self.aligned:
            self.move(self.origin + (self.at - self.origin + (bits - 1)) // bits * bits, not bits % 8)

    def fail(self, where: Mask) -> None:
        if where.any():
            self.move(np.where(where, self.end + 8, self.at), self.aligned)

    def some(self, chosen: NDArray[Any], at: Ints | None = None, aligned: bool = False) -> Self:
        """A cursor for some of the records, where they stand or at other places."""
        if at is None:
            at, aligned = self.at[chosen], self.aligned
        part = type(self)(self.buffer, self.origin[chosen], at, self.end[chosen], aligned)
        part.size = self.size[chosen]
        return part

    def follow(self, chosen: NDArray[Any], part: Self) -> None:
        """Moves some of the records to where their own cursor has come."""
        at = self.at.copy()
        at[chosen] = part.at
        self.move(at, self.aligned and part.aligned)

    def _load(self) -> NDArray[np.uint64]:
        byte, near = self._ahead >> 3, self._near
        if near is not None and byte + 8 <= near.shape[1]:
            self._word_at, self._word_end = 8 * byte, 8 * byte + 64
            return near[:, byte : byte + 8].view(">u8")[:, 0].astype(np.uint64)
        at = self.at
        word = arrays.rows_at(self.buffer, at >> 3, 8).view(np.uint64).reshape(-1).byteswap(inplace=True)
        self._word_at, self._word_end = self._ahead, self._ahead + _WORD
        return word if self.aligned else word << (at & 7).view(np.uint64)

    def _advance(self, count: int) -> tuple[NDArray[np.uint64], int]:
        """A word of each record that holds its next bits, and how many bits of the word come after them."""
        if self._word is None or self._ahead + count > self._word_end:
            self._word = self._load()
        self._ahead += count
        return self._word, 64 - self._ahead + self._word_at

    def bits(self, count: int, dtype: DTypeLike = np.uint64) -> NDArray[Any]:
        """Reads up to 64 bits of each record, top bit first, as an unsigned type that holds them."""
        if count > _WORD:
            high: NDArray[Any] = self.bits(count - 32) << 32
            high |= self.bits(32)
            return high
        word, after = self._advance(count)
        values: NDArray[Any] = (word >> after).astype(dtype, copy=False)
        values &= (1 << count) - 1
        return values

    def flag(self) -> Mask:
        """Reads one bit, and says where it is 0."""
        word, after = self._advance(1)
        clear: Mask = (word & (1 << after)) == 0
        return clear

    def matrix(self, size: int) -> Bytes:
        """Reads `size` bytes of each record, a row each."""
        at = self.at
        if self.aligned:
            self._ahead += 8 * size
            start = at >> 3
            count = len(start)
            if count > 64 and start[-1] - start[0] == (count - 1) * size and (np.diff(start) == size).all():
                rows = self.buffer[start[0] : start[-1] + size]
                if len(rows) == count * size:
                    return rows.reshape(count, size)
            return arrays.rows_at(self.buffer, start, size)
        self._ahead += 8 * size
        wide = arrays.rows_at(self.buffer, at >> 3, size + 1)
        return _shifted(wide[:, :-1], wide[:, 1:], (at & 7).astype(np.uint8)[:, None])

    def blobs(self, size: Ints) -> pa.Array:
        """Reads a different number of bytes from each record."""
        at, aligned = self.at, self.aligned
        after = at + 8 * size
        self.move(after, aligned)
        size = np.where(after <= self.end, size, 0)
        start = np.minimum(at, self.end) >> 3
        blobs = arrays.slices(self.buffer, start, size)
        if aligned:
            return blobs
        high, low = arrays.parts_of(blobs)[0], arrays.parts_of(arrays.slices(self.buffer, start + 1, size))[0]
        return arrays.varying(_shifted(high, low, np.repeat((at & 7).astype(np.uint8), size)), size, pa.binary())


def _shifted(high: Bytes, low: Bytes, by: Bytes) -> Bytes:
    shifted: Bytes = (high << by) | (low >> (np.uint8(8) - by))
    return shifted
