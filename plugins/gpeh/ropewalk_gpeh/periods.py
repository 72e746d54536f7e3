"""The view of periods: which are complete, and what the others lack."""

from collections.abc import Mapping, Sequence

from ropewalk_gpeh import unmarked
from ropewalk_gpeh.layout import FILE, MARKS
from ropewalk_l3 import period_number, periods_between, rop, shifted

_MOST_LISTED = 31 * 96
"""Periods with no file that are listed in a row. A header with a wild date would else give millions."""
_OVERLAP = 3600
"""Each processor reports its own gaps. Two starts or two ends within so many seconds are taken for one gap."""


def _delivered(file_set: str) -> str:
    """A row for each period that has a file."""
    # A subfile that came before its main file has a guessed time. A file stored by an earlier release has no file_set.
    files = f"""SELECT source, period, name, part, ending, time, node, links, events,
            coalesce({file_set}, max({file_set}) OVER (PARTITION BY source, period)) AS file_set,
            iif(guessed AND period GLOB '*A[0-9]*',
                coalesce(max(time) FILTER (WHERE NOT guessed) OVER (PARTITION BY source, period, {file_set}),
                         max(time) FILTER (WHERE NOT guessed AND {file_set} IS NULL) OVER (PARTITION BY source, period),
                         time),
                time) AS start
        FROM {FILE.name}"""
    best_copies = f"""SELECT source, period, file_set, start, name, part, max(ending) AS ending, node, links, events
        FROM ({files}) GROUP BY source, period, file_set, start, part"""
    periods = f"""SELECT source, period, start AS time,
            coalesce(max(node) FILTER (WHERE part = 'main'), max(node)) AS node,
            max(name IN (period, period || '.gz')) AS is_uetr_or_ctr,
            sum(part = 'main') AS mains, max(links) FILTER (WHERE part = 'main') AS links,
            sum(part <> 'main') AS subfiles, sum(events) AS events,
            group_concat('the end of ' || part || ' (' || ending || ')', '; ')
                FILTER (WHERE ending <> 'footer') AS troubles
        FROM ({best_copies}) GROUP BY source, period, file_set, start"""
    # Subfiles with no main file have no node, but the other periods in their folder have.
    return f"""SELECT *, coalesce(node, max(node) OVER (PARTITION BY source, rtrim(period, '0123456789.+-'))) AS rnc,
            max(time) FILTER (WHERE events > 0) OVER (PARTITION BY source, node ORDER BY time) AS last_with_events
        FROM ({periods})"""


def _gaps(tables: Mapping[str, Sequence[str]]) -> str:
    marks = f"SELECT source, node, time, mark FROM {MARKS.name} WHERE ue_context IS NULL AND mark IN ('gap', 'resumed')"
    soon = shifted("time", _OVERLAP)
    joined = f"(mark = 'gap' AND next_mark = 'resumed') OR (mark = next_mark AND next_time <= {soon})"
    return f"""SELECT source, node, time AS since, mark, next_time, iif({joined}, next_time, time) AS until
        FROM (SELECT *, lead(time) OVER later AS next_time, lead(mark) OVER later AS next_mark
              FROM ({" UNION ".join([marks, *unmarked.gap_ends(tables)])})
              WINDOW later AS (PARTITION BY source, node ORDER BY time, mark))"""


# A gap whose end never came goes on through the periods that have no event.
_IN_A_GAP = f"""EXISTS (SELECT 1 FROM gaps AS g
    WHERE g.source IS d.source AND g.node IS d.node AND g.since < {shifted("d.time", rop.PERIOD)}
    AND (g.since >= d.time OR g.until > d.time
         OR (g.mark = 'gap' AND d.events = 0 AND coalesce(d.last_with_events <= g.since, 1)
             AND coalesce(g.next_time > d.time, 1))))"""

_NEXT_START = f"strftime('%Y-%m-%dT%H:%M:%fZ', ({period_number('time')} + 1) * {rop.PERIOD}, 'unixepoch')"
_ABSENT = f"""SELECT source, rnc, time, 0 AS number,
        {periods_between("time", "lead(time) OVER (PARTITION BY source, rnc ORDER BY time)")} AS count
    FROM delivered WHERE NOT is_uetr_or_ctr
    UNION ALL SELECT source, rnc, {_NEXT_START}, number + 1, count
    FROM absent WHERE number < min(count, {_MOST_LISTED})"""


def periods_view(tables: Mapping[str, Sequence[str]]) -> str:
    has_marks = {"mark", "node", "ue_context"} <= set(tables.get(MARKS.name, ()))
    return f"""WITH RECURSIVE
        delivered AS ({_delivered("file_set" if "file_set" in tables[FILE.name] else "NULL")}),
        {f"gaps AS MATERIALIZED ({_gaps(tables)})," if has_marks else ""}
        absent AS ({_ABSENT})
        SELECT time, rnc AS node, period, missing IS NULL AS complete, links, subfiles, events, missing, source
        FROM (SELECT *, nullif(rtrim(iif(mains, '', 'the main file; ')
                  || iif(subfiles < links, (links - subfiles) || ' of ' || links || ' subfiles; ', '')
                  || iif({_IN_A_GAP if has_marks else 0}, 'the events of a recording gap; ', '')
                  || coalesce(troubles, ''), '; '), '') AS missing
              FROM delivered AS d)
        UNION ALL
        SELECT time, rnc, ltrim(coalesce(rnc, '') || strftime(' A%Y%m%d.%H%M+0000', time)), 0, NULL, 0, 0,
               'every file' || iif(number = {_MOST_LISTED} AND count > number,
                                   ', also of the next ' || (count - number) || ' periods', ''), source
        FROM absent WHERE number > 0"""
