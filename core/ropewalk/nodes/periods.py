"""Finds the periods that a node has skipped. Files may come in any order, and a late one fills its gap."""

import json
import sqlite3
from bisect import bisect_right
from typing import NamedTuple

from ropewalk.formats.framing import Span
from ropewalk.nodes import losses

_DAY = 86400
_EARLY = 60
"""A recording may start so many seconds before its period."""
_LONGEST_GAP = 92 * _DAY
"""A longer gap is taken for a wrong date, or for a node that was out of service."""
_LONGEST_GAP_IN_SERIES = _DAY
"""A named series, such as one trace, ends without notice, and its name may be used again later."""
_MOST_IN_GAP = 10_000
_MAX_RUNS = 256
_MAX_SERIES = 256


class _Run(NamedTuple):
    """The numbers of the first and the last of some periods in a row that have come."""

    first: int
    last: int
    gap_is_counted: bool = False
    """Whether the periods between the run before and this one were counted as missing."""


def note_period(db: sqlite3.Connection, source: str, node: str, span: Span, now: int) -> None:
    """Takes in that a file of this period has come, and counts the periods that this shows to be missing."""
    if span.start > now + _DAY:
        return
    key = source, node, span.series
    stored = db.execute("SELECT length, runs FROM periods WHERE (source, node, series) = (?, ?, ?)", key).fetchone()
    runs = [_Run(*each) for each in json.loads(stored[1])] if stored and stored[0] == span.length else []
    number = (span.start + min(_EARLY, span.length // 2)) // span.length
    at = bisect_right(runs, number, key=lambda run: run.first)
    if at and number <= runs[at - 1].last:
        return

    def count_gap(before: int, after: int) -> bool:
        longest = _LONGEST_GAP_IN_SERIES if span.series else _LONGEST_GAP
        if after - before > min(longest // span.length, _MOST_IN_GAP):
            return False
        for missing in range(before + 1, after):
            losses.add(db, source, node, losses.MISSING_PERIODS, 1, missing * span.length)
        return True

    if 0 < at < len(runs) and runs[at].gap_is_counted:
        losses.take_back(db, source, node, losses.MISSING_PERIODS, number * span.length)
        runs.insert(at, _Run(number, number, True))
    else:
        if at < len(runs):
            runs[at] = runs[at]._replace(gap_is_counted=count_gap(number, runs[at].first))
        runs.insert(at, _Run(number, number, at > 0 and count_gap(runs[at - 1].last, number)))
    runs = _joined(runs)
    row = *key, span.length, runs[-1].last * span.length, json.dumps(runs)
    db.execute("INSERT OR REPLACE INTO periods VALUES (?, ?, ?, ?, ?, ?)", row)
    if not stored:
        own = "FROM periods WHERE source = ?1 AND node = ?2"
        newest = f"SELECT series {own} ORDER BY newest DESC LIMIT {_MAX_SERIES}"
        db.execute(f"DELETE {own} AND series NOT IN ({newest})", key[:2])


def _joined(runs: list[_Run]) -> list[_Run]:
    """Joins the runs that touch. Beyond the limit the oldest gap is closed too: it stays counted for good."""
    joined = runs[:1]
    for run in runs[1:]:
        if run.first == joined[-1].last + 1:
            joined[-1] = joined[-1]._replace(last=run.last)
        else:
            joined.append(run)
    if len(joined) > _MAX_RUNS:
        joined[:2] = [joined[0]._replace(last=joined[1].last)]
    return joined
