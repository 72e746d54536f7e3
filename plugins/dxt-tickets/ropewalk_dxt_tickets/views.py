"""SQLite views for the first questions."""

from collections.abc import Mapping, Sequence

_VOLUMES = ("packets", "physical_packets", "pdu_bytes", "sdu_bytes", "physical_bytes")
_KEYS = {"link": "link_id", "cell": "cell_mcc, cell_mnc, cell_lac, cell_ci", "apn": "apn"}
_BILLED = ("signaling_request_bytes", "signaling_response_bytes", "content_request_bytes", "content_response_bytes")
_PATH = "time, source, orig_link_id, dest_link_id, protocol, direction"


def _volume(keys: str, tables: Sequence[str]) -> str:
    keys = f"time, source, {keys}, protocol, direction"
    tickets = " UNION ALL ".join(f"SELECT {keys}, imsi, {', '.join(_VOLUMES)} FROM {table}" for table in tables)
    sums = ", ".join(f"sum({name}) AS {name}" for name in _VOLUMES)
    counts = "count(*) AS tickets, count(DISTINCT imsi) AS subscribers"
    return f"SELECT {keys}, {counts}, {sums} FROM ({tickets}) GROUP BY {keys}"


def _percentiles() -> str:
    shares = (50, 90, 95, 99)
    bounds = ", ".join(f"min(delay_upper) FILTER (WHERE 100 * so_far >= {each} * total) AS p{each}" for each in shares)
    return f"""
        SELECT {_PATH}, total AS samples, {bounds}
        FROM (SELECT {_PATH}, delay_upper,
                     sum(samples) OVER (PARTITION BY {_PATH} ORDER BY delay_upper) AS so_far,
                     sum(samples) OVER (PARTITION BY {_PATH}) AS total
              FROM dxt_ticket_3)
        GROUP BY {_PATH}"""


def _billing() -> str:
    sums = ", ".join(f"sum({name}) AS {name}" for name in (*_BILLED, "content_bytes"))
    return f"""
        SELECT imsi, http_host, substr(time, 1, 10) AS day, sum({" + ".join(_BILLED)}) AS billing_bytes, {sums}
        FROM dxt_ticket_4 GROUP BY imsi, http_host, day"""


def views_of(tables: Mapping[str, Sequence[str]]) -> dict[str, str]:
    views = {}
    for by, keys in _KEYS.items():
        having = [table for table in ("dxt_ticket_1", "dxt_ticket_2") if keys.split(",")[0] in tables.get(table, ())]
        if having:
            views[f"dxt_volume_by_{by}"] = _volume(keys, having)
    if "dxt_ticket_3" in tables:
        views["dxt_delay_percentiles"] = _percentiles()
    if "dxt_ticket_4" in tables:
        views["dxt_http_billing"] = _billing()
    return views
