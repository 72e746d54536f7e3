"""Cuts a data connection into tickets, and stops at the first sign of corruption."""

from collections.abc import Iterator

import numpy as np

from ropewalk.api import Bytes, Corrupt, Framer, Ints, Origin, Piece, arrays
from ropewalk_dxt_tickets.compression import Compression
from ropewalk_dxt_tickets.layout import FRAMING_WORD, HTTP_STRINGS, TICKETS


class _TicketFramer(Framer):
    def __init__(self, origin: Origin, version: int) -> None:
        super().__init__(origin)
        self.ticket = TICKETS[version]
        self.context = {"version": version}
        self.size = sum(self.ticket.sizes)

    def sound(self, data: Bytes, starts: Ints) -> tuple[int, str | None]:
        """How many tickets come before the first with an impossible flag, and what that is."""
        count, fault = len(starts), None
        for name, offset in self.ticket.flags.items():
            values = data.take(starts[:count] + offset)
            if values.max(initial=0) > 1:
                count = int((values > 1).argmax())
                fault = f"its {name} is {values[count]}"
        return count, fault

    def corrupt(self, fault: str) -> Corrupt:
        return Corrupt(f"the type {self.context['version']} ticket at offset {self.offset} is corrupt: {fault}")


class PlainFramer(_TicketFramer):
    def split(self, final: bool) -> Iterator[Piece]:
        starts = np.arange(len(self.buffer) // self.size) * self.size
        count, fault = self.sound(np.frombuffer(self.buffer, np.uint8), starts)
        if count:
            offset = self.offset
            yield Piece(self.take(count * self.size), context=self.context, offset=offset, count=count)
        if fault:
            raise self.corrupt(fault)


class CompressedFramer(_TicketFramer):
    """Gives expanded tickets: they are what a resend is matched by, and each then decodes with no other."""

    def __init__(self, origin: Origin, version: int, lsb: bool) -> None:
        super().__init__(origin, version)
        self._compression = Compression(self.ticket.sizes, lsb=lsb)

    def split(self, final: bool) -> Iterator[Piece]:
        compression = self._compression
        if compression.previous is None and len(self.buffer) >= compression.header_size:
            # The first header has every field's bit set, so its padding shows from which end they count.
            orders = [
                lsb
                for lsb in (compression.lsb, not compression.lsb)
                if self.buffer.startswith(compression.full_header(lsb))
            ]
            if not orders:
                raise self.corrupt("in mode 1, the first ticket must have every field")
            compression.lsb = orders[0]
        bounds = compression.scan(self.buffer)
        if len(bounds) == 1:
            return
        tickets, unpadded = compression.expand(self.buffer, bounds[:-1])
        count, fault = self.sound(tickets.reshape(-1), np.arange(unpadded) * self.size)
        if count:
            compression.previous = tickets[count - 1].tobytes()
            offsets = self.offset + bounds[:count]
            yield Piece(tickets[:count].tobytes(), None, self.context, self.offset, count, offsets)
            self.take(int(bounds[count]))
        if count < len(tickets):
            raise self.corrupt(fault or "a padding bit of its header is set")


class HttpFramer(_TicketFramer):
    """A ticket of type 4 is released by the next framing word, or by an orderly end exactly after it."""

    def _bounds(self, data: Bytes) -> list[int]:
        """The tickets that follow from the first: where each starts, and where the last would end."""
        # Any 45 23 may be a start. Working out the end of each at once leaves only the chain to follow in Python.
        starts = np.flatnonzero(data[:-1] == FRAMING_WORD[0])
        starts = starts[data.take(starts + 1) == FRAMING_WORD[1]]
        ends = starts + self.size
        for _ in HTTP_STRINGS:
            ends += arrays.rows_at(data, ends, 2).view("<u2")[:, 0]
            ends += 2
        following = np.searchsorted(starts, ends)
        following[starts.take(following, mode="clip") != ends] = -1
        chain, at, steps = [], 0, following.tolist()
        while at >= 0:
            chain.append(at)
            at = steps[at]
        bounds: list[int] = [0, *ends[chain].tolist()]
        return bounds

    def split(self, final: bool) -> Iterator[Piece]:
        if len(self.buffer) < 2:
            return
        if not self.buffer.startswith(FRAMING_WORD):
            raise self.corrupt("it does not start with the framing word")
        data = np.frombuffer(self.buffer, np.uint8)
        bounds = np.array(self._bounds(data))
        left, sizes = len(data) - bounds[-1], np.diff(bounds)
        released = len(sizes) - (not (final and left == 0))
        count, fault = self.sound(data, bounds[:released])
        if (large := np.flatnonzero(sizes[:count] > self.origin.max_frame)).size:
            count, fault = int(large[0]), "it is larger than max_frame"
        if count:
            yield self.take_records(sizes[:count], self.context)
        if fault or left >= 2:
            raise self.corrupt(fault or "no framing word follows it")
