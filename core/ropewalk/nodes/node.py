"""One node: when it was last heard, and how long it usually pauses.

Pauses are measured in *listening time*: the seconds in which the node's source could have taken records. That clock
stands still while the collector is stopped or full, and takes no notice of the time of day.
"""

from dataclasses import dataclass, field
from statistics import median_low

SHORTEST_SILENCE = 1200
_DAY = 86400
_DAYS_KEPT = 7
_PATIENCE = 2.5
"""A node is silent after so many of its usual pauses. So one delivery may fail, and the next may be late."""
_FIRST_PAUSE = 26 * 3600
"""For files whose rhythm is not known yet, since they may come once a day."""
_ONE_DELIVERY = 60


@dataclass
class Node:
    name: str
    heard: float
    """The listening time of its last record, or from which it has been expected."""
    place: str = ""
    """Its address or folder."""
    last_record: float | None = None
    """In seconds since 1970. None for a node that is expected, and has never sent."""
    is_live: bool = True
    period: int | None = None
    """The seconds that each of its files covers, if the format says so."""
    longest: float = 0
    """Its longest pause in the day that is being measured."""
    measured: float = 0
    """How much of that day has passed."""
    days: list[float] = field(default_factory=list)
    """The longest pause of each day before."""

    def hear(self, listened: float, time: float) -> None:
        pause = listened - self.heard if self.last_record is not None else 0
        self.heard, self.last_record = listened, time
        self.longest, self.measured = max(self.longest, pause), self.measured + pause
        # An hour short of a day, so that a daily delivery which comes a little early still counts as one.
        if self.measured >= _DAY - 3600:
            self.days = [*self.days[1 - _DAYS_KEPT :], self.longest]
            self.longest = self.measured = 0

    @property
    def usual_pause(self) -> float | None:
        """The longest pause of a typical day, so that a quiet night counts and an outage does not."""
        if self.days:
            return max(median_low(self.days), self.period or 0)
        if self.period or self.longest >= _ONE_DELIVERY or self.measured >= SHORTEST_SILENCE:
            return max(self.longest, self.period or 0)
        return None

    @property
    def silent_after(self) -> float:
        if (usual := self.usual_pause) is None:
            return SHORTEST_SILENCE if self.is_live else _FIRST_PAUSE
        return max(_PATIENCE * usual, SHORTEST_SILENCE)

    def answers_to(self, expected: str) -> bool:
        """By its name, the first words of its name, or its place. Letter case does not count."""
        wanted = expected.casefold()
        return f"{self.name.casefold()} ".startswith(f"{wanted} ") or self.place.casefold() == wanted.strip("/")
