"""Dates for records that tell only the time of day, and times as people write them."""

import time
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pyarrow as pa

from ropewalk.ground.errors import RopewalkError
from ropewalk.ground.options import parse_duration
from ropewalk.model.arrays import Ints, numbers_of

DAY = 86_400_000
"""In milliseconds, as everything here."""


def utc_seconds(year: int, month: int, day: int, hour: int, minute: int, second: int) -> int | None:
    """None for a date that does not exist. A leap second counts as the one before it."""
    try:
        return int(
            datetime(year, month, day, hour, minute, 59 if second in (60, 61) else second, tzinfo=UTC).timestamp()
        )
    except (ValueError, OverflowError):
        return None


def day_time(hour: pa.Array, minute: pa.Array, second: pa.Array, millisecond: pa.Array | None = None) -> Ints:
    """The time since midnight. A leap second stays at the last millisecond of its minute, and so sorts right."""
    within = numbers_of(second) * 1000 + (0 if millisecond is None else numbers_of(millisecond))
    since_midnight: Ints = (numbers_of(hour) * 60 + numbers_of(minute)) * 60_000 + np.minimum(within, 59_999)
    return since_midnight


def nearest_day(time_of_day: Any, reference: Any) -> Any:
    """The time with that time of day that is nearest to the reference; for numbers or for arrays."""
    return reference + (time_of_day - reference + DAY // 2) % DAY - DAY // 2


def parse_moment(text: str) -> int:
    """A time as a person writes it, in UTC unless it says otherwise, or a duration before now."""
    try:
        moment = datetime.fromisoformat(text.strip())
    except ValueError:
        try:
            return max(int(1000 * (time.time() - parse_duration(text))), 0)
        except ValueError:
            raise RopewalkError(f"{text!r} is not a time; write 2026-03-14T23:45Z, or 2h for two hours ago") from None
    return round(1000 * moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
