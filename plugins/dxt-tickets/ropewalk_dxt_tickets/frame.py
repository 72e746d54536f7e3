"""Cuts a data connection into tickets, and stops at the first sign of corruption."""

from collections.abc import Iterator
from copy import copy

import numpy as np

from ropewalk.api import Bytes, Corrupt, Framer, Ints, Mask, Origin, Piece, arrays
from ropewalk_dxt import Ahead, CautiousFramer, Verdict
from ropewalk_dxt_tickets.compression import Compression
from ropewalk_dxt_tickets.layout import FRAMING_WORD, HTTP_STRINGS, TICKETS
from ropewalk_dxt_tickets.options import TicketOptions
from ropewalk_dxt_tickets.slips import WITNESSES, Signs, Slips

_SLIPPED = "bytes were lost or gained in it, or soon after it"
_SHIFTS = (-1, 1, -2, 2, -3, 3, -4, 4)
"""How far from its place the next true header is looked for."""


def _first(marked: Mask) -> int:
    """The place of the first that is marked, or else their number."""
    return int(marked.argmax()) if marked.any() else len(marked)


def _sound(version: int, data: Bytes, starts: Ints) -> tuple[int, str | None]:
    """How many tickets come before the first with an impossible flag, and what that is."""
    count, fault = len(starts), None
    for name, offset in TICKETS[version].flags.items():
        values = data.take(starts[:count] + offset)
        if (count := _first(values > 1)) < len(values):
            fault = f"its {name} is {values[count]}"
    return count, fault


def _corrupt(version: int, offset: int, fault: str) -> str:
    hint = "" if offset else "; it is the very first, so are version and mode right?"
    return f"the type {version} ticket at offset {offset} is corrupt: {fault}{hint}"


class _FixedFramer(CautiousFramer):
    def __init__(self, origin: Origin, version: int, options: TicketOptions) -> None:
        super().__init__(origin, {"version": version})
        self.version = version
        self.size = sum(TICKETS[version].sizes)
        self.slips = Slips(TICKETS[version], options.max_time_step, options.value_checks)

    def verdict(self, offset: int, sizes: Ints, fault: str | None, expanded: bytes = b"") -> Verdict:
        return Verdict(sizes, fault and _corrupt(self.version, offset + int(sizes.sum()), fault), expanded)


class PlainFramer(_FixedFramer):
    """A ticket is released by the time of the next one, or by a pause or an end exactly after it."""

    def __init__(self, origin: Origin, version: int, options: TicketOptions, link: int | None) -> None:
        super().__init__(origin, version, options)
        self._link = link
        self._previous = b""

    def judge(self, data: bytes, offset: int, ahead: Ahead) -> Verdict:
        size, (whole, left) = self.size, divmod(len(data), self.size)
        if not whole:
            return Verdict(np.zeros(0, np.int64))
        # The ticket that has only begun is filled up from the one before it, so only its own bytes can be amiss.
        filled = data + data[(whole - 1) * size + left : whole * size]
        everything = np.frombuffer((self._previous or data[:size]) + filled, np.uint8)
        tickets, slipped = everything[size:], self.slips.slipped(everything)
        count, fault = _sound(self.version, tickets, np.arange(whole) * size)
        if ahead is Ahead.END:
            in_doubt = bool(slipped[whole]) or (left < 4 and not filled.endswith(data[-left - size :][:size]))
        elif ahead is Ahead.PAUSE and not left:
            in_doubt = False
        else:
            in_doubt = left < 4 or bool(self.slips.far(tickets[-2 * size :])[0])
        slipped[whole] = in_doubt and ahead is Ahead.END
        if (slip := _first(slipped)) <= count:
            count, fault = max(slip - 1, 0), _SLIPPED
        elif in_doubt and not fault:
            count -= 1
        if count and not offset and self._starts_askew(tickets):
            count, fault = 0, _SLIPPED
        if count:
            self._previous = data[(count - 1) * size : count * size]
        return self.verdict(offset, np.full(count, size), fault)

    def _starts_askew(self, tickets: Bytes) -> bool:
        ticket = TICKETS[self.version]
        return self.slips.starts_askew(tickets) and self._link not in tickets.view(ticket.dtype)[ticket.links][0].item()


