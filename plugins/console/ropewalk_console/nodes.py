"""What the console makes of the part `nodes` of the status."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

Status = Mapping[str, Any]
Gauge = tuple[str, str, list[str], Mapping[Any, Any]]
"""A metric's name, its description, the names of its labels, and its values by label."""

_MAX_NODES = 256
"""Of each source, so that senders cannot make series without bound. The silent ones come first."""
_USUAL_LOSSES = ("dropped_by_sender", "missing_records", "missing_periods")


def _by_source(rows: list[Status]) -> dict[str, list[Status]]:
    groups = defaultdict(list)
    for row in rows:
        groups[row["source"]].append(row)
    return groups


def node_gauges(status: Status) -> Iterator[Gauge]:
    known, losses = status["nodes"]["known"], status["nodes"]["losses"]
    of_source = _by_source(sorted(known, key=lambda node: node["state"] != "silent"))
    counts = {name: len(of_source.get(name, ())) for name in status["sources"]}
    yield "source_nodes", "The nodes that it knows or expects", ["source"], counts
    silent = Counter(node["source"] for node in known if node["state"] == "silent")
    yield "source_silent_nodes", "Those that are silent", ["source"], {name: silent[name] for name in counts}
    lost = Counter({(name, kind): 0 for name in counts for kind in _USUAL_LOSSES})
    for each in losses:
        lost[each["source"], each["kind"]] += each["amount"]
    yield "source_unacknowledged_losses", "What its nodes lost, until it is acknowledged", ["source", "kind"], lost
    shown = {(node["source"], node["node"]): node for own in of_source.values() for node in own[:_MAX_NODES]}
    labels = ["source", "node"]
    yield "node_silent", "Whether it is silent", labels, {key: node["state"] == "silent" for key, node in shown.items()}
    for name, doc, field in (
        ("node_last_record_seconds", "When it last sent a record, or 0", "last_record"),
        ("node_quiet_seconds", "How long its source has listened since then", "quiet_seconds"),
        ("node_usual_pause_seconds", "Its longest pause on a typical day, or 0 until that is known", "usual_pause"),
    ):
        yield name, doc, labels, {key: node[field] for key, node in shown.items()}
    by_node = {
        (each["source"], each["node"], each["kind"]): each["amount"]
        for own in _by_source(losses).values()
        for each in own[:_MAX_NODES]
    }
    yield "node_unacknowledged_losses", "What it lost, until that is acknowledged", [*labels, "kind"], by_node


def silence_by_place(status: Status) -> dict[tuple[str, str | None], bool]:
    """Whether every node is silent: of each source and address, and under None of each source as a whole."""
    found: dict[tuple[str, str | None], bool] = {}
    for node in status["nodes"]["known"]:
        for key in (node["source"], None), (node["source"], node["place"]):
            found[key] = found.get(key, True) and node["state"] == "silent"
    return found
