"""SQLite views for the first questions.

Only the links of one tap group may be added up, so each view that sums over links has `tap_group_id` among its keys.
SQLite passes a filter on a key down through window functions, and into a GROUP BY on a table, but not through a
GROUP BY on a subquery. The views avoid the last, so that a query for one interval can use an index.
"""

from collections.abc import Mapping, Sequence

from ropewalk.api import Index, View

_VOLUMES = ("packets", "physical_packets", "pdu_bytes", "sdu_bytes", "physical_bytes")
_KEYS = {"link": "link_id", "cell": "cell_mcc, cell_mnc, cell_lac, cell_ci", "apn": "apn"}
_BILLED = ("signaling_request_bytes", "signaling_response_bytes", "content_request_bytes", "content_response_bytes")
_DAY = "substr(time, 1, 10)"
_PATH = "time, source, orig_link_id, dest_link_id, protocol, direction"


def _sums(names: Sequence[str], window: str = "") -> str:
    return ", ".join(f"sum({name}){window} AS {name}" for name in names)


def _or_null(name: str, columns: Sequence[str]) -> str:
    """A sink may leave out columns for privacy."""
    return name if name in columns else "NULL"


def _volume(place: str, tables: Mapping[str, Sequence[str]]) -> str:
    shown = f"time, source, {place}, protocol, direction"
    keys = f"{shown}, tap_group_id"
    has_imsi = any("imsi" in columns for columns in tables.values())
    if len(tables) == 1:
        (table,) = tables
        counts = f"count(*) AS tickets, {'count(DISTINCT imsi)' if has_imsi else 'NULL'} AS subscribers"
        return f"SELECT {shown}, {counts}, {_sums(_VOLUMES)}, tap_group_id FROM {table} GROUP BY {keys}"
    by_subscriber = " UNION ALL ".join(
        f"SELECT {keys}, {_or_null('imsi', columns)} AS who, count(*) AS tickets, {_sums(_VOLUMES)} "
        f"FROM {table} GROUP BY {keys}, who"
        for table, columns in tables.items()
    )
    totals = ("tickets", "subscribers", *_VOLUMES)
    return f"""
        SELECT {shown}, tickets, {"subscribers" if has_imsi else "NULL"} AS subscribers, {", ".join(_VOLUMES)},
               tap_group_id
        FROM (SELECT {keys}, {_sums(totals, " OVER alike")}, row_number() OVER alike AS place
              FROM (SELECT *, who IS NOT lag(who) OVER (PARTITION BY {keys} ORDER BY who) AS subscribers
                    FROM ({by_subscriber}))
              WINDOW alike AS (PARTITION BY {keys}))
        WHERE place = 1"""


def _percentiles() -> str:
    bounds = ", ".join(
        f"min(delay_upper) FILTER (WHERE 100 * so_far >= {share} * total) OVER (PARTITION BY {_PATH}) AS p{share}"
        for share in (50, 90, 95, 99)
    )
    return f"""
        SELECT DISTINCT {_PATH}, total AS samples, {bounds}
        FROM (SELECT *, sum(samples) OVER (PARTITION BY {_PATH} ORDER BY delay_upper) AS so_far,
                        sum(samples) OVER (PARTITION BY {_PATH}) AS total
              FROM (SELECT {_PATH}, delay_upper, sum(samples) AS samples
                    FROM dxt_ticket_3 GROUP BY {_PATH}, delay_upper))"""


def _billing(columns: Sequence[str]) -> str:
    return f"""
        SELECT {_or_null("imsi", columns)} AS imsi, {_or_null("http_host", columns)} AS http_host,
               {_DAY} AS day, sum({" + ".join(_BILLED)}) AS billing_bytes,
               {_sums((*_BILLED, "content_bytes"))}, tap_group_id
        FROM dxt_ticket_4 GROUP BY day, 1, 2, tap_group_id"""


def views_of(tables: Mapping[str, Sequence[str]]) -> dict[str, str]:
    views: dict[str, str] = {}
    # Where a sink drops the tap group, no sum over links can be trusted.
    summable = {name: columns for name, columns in tables.items() if "tap_group_id" in columns}
    for by, place in _KEYS.items():
        names = [table for table in ("dxt_ticket_1", "dxt_ticket_2") if place.split(",")[0] in summable.get(table, ())]
        if names:
            select = _volume(place, {name: tables[name] for name in names})
            views[f"dxt_volume_by_{by}"] = View(select, *(Index(name, ("time",)) for name in names))
    if "dxt_ticket_3" in tables:
        views["dxt_delay_percentiles"] = View(_percentiles(), Index("dxt_ticket_3", ("time",)))
    if "dxt_ticket_4" in summable:
        views["dxt_http_billing"] = View(_billing(tables["dxt_ticket_4"]), Index("dxt_ticket_4", (_DAY,)))
    return views
