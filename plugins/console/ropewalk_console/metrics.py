"""The daemon's status in Prometheus's terms."""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ropewalk_console.nodes import node_gauges
from ropewalk_console.watch import Status

_MAX_PEERS = 256
"""Of each source, so that senders cannot make series without bound."""
_MAX_PROBLEMS = 20


def _family(name: str, doc: str, labels: list[str], values: Mapping[Any, Any]) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"ropewalk_{name}", doc, labels=labels)
    for key, value in values.items():
        family.add_metric([key] if isinstance(key, str) else key, float(value or 0))
    return family


def _health(health: Status) -> Iterator[Metric]:
    levels = {(): ("ok", "warning", "critical").index(health["level"])}
    yield _family("health", "0 if all is well, 1 with warnings, and 2 with a critical problem", [], levels)
    yield _family("health_info", "The sentence that `status` opens with", ["summary"], {health["summary"]: 1})
    problems = {
        ("critical" if each["critical"] else "warning", each["text"], each["advice"]): 1
        for each in health["problems"][:_MAX_PROBLEMS]
    }
    yield _family("problem_info", "A problem that `status` lists", ["severity", "text", "advice"], problems)


def _disks(disks: Status) -> Iterator[Metric]:
    for key, doc in (
        ("size_bytes", "The size of a disk that the collector writes to"),
        ("free_bytes", "What it has left"),
        ("growth_bytes_per_day", "How fast it fills; NaN for the first hour"),
        ("days_until_full", "At that rate; +Inf if it does not grow, or that is not known yet"),
    ):
        unknown = float("inf" if key == "days_until_full" else "nan")
        values = {mount: unknown if disk[key] is None else disk[key] for mount, disk in disks.items()}
        yield _family(f"disk_{key}", doc, ["disk"], values)


class _Snapshot(Collector):
    def __init__(self, status: Status | None) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status = self._status
        yield _family("up", "Whether the daemon answers", [], {(): status is not None})
        if status is None:
            return
        journal, sources, sinks = status["journal"], status["sources"], status["sinks"]
        for name, doc, value in (
            ("start_time_seconds", "When the daemon started", status["started"]),
            ("reload_failed", "Whether the last reload failed", bool(status["reload_error"])),
            ("journal_bytes", "The journal's size", journal["bytes"]),
            ("journal_max_bytes", "Its limit", journal["max_bytes"]),
            ("journal_disk_free_bytes", "What its disk has left", journal["disk_free_bytes"]),
            ("journal_blocked", "Whether it is full or cannot be written", bool(journal["full"] or journal["error"])),
            ("journal_records_total", "Records that it has taken", journal["records"]),
        ):
            yield _family(name, doc, [], {(): value})
        yield from _health(status["health"])
        yield from _disks(status["disks"])
        usual = {"records", "bytes", "rejects", "dropped_by_sender", "missing_records"}
        for counter in sorted(usual.union(*(each["counters"] for each in sources.values()))):
            if re.fullmatch(r"[a-z][a-z_]*", counter):
                values = {name: each["counters"].get(counter) for name, each in sources.items()}
                yield _family(f"source_{counter}_total", f"A source's count of {counter}", ["source"], values)
        last = {name: each["last_data"] or each["started"] for name, each in sources.items()}
        yield _family("source_last_data_seconds", "When it last had data, or else its start", ["source"], last)
        yield from (_family(*gauge) for gauge in node_gauges(status))
        peers = {
            (name, host): peer for name, each in sources.items() for host, peer in [*each["peers"].items()][:_MAX_PEERS]
        }
        read: Callable[[Status], Any]
        for name, doc, read in (
            ("peer_connections", "Open connections", lambda peer: peer["connections"]),
            ("peer_records_total", "Records that it sent", lambda peer: peer["counters"].get("records")),
            ("peer_last_data_seconds", "When it last sent data, or 0", lambda peer: peer["last_data"]),
        ):
            yield _family(name, doc, ["source", "peer"], {key: read(peer) for key, peer in peers.items()})
        for name, doc, read in (
            ("sink_failing", "Whether its writes fail", lambda sink: sink["state"] == "failing"),
            ("sink_lag_records", "Records that it does not hold durably yet", lambda sink: sink["lag"]["records"]),
            ("sink_lag_seconds", "The age of the oldest of those", lambda sink: sink["lag"]["seconds"]),
            ("sink_held_records", "Records that wait for a replay", lambda sink: sink["held"]),
            ("sink_rows_total", "Rows that it stored", lambda sink: sink["rows"]),
            ("sink_rejects_total", "Records that gave no row", lambda sink: sum(sink["rejects"].values())),
            ("sink_missed_total", "Records that the journal let go before it took them", lambda sink: sink["missed"]),
            ("sink_restarts_total", "Deaths of its worker", lambda sink: sink["restarts"]),
        ):
            yield _family(name, doc, ["sink"], {key: read(sink) for key, sink in sinks.items()})


def exposition(status: Status | None) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Snapshot(status))
    return generate_latest(registry)
