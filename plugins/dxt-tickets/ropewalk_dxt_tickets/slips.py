"""Finds where a stream of tickets has lost or gained bytes. Types 1 to 3 have no framing word that would show it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ropewalk.api import Bytes, Ints, Mask, arrays
from ropewalk_dxt_tickets.layout import Ticket

WITNESSES = 8
"""In mode 1, a slip can go unseen for several tickets, so a ticket waits until so many have followed it."""

_YEAR_2000 = 946684800
_TIME_SIZE = 4
_CEILINGS = [
    {"imsi_mcc": 10**3, "imsi_mnc": 10**3, "imsi_msin": 10**10},
    {"cell_mcc": 10**3, "cell_mnc": 10**3},
    {"imei_tac": 10**8, "imei_sn": 10**7},
    dict.fromkeys(("pdu_bytes", "sdu_bytes", "physical_bytes", "delay_lower", "delay_upper"), 2**48),
    dict.fromkeys(("packets", "physical_packets", "samples"), 2**28),
]
"""Groups of fields, each with a value that it is not expected to reach in a real network."""


class Signs(NamedTuple):
    """What speaks against each of some tickets."""

    odd: Mask
    """It differs from the one before in a way that this feeder's tickets seldom do."""
    doubtful: Mask
    """It has a far time, or an unlikely value and a further oddity. It may still be what the feeder meant to send."""
    corrupt: Mask


def _times(data: Bytes, starts: Ints) -> Ints:
    return arrays.rows_at(data, starts, _TIME_SIZE).view("<i4")[:, 0].astype(np.int64)


class Slips:
    """Its methods take full tickets, back to back."""

    def __init__(self, ticket: Ticket, max_time_step: float, value_checks: bool) -> None:
        self._ticket = ticket
        self._size = sum(ticket.sizes)
        self._max_time_step = max_time_step
        self._value_checks = value_checks
        self._first_seen: dict[int, int] = {}
        """For each way of being odd, the number of the first ticket that was."""

    def far(self, data: Bytes) -> Mask:
        """For each ticket but the first, whether its time is too far from that of the one before it."""
        far: Mask = np.abs(np.diff(data.view(self._ticket.dtype)["time"].astype(np.int64))) > self._max_time_step
        return far

    def _other_link(self, data: Bytes) -> Mask:
        links = data.view(self._ticket.dtype)[self._ticket.links[0]]
        other: Mask = links[1:] != links[:-1]
        return other

    def slipped(self, data: Bytes) -> Mask:
        """For each ticket but the first, whether it is out of step with the one before it."""
        far = self.far(data)
        if not far.any():
            return far
        # The link stays the same if it is 0, or if the bytes were lost before the link of the earlier ticket.
        # Then the time that was to be expected gives the slip away: it is there, but in the wrong place.
        suspects = np.flatnonzero(far)
        before, moved = _times(data, suspects * self._size), np.zeros(len(suspects), bool)
        for shift in range(_TIME_SIZE - self._size, self._size - _TIME_SIZE + 1):
            step = _times(data, (suspects + 1) * self._size + shift) - before
            moved |= (step >= 0) & (step <= 3600) & (step % 60 == 0) & bool(shift)
        slipped = far & self._other_link(data)
        slipped[suspects] |= moved & (before >= _YEAR_2000)
        return slipped

    def starts_askew(self, data: Bytes) -> bool:
        """Whether a stream's first time is before 2000, and there is a likelier one just a byte from its place."""
        first, *others = _times(data, np.array([0, 1, self._size - 1])).tolist()
        return bool(first < _YEAR_2000 <= max(others))

    def signs(self, data: Bytes, number: int, *, trial: bool = False) -> Signs:
        """For each ticket but the first. `number` is the second one's in the stream. A `trial` leaves no trace.

        In mode 1, a slip spoils only the fields that a misread header names, so no single field can be relied on.
        An oddity that has led to no corruption within a few tickets is a habit of this feeder, and stops counting.
        """
        tickets = data.view(self._ticket.dtype)
        far, other_link = self.far(data), self._other_link(data)
        ways = [far.copy(), other_link.copy(), tickets["protocol"][1:] != tickets["protocol"][:-1]]
        if self._value_checks:
            ways += [found[1:] & ~found[:-1] for found in self._unlikely(tickets)]
        for way, found in enumerate(ways):
            if not trial and found.any():
                self._first_seen.setdefault(way, number + int(found.argmax()))
            if way in self._first_seen:
                found[max(self._first_seen[way] + WITNESSES - number, 0) :] = False
        unlikely = sum(ways[3:], np.zeros(len(far), np.int8))
        count = unlikely + far + ways[1] + ways[2]
        lately = count + np.concatenate([[0], unlikely[:-1]])
        doubtful = (ways[0] & self._value_checks) | ((unlikely > 0) & (lately > 1))
        far_lately = far | np.concatenate([[False], far[:-1]])
        return Signs(count > 0, doubtful, (far & other_link) | (far_lately & (unlikely > 0)))

    def _unlikely(self, tickets: NDArray[np.void]) -> Iterator[Mask]:
        """For each kind of value that is not expected from a real network, the tickets that have one."""
        for group in _CEILINGS:
            found = np.zeros(len(tickets), bool)
            for name in group.keys() & self._ticket.offsets.keys():
                values = tickets[name]
                if (high := values >= group[name]).any():
                    # All ones, or nearly so, is a usual way to say "unknown" or "without end".
                    found |= high & (values < np.iinfo(values.dtype).max - 255)
            yield found
        if "apn" in self._ticket.offsets:
            # A name is printable up to its NUL, and nothing after that is.
            names = np.ascontiguousarray(tickets["apn"]).view(np.uint8).reshape(len(tickets), -1)
            changed = np.flatnonzero(np.concatenate([[True], tickets["apn"][1:] != tickets["apn"][:-1]]))
            ended = np.logical_or.accumulate(names[changed] == 0, axis=1)
            printable = (names[changed] > 0x20) & (names[changed] < 0x7F)
            yield np.repeat((printable == ended).any(axis=1), np.diff(changed, append=len(tickets)))
        if "delay_lower" in self._ticket.offsets:
            yield tickets["delay_lower"] > tickets["delay_upper"]
