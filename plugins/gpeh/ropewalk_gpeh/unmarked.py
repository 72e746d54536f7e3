"""SQL that finds, in the events themselves, what release f2b47a1 stored no mark for. Its marks have no `basis`."""

from collections.abc import Mapping, Sequence

from ropewalk.api import Index, quoted
from ropewalk_gpeh.layout import FAILED_SETUP, GAP_ENDS, MARKS, MESSAGE, NORMAL_RELEASE, UNDEFINED
from ropewalk_l3 import LATEST, TEARDOWN, shifted

_RELEASE_COMPLETE = "(hex(t.payload) GLOB '4[4-7]*' OR hex(t.payload) GLOB '[89A-F]????????[4C][4-7]*')"
"""The first bits of RRC Connection Release Complete, without an integrity check and with one."""


def _is_old(tables: Mapping[str, Sequence[str]], mark: str) -> str:
    return f"{mark}.basis IS NULL" if "basis" in tables[MARKS.name] else "true"


def _event_tables(tables: Mapping[str, Sequence[str]], word: str) -> list[str]:
    return [
        table
        for table, columns in tables.items()
        if table.startswith("gpeh_") and word in table and {"event_id", "ue_context", "node", "imsi"} <= set(columns)
    ]


def rrc_releases(tables: Mapping[str, Sequence[str]]) -> list[str]:
    """Queries for the time at which the RRC connection of the mark `e` was over."""
    if not {"payload", "pdu_type"} <= set(tables.get(MESSAGE.name, ())):
        return []
    return [
        f"""CASE WHEN {_is_old(tables, "e")} THEN (SELECT {shifted("min(t.time)", TEARDOWN)} FROM {MESSAGE.name} AS t
            WHERE t.ue_context = e.ue_context AND t.time >= e.time AND t.time < {LATEST}
            AND t.rnc_module_id IS e.rnc_module_id AND t.node IS e.node AND t.source IS e.source
            AND t.pdu_type = 'UL-DCCH' AND {_RELEASE_COMPLETE}) END"""
    ]


def went_on(tables: Mapping[str, Sequence[str]]) -> str:
    """Whether the release mark `m` stands for an event that left the call of the mark `e` up."""
    conditions = dict.fromkeys(_event_tables(tables, "position"), f"r.event_id = {NORMAL_RELEASE}")
    conditions |= {
        table: f"r.event_id <> {FAILED_SETUP} AND r.target_conf <> 0"
        for table in _event_tables(tables, "release")
        if "target_conf" in tables[table]
    }
    found = " OR ".join(
        f"""EXISTS (SELECT 1 FROM {quoted(table)} AS r WHERE r.ue_context = m.ue_context AND r.time = m.time
            AND r.record_id = m.record_id AND {condition} AND coalesce(+r.imsi = e.imsi, 1))"""
        for table, condition in conditions.items()
    )
    return f"{_is_old(tables, 'm')} AND ({found})" if found else "false"


def release_indexes(tables: Mapping[str, Sequence[str]]) -> list[Index]:
    """Those that `went_on` needs."""
    return [
        Index(table, ("ue_context", "time"))
        for word in ("position", "release")
        for table in _event_tables(tables, word)
    ]


def gap_indexes(tables: Mapping[str, Sequence[str]]) -> list[Index]:
    """Those that `gap_ends` needs."""
    own = (*_event_tables(tables, "recording"), *_event_tables(tables, UNDEFINED.name))
    return [Index(table, ("ue_context",), f"event_id = {GAP_ENDS}") for table in own]


def gap_ends(tables: Mapping[str, Sequence[str]]) -> list[str]:
    """Queries for the source, node, time and mark of each end of a recording gap.

    The tables of events are large, and may have no index, so they are read only if there is an old mark of a gap.
    """
    wanted = f"""SELECT 1 FROM {MARKS.name} AS m
        WHERE m.ue_context IS NULL AND m.mark IN ('gap', 'resumed') AND +m.mark = 'gap'
        AND {_is_old(tables, "m")} LIMIT 1"""
    return [
        f"""SELECT source, node, time, 'resumed' FROM ({wanted}) CROSS JOIN {quoted(index.table)}
            WHERE ue_context IS NULL AND {index.where}"""
        for index in gap_indexes(tables)
    ]
