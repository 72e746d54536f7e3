"""One reading position for each of many records."""

from typing import Any, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ropewalk import arrays
from ropewalk.arrays import Bytes, Ints, Mask

_WORD = 57
"""Bits that a 64-bit load is sure to hold, wherever in its first byte it starts."""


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
        self._word_at = 0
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
        self._at, self._aligned, self._ahead, self._word = at, aligned, 0, None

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

    def bits(self, count: int) -> NDArray[np.uint64]:
        """Reads up to 64 bits of each record, top bit first."""
        if count > _WORD:
            return (self.bits(count - 32) << np.uint64(32)) | self.bits(32)
        used = self._ahead - self._word_at
        if self._word is None or used + count > _WORD:
            at = self.at
            word = arrays.rows_at(self.buffer, at >> 3, 8).view(np.uint64).reshape(-1).byteswap(inplace=True)
            self._word = word if self.aligned else word << (at & 7).view(np.uint64)
            self._word_at, used = self._ahead, 0
        self._ahead += count
        return (self._word >> np.uint64(64 - used - count)) & np.uint64((1 << count) - 1)

    def flag(self) -> Mask:
        """Reads one bit, and says where it is 0."""
        clear: Mask = self.bits(1) == 0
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