class CompressedFramer(_FixedFramer):
    """Gives expanded tickets: they are what a resend is matched by, and each then decodes with no other."""

    def __init__(self, origin: Origin, version: int, options: TicketOptions) -> None:
        super().__init__(origin, version, options)
        self._compression = Compression(TICKETS[version].sizes, lsb=options.bit_order == "lsb")
        self._passed = 0
        """Tickets that were found sound."""

    def _learn_bit_order(self, data: bytes) -> bool:
        """The first header has every field's bit set, so its padding shows from which end they count."""
        for lsb in (self._compression.lsb, not self._compression.lsb):
            if data.startswith(self._compression.full_header(lsb)):
                self._compression.lsb = lsb
                return True
        return False

    def judge(self, data: bytes, offset: int, ahead: Ahead) -> Verdict:
        compression, nothing = self._compression, np.zeros(0, np.int64)
        if not offset and len(data) >= compression.header_size and not self._learn_bit_order(data):
            return self.verdict(offset, nothing, "in mode 1, the first ticket must have every field")
        bounds = compression.scan(data)
        if len(bounds) == 1:
            return Verdict(nothing)
        tickets, padded = compression.expand(data, bounds[:-1])
        whole, left = len(tickets), len(data) - int(bounds[-1])
        odd, doubtful, corrupt = self._examine(compression, tickets, padded)
        count, fault, waits = _first(corrupt), None, False
        # Unlikely values alone must not stop a feeder for good. They count if the bytes make more sense a byte off.
        for at in np.flatnonzero(doubtful[:count]).tolist():
            waits = ahead is Ahead.MORE and len(data) - bounds[at] < 2 * WITNESSES * self.size
            if waits or self._reads_better(data, bounds, tickets, at):
                count = at
                break
        settled = ahead is Ahead.END or (ahead is Ahead.PAUSE and (count < whole or not left))
        after = slice(count + 1, count + 1 + WITNESSES)
        if waits or (not settled and after.stop > whole):
            count = max(count - WITNESSES, 0)
        elif count < whole:
            flag = _sound(self.version, tickets[count], np.zeros(1, np.int64))[1]
            fault = "a padding bit of its header is set" if padded[count] else flag
            # One wrong byte leaves the later tickets in step. Anything more means that the stream has slipped.
            if not fault or odd[count : after.stop].any() or padded[after].any() or (left and after.stop > whole):
                fault = _SLIPPED if fault else f"{_SLIPPED}; if not, see max_time_step and value_checks"
                count = self._before_slip(data, bounds, tickets, odd[:count])
        elif left and self._ends_askew(data, bounds, odd):
            count, fault = self._before_slip(data, bounds, tickets, odd[:count]), _SLIPPED
        if count:
            compression.previous, self._passed = tickets[count - 1].tobytes(), self._passed + count
        return self.verdict(offset, np.diff(bounds[: count + 1]), fault, tickets[:count].tobytes())

    def _examine(self, compression: Compression, tickets: Bytes, padded: Mask, at: int | None = None) -> Signs:
        """With `at`, these tickets are another reading of those from that place on."""
        before = np.frombuffer(compression.previous, np.uint8) if compression.previous else tickets[0]
        data = np.concatenate([before, tickets.reshape(-1)])
        odd, doubtful, corrupt = self.slips.signs(data, self._passed + (at or 0), trial=at is not None)
        for place in TICKETS[self.version].flags.values():
            corrupt |= tickets[:, place] > 1
        return Signs(odd, doubtful, corrupt | padded)

    def _before_slip(self, data: bytes, bounds: Ints, tickets: Bytes, odd: Mask) -> int:
        """How many tickets to keep, given which of those before the corruption are odd.

        The splice is before the first odd ticket. The next true header is where sound tickets start a little off.
        """
        earliest = max(len(odd) - WITNESSES + 1, 1)
        latest = min(earliest + _first(odd[earliest:]), len(odd))
        found = 0
        for at in range(latest, earliest - 1, -1):
            if any(self._is_sound(data[max(bounds[at] + shift, 0) :], tickets, at) for shift in _SHIFTS):
                found = at
            elif found:
                break
        return max((found or latest) - 1, 0)

    def _reads_better(self, data: bytes, bounds: Ints, tickets: Bytes, doubtful: int) -> bool:
        """Whether sound tickets start a byte off, just after a doubtful ticket or a little before it."""
        for at in range(doubtful + 1, max(doubtful - WITNESSES, 0), -1):
            for start in (bounds[at] - 1, bounds[at] + 1):
                rest = data[start : bounds[doubtful + 1] + WITNESSES * self.size]
                own = self._compression.scan(rest)
                # This reading has to get past the doubtful ticket, and go on from there.
                past = int(own.searchsorted(bounds[doubtful + 1] - 1 - start))
                later = np.diff(own[past:])[:WITNESSES]
                enough = len(later) == WITNESSES or own[-1] == len(rest)
                # Runs of zeros read as empty tickets, which prove nothing.
                telling = (later > self._compression.header_size).sum() >= 3
                if enough and telling and self._is_sound(rest, tickets, at, past + WITNESSES):
                    return True
        return False

    def _is_sound(self, data: bytes, tickets: Bytes, at: int, most: int = 4) -> bool:
        """Whether these bytes, in place of the ticket `at`, start with tickets that are in no way odd."""
        compression, data = copy(self._compression), data[: most * (self.size + self._compression.header_size)]
        compression.previous = tickets[max(at - 2, 0)].tobytes()
        if not len(starts := compression.scan(data)[:-1][:most]):
            return False
        odd, _, corrupt = self._examine(compression, *compression.expand(data, starts), at)
        return not (odd.any() or corrupt.any())

    def _ends_askew(self, data: bytes, bounds: Ints, odd: Mask) -> bool:
        """Whether a stream that ends inside a ticket has slipped, and was not merely cut off."""
        rests = [rest for shift in (-1, 1) if (rest := data[bounds[-1] + shift :])]
        return bool(odd[-WITNESSES:].any()) or any(map(self._is_whole, rests))

    def _is_whole(self, data: bytes) -> bool:
        """Whether these bytes are whole tickets with sound headers."""
        bounds = self._compression.scan(data)
        return bounds[-1] == len(data) and not self._compression.expand(data, bounds[:-1])[1].any()


