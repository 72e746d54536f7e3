"""The views of rates by hour and cell. A rate is null if the RNC did not record its events in that hour.

SQLite does not pass a filter through a GROUP BY into a subquery, but does pass it through a window's partition. So only
a query of one table groups, and the levels above it use windows.
"""

from collections.abc import Iterator, Mapping, Sequence

from ropewalk.api import Index, View, quoted
from ropewalk_gpeh.layout import (
    ABNORMAL_RELEASE,
    BEARER_SETUP,
    FAILED_SETUP,
    MARKS,
    MESSAGE,
    NORMAL_RELEASE,
    RRC_REQUEST,
    RRC_SETUP_COMPLETE,
)

_PLACE = ("node", "rnc_module_id", "ue_context", "event_id", "rnc_id_1", "c_id_1")
_HOUR = "substr(time, 1, 13) || ':00Z'"
_EVENT = f"{_HOUR} AS hour, time, " + ", ".join(_PLACE)
_SOURCE = "min(source) AS source"
"""One RNC's events may come through two sources, and count once. Two sources may also be two RNCs of one name."""
_NOT_OF_THE_EVENT = ("source", "record_id", "scanner_id", "event_name")
_COMPARED = {
    # The first six bytes of a record are its length, its type and its scanners.
    "raw": "substr(raw, 7)",
    # A UETR's copy has its filter's IMSI where the others have none.
    "imsi": "iif(ue_context IS NULL, imsi, NULL)",
}
_SUCCESS = "PROCEDURE_EXECUTION_SUCCESSFUL"


def sameness(columns: Sequence[str]) -> str:
    """What to group by, so that the copies that several scanners made of one event count once."""
    return ", ".join(_COMPARED.get(name, quoted(name)) for name in columns if name not in _NOT_OF_THE_EVENT)


def _defined_events(tables: Mapping[str, Sequence[str]]) -> Iterator[tuple[str, Index]]:
    """The definition names each table, so an event 457 that is no release is in none of these."""
    for table, columns in tables.items():
        if not (table.startswith("gpeh_") and set(_PLACE) <= set(columns)):
            continue
        if "release" in table:
            ids, counts = f"{ABNORMAL_RELEASE}, {NORMAL_RELEASE}", "1"
            if {"source_conf", "target_conf"} <= set(columns):
                counts = "coalesce(source_conf > 1 AND target_conf IS NOT source_conf, 0)"
        elif "rab_establishment" in table and "exception_class" in columns:
            ids, counts = str(BEARER_SETUP), f"exception_class IS '{_SUCCESS}'"
        elif "setup_fail" in table:
            ids, counts = str(FAILED_SETUP), "0"
        else:
            continue
        domain = "cn_id" if "cn_id" in columns else "NULL"
        index = Index(table, (_HOUR,), f"event_id IN ({ids})")
        select = f"""SELECT {_EVENT}, {_SOURCE}, {domain} AS cn_id, {counts} AS counts
            FROM {quoted(table)} WHERE {index.where} GROUP BY hour, {sameness(columns)}"""
        yield select, index


def _by_cell(events: str, counts: Mapping[str, str], more_keys: str = "") -> str:
    """For each hour and cell, how many of the events meet each condition."""
    sums = ", ".join(f"sum({condition}) OVER place AS {name}" for name, condition in counts.items())
    return f"""SELECT DISTINCT hour, node, rnc_id_1 AS rnc_id, c_id_1 AS cell{more_keys},
            min(source) OVER place AS source, {sums}
        FROM {events} WINDOW place AS (PARTITION BY hour, node, rnc_id_1, c_id_1{more_keys})"""


def releases_view(tables: Mapping[str, Sequence[str]], *, by_domain: bool) -> View:
    # An event with no definition has only its mark, which does not say whether it concerned a bearer.
    of_marks = Index(MARKS.name, (_HOUR,), f"event_id IN ({ABNORMAL_RELEASE}, {FAILED_SETUP})")
    marked = f"""SELECT {_EVENT}, {_SOURCE}, NULL AS cn_id, NULL AS counts FROM {MARKS.name}
        WHERE {of_marks.where} GROUP BY hour, time, {", ".join(_PLACE)}"""
    parts = dict([(marked, of_marks), *_defined_events(tables)])
    events = f"""SELECT *, count(counts) OVER (PARTITION BY hour, time, {", ".join(_PLACE)}) AS defined
        FROM ({" UNION ALL ".join(parts)})"""
    keys = "hour, node, rnc_id, cell" + ", cn_id" * by_domain
    counts = {
        "abnormal": f"event_id = {ABNORMAL_RELEASE}",
        "normal": f"event_id = {NORMAL_RELEASE}",
        "failed_setups": f"event_id = {FAILED_SETUP}",
        "bearer_setups": f"event_id = {BEARER_SETUP}",
        "undefined": f"event_id = {ABNORMAL_RELEASE} AND counts IS NULL",
        "dropped": f"event_id = {ABNORMAL_RELEASE} AND counts IS 1",
        "ended": f"event_id = {NORMAL_RELEASE} AND counts IS 1",
        "established": f"event_id = {BEARER_SETUP} AND counts IS 1",
    }
    cells = _by_cell(f"({events}) WHERE counts IS NOT NULL OR NOT defined", counts, ", cn_id" * by_domain)
    judged = f"""SELECT *, iif(sum(abnormal) OVER rnc AND NOT undefined, dropped, NULL) AS drops,
            CASE WHEN sum(normal) OVER rnc THEN iif(undefined, NULL, dropped + ended)
                 WHEN sum(bearer_setups) OVER rnc THEN established END AS bearers
        FROM ({cells}) WINDOW rnc AS (PARTITION BY hour, node, source)"""
    select = f"""SELECT {keys}, abnormal, normal, failed_setups, round(100.0 * drops / bearers, 2) AS drop_percent,
        drops, bearers FROM ({judged})"""
    return View(select, *parts.values())


def rrc_setups_view(columns: Sequence[str]) -> View | None:
    if not set(_PLACE) <= set(columns):
        return None
    index = Index(MESSAGE.name, (_HOUR,), f"event_id IN ({RRC_REQUEST}, {RRC_SETUP_COMPLETE})")
    messages = f"SELECT {_EVENT}, {_SOURCE} FROM {MESSAGE.name} WHERE {index.where} GROUP BY hour, {sameness(columns)}"
    counts = {"requests": f"event_id = {RRC_REQUEST}", "completed": f"event_id = {RRC_SETUP_COMPLETE}"}
    select = f"""SELECT hour, node, rnc_id, cell, requests, completed,
            iif(sum(completed) OVER (PARTITION BY hour, node, source), round(100.0 * completed / requests, 2), NULL)
                AS success_percent
        FROM ({_by_cell(f"({messages})", counts)})"""
    return View(select, index)
