"""Mode 1: each ticket has a header with a bit for each field, and leaves out those that are as in the one before."""

import struct
from collections.abc import Sequence
from functools import cache

import numpy as np

from ropewalk.api import Bytes, Ints, Mask, arrays


@cache
def _sizes_by_half(sizes: tuple[int, ...], lsb: bool) -> tuple[list[int], ...]:
    """For each 16 bits of a header, and each value of them, the bytes that they announce."""
    halves = np.arange(65536, dtype=">u2").view(np.uint8).reshape(-1, 2)
    bits = np.unpackbits(halves, axis=1, bitorder="little" if lsb else "big")
    padded = np.array([*sizes, *[0] * (-len(sizes) % 16)]).reshape(-1, 16)
    return tuple((bits @ part + 2).tolist() for part in padded)


class Compression:
    """The state of one connection, in either direction."""

    def __init__(self, sizes: Sequence[int], *, lsb: bool = False) -> None:
        self._sizes = tuple(sizes)
        self.lsb = lsb
        self.header_size = -(-len(sizes) // 8)
        self.previous: bytes | None = None

    def full_header(self, lsb: bool) -> bytes:
        return np.packbits(np.ones(len(self._sizes), bool), bitorder="little" if lsb else "big").tobytes()

    def scan(self, buffer: bytes) -> Ints:
        """Where each whole ticket starts, and where the last one ends."""
        bounds, at, last = [0], 0, len(buffer) - self.header_size
        add, tables = bounds.append, _sizes_by_half(self._sizes, self.lsb)
        if self.header_size == 2:
            (only,) = tables
            while at <= last:
                add(at := at + only[buffer[at] << 8 | buffer[at + 1]])
        else:
            (first, second), unpack = tables, struct.Struct(">HH").unpack_from
            while at <= last:
                high, low = unpack(buffer, at)
                add(at := at + first[high] + second[low])
        return np.array(bounds[:-1] if at > len(buffer) else bounds)

    def expand(self, buffer: bytes, starts: Ints) -> tuple[Bytes, Mask]:
        """The full tickets, a row each, and which of them have a padding bit set in their header."""
        size = sum(self._sizes)
        # The previous ticket goes in front, so that each field's latest value is simply at the highest place so far.
        source = np.frombuffer((self.previous or bytes(size)) + buffer, np.uint8)
        headers = np.ascontiguousarray(arrays.rows_at(source, starts + size, self.header_size).T)
        present = np.unpackbits(headers, axis=0, bitorder="little" if self.lsb else "big").view(bool)
        padded = present[len(self._sizes) :].any(axis=0)
        tickets = np.empty((len(starts), size), np.uint8)
        at, offset = starts + (size + self.header_size), 0
        for width, here in zip(self._sizes, present, strict=False):
            field = tickets[:, offset : offset + width].view((np.void, width))[:, 0]
            places = at[here]
            values = arrays.rows_at(source, np.concatenate([[offset], places]), width).view((np.void, width))[:, 0]
            if len(places) == len(starts):
                field[:] = values[1:]
                at += width
            elif len(places):
                field[:] = values.take(here.cumsum(dtype=np.int32))
                at += here.view(np.uint8) * np.uint8(width)
            else:
                field[:] = values[0]
            offset += width
        return tickets, np.asarray(padded)

    def compress(self, data: Bytes) -> bytes:
        tickets = data.reshape(-1, sum(self._sizes))
        before = np.frombuffer(self.previous, np.uint8) if self.previous else ~tickets[0]
        changed = tickets != np.vstack([before, tickets[:-1]])
        present = np.logical_or.reduceat(changed, np.cumsum([0, *self._sizes[:-1]]), axis=1)
        headers = np.packbits(present, axis=1, bitorder="little" if self.lsb else "big")
        sent = np.hstack([np.ones(headers.shape, bool), np.repeat(present, self._sizes, axis=1)])
        self.previous = tickets[-1].tobytes()
        return bytes(np.hstack([headers, tickets])[sent])
