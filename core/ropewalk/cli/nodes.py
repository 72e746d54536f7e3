"""`ropewalk nodes`, and the lines about nodes in `status`."""

import json
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import click

from ropewalk.config.model import Settings, load_document, settings_of
from ropewalk.daemon.control import ask_status
from ropewalk.ground.errors import RopewalkError
from ropewalk.ground.storage import transaction
from ropewalk.nodes.losses import acknowledge
from ropewalk.nodes.report import in_words, loss_in_words, nodes_at_rest
from ropewalk.nodes.roll import Roll
from ropewalk.nodes.store import existing_store

_IN_STATUS = 50
_URGENCY = {"silent": 0, "awaited": 1, "ok": 2}


def _rows(report: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Each node with its losses, those that need a look first. Losses outlast a node that is retired."""
    lost: dict[tuple[str, str], dict[str, int]] = defaultdict(dict)
    for each in report["losses"]:
        lost[each["source"], each["node"]][each["kind"]] = each["amount"]
    rows = [each | {"losses": lost.pop((each["source"], each["node"]), {})} for each in report["known"]]
    rows += [{"source": source, "node": node, "state": None, "losses": own} for (source, node), own in lost.items()]
    return sorted(rows, key=lambda row: (row["state"] != "silent", not row["losses"], _URGENCY.get(row["state"], 0)))


def _line(row: Mapping[str, Any], now: float, *, running: bool) -> str:
    words = []
    if row["state"] == "silent":
        words.append("SILENT")
    if row["state"] and row["last_record"] is None:
        words.append("expected, and has never sent")
    elif row["state"]:
        words += ["not back yet"] * (row["state"] == "awaited" and running)
        words.append(f"last record {in_words(now - row['last_record'])} ago")
        words += [f"usually pauses up to {in_words(row['usual_pause'])}"] if row["usual_pause"] else []
    words += [loss_in_words(kind, amount) for kind, amount in row["losses"].items()]
    place = f", from {row['place']}" if row.get("place") and row["place"] != row["node"] else ""
    return f"node {row['node']} (source {row['source']}{place}): {', '.join(words)}"


def node_lines(status: Mapping[str, Any]) -> Iterator[str]:
    # A daemon of an earlier release, which runs until it is restarted, tells of no nodes.
    rows = _rows(status["nodes"]) if "nodes" in status else []
    yield from (_line(row, status["time"], running=status["running"]) for row in rows[:_IN_STATUS])
    if len(rows) > _IN_STATUS:
        yield f"and {len(rows) - _IN_STATUS:,} more nodes, which `ropewalk nodes` lists"


def _list(settings: Settings, source: str | None, names: Sequence[str], as_json: bool) -> None:
    status = ask_status(settings.state_dir) or {"time": time.time(), "running": False}
    rows = _rows(status.get("nodes") or nodes_at_rest(settings.state_dir, settings.sources, strict=True))
    rows = [row for row in rows if source in (None, row["source"]) and (row["node"] in names or not names)]
    for row in rows:
        click.echo(json.dumps(row) if as_json else _line(row, status["time"], running=status["running"]))
    if not (rows or as_json):
        click.echo("no such node is known" if names else "no node has sent records yet")


def _retire(settings: Settings, source: str | None, names: Sequence[str]) -> Iterator[tuple[dict[str, Any], str]]:
    if not names:
        raise RopewalkError("name the node to retire; `ropewalk nodes` lists them")
    with existing_store(settings.state_dir) as db, transaction(db):
        rolls = [Roll.stored(db, each) for each in ([source] if source else settings.sources)]
        chosen = [(_holder(rolls, name).source, name) for name in names]
        db.executemany("UPDATE nodes SET retired = 1 WHERE source = ? AND node = ?", chosen)
    for own, name in chosen:
        yield {"source": own, "node": name}, f"retired node {name} of source {own}"


def _holder(rolls: Sequence[Roll], name: str) -> Roll:
    found = [roll for roll in rolls if name in roll.nodes]
    if not found:
        raise RopewalkError(f"there is no node {name}; `ropewalk nodes` lists them")
    if len(found) > 1:
        sources = ", ".join(roll.source for roll in found)
        raise RopewalkError(f"several sources have a node {name}; choose one with --source: {sources}")
    if any(map(found[0].nodes[name].answers_to, found[0].expect)):
        raise RopewalkError(f"{name} is expected; first take it out of sources.{found[0].source}.expect and reload")
    return found[0]


def _acknowledge(settings: Settings, source: str | None, names: Sequence[str]) -> Iterator[tuple[dict[str, Any], str]]:
    nodes: Sequence[str | None] = names or [None]
    with existing_store(settings.state_dir) as db:
        done = [each for node in nodes for each in acknowledge(db, source, node)]
    for each in done:
        what = loss_in_words(each.kind, each.amount)
        yield each._asdict(), f"acknowledged for node {each.node} of source {each.source}: {what}"


def manage_nodes(
    action: str, names: Sequence[str], config: Path, state_dir: Path | None, source: str | None, as_json: bool
) -> None:
    settings = settings_of(load_document(config, state_dir))
    # The losses of a source that has been removed can still be acknowledged.
    if source and source not in settings.sources and action != "acknowledge":
        raise RopewalkError(f"there is no source {source}; there are: {', '.join(settings.sources) or 'none'}")
    if action == "list":
        _list(settings, source, names, as_json)
        return
    done = list((_retire if action == "retire" else _acknowledge)(settings, source, names))
    for row, line in done:
        click.echo(json.dumps(row) if as_json else line)
    if not (done or as_json):
        click.echo("there is no such loss to acknowledge" if source or names else "there is no loss to acknowledge")
