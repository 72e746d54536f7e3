"""The view of periods: which are complete, and what the others lack."""

from collections.abc import Mapping, Sequence

from ropewalk.api import Index, View
from ropewalk_gpeh import unmarked
from ropewalk_gpeh.layout import FILE, MARKS
from ropewalk_l3 import period_number, periods_between, rop, shifted

_MOST_LISTED = 31 * 96
"""Periods with no file that are listed in a row. A header with a wild date would else give millions."""
_OVERLAP = 3600
"""Each processor reports its own gaps. Two starts or two ends within so many seconds are taken for one gap."""
_DATED = "period GLOB '*A[0-9]*'"
"""Other names come again every day, so only the time tells their periods apart."""
_FOLDER = "rtrim({}period, '0123456789.+-')"
_GAP_MARKS = Index(MARKS.name, ("ue_context", "mark"), "ue_context IS NULL AND mark IN ('gap', 'resumed')")
_FACTS = ("node", "mains", "links", "subfiles", "events", "troubles")

# Subfiles with no main file have no node, but the other periods in their folder have.
_NODE_OF_FOLDER = f"""(SELECT max(node) FROM {FILE.name}
    WHERE {_FOLDER.format("")} = {_FOLDER.format("f.")} AND source IS f.source)"""


def _starting_with(file_set: str) -> str:
    """The facts of each period that has the name of the file `f` and starts at its time, as a JSON list."""
    # A subfile that came before its main file has a guessed time. A file stored by an earlier release has no file_set.
    files = f"""SELECT part, ending, node, links, events, coalesce({file_set}, max({file_set}) OVER ()) AS file_set,
            iif(guessed AND {_DATED},
                coalesce(max(time) FILTER (WHERE NOT guessed) OVER (PARTITION BY {file_set}),
                         max(time) FILTER (WHERE NOT guessed AND {file_set} IS NULL) OVER (),
                         time),
                time) AS start
        FROM {FILE.name} WHERE period IS f.period AND +source IS f.source
        AND time BETWEEN iif(f.{_DATED}, '', f.time) AND iif(f.{_DATED}, '~', f.time)"""
    best_copies = f"""SELECT file_set, part, max(ending) AS ending, node, links, events
        FROM ({files}) WHERE start = f.time GROUP BY file_set, part"""
    periods = f"""SELECT coalesce(max(node) FILTER (WHERE part = 'main'), max(node)) AS node,
            sum(part = 'main') AS mains, max(links) FILTER (WHERE part = 'main') AS links,
            sum(part <> 'main') AS subfiles, sum(events) AS events,
            group_concat('the end of ' || part || ' (' || ending || ')', '; ')
                FILTER (WHERE ending <> 'footer') AS troubles
        FROM ({best_copies}) GROUP BY file_set"""
    return f"SELECT json_group_array(json_array({', '.join(_FACTS)})) FROM ({periods})"


def _delivered(file_set: str) -> str:
    """A row for each period that has a file. Its time is that of a stored row, so an index can find it."""
    facts = ", ".join(f"json_extract(facts.value, '$[{at}]') AS {name}" for at, name in enumerate(_FACTS))
    return f"""SELECT f.source, f.period, f.time, {facts},
            coalesce(json_extract(facts.value, '$[0]'), {_NODE_OF_FOLDER}) AS rnc
        FROM {FILE.name} AS f, json_each(({_starting_with(file_set)})) AS facts
        WHERE NOT EXISTS (SELECT 1 FROM {FILE.name} WHERE period IS f.period AND time = f.time AND +source IS f.source
                          AND +_rowid_ < f._rowid_)"""


