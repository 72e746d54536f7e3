"""SQLite views, and the queries that find a subscriber's rows."""

from collections.abc import Mapping, Sequence

from ropewalk.api import quoted
from ropewalk_gpeh.layout import ABNORMAL_RELEASE, FAILED_SETUP, FILE, MARKS, MESSAGE, NORMAL_RELEASE
from ropewalk_l3 import windows_query

VIEWS = ("gpeh_periods", "gpeh_releases_by_cell", "gpeh_subscriber_windows", "gpeh_subscriber_messages")

_PERIODS = """
    SELECT time, node, period, coalesce(mains = 1 AND subfiles >= links AND troubles IS NULL, 0) AS complete,
           links, subfiles, events,
           nullif(rtrim(iif(mains, '', 'the main file; ')
                        || iif(subfiles < links, (links - subfiles) || ' of ' || links || ' subfiles; ', '')
                        || coalesce(troubles, ''), '; '), '') AS missing
    FROM (SELECT coalesce(max(time) FILTER (WHERE part = 'main'), min(time)) AS time,
                 coalesce(max(node) FILTER (WHERE part = 'main'), max(node)) AS node, period,
                 sum(part = 'main') AS mains, max(links) FILTER (WHERE part = 'main') AS links,
                 sum(part <> 'main') AS subfiles, sum(events) AS events,
                 group_concat('the end of ' || part || ' (' || ending || ')', '; ')
                     FILTER (WHERE ending <> 'footer') AS troubles
          FROM (SELECT period, part, max(ending) AS ending, time, node, links, events
                FROM gpeh_file GROUP BY period, part, iif(period GLOB '*A[0-9]*', 0, time))
          GROUP BY period, iif(period GLOB '*A[0-9]*', 0, time))"""

_RELEASES = f"""
    SELECT substr(time, 1, 13) || ':00Z' AS hour, node, rnc_id_1 AS rnc_id, c_id_1 AS cell,
           sum(event_id = {ABNORMAL_RELEASE}) AS abnormal, sum(event_id = {NORMAL_RELEASE}) AS normal,
           sum(event_id = {FAILED_SETUP}) AS failed_setups,
           round(100.0 * sum(event_id = {ABNORMAL_RELEASE}) / sum(event_id <> {FAILED_SETUP}), 2) AS drop_percent
    FROM (SELECT DISTINCT time, node, rnc_module_id, ue_context, event_id, rnc_id_1, c_id_1
          FROM {MARKS.name} WHERE mark = 'release')
    GROUP BY hour, node, rnc_id_1, c_id_1"""


def _within_windows(table: str, windows: str, columns: str) -> str:
    """The rows with no IMSI of their own that lie in a subscriber's windows."""
    return f"""SELECT {columns} FROM {windows} AS w CROSS JOIN {quoted(table)} AS t
        ON t.ue_context = w.ue_context AND t.time >= w.since AND t.time < w.until
        WHERE t.rnc_module_id IS w.rnc_module_id AND t.node IS w.node AND +t.imsi IS NULL"""


def views_of(tables: Mapping[str, Sequence[str]]) -> dict[str, str]:
    views = {"gpeh_periods": _PERIODS} if FILE.name in tables else {}
    if MARKS.name in tables:
        views |= {"gpeh_releases_by_cell": _RELEASES, "gpeh_subscriber_windows": windows_query(MARKS.name)}
    if MARKS.name in tables and MESSAGE.name in tables:
        listed = ", ".join(f"t.{quoted(name)}" for name in tables[MESSAGE.name] if name != "imsi")
        through = _within_windows(MESSAGE.name, "gpeh_subscriber_windows", f"w.imsi AS imsi, {listed}")
        own = f"SELECT t.imsi, {listed} FROM {MESSAGE.name} AS t WHERE imsi IS NOT NULL"
        views["gpeh_subscriber_messages"] = f"{through} UNION ALL {own}"
    return views


def subscriber_rows(tables: Mapping[str, Sequence[str]]) -> dict[str, str | None]:
    queries: dict[str, str | None] = {MARKS.name: None, "gpeh_recording": None}
    if MARKS.name in tables:
        windows = "(" + windows_query(MARKS.name, "AND e.imsi = :imsi AND e.time >= date(:since, '-1 day')") + ")"
        for table, columns in tables.items():
            if (
                table.startswith("gpeh_")
                and table != MARKS.name
                and {"ue_context", "rnc_module_id", "imsi"} <= set(columns)
            ):
                own = f"SELECT * FROM {quoted(table)} WHERE imsi = :imsi"
                # Several scanners may each have recorded the same event.
                alike = "time, node, rnc_module_id, ue_context, event_id" + ", payload" * ("payload" in columns)
                queries[table] = (
                    f"SELECT * FROM ({own} UNION ALL {_within_windows(table, windows, 't.*')}) GROUP BY {alike}"
                )
    return queries
