"""The SQLite views of failures. The sink itself gives each repeated group a view."""

import re
from collections.abc import Iterable, Mapping, Sequence

from ropewalk.api import quoted
from ropewalk_ebm.naming import qualifiers

VIEWS = ("ebm_failures", "ebm_failed_events")

_NO_PROCEDURE = r"(^|_)(session_info|data_usage)$"
"""These events have a result, but report a state and not an attempt."""
_NOT_THE_NODES = {"originating", "peer", "bearer", "sub"}
_SUCCESS = "'0', 'SUCCESS', 'SUCCESSFUL', 'OK', 'EVENT_RESULT_SUCCESS'"
_MAX_UNION = 400
"""SQLite takes at most 500 parts in one UNION."""


def result_columns(columns: Iterable[str]) -> list[str]:
    """There can be several, since a table has the columns of every release that it was written by."""
    return [each for each in columns if re.search(r"(^|_)event_result$", each)]


def cause_columns(columns: Iterable[str], ending: str = r"cause_?code_?\d*") -> list[str]:
    """The columns of the node's own cause, not a peer's or a bearer's. One that a later release added is first."""
    found = [each for each in columns if re.search(rf"(^|_){ending}$", each) and not qualifiers(each) & _NOT_THE_NODES]
    fewest = min((len(qualifiers(each)) for each in found), default=0)
    return sorted((each for each in found if len(qualifiers(each)) == fewest), key=lambda each: not each[-1].isdigit())


def _first_of(columns: Sequence[str]) -> str:
    return f"coalesce({', '.join(map(quoted, columns[:100]))}, NULL)" if columns else "NULL"


def _code_and_name(codes: Sequence[str], columns: Sequence[str]) -> tuple[str, str]:
    """SQL for the first of these codes that is set, and for its name. A code of 0 counts only if no other is set."""
    if not codes:
        return "NULL", "NULL"
    tests = [(f"{quoted(code)} {test}", code) for test in ("<> 0", "IS NOT NULL") for code in codes]
    code = " ".join(f"WHEN {test} THEN {quoted(own)}" for test, own in tests)
    names = {own: quoted(f"{own}_name") if f"{own}_name" in columns else "NULL" for own in codes}
    name = " ".join(f"WHEN {test} THEN {names[own]}" for test, own in tests)
    return f"CASE {code} END", f"CASE {name} END"


def _failed_in(table: str, columns: Sequence[str]) -> str:
    result = _first_of(result_columns(columns))
    protocols = cause_columns(columns, r"cause_prot(ocol)?(_type)?_?\d*") or cause_columns(columns, r"prot_type")
    subs = [each for each in columns if re.search(r"(^|_)sub_?cause(_?code)?_?\d*$", each)]
    subs = [each for each in subs if not qualifiers(each) & (_NOT_THE_NODES - {"sub"})]
    code, name = _code_and_name(cause_columns(columns), columns)
    sub_code, sub_name = _code_and_name(subs, columns)
    values = {
        "time": "time",
        "node": "node" if "node" in columns else "NULL",
        "event": f"'{table.removeprefix('ebm_')}'",
        "result": result,
        "cause_protocol": _first_of(protocols),
        "cause_code": code,
        "cause": name,
        "sub_cause_code": sub_code,
        "sub_cause": sub_name,
        "imsi": "imsi" if "imsi" in columns else "NULL",
    }
    listed = ", ".join(f"{value} AS {key}" for key, value in values.items())
    failed = "false" if re.search(_NO_PROCEDURE, table) else f"upper({result}) NOT IN ({_SUCCESS})"
    return f"SELECT {listed} FROM {quoted(table)} WHERE {failed}"


def views_of(tables: Mapping[str, Sequence[str]]) -> dict[str, str]:
    selects = [
        _failed_in(table, columns)
        for table, columns in sorted(tables.items())
        if re.fullmatch(r"ebm_\w+", table) and result_columns(columns)
    ]
    if not selects:
        return {}
    parts = (" UNION ALL ".join(selects[at : at + _MAX_UNION]) for at in range(0, len(selects), _MAX_UNION))
    events = " UNION ALL ".join(f"SELECT * FROM ({part})" for part in parts)
    keys, subs = "node, event, result, cause_protocol, cause_code, cause", "sub_cause_code, sub_cause"
    counts = "count(*) AS failures, count(DISTINCT imsi) AS subscribers"
    hour = "substr(time, 1, 13) || ':00Z' AS hour"
    by_hour = f"SELECT {hour}, {keys}, {counts}, {subs} FROM ({events}) GROUP BY hour, {keys}, {subs}"
    return dict(zip(VIEWS, (by_hour, events), strict=True))
