"""Which SQLite views there are, and the queries that find a subscriber's rows."""

from collections.abc import Mapping, Sequence

from ropewalk.api import Index, View, quoted
from ropewalk_gpeh import unmarked
from ropewalk_gpeh.layout import FILE, MARKS, MESSAGE
from ropewalk_gpeh.periods import periods_view
from ropewalk_gpeh.rates import releases_view, rrc_setups_view, sameness
from ropewalk_l3 import owned_query, windows_query

VIEWS = (
    "gpeh_periods",
    "gpeh_releases_by_cell",
    "gpeh_releases_by_domain",
    "gpeh_rrc_setups_by_cell",
    "gpeh_subscriber_windows",
    "gpeh_subscriber_messages",
)

_OF_WINDOWS = (
    Index(MARKS.name, ("ue_context", "time")),
    Index(MARKS.name, ("time",), "imsi IS NOT NULL"),
    Index(MARKS.name, ("imsi", "time"), "imsi IS NOT NULL"),
)
_OF_MESSAGES = (
    Index(MESSAGE.name, ("ue_context", "time")),
    Index(MESSAGE.name, ("time",)),
    Index(MESSAGE.name, ("imsi", "time"), "imsi IS NOT NULL"),
)


def _windows(tables: Mapping[str, Sequence[str]], condition: str = "") -> str:
    ends, went_on = unmarked.rrc_releases(tables), unmarked.went_on(tables)
    return windows_query(MARKS.name, condition, stored=True, ends=ends, went_on=went_on)


def _within_windows(table: str, windows: str, columns: str) -> str:
    """The rows with no IMSI of their own that lie in a subscriber's windows."""
    return f"""SELECT {columns} FROM {windows} AS w CROSS JOIN {quoted(table)} AS t
        ON t.ue_context = w.ue_context AND t.time >= w.since AND t.time < w.until
        WHERE t.rnc_module_id IS w.rnc_module_id AND t.node IS w.node AND t.source IS w.source AND +t.imsi IS NULL"""


def views_of(tables: Mapping[str, Sequence[str]]) -> dict[str, str]:
    views: dict[str, str] = {"gpeh_periods": periods_view(tables)} if FILE.name in tables else {}
    if setups := rrc_setups_view(tables.get(MESSAGE.name, ())):
        views["gpeh_rrc_setups_by_cell"] = setups
    if MARKS.name in tables:
        views["gpeh_releases_by_cell"] = releases_view(tables, by_domain=False)
        views["gpeh_releases_by_domain"] = releases_view(tables, by_domain=True)
        views["gpeh_subscriber_windows"] = View(_windows(tables), *_OF_WINDOWS, *unmarked.release_indexes(tables))
    if MARKS.name in tables and MESSAGE.name in tables:
        listed = ", ".join(f"t.{quoted(name)}" for name in tables[MESSAGE.name] if name != "imsi")
        ends, went_on = unmarked.rrc_releases(tables), unmarked.went_on(tables)
        through = owned_query(MARKS.name, MESSAGE.name, f"k.imsi AS imsi, {listed}", ends=ends, went_on=went_on)
        own = f"SELECT t.imsi, {listed} FROM {MESSAGE.name} AS t WHERE imsi IS NOT NULL"
        views["gpeh_subscriber_messages"] = View(f"{through} UNION ALL {own}", *_OF_WINDOWS, *_OF_MESSAGES)
    return views


def subscriber_rows(tables: Mapping[str, Sequence[str]]) -> dict[str, str | None]:
    queries: dict[str, str | None] = {MARKS.name: None, "gpeh_recording": None}
    if MARKS.name in tables:
        windows = "(" + _windows(tables, "AND e.imsi = :imsi AND e.time >= date(:since, '-1 day')") + ")"
        for table, columns in tables.items():
            if (
                table.startswith("gpeh_")
                and table != MARKS.name
                and {"ue_context", "rnc_module_id", "imsi"} <= set(columns)
            ):
                own = f"SELECT * FROM {quoted(table)} WHERE imsi = :imsi"
                through = _within_windows(table, windows, "t.*")
                queries[table] = f"SELECT * FROM ({own} UNION ALL {through}) GROUP BY {sameness(columns)}"
    return queries
