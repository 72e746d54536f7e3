"""How fast a disk fills, judged from samples of the bytes in use."""

from bisect import bisect_right
from collections.abc import Sequence
from statistics import median

HOUR, DAY = 3600, 86400
SAMPLE_EVERY = 900
_REMEMBERED = 8 * DAY

Sample = Sequence[float]
"""A time, and the bytes in use then."""


def with_sample(samples: Sequence[Sample], now: float, used: int) -> list[Sample]:
    """Adds a sample if one is due. Those that are too old go, and so do those from before the clock was set back."""
    kept = [each for each in samples if now - _REMEMBERED <= each[0] <= now]
    return kept if kept and now - kept[-1][0] < SAMPLE_EVERY else [*kept, (now, used)]


def _rates(samples: Sequence[Sample], span: float) -> list[float]:
    """Bytes a day, from each sample back to the latest one that is at least `span` older."""
    times = [time for time, _ in samples]
    pairs = ((bisect_right(times, time - span) - 1, time, used) for time, used in samples)
    return [DAY * (used - samples[at][1]) / (time - times[at]) for at, time, used in pairs if at >= 0]


def growth_a_day(samples: Sequence[Sample]) -> float | None:
    """In bytes. None until the samples span an hour.

    Medians are used, so that one large copy or one clean-up is no trend. The week's usual day counts, unless the last
    day was faster both as a whole and in most of its hours: a disk that is emptied each night is not filling.
    """
    hourly, daily = _rates(samples, HOUR), _rates(samples, DAY)
    if not hourly:
        return None
    lately = median(hourly[-DAY // SAMPLE_EVERY :])
    return max(median(daily), min(lately, daily[-1])) if daily else lately
