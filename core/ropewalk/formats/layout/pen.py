"""One writing position for each of many records."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ropewalk.model.arrays import Bytes, Ints

_Stroke = tuple[Ints, Ints, NDArray[np.uint64], int]
"""Which records, at which bit of each, what values, how wide."""


class Pen:
    """Collects what to write where. Only at the end are the records' sizes known, and the bytes made."""

    def __init__(self, rows: Ints, at: Ints, strokes: list[_Stroke]) -> None:
        self.rows = rows
        self.at = at
        self._strokes = strokes

    @classmethod
    def blank(cls, count: int) -> Self:
        return cls(np.arange(count), np.zeros(count, np.int64), [])

    def __len__(self) -> int:
        return len(self.rows)

    def some(self, chosen: NDArray[Any]) -> Self:
        return type(self)(self.rows[chosen], self.at[chosen], self._strokes)

    def follow(self, chosen: NDArray[Any], part: Self) -> None:
        self.at = self.at.copy()
        self.at[chosen] = part.at

    def skip(self, bits: int | Ints) -> None:
        self.at = self.at + bits

    def align(self, bits: int) -> None:
        self.at = -(-self.at // bits) * bits

    def bits(self, values: NDArray[Any], count: int) -> None:
        values = values.astype(np.uint64) & np.uint64((1 << count) - 1)
        if count > 32:
            self.bits(values >> np.uint64(32), count - 32)
            self.bits(values, 32)
        elif count:
            self._strokes.append((self.rows, self.at, values, count))
            self.skip(count)

    def blobs(self, values: list[bytes]) -> None:
        sizes = np.fromiter(map(len, values), np.int64, len(values))
        data = np.frombuffer(b"".join(values), np.uint8)
        at = np.repeat(self.at - 8 * (sizes.cumsum() - sizes), sizes) + 8 * np.arange(len(data))
        self._strokes.append((np.repeat(self.rows, sizes), at, data.astype(np.uint64), 8))
        self.skip(8 * sizes)

    def finish(self) -> tuple[Bytes, Ints]:
        """The records back to back, and the size of each."""
        sizes = -(-self.at // 8)
        starts = sizes.cumsum() - sizes
        data = np.zeros(int(sizes.sum()) + 8, np.uint8)
        for rows, at, values, count in self._strokes:
            phase = at & 7
            span = -(-(count + int(phase.max(initial=0))) // 8)
            word = values << (8 * span - count - phase).astype(np.uint64)
            first = starts[rows] + (at >> 3)
            for place in range(span):
                np.add.at(data, first + place, (word >> np.uint64(8 * (span - 1 - place))).astype(np.uint8))
        return data[:-8], sizes
