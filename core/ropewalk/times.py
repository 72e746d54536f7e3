"""Dates for records that tell only the time of day."""

from datetime import UTC, datetime
from typing import Any

import numpy as np
import pyarrow as pa

from ropewalk.arrays import Ints, numbers_of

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
    time: Ints = (numbers_of(hour) * 60 + numbers_of(minute)) * 60_000 + np.minimum(within, 59_999)
    return time


def nearest_day(time_of_day: Any, reference: Any) -> Any:
    """The time with that time of day that is nearest to the reference; for numbers or for arrays."""
    return reference + (time_of_day - reference + DAY // 2) % DAY - DAY // 2