class HttpFramer(Framer):
    """A ticket of type 4 is released by the next framing word, or by an orderly end exactly after it."""

    def __init__(self, origin: Origin) -> None:
        super().__init__(origin)
        self.context = {"version": 4}
        self.size = sum(TICKETS[4].sizes)

    def corrupt(self, fault: str) -> Corrupt:
        return Corrupt(_corrupt(4, self.offset, fault))

    def _bounds(self, data: Bytes) -> tuple[Ints, int]:
        """The tickets that follow from the first: where each starts, and where the last would end.

        Also how many of them come before the first that has swallowed another.
        """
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
        bounds = np.concatenate([[0], ends[chain]])
        # After a slip the lengths of the strings are wrong, and may by chance end at a later ticket's framing word.
        inner = np.ones(len(starts), bool)
        inner[chain] = False
        inner &= starts + self.size <= np.minimum(ends, len(data))
        outer = bounds[:-1].searchsorted(starts[inner]) - 1
        own, other = (
            arrays.rows_at(data, at, self.size).view(TICKETS[4].dtype)[:, 0] for at in (starts[inner], bounds[outer])
        )
        alike = (np.abs(own["time"].astype(np.int64) - other["time"]) <= 3600) & (own["direction"] <= 1)
        return bounds, int(outer[alike & (ends[inner] == bounds[outer + 1])].min(initial=len(chain)))

    def split(self, final: bool) -> Iterator[Piece]:
        if len(self.buffer) < 2:
            return
        if not self.buffer.startswith(FRAMING_WORD):
            raise self.corrupt("it does not start with the framing word")
        data = np.frombuffer(self.buffer, np.uint8)
        bounds, intact = self._bounds(data)
        left, sizes = len(data) - bounds[-1], np.diff(bounds)
        released = len(sizes) - (not (final and left == 0))
        count, fault = _sound(4, data, bounds[:released])
        if intact < count:
            count, fault = intact, _SLIPPED
        if (large := np.flatnonzero(sizes[:count] > self.origin.max_frame)).size:
            count, fault = int(large[0]), "it is larger than max_frame"
        if count:
            yield self.take_records(sizes[:count], self.context)
        if fault or left >= 2:
            raise self.corrupt(fault or "no framing word follows it")
