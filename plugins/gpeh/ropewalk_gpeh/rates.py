"""The views of rates by hour and cell. A rate is null if the RNC did not record its events in that hour."""

from collections.abc import Iterator, Mapping, Sequence

from ropewalk.api import quoted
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
_EVENT = "substr(time, 1, 13) || ':00Z' AS hour, time, " + ", ".join(_PLACE)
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


def _defined_events(tables: Mapping[str, Sequence[str]]) -> Iterator[str]:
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
        yield f"""SELECT {_EVENT}, {_SOURCE}, {domain} AS cn_id, {counts} AS counts
            FROM {quoted(table)} WHERE event_id IN ({ids}) GROUP BY hour, {sameness(columns)}"""


def releases_view(tables: Mapping[str, Sequence[str]], *, by_domain: bool) -> str:
    # An event with no definition has only its mark, which does not say whether it concerned a bearer.
    marked = f"""SELECT {_EVENT}, {_SOURCE}, NULL AS cn_id, NULL AS counts FROM {MARKS.name}
        WHERE event_id IN ({ABNORMAL_RELEASE}, {FAILED_SETUP}) GROUP BY hour, time, {", ".join(_PLACE)}"""
    events = f"""SELECT *, count(counts) OVER (PARTITION BY hour, time, {", ".join(_PLACE)}) AS defined
        FROM ({" UNION ALL ".join([marked, *_defined_events(tables)])})"""
    keys = "hour, node, rnc_id, cell" + ", cn_id" * by_domain
    cells = f"""SELECT hour, node, rnc_id_1 AS rnc_id, c_id_1 AS cell, cn_id, {_SOURCE},
            sum(event_id = {ABNORMAL_RELEASE}) AS abnormal, sum(event_id = {NORMAL_RELEASE}) AS normal,
            sum(event_id = {FAILED_SETUP}) AS failed_setups, sum(event_id = {BEARER_SETUP}) AS bearer_setups,
            sum(event_id = {ABNORMAL_RELEASE} AND counts IS NULL) AS undefined,
            sum(event_id = {ABNORMAL_RELEASE} AND counts IS 1) AS dropped,
            sum(event_id = {NORMAL_RELEASE} AND counts IS 1) AS ended,
            sum(event_id = {BEARER_SETUP} AND counts IS 1) AS established
        FROM ({events}) WHERE counts IS NOT NULL OR NOT defined GROUP BY {keys}"""
    judged = f"""SELECT *, iif(sum(abnormal) OVER rnc AND NOT undefined, dropped, NULL) AS drops,
            CASE WHEN sum(normal) OVER rnc THEN iif(undefined, NULL, dropped + ended)
                 WHEN sum(bearer_setups) OVER rnc THEN established END AS bearers
        FROM ({cells}) WINDOW rnc AS (PARTITION BY hour, node, source)"""
    return f"""SELECT {keys}, abnormal, normal, failed_setups, round(100.0 * drops / bearers, 2) AS drop_percent,
        drops, bearers FROM ({judged})"""


def rrc_setups_view(columns: Sequence[str]) -> str | None:
    if not set(_PLACE) <= set(columns):
        return None
    messages = f"""SELECT {_EVENT}, {_SOURCE} FROM {MESSAGE.name}
        WHERE event_id IN ({RRC_REQUEST}, {RRC_SETUP_COMPLETE}) GROUP BY hour, {sameness(columns)}"""
    cells = f"""SELECT hour, node, rnc_id_1 AS rnc_id, c_id_1 AS cell, {_SOURCE},
            sum(event_id = {RRC_REQUEST}) AS requests, sum(event_id = {RRC_SETUP_COMPLETE}) AS completed
        FROM ({messages}) GROUP BY hour, node, rnc_id, cell"""
    return f"""SELECT hour, node, rnc_id, cell, requests, completed,
            iif(sum(completed) OVER (PARTITION BY hour, node, source), round(100.0 * completed / requests, 2), NULL)
                AS success_percent
        FROM ({cells})"""
