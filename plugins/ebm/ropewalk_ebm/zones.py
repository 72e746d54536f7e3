"""A node's time zone, and how a local time of day becomes a time in UTC. Times and offsets are in milliseconds."""

import re
from bisect import bisect_left
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from ropewalk.api import DAY, nearest_day

_MINUTE = 60_000
_HOUR = 60 * _MINUTE
_LAST_TIME = 7000 * 365 * DAY
"""Later than any true time, and early enough for `datetime`."""


class Offsets(NamedTuple):
    """A zone's offset from UTC before and after a change of its clocks. Each is a number, or an array of them."""

    before: Any
    change: Any
    after: Any

    def utc(self, time_of_day: Any, reference: Any) -> Any:
        """The time nearest to the reference at which the zone's clocks show this time of day."""
        early = nearest_day(time_of_day - self.before, reference)
        same = self.before == self.after
        if same is True or np.all(same):
            return early
        late = nearest_day(time_of_day - self.after, reference)
        # When clocks go back, an hour comes twice, and only the reference tells which one is meant.
        changed = (early >= self.change) | ((late >= self.change) & (abs(late - reference) < abs(early - reference)))
        return early + (late - early) * changed


@dataclass(frozen=True)
class Zone:
    """A fixed offset, or the rules of a named zone."""

    offset: int = 0
    rules: ZoneInfo | None = None

    @classmethod
    def of_parts(cls, *, west: bool, hours: int, minutes: int) -> "Zone | None":
        """None for an offset that no place has."""
        if not (0 <= hours <= 14 and 0 <= minutes <= 59):
            return None
        return cls((-1 if west else 1) * (hours * _HOUR + minutes * _MINUTE))

    @classmethod
    def named(cls, text: str) -> "Zone | None":
        """From a name like Europe/Paris, or an offset like +0200 or UTC+2. None for any other text."""
        if found := re.fullmatch(r"(?:UTC|GMT)? ?([-+])(\d\d?):?(\d\d)?", text):
            return cls.of_parts(west=found[1] == "-", hours=int(found[2]), minutes=int(found[3] or 0))
        if not re.fullmatch(r"[A-Z][-+\w]*(/[A-Z][-+\w]*){0,2}", text, re.ASCII):
            return None
        try:
            return cls(rules=ZoneInfo(text))
        except (KeyError, ValueError, OSError):
            return None

    def offset_at(self, time: int) -> int:
        if self.rules is None:
            return self.offset
        offset = datetime.fromtimestamp(min(max(time, 0), _LAST_TIME) // 1000, self.rules).utcoffset()
        return int(1000 * offset.total_seconds()) if offset else 0

    def around(self, time: int) -> Offsets:
        """Its offsets in the half day before and after a time."""
        return Offsets(self.offset, 0, self.offset) if self.rules is None else _offsets_around(self, time // _HOUR)

    def utc(self, time_of_day: Any, reference: int) -> Any:
        if self.rules is None:
            return nearest_day(time_of_day - self.offset, reference)
        return self.around(reference).utc(time_of_day, reference)


UTC = Zone()


@lru_cache(1024)
def _offsets_around(zone: Zone, hour: int) -> Offsets:
    minutes = range((hour - 14) * _HOUR, (hour + 14) * _HOUR, _MINUTE)
    before, after = zone.offset_at(minutes[0]), zone.offset_at(minutes[-1])
    change = minutes[bisect_left(minutes, True, key=lambda time: zone.offset_at(time) == after)]
    return Offsets(before, change, after)
