"""The part `nodes` of the status, with the daemon running or stopped."""

import shlex
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ropewalk.ground.concerns import Concern
from ropewalk.ground.errors import RopewalkError
from ropewalk.nodes.losses import KINDS, Unacknowledged, unacknowledged
from ropewalk.nodes.roll import MAX_NODES, Roll
from ropewalk.nodes.store import existing_store

_NAMED = 5
"""A source has a sentence for each of so many nodes. More than that share one."""


def report_of(rolls: Sequence[Roll], lost: Sequence[Unacknowledged], more: Iterable[Concern] = ()) -> dict[str, Any]:
    known, concerns = [], list(more)
    for roll in rolls:
        known += (nodes := roll.report())
        concerns += _of_silence(roll, [each for each in nodes if each["state"] == "silent"])
        if roll.is_full:
            text = f"Source {roll.source} has {MAX_NODES:,} nodes, and further ones are not watched."
            concerns.append(Concern(text, "Spread the nodes over more sources, or retire those that are gone."))
    return {
        "known": known,
        "losses": [each._asdict() | {"what": KINDS[each.kind]} for each in lost],
        "concerns": [each.report() for each in [*concerns, *_of_losses(lost)]],
    }


def nodes_at_rest(state_dir: Path, sources: Iterable[str], *, strict: bool = False) -> dict[str, Any]:
    """As things stood when the daemon stopped. A fault of the file is a concern, or with `strict` an error."""
    try:
        with existing_store(state_dir) as db:
            return report_of([Roll.stored(db, source) for source in sources], unacknowledged(db))
    except (RopewalkError, ValueError, TypeError) as error:
        if strict:
            raise RopewalkError(str(error)) from None
        advice = "Start the collector, which replaces that file if it is damaged."
        return report_of([], [], [Concern(f"Nodes and their losses cannot be shown: {error}.", advice)])


def in_words(seconds: float) -> str:
    units = ("days", 86400), ("hours", 3600), ("minutes", 60)
    unit, size = next(((unit, size) for unit, size in units if seconds >= 2 * size), ("seconds", 1))
    amount = round(max(seconds, 0) / size)
    return f"{amount} {unit.removesuffix('s') if amount == 1 else unit}"


def _command(verb: str, source: str, node: str | None = None) -> str:
    names = [] if node is None else ["--", node] if node.startswith("-") else [node]
    return f"`{shlex.join(['ropewalk', 'nodes', verb, '--source', source, *names])}`"


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:_NAMED]) + f" and {len(names) - _NAMED:,} more"


def _of_silence(roll: Roll, silent: Sequence[Mapping[str, Any]]) -> Iterator[Concern]:
    source = roll.source
    if len(silent) > _NAMED:
        text = f"{len(silent):,} nodes of source {source} are silent: {_some([each['node'] for each in silent])}."
        yield Concern(text, "Check the network between them and the collector. `ropewalk nodes` lists them all.")
        return
    for each in silent:
        name, quiet = each["node"], in_words(each["quiet_seconds"])
        if each["last_record"] is None:
            text = f"Node {name} of source {source} is expected, but has never sent a record."
        else:
            text = f"Node {name} of source {source} has been silent for {quiet}."
        if any(map(roll.nodes[name].answers_to, roll.expect)):
            gone = f"take it out of sources.{source}.expect and reload"
            gone += "" if each["last_record"] is None else f", then run {_command('retire', source, name)}"
        else:
            gone = f"run {_command('retire', source, name)}"
        yield Concern(text, f"Check the node and its way to the collector. If it is gone for good, {gone}.")


def _of_losses(lost: Sequence[Unacknowledged]) -> Iterator[Concern]:
    groups = defaultdict(list)
    for each in lost:
        groups[each.source, each.kind].append(each)
    for (source, kind), alike in groups.items():
        parts = [(f"Node {each.node} of source {source} has", each.amount, each.node) for each in alike]
        totals: Sequence[tuple[str, int, str | None]] = parts
        if len(alike) > _NAMED:
            who = f"Nodes {_some([each.node for each in alike])} of source {source} have"
            totals = [(who, sum(each.amount for each in alike), None)]
        for who, amount, node in totals:
            advice = f"Look for the cause at the sender. To clear this, run {_command('acknowledge', source, node)}."
            yield Concern(f"{who} {loss_in_words(kind, amount)}.", advice)


def loss_in_words(kind: str, amount: int) -> str:
    things, _, rest = KINDS[kind].partition(" ")
    return f"1 {things[:-1]} {rest.replace('they were', 'it was')}" if amount == 1 else f"{amount:,} {things} {rest}"
