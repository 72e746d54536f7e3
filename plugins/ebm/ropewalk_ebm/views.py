"""The SQLite views of failures. The sink itself gives each repeated group a view."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence

from ropewalk.api import Index, View, quoted
from ropewalk_ebm.naming import qualifiers, words

VIEWS = ("ebm_failures", "ebm_failed_events")

_NO_PROCEDURE = r"(^|_)(session_info|data_usage)$"
"""These events have a result, but report a state and not an attempt."""
_NOT_THE_NODES = {"originating", "peer", "bearer", "sub"}
_SUCCESS = "'0', 'SUCCESS', 'SUCCESSFUL', 'OK', 'EVENT_RESULT_SUCCESS'"
_HOUR = "substr(time, 1, 13) || ':00Z'"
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


def _of_first_set(codes: Sequence[str], value: Callable[[str], str]) -> str:
    """SQL for the value that goes with the first of these codes that is set. A 0 counts only if no other is set."""
    cases = [f"WHEN {quoted(code)} {test} THEN {value(code)}" for test in ("<> 0", "IS NOT NULL") for code in codes]
    return f"CASE {' '.join(cases)} END" if cases else "NULL"


def _is_failed(table: str, columns: Sequence[str]) -> str:
    failed = f"upper({_first_of(result_columns(columns))}) NOT IN ({_SUCCESS})"
    return "false" if re.search(_NO_PROCEDURE, table) else failed


def _failed_in(table: str, columns: Sequence[str]) -> str:
    result = _first_of(result_columns(columns))
    protocols = cause_columns(columns, r"cause_prot(ocol)?(_type)?_?\d*") or cause_columns(columns, r"prot_type")
    codes = cause_columns(columns)
    subs = [each for each in columns if re.search(r"(^|_)sub_?cause(_?code)?_?\d*$", each)]
    subs = [each for each in subs if not qualifiers(each) & (_NOT_THE_NODES - {"sub"})]

    def name_of(code: str) -> str:
        return quoted(f"{code}_name") if f"{code}_name" in columns else "NULL"

    def protocol_of(code: str) -> str:
        return _first_of(sorted(protocols, key=lambda each: len(words(each) ^ words(code))))

    protocol = _first_of(protocols)
    if len(protocols) > 1:
        protocol = f"coalesce({_of_first_set(codes, protocol_of)}, {protocol})"
    values = {
        "time": "time",
        "node": "node" if "node" in columns else "NULL",
        "event": f"'{table.removeprefix('ebm_')}'",
        "result": result,
        "cause_protocol": protocol,
        "cause_code": _of_first_set(codes, quoted),
        "cause": _of_first_set(codes, name_of),
        "sub_cause_code": _of_first_set(subs, quoted),
        "sub_cause": _of_first_set(subs, name_of),
        "imsi": "imsi" if "imsi" in columns else "NULL",
    }
    listed = ", ".join(f"{value} AS {key}" for key, value in values.items())
    return f"SELECT {listed} FROM {quoted(table)} WHERE {_is_failed(table, columns)}"


def _by_hour(events: str) -> str:
    """Each table is grouped by itself, since SQLite does not pass a filter through a GROUP BY into a UNION."""
    keys, subs = "node, event, result, cause_protocol, cause_code, cause", "sub_cause_code, sub_cause"
    counts = "count(*) AS failures, count(DISTINCT imsi) AS subscribers"
    return f"SELECT {_HOUR} AS hour, {keys}, {counts}, {subs} FROM ({events}) GROUP BY hour, {keys}, {subs}"


def _union(selects: Sequence[str]) -> str:
    parts = (" UNION ALL ".join(selects[at : at + _MAX_UNION]) for at in range(0, len(selects), _MAX_UNION))
    return " UNION ALL ".join(f"SELECT * FROM ({part})" for part in parts)


def views_of(tables: Mapping[str, Sequence[str]]) -> dict[str, str]:
    own = [each for each in sorted(tables.items()) if re.fullmatch(r"ebm_\w+", each[0]) and result_columns(each[1])]
    if not own:
        return {}
    selects = [_failed_in(*each) for each in own]
    failed = {table: _is_failed(table, columns) for table, columns in own}

    def indexes(term: str) -> list[Index]:
        return [Index(table, (term,), where) for table, where in failed.items() if where != "false"]

    by_hour = View(_union([_by_hour(each) for each in selects]), *indexes(_HOUR))
    return dict(zip(VIEWS, (by_hour, View(_union(selects), *indexes("time"))), strict=True))
