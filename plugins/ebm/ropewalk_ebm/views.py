"""The SQLite view of failures. The sink itself gives each repeated group a view."""

import re
from collections.abc import Mapping, Sequence

from ropewalk.api import quoted

_SOUGHT = {
    "result": r"(^|_)event_result$",
    "cause_protocol": r"(^|_)cause_prot(ocol)?(_type)?$",
    "cause_code": r"(?<!sub_)cause_code$",
    "cause": r"(?<!sub_)cause_code_name$",
    "imsi": r"^imsi$",
}
_MAX_UNION = 500


def views_of(tables: Mapping[str, Sequence[str]]) -> dict[str, str]:
    selects = []
    for table, columns in sorted(tables.items()):
        found = {
            name: next((each for each in columns if re.search(pattern, each)), None)
            for name, pattern in _SOUGHT.items()
        }
        if re.fullmatch(r"ebm_\w+", table) and (result := found["result"]):
            listed = ", ".join(f"{quoted(own) if own else 'NULL'} AS {name}" for name, own in found.items())
            failed = f"upper({quoted(result)}) NOT IN ('0', 'SUCCESS', 'SUCCESSFUL', 'OK', 'EVENT_RESULT_SUCCESS')"
            selects.append(f"SELECT time, node, '{table[4:]}' AS event, {listed} FROM {table} WHERE {failed}")
    if not selects:
        return {}
    keys = "node, event, result, cause_protocol, cause_code, cause"
    counts = "count(*) AS failures, count(DISTINCT imsi) AS subscribers"
    events = " UNION ALL ".join(selects[:_MAX_UNION])
    hour = "substr(time, 1, 13) || ':00Z' AS hour"
    return {"ebm_failures": f"SELECT {hour}, {keys}, {counts} FROM ({events}) GROUP BY hour, {keys}"}
