"""A feeder's resume point: how far its records have come, with wild times left out."""

from dataclasses import asdict, dataclass
from typing import Self

import numpy as np

from ropewalk.api import Ints, Memory, StoredFormat

_LEAP = 3600
"""A record that is further ahead of the one before it may have a wild time."""
_REMEMBER = 400 * 86400
"""A feeder that is silent for longer is forgotten, with the chunks that it pins."""

_FORMAT = StoredFormat(lambda values: values.update(lone=0))


@dataclass
class ResumePoint:
    """All times are in seconds since 1970, and 0 stands for none."""

    newest: int = 0
    certain: int = 0
    """What `newest` was before its last leap, until more records follow. It can go back as far as this."""
    pin: int = 0
    """The journal keeps the feeder's records from this time on."""
    lone: int = 0
    """The last record's time, if it is far ahead of `newest` and no other record has borne it out."""

    @classmethod
    def read(cls, memory: Memory, key: str) -> Self:
        return cls(**_FORMAT.upgraded(memory.get(key), f"the resume point of {key}") or {})

    def put(self, memory: Memory, key: str) -> None:
        memory.put(key, _FORMAT.stamped(asdict(self)), keep=_REMEMBER, pin=self.pin)

    def follow(self, seconds: Ints) -> None:
        """Takes in the times of new records, in the order of their arrival."""
        firsts = np.flatnonzero(np.abs(np.diff(seconds, prepend=seconds[0] - 2 * _LEAP)) > _LEAP)
        runs = seconds[firsts], np.maximum.reduceat(seconds, firsts), np.diff(firsts, append=len(seconds))
        for first, latest, count in zip(*(each.tolist() for each in runs), strict=True):
            self._follow_run(first, latest, alone=count == 1)

    def _follow_run(self, first: int, latest: int, *, alone: bool) -> None:
        """In a run, each record is within an hour of the one before it."""
        lone, self.lone = self.lone, 0
        if lone and first > lone + _LEAP:
            self.certain, self.newest = self.newest, lone
        elif lone and first >= lone - _LEAP:
            first, latest, alone = lone, max(latest, lone), False
        if not self.newest:
            self.newest = max(latest, 0)
        elif first > self.newest + _LEAP and alone:
            self.lone = first
        elif first > self.newest + _LEAP:
            self.certain, self.newest = self.newest, latest
        elif latest + _LEAP >= self.newest:
            self.certain = self.newest = max(self.newest, latest)
        elif latest >= self.certain:
            # Far behind a time that nothing has confirmed. Going back costs a resend, and staying may skip a backlog.
            self.certain = self.newest = latest
