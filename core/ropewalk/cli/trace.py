"""`ropewalk trace`: one subscriber, as a ladder, as JSON or as a capture."""

import json
import logging
import os
import signal
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path

import click

from ropewalk.config.faults import checked
from ropewalk.config.model import Config
from ropewalk.ground import logs
from ropewalk.ground.errors import RopewalkError, explain
from ropewalk.model.times import parse_moment
from ropewalk.plugins.registry import Registry
from ropewalk.query.spellings import LABELS
from ropewalk.query.tracing import Entry, lanes_of, trace_identity, write_capture
from ropewalk.sinks.base import Reader, SinkContext
from ropewalk.sinks.jsontext import json_text
from ropewalk.sinks.privacy import Privacy

log = logging.getLogger("ropewalk.trace")

_WIDTH = 7


def _rungs(count: int, start: int, end: int | None) -> str:
    line = list((" " * (_WIDTH - 1)).join("│" * count))
    if end is None or end == start:
        line[start * _WIDTH] = "●"
    else:
        left, right = sorted((start * _WIDTH, end * _WIDTH))
        line[left + 1 : right] = ["┼" if char == "│" else "─" for char in line[left + 1 : right]]
        line[left if end > start else right] = "├" if end > start else "┤"
        line[right - 1 if end > start else left + 1] = "▶" if end > start else "◀"
    return "".join(line)


def ladder(entries: Sequence[Entry]) -> Iterator[str]:
    lanes, day, whose = lanes_of(entries), None, None
    several = len({tuple(entry.subscriber.items()) for entry in entries if entry.subscriber}) > 1
    for entry in entries:
        step, time = entry.step, str(entry.row["time"])
        if time[:10] != day:
            day = time[:10]
            names = "".join(logs.printable(lane.name)[: _WIDTH - 1].ljust(_WIDTH) for lane in lanes)
            yield click.style(f"{day:<14}{names.rstrip()}", bold=True)
        if several and entry.subscriber != whose:
            whose = entry.subscriber
            named = "".join(f"{LABELS[kind]} {value}" for kind, value in whose.items())
            yield click.style(logs.printable(f"── {named or 'subscriber not known'}"), bold=True)
        rungs = _rungs(len(lanes), lanes.index(step.lane), lanes.index(step.to) if step.to else None)
        details = " ".join(f"{name}={value}" for name, value in step.details.items() if value is not None)
        dimmed = details and "  " + click.style(logs.printable(details), dim=True)
        yield f"{time[11:23]:<14}{rungs}  {logs.printable(step.title)}{dimmed}"
        if step.tree is not None:
            yield from (f"{'':<14}{logs.printable(line)}" for line in json.dumps(step.tree, indent=1).split("\n"))


def _privacy_of(db: Path, config: Path, state_dir: Path | None, sink: str | None) -> Privacy | None:
    """That of the sink which is named, or which writes this file. Only it has the key to a database of hashes."""
    try:
        sinks = Config.load(config, state_dir).sinks
    except (RopewalkError, OSError):
        return None
    for name, entry in sinks.items():
        path = getattr(entry.options, "path", None)
        if name == sink or (sink is None and path and os.path.realpath(path) == os.path.realpath(db)):
            return Privacy(entry.options)
    return None


def _opened(config: Path, state_dir: Path | None, db: Path | None, sink: str | None) -> tuple[Reader, Registry]:
    if db:
        registry = Registry()
        registry.load_all()
        sqlite = registry.find("sinks", "sqlite")
        reader: Reader = sqlite(checked(sqlite.Options, {"path": db}, Path.cwd()), SinkContext("db", None)).reader()
        if privacy := _privacy_of(db, config, state_dir, sink):
            privacy.unlock(reader)
        return reader, registry
    loaded = Config.load(config, state_dir)
    return loaded.reader(sink), loaded.registry


def show_trace(
    identity: str,
    config: Path,
    state_dir: Path | None,
    db: Path | None,
    sink: str | None,
    since: str | None,
    until: str | None,
    limit: int,
    decode: bool,
    as_json: bool,
    pcapng: Path | None,
) -> int:
    logs.set_up(stamped=False)
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    start, end = (parse_moment(each) if each else None for each in (since, until))
    reader, registry = _opened(config, state_dir, db, sink)
    with closing(reader):
        if advice := reader.advice():
            log.warning("%s", advice)
        found = trace_identity(
            reader, registry.formats.values(), identity, since=start, until=end, limit=limit, decode=decode
        )
    for note in found.notes:
        click.echo(logs.printable(note), err=True)
    entries = found.entries
    if found.more:
        log.warning("these are the latest %d; see --limit and --until", limit)
    if not entries:
        log.warning("nothing is stored of %s%s", identity, " in that time" if since or until else "")
        return 1
    if pcapng:
        try:
            write_capture(registry.find("sinks", "pcapng"), pcapng, "", entries)
        except OSError as error:
            raise RopewalkError(explain(error)) from None
    else:
        click.echo("\n".join((json_text(entry.plain()) for entry in entries) if as_json else ladder(entries)))
    return 0
