"""Judges a status: one sentence on how things stand, and each problem with what to do about it."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from ropewalk.config.model import Config, Settings
from ropewalk.delivery.missed import unacknowledged
from ropewalk.ground.concerns import Concern, concerns_in
from ropewalk.ground.options import parse_duration
from ropewalk.ground.wording import counted, size_text, span_text

Status = Mapping[str, Any]

_MAX_LAG = 900
"""Seconds, beyond those for which a sink of files keeps its files open."""
_FILLING = 0.7
_NO_DATA = 25 * 3600
"""Even a node that delivers once a day has come by then."""
_RELOAD = "run `ropewalk reload`"


def health_of(status: Status, settings: Settings, more: Iterable[Concern] = ()) -> dict[str, Any]:
    """The problems are those that the parts list, those that their figures show, and `more`."""
    found = [*_of_daemon(status), *_of_journal(status, settings)]
    for name, sink in status["sinks"].items():
        found += _of_sink(name, sink, settings) if status["running"] else ()
        found += _of_records(name, sink, settings.state_dir, status["journal"]["id"])
    for name, source in status["sources"].items():
        found += _of_source(name, source, status["time"])
    problems = sorted(dict.fromkeys([*found, *concerns_in(status), *more]), key=lambda each: not each.critical)
    return {
        "level": "ok" if not problems else "critical" if problems[0].critical else "warning",
        "summary": _summary(status, problems),
        "problems": [each.report() for each in problems],
    }


def with_health(status: Status, config: Config) -> dict[str, Any]:
    return {**status, "health": health_of(status, config.settings, config.concerns)}


def _summary(status: Status, problems: list[Concern]) -> str:
    if not status["running"]:
        return "ropewalk is not running"
    journal = status["journal"]
    if journal["full"] or journal["error"]:
        return "ropewalk is running, but takes no records, and needs you now"
    if urgent := sum(each.critical for each in problems):
        return f"ropewalk is running, but {counted(urgent, 'problem needs', 'problems need')} you now"
    if problems:
        return f"ropewalk is running, but {counted(len(problems), 'thing needs', 'things need')} a look"
    if not journal["records"]:
        return "All is well so far: ropewalk is waiting for its first record"
    return "All is well: ropewalk is collecting, and its sinks keep up"


def _of_daemon(status: Status) -> Iterator[Concern]:
    if not status["running"]:
        advice = "Start it with `sudo systemctl start ropewalk`, or in the foreground with `ropewalk run`."
        yield Concern("Nothing is collected while the daemon is stopped.", advice, critical=True)
    if error := status.get("reload_error"):
        text = f"The last reload failed, so the old configuration goes on: {'; '.join(error.splitlines())}"
        yield Concern(text, f"Once the configuration is right, {_RELOAD}.")
    for name, service in status.get("services", {}).items():
        if service["error"]:
            advice = f"Mend that, and {_RELOAD}. Collecting does not depend on it."
            yield Concern(f"Service {name} is not running: {service['error']}", advice)


def _of_journal(status: Status, settings: Settings) -> Iterator[Concern]:
    if not status["running"]:
        return
    journal, least = status["journal"], settings.journal.min_free
    share = journal["bytes"] / journal["max_bytes"]
    behind = {name: sink["lag"]["records"] for name, sink in status["sinks"].items() if sink["lag"]["records"]}
    slowest = max(behind, key=behind.__getitem__, default=None)
    relief = f"raise journal.max_size and {_RELOAD}."
    if slowest:
        relief = f"Get sink {slowest} to catch up, since the journal keeps what it has not stored. Or {relief}"
    else:
        relief = f"For more room, {relief}" if status["sinks"] else f"Add a sink, and {_RELOAD}."
    if journal["error"]:
        advice = f"Mend the disk or the permissions of {settings.state_dir}. ropewalk then goes on by itself."
        yield Concern(f"The journal cannot be written, and senders wait: {journal['error']}", advice, critical=True)
    # The journal takes records again only at a tenth above min_free.
    if is_disk := journal["full"] and journal["disk_free_bytes"] < 1.1 * least:
        yield Concern(
            f"The disk of {settings.state_dir} is nearly full, and senders wait:"
            f" it has {size_text(journal['disk_free_bytes'])} free, and journal.min_free is {size_text(least)}.",
            f"Make room until {size_text(1.1 * least)} is free, or lower journal.min_free and {_RELOAD}.",
            critical=True,
        )
    if journal["full"] and not is_disk:
        yield Concern("The journal has reached journal.max_size, and senders wait.", relief, critical=True)
    elif share > _FILLING:
        yield Concern(f"The journal is {share:.0%} full.", relief)


def _of_sink(name: str, sink: Status, settings: Settings) -> Iterator[Concern]:
    lag = sink["lag"]
    if sink["state"] == "failing":
        advice = "Mend that. The sink is tried again by itself, and its records wait in the journal meanwhile."
        yield Concern(f"Sink {name} is failing: {sink['last_error']['message']}", advice, critical=True)
    elif lag["chunks"] and lag["seconds"] > _MAX_LAG + _roll_age(settings.sinks.get(name, {})):
        yield Concern(
            f"Sink {name} is {counted(lag['records'], 'record')} and {span_text(lag['seconds'])} behind.",
            "If that does not shrink, find out what slows its database or disk. Its records wait in the journal.",
        )


def _roll_age(written: Mapping[str, Any]) -> float:
    """Rows count as stored only when their file is finished."""
    try:
        return parse_duration(written.get("roll_age", 0))
    except ValueError:
        return 0


def _of_records(name: str, sink: Status, state_dir: Path, journal: str) -> Iterator[Concern]:
    if missed := unacknowledged(state_dir, name, journal, sink.get("missed", 0)):
        yield Concern(
            f"Sink {name} has missed {counted(missed, 'record')}, which the journal let go before it took them.",
            "Its table `rejects` says which, and why. To get them back, have the nodes send them again."
            " To clear this, run `ropewalk status --acknowledge-missed`.",
            critical=True,
        )
    if held := sink.get("held"):
        yield Concern(
            f"Sink {name} holds {counted(held, 'record')} that could not be decoded or stored.",
            "Mend the cause that its table `rejects` gives, usually a missing definition file."
            f" Then {_RELOAD} and `ropewalk replay --sink {name}`.",
        )


def _of_source(name: str, source: Status, now: float) -> Iterator[Concern]:
    troubles = [Concern(**each).about(f"Source {name}") for each in source.get("troubles", ())]
    yield from troubles
    if failures := source["counters"].get("internal_errors"):
        yield Concern(
            f"Source {name} has had {counted(failures, 'unexpected failure')}.",
            "Report what the log says after `unexpected failure`, and restart ropewalk.",
        )
    if not (troubles or source["last_data"]) and now - source["started"] > _NO_DATA:
        yield Concern(
            f"Source {name} has had no data since it started, {span_text(now - source['started'])} ago.",
            "Make sure that its nodes send to it. If it is not needed, take it out of the configuration.",
        )