def _gaps(tables: Mapping[str, Sequence[str]]) -> str:
    marks = f"SELECT source, node, time, mark FROM {MARKS.name} WHERE {_GAP_MARKS.where}"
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
         OR (g.mark = 'gap' AND d.events = 0 AND coalesce(g.next_time > d.time, 1)
             AND NOT EXISTS (SELECT 1 FROM {FILE.name} WHERE time > g.since AND time <= d.time AND events > 0
                             AND source IS d.source AND node IS d.node))))"""

_SPILL = 60
"""A recording may start so many seconds before its period."""
# The file of a UETR or a CTR has its period's name, and does not count as one of the RNC's own series.
_SERIES = Index(FILE.name, ("source", "node", "time"), "name NOT IN (period, period || '.gz')", vital=True)
_OF_SERIES = f"FROM {FILE.name} AS f WHERE {_SERIES.where}"

# Each source with each of its nodes, and with none. DISTINCT would read every row, where this leaps along the index.
_RNCS = f"""sources(source) AS (
        SELECT min(source) {_OF_SERIES}
        UNION ALL SELECT (SELECT min(source) {_OF_SERIES} AND source > s.source) FROM sources AS s
        WHERE s.source IS NOT NULL),
    rncs(source, rnc) AS (
        SELECT source, NULL FROM sources WHERE source IS NOT NULL
        UNION SELECT source, (SELECT min(node) {_OF_SERIES} AND source = r.source AND node > coalesce(r.rnc, ''))
        FROM rncs AS r)"""


def _absent(file_set: str) -> str:
    """A row for each period that has no file, with the starts of the periods around it that have one."""
    own_set = "true" if file_set == "NULL" else "(file_set IS NULL OR file_set IS f.file_set)"
    starts = f"""SELECT time {_OF_SERIES} AND source = r.source AND NOT (guessed AND {_DATED} AND EXISTS (
        SELECT 1 FROM {FILE.name} WHERE period = f.period AND +source IS f.source AND NOT guessed AND {own_set}))"""

    def nearest(towards: str, back: str, order: str, none: str) -> str:
        side = f"time {towards} {shifted('q.time', rop.PERIOD - _SPILL)}"
        named = f"coalesce(({starts} AND node = r.rnc AND {side} ORDER BY time {order} LIMIT 1), '{none}')"
        nameless = f"""{starts} AND node IS NULL AND {side} AND time {back} {named} AND {_NODE_OF_FOLDER} IS r.rnc
            ORDER BY time {order} LIMIT 1"""
        return f"nullif(coalesce(({nameless}), {named}), '{none}')"

    around = f"""SELECT q.time, r.source, r.rnc, {nearest("<", ">", "DESC", "")} AS earlier,
        {nearest(">=", "<", "ASC", "~")} AS later FROM {View.QUARTERS} AS q CROSS JOIN rncs AS r"""
    number = f"{period_number('time')} - {period_number('earlier')}"
    return f"""SELECT time, source, rnc, {number} AS number, {periods_between("time", "later")} AS more
        FROM ({around}) WHERE {number} BETWEEN 1 AND {_MOST_LISTED} AND later IS NOT NULL"""


def periods_view(tables: Mapping[str, Sequence[str]]) -> View:
    has_marks = {"mark", "node", "ue_context"} <= set(tables.get(MARKS.name, ()))
    file_set = "file_set" if "file_set" in tables[FILE.name] else "NULL"
    select = f"""WITH RECURSIVE
        delivered AS ({_delivered(file_set)}),
        {f"gaps AS MATERIALIZED ({_gaps(tables)})," if has_marks else ""}
        {_RNCS},
        absent AS ({_absent(file_set)})
        SELECT time, rnc AS node, period, missing IS NULL AS complete, links, subfiles, events, missing, source
        FROM (SELECT *, nullif(rtrim(iif(mains, '', 'the main file; ')
                  || iif(subfiles < links, (links - subfiles) || ' of ' || links || ' subfiles; ', '')
                  || iif({_IN_A_GAP if has_marks else 0}, 'the events of a recording gap; ', '')
                  || coalesce(troubles, ''), '; '), '') AS missing
              FROM delivered AS d)
        UNION ALL
        SELECT time, rnc, ltrim(coalesce(rnc, '') || strftime(' A%Y%m%d.%H%M+0000', time)), 0, NULL, 0, 0,
               'every file' || iif(number = {_MOST_LISTED} AND more > 0,
                                   ', also of the next ' || more || ' periods', ''), source
        FROM absent"""
    of_files = [("time",), ("period", "time"), (_FOLDER.format(""), "source", "node")]
    vital = [_SERIES, *(Index(FILE.name, terms, vital=True) for terms in of_files)]
    return View(select, _GAP_MARKS, *unmarked.gap_indexes(tables), *vital, quarters_after=FILE.name)
