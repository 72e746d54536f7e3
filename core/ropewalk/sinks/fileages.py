"""The time from which `keep` counts for a whole file."""

import pyarrow as pa

from ropewalk.model.arrays import numbers_of

_FIRST_DATE, _LAST_DATE = -62135596800, 253402300800
"""The years 1 to 9999."""
_AHEAD = 86400
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


class FileAge:
    """A file is as old as its newest row.

    A row with no date counts as of the time when the file was finished. So does one from the future, or a single
    broken clock would keep every file for ever. But where most rows are from the future, it may be our own clock that
    is wrong, and they are believed.
    """

    def __init__(self) -> None:
        self.rows = self._dated = self._future = 0
        self._newest_past = self._newest = float("-inf")

    def add(self, times: pa.Array, now: float) -> None:
        self.rows += len(times)
        if pa.types.is_timestamp(times.type):
            seconds = numbers_of(times.drop_null()) / _PER_SECOND[times.type.unit]
            dated = seconds[(seconds >= _FIRST_DATE) & (seconds < _LAST_DATE)]
            past = dated[dated <= now + _AHEAD]
            self._dated += len(dated)
            self._future += len(dated) - len(past)
            self._newest = float(dated.max(initial=self._newest))
            self._newest_past = float(past.max(initial=self._newest_past))

    def newest(self, finished: float) -> float:
        if 2 * self._future > self._dated:
            return self._newest
        is_all_past = self.rows and self.rows == self._dated - self._future
        return self._newest_past if is_all_past else max(self._newest_past, finished)
