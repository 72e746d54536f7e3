"""`ropewalk status`: the daemon's own account, or what the state directory tells while it is stopped."""

import json
import time
from collections.abc import Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import click

from ropewalk.cli import nagios
from ropewalk.cli.disks import disk_lines
from ropewalk.cli.nodes import node_lines
from ropewalk.config.document import Document
from ropewalk.config.model import Config, Settings, load_document, settings_of
from ropewalk.daemon.control import ask_status
from ropewalk.daemon.disks import disks_at_rest
from ropewalk.daemon.health import health_of
from ropewalk.delivery.holds import Holds, sink_folder
from ropewalk.ground.concerns import Concern
from ropewalk.ground.errors import RopewalkError, explain
from ropewalk.ground.logs import printable
from ropewalk.ground.wording import size_text, span_text
from ropewalk.journal.store import NAME, Store
from ropewalk.nodes.report import nodes_at_rest


def _at_rest(settings: Settings) -> dict[str, Any]:
    status: dict[str, Any] = {"running": False, "time": time.time(), "journal": None, "sources": {}, "sinks": {}}
    status["nodes"] = nodes_at_rest(settings.state_dir, settings.sources)
    if not (settings.state_dir / NAME).exists():
        return status
    status["disks"] = disks_at_rest(settings.state_dir, settings.journal.min_free)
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


def _counts(counters: Mapping[str, int]) -> list[str]:
    return [size_text(count) if name == "bytes" else f"{name} {count:,}" for name, count in counters.items()]


def _activity(entry: Mapping[str, Any], now: float) -> str:
    last = f"last data {span_text(now - entry['last_data'])} ago" if entry["last_data"] else "no data yet"
    return ", ".join(filter(None, [entry["state"], *_counts(entry["counters"]), last]))


def _lines(status: Mapping[str, Any]) -> Iterator[str]:
    now = status["time"]
    yield status["health"]["summary"]
    for problem in status["health"]["problems"]:
        yield f"  {'CRITICAL' if problem['critical'] else 'warning'}: {problem['text']}"
        yield f"    {problem['advice']}"
    yield ""
    if status["running"]:
        yield f"ropewalk {status['version']}, process {status['pid']}, up {span_text(now - status['started'])}"
    if journal := status["journal"]:
        trouble = f", CANNOT WRITE: {journal['error']}" if journal.get("error") else ", FULL" * journal.get("full", 0)
        fill = f"{size_text(journal['bytes'])} of {size_text(journal['max_bytes'])}"
        yield f"journal: {fill}, {journal['records']:,} records so far{trouble}"
    for name, source in status["sources"].items():
        where = f" on {', '.join(source['listen'])}" if source["listen"] else ""
        yield f"source {name} ({source['type']}{where}): {_activity(source, now)}"
        for counter, parts in source["breakdown"].items():
            yield f"  {counter}: {', '.join(_counts(parts))}"
        for host, peer in source["peers"].items():
            yield f"  {host}: {peer['connections']} connected, {_activity(peer, now)}"
    yield from node_lines(status)
    for name, sink in status["sinks"].items():
        lag = sink["lag"]
        behind = f"{lag['records']:,} records and {span_text(lag['seconds'])} behind" if lag["chunks"] else "up to date"
        counts = {"rows": sink.get("rows"), "held for replay": sink.get("held"), "MISSED": sink.get("missed")}
        counts |= {"restarts": sink.get("restarts"), **sink.get("counters", {})}
        shown = _counts({name: count for name, count in counts.items() if count})
        yield f"sink {name} ({sink['type']}): {', '.join([sink['state'], behind, *shown])}"
        if error := sink.get("last_error"):
            yield f"  last error, {span_text(now - error['time'])} ago: {error['message']}"
        for reason, count in sink.get("rejects", {}).items():
            yield f"  {count:,} rejected: {reason}"
    yield from disk_lines(status.get("disks", {}))
    for name, service in status.get("services", {}).items():
        yield f"service {name}: {service['address'] or service['error'] or 'starting'}"


def _configuration_concerns(document: Document) -> list[Concern]:
    try:
        return Config(document).concerns
    except RopewalkError as error:
        text = f"The configuration cannot be used: {'; '.join(str(error).splitlines())}"
        return [Concern(text, "Mend it until `ropewalk check` passes.")]


def _judged_status(config: Path, state_dir: Path | None) -> dict[str, Any]:
    document = load_document(config, state_dir)
    settings = settings_of(document)
    status = ask_status(settings.state_dir) or _at_rest(settings)
    # A daemon judges itself, unless it is of an earlier release.
    if "health" not in status:
        status["health"] = health_of(status, settings, _configuration_concerns(document))
    return status


def show_status(config: Path, state_dir: Path | None, as_json: bool, as_nagios: bool) -> int:
    try:
        status = _judged_status(config, state_dir)
    except Exception as error:
        if not as_nagios:
            raise
        click.echo(printable(nagios.unknown_line(explain(error))))
        return nagios.UNKNOWN
    lines = nagios.nagios_lines(status) if as_nagios else _lines(status)
    click.echo(json.dumps(status, indent=2) if as_json else "\n".join(map(printable, lines)))
    return nagios.CODES[status["health"]["level"]] if as_nagios else 0 if status["running"] else 3
