"""What a simulator provides."""

from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from ropewalk.ground.clock import Clock
from ropewalk.ground.options import Options as BaseOptions
from ropewalk.model.arrays import Ints

DEMO_SUBSCRIBER = 42
"""Every simulator has at least one record of this subscriber, if there are that many."""


class TrafficOptions(BaseOptions):
    seed: Annotated[int, Field(ge=0)] = 1
    """It fixes the traffic. `start` only moves that in time."""
    start: datetime | None = None
    """The time of the first record, in UTC unless it says otherwise. Default: so that the last is recent."""
    subscribers: Annotated[int, Field(ge=1, le=4_000_000)] = 1000
    """How many there are. Their IMSIs run from 001010000000001."""

    def first_time(self, clock: Clock, span: float = 0, step: int = 1) -> int:
        """In seconds. By default the traffic's `span` ends at the last multiple of `step`."""
        if self.start:
            return int(self.start.replace(tzinfo=self.start.tzinfo or UTC).timestamp())
        return int(clock.time() // step * step - span)


class Population:
    """Made-up subscribers of the test network 001-01, who are the same in every simulator."""

    def __init__(self, numbers: Ints) -> None:
        self.msin = numbers
        self.imei_tac = 35_000_000 + numbers % 7
        self.imei_sn = numbers % 1_000_000
        self.ipv4 = 0x64400000 + numbers
        self.cell = 101 + numbers % 24
        self.apn = np.array(["internet", "internet", "ims", "corp.example"], object)[numbers % 4]

    @classmethod
    def drawn(cls, random: np.random.Generator, count: int, subscribers: int) -> "Population":
        """`count` draws. As in life, a few subscribers are much busier than the rest; number 1 is the busiest."""
        numbers = 1 + (random.random(count) ** 1.5 * subscribers).astype(np.int64)
        numbers[count // 2 : count // 2 + 1] = min(DEMO_SUBSCRIBER, subscribers)
        return cls(numbers)

    @property
    def imsi(self) -> list[str]:
        return [f"00101{number:010}" for number in self.msin.tolist()]

    @property
    def msisdn(self) -> list[str]:
        return [f"1555{number:07}" for number in self.msin.tolist()]


class Simulator:
    """Plays the other end of a format. Its options are the flags of `ropewalk simulate NAME`."""

    name: ClassVar[str]
    Options: ClassVar[type[BaseOptions]] = BaseOptions

    def __init__(self, options: Any, clock: Clock | None = None) -> None:
        self.options = options
        self.clock = clock or Clock()

    def run(self) -> str:
        """Plays until it is done, and returns a line that says what it did."""
        raise NotImplementedError

    @classmethod
    def demo_source(cls, folder: Path) -> tuple[str, Mapping[str, Any]] | None:
        """The name and configuration of the source that this plays against in `ropewalk demo`."""
        return None

    @classmethod
    def demo_options(cls, folder: Path, address: str | None) -> Mapping[str, Any]:
        """Its own options there, given where that source listens."""
        return {}
