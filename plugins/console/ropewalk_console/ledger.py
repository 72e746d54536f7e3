"""The ledger's totals, for its page and for the metrics."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import gevent
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ropewalk.api import RopewalkError, in_thread

_COUNTS = ("received", "duplicate", "stored", "rejected", "filtered", "waiting", "missed", "unaccounted")
_PATIENCE = 3
_REST = 10
"""After reading the ledger, the console waits so many times as long before it reads it again."""


class Totals:
    """With a long backlog the ledger is slow to read. Whoever asks then gets the reading before."""

    def __init__(self, read: Callable[[], list[dict[str, Any]]]) -> None:
        self._read = read
        self._latest: dict[str, Any] = {"lines": [], "error": "The ledger is still being read"}
        self._reading: gevent.Greenlet | None = None
        self._stale_at = float("-inf")

    def latest(self) -> dict[str, Any]:
        if not self._reading and time.monotonic() >= self._stale_at:
            self._reading = gevent.spawn(self._refresh)
        if self._reading:
            self._reading.join(_PATIENCE)
        return self._latest

    def _refresh(self) -> None:
        began = time.monotonic()
        try:
            self._latest = {"lines": in_thread(self._read), "error": None}
        except RopewalkError as error:
            self._latest = {"lines": [], "error": str(error)}
        self._stale_at = time.monotonic() + _REST * (time.monotonic() - began)


def _metrics(totals: dict[str, Any]) -> Iterator[Metric]:
    """They are gauges, since a replay and a delivery move records from one count to another."""
    yield GaugeMetricFamily("ropewalk_ledger_readable", "Whether the ledger could be read", not totals["error"])
    sums, balances = Counter[tuple[str, str, str]](), dict[tuple[str, str], bool]()
    for line in totals["lines"]:
        pair = line["source"], line["sink"] or ""
        sums.update({(*pair, name): line[name] for name in _COUNTS})
        balances[pair] = balances.get(pair, True) and line["balances"]
    records = GaugeMetricFamily("ropewalk_ledger_records", "The ledger's totals", labels=["source", "sink", "count"])
    for labels, count in sums.items():
        records.add_metric(labels, count)
    yield records
    balanced = GaugeMetricFamily("ropewalk_ledger_balanced", "Whether those totals balance", labels=["source", "sink"])
    for pair, value in balances.items():
        balanced.add_metric(pair, value)
    yield balanced


class _Snapshot(Collector):
    def __init__(self, totals: dict[str, Any]) -> None:
        self._totals = totals

    def collect(self) -> Iterator[Metric]:
        return _metrics(self._totals)


def ledger_exposition(totals: dict[str, Any]) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Snapshot(totals))
    return generate_latest(registry)
