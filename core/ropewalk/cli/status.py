"""`ropewalk status`: the daemon's own account, or what the state directory tells while it is stopped."""

import json
import time
from collections.abc import Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import click

from ropewalk.config.model import Settings, load_document, settings_of
from ropewalk.daemon.control import ask_status
from ropewalk.delivery.holds import Holds, sink_folder
from ropewalk.ground.logs import printable
from ropewalk.journal.store import NAME, Store


def _at_rest(settings: Settings) -> dict[str, Any]:
    status: dict[str, Any] = {"running": False, "time": time.time(), "journal": None, "sources": {}, "sinks": {}}
    if not (settings.state_dir / NAME).exists():
        return status
    with closing(Store(settings.state_dir)) as store:
        newest, cursors = store.newest(), store.cursors()
        status["journal"] = {
            "id": store.id,
            "bytes": store.space()[0],
            "max_bytes": settings.journal.max_size,
            "chunks": newest.number,
            "records": newest.records,
        }
        for name, entry in settings.sinks.items():
            lag = store.lag(cursors.get(name, store.pruned()), time.time())
            status["sinks"][name] = {"type": entry.get("type"), "state": "stopped", "lag": lag}
            if (sink_folder(settings.state_dir, name) / "state.db").exists():
                with closing(Holds(settings.state_dir, name)) as holds:
                    status["sinks"][name]["held"] = holds.count
    return status


def _size(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.4g} {unit}"
        size /= 1024
    return f"{size:.4g} TiB"


def _span(seconds: float) -> str:
    units = (("d", 86400), ("h", 3600), ("m", 60))
    return next((f"{seconds / size:.0f}{unit}" for unit, size in units if seconds >= 2 * size), f"{seconds:.0f}s")


def _counts(counters: Mapping[str, int]) -> list[str]:
    return [_size(count) if name == "bytes" else f"{name} {count:,}" for name, count in counters.items()]


def _activity(entry: Mapping[str, Any], now: float) -> str:
    last = f"last data {_span(now - entry['last_data'])} ago" if entry["last_data"] else "no data yet"
    return ", ".join(filter(None, [entry["state"], *_counts(entry["counters"]), last]))


def _lines(status: Mapping[str, Any]) -> Iterator[str]:
    now = status["time"]
    if status["running"]:
        yield f"ropewalk {status['version']}, process {status['pid']}, up {_span(now - status['started'])}"
        for line in filter(None, (status["reload_error"] or "").split("\n")):
            yield f"  THE LAST RELOAD FAILED: {line}"
    else:
        yield "ropewalk is not running"
    if journal := status["journal"]:
        trouble = f", CANNOT WRITE: {journal['error']}" if journal.get("error") else ", FULL" * journal.get("full", 0)
        fill = f"{_size(journal['bytes'])} of {_size(journal['max_bytes'])}"
        yield f"journal: {fill}, {journal['records']:,} records so far{trouble}"
    for name, source in status["sources"].items():
        where = f" on {', '.join(source['listen'])}" if source["listen"] else ""
        yield f"source {name} ({source['type']}{where}): {_activity(source, now)}"
        for counter, parts in source["breakdown"].items():
            yield f"  {counter}: {', '.join(_counts(parts))}"
        for host, peer in source["peers"].items():
            yield f"  {host}: {peer['connections']} connected, {_activity(peer, now)}"
    for name, sink in status["sinks"].items():
        lag = sink["lag"]
        behind = f"{lag['records']:,} records and {_span(lag['seconds'])} behind" if lag["chunks"] else "up to date"
        counts = {"rows": sink.get("rows"), "held for replay": sink.get("held"), "MISSED": sink.get("missed")}
        counts |= {"restarts": sink.get("restarts"), **sink.get("counters", {})}
        shown = _counts({name: count for name, count in counts.items() if count})
        yield f"sink {name} ({sink['type']}): {', '.join([sink['state'], behind, *shown])}"
        if error := sink.get("last_error"):
            yield f"  last error, {_span(now - error['time'])} ago: {error['message']}"
        for reason, count in sink.get("rejects", {}).items():
            yield f"  {count:,} rejected: {reason}"
    for name, service in status.get("services", {}).items():
        yield f"service {name}: {service['address'] or service['error'] or 'starting'}"


def show_status(config: Path, state_dir: Path | None, as_json: bool) -> int:
    settings = settings_of(load_document(config, state_dir))
    status = ask_status(settings.state_dir) or _at_rest(settings)
    click.echo(json.dumps(status, indent=2) if as_json else "\n".join(map(printable, _lines(status))))
    return 0 if status["running"] else 3
