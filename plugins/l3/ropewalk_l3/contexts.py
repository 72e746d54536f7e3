"""Which subscriber had a UE context when, from the marks in its life.

An RNC tells a context's IMSI a moment after the connection began, and gives the context to somebody else afterwards.
So a subscriber's window opens at that mark, or at the RRC connection's start just before it. It closes at the first
sign that the context may have changed hands. What lies in no window belongs to nobody.
"""

import pyarrow as pa

from ropewalk.api import CODED, column

MARK_COLUMNS = [
    column("node", CODED, "The RNC"),
    column("rnc_module_id", pa.uint32(), "The module that has the context"),
    column("ue_context", pa.uint16(), "The context; null for a mark that concerns the whole RNC"),
    column("mark", CODED, "request, setup, imsi, release; for the whole RNC: gap, period, and a file wanted or whole"),
    column("imsi", pa.string(), "The subscriber, at the mark imsi", identity="imsi"),
]

# In seconds.
_LONGEST_SETUP = 30
_USUAL_SETUP = 3
_TEARDOWN = 1
_LONGEST_CALL = 4 * 3600
_PERIOD = 900
_SPILL = 60


def _shifted(time: str, seconds: float | str) -> str:
    return f"strftime('%Y-%m-%dT%H:%M:%fZ', {time}, ({seconds}) || ' seconds')"


def windows_query(marks: str, condition: str = "") -> str:
    """A SQLite SELECT of imsi, node, rnc_module_id, ue_context, since and until, which is not part of the window."""
    same = f"""FROM {marks} AS m
        WHERE m.ue_context = e.ue_context AND m.rnc_module_id IS e.rnc_module_id AND m.node IS e.node"""
    whole_rnc = f"FROM {marks} AS {{0}} WHERE {{0}}.ue_context IS NULL AND {{0}}.node IS e.node"
    earliest, latest = _shifted("e.time", -_LONGEST_SETUP), _shifted("e.time", _LONGEST_CALL)
    recent = "AND m.time >= " + earliest + " AND m.time < e.time"
    previous = f"""SELECT max(
        (SELECT coalesce(max(m.time), {earliest}) {same} {recent} AND m.mark IN ('imsi', 'release')),
        (SELECT coalesce(max(m.time), {earliest}) {whole_rnc.format("m")} {recent} AND m.mark = 'gap'))"""
    starts = (
        f"(SELECT max(m.time) {same} AND m.time > ({previous}) AND m.time <= e.time AND m.mark = '{mark}')"
        for mark in ("request", "setup")
    )
    # Before another IMSI with no start or release in sight, the last moments may be the newcomer's.
    doubt = f"-min({_USUAL_SETUP}, (julianday(m.time) - julianday(e.time)) * 43200)"
    # The messages that tear a connection down come after its release, unless a newcomer is near.
    newcomer = f"""SELECT min(iif(n.mark = 'imsi', {_shifted("n.time", -_USUAL_SETUP)}, n.time))
        {same.replace("AS m", "AS n").replace(" m.", " n.")} AND n.mark <> 'release'
        AND n.time > m.time AND n.time < {_shifted("m.time", _TEARDOWN + _USUAL_SETUP)}"""
    torn_down = f"min({_shifted('m.time', _TEARDOWN)}, coalesce(({newcomer}), {latest}))"
    following = f"""SELECT CASE WHEN m.mark = 'release' THEN max({_shifted("m.time", 0.001)}, {torn_down})
                                WHEN m.mark = 'imsi' AND m.imsi IS NOT e.imsi THEN {_shifted("m.time", doubt)}
                                ELSE m.time END
        {same} AND m.time >= e.time AND m.time < {latest} AND (m.time > e.time OR m.mark = 'release')
        ORDER BY m.time, m.mark = 'release' LIMIT 1"""
    gap = f"SELECT min(g.time) {whole_rnc.format('g')} AND g.time > e.time AND g.time < {latest} AND g.mark = 'gap'"
    last_period = f"""SELECT {_shifted("p.time", _PERIOD + _SPILL)} {whole_rnc.format("p")} AND p.mark = 'period'
        AND p.time > {_shifted("e.time", -_PERIOD - _SPILL)} AND p.time < {latest}
        AND NOT EXISTS (SELECT 1 {whole_rnc.format("q")} AND q.mark = 'period'
                        AND q.time > {_shifted("p.time", _SPILL)} AND q.time <= {_shifted("p.time", _PERIOD + _SPILL)})
        ORDER BY p.time LIMIT 1"""
    incomplete = f"""SELECT {_shifted("p.time", _PERIOD)} {whole_rnc.format("p")} AND p.mark IN ('wanted', 'whole')
        AND p.time > {_shifted("e.time", -_PERIOD)} AND p.time < {latest}
        GROUP BY p.time HAVING sum(p.mark = 'wanted') > sum(p.mark = 'whole') ORDER BY p.time LIMIT 1"""
    ends = ", ".join(f"coalesce(({query}), {latest})" for query in (following, gap, last_period, incomplete))
    return f"""SELECT DISTINCT e.imsi, e.node, e.rnc_module_id, e.ue_context,
        coalesce({", ".join(starts)}, e.time) AS since, min({ends}) AS until
        FROM {marks} AS e WHERE e.mark = 'imsi' AND e.imsi IS NOT NULL AND +e.ue_context IS NOT NULL {condition}"""
