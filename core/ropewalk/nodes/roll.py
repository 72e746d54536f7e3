"""The nodes of one source, and which of them are silent."""

import json
import sqlite3
from collections.abc import Iterable
from typing import Any, Self

from ropewalk.nodes.naming import tidy
from ropewalk.nodes.node import Node

MAX_NODES = 4096
_GRACE = 600
"""When a source listens again, its nodes have this long to come back before one is newly called silent."""


class Roll:
    def __init__(self, source: str) -> None:
        self.source = source
        self.nodes: dict[str, Node] = {}
        self.expect: list[str] = []
        self.silent_after: float | None = None
        self.listened = 0.0
        """The source's listening time."""
        self.started = self.resumed = 0.0
        """The listening time at the source's start, and at the end of the last break in its listening."""
        self.changed: set[str] = set()
        """The nodes that are not stored as they are here, those that are gone too."""
        self.is_full = False

    @classmethod
    def stored(cls, db: sqlite3.Connection, source: str) -> Self:
        roll = cls(source)
        if row := db.execute(
            "SELECT listened, silent_after, expect FROM sources WHERE source = ?", (source,)
        ).fetchone():
            roll.listened, roll.silent_after, roll.expect = row[0], row[1], json.loads(row[2])
        rows = db.execute("SELECT node, facts FROM nodes WHERE source = ? AND NOT retired", (source,))
        roll.nodes = {name: Node(**json.loads(facts)) for name, facts in rows}
        roll.started = roll.resumed = roll.listened
        return roll

    def take_in(self, earlier: "Roll") -> None:
        """Adds what was stored to what has been heard since, and goes on with the stored listening time."""
        for node in self.nodes.values():
            node.heard += earlier.listened
        self.listened, self.started = self.listened + earlier.listened, self.started + earlier.listened
        self.resumed += earlier.listened
        heard = {name: node for name, node in self.nodes.items() if node.last_record is not None}
        self.nodes |= earlier.nodes | heard
        self.set_expected(self.expect)

    def set_expected(self, names: Iterable[str]) -> None:
        """Each that no known node answers to is listed as a node that has never sent."""
        self.expect = [tidy(name) for name in names]
        heard = [node for node in self.nodes.values() if node.last_record is not None]
        absent = {
            name for name in self.expect if not (self._has_sent(name) or any(node.answers_to(name) for node in heard))
        }
        for name in [name for name in self.nodes if name not in absent and not self._has_sent(name)]:
            self.forget(name)
        for name in absent - self.nodes.keys():
            self.nodes[name] = Node(name, self.listened)
            self.changed.add(name)

    def _has_sent(self, name: str) -> bool:
        return name in self.nodes and self.nodes[name].last_record is not None

    def hear(self, name: str, place: str, time: float) -> Node | None:
        """Notes that records have come. None if the source has too many nodes for another."""
        if name not in self.nodes:
            self.is_full = len(self.nodes) >= MAX_NODES
            if self.is_full:
                return None
            self.nodes[name] = Node(name, self.listened)
        node = self.nodes[name]
        is_new = node.last_record is None or node.place != place
        node.place = place
        node.hear(self.listened, time)
        self.changed.add(name)
        if is_new:
            for each in self.expect:
                if each in self.nodes and not self._has_sent(each) and node.answers_to(each):
                    self.forget(each)
        return node

    def forget(self, name: str) -> None:
        self.nodes.pop(name, None)
        self.changed.add(name)
        self.is_full = False

    def report(self) -> list[dict[str, Any]]:
        return [self._report(self.nodes[name]) for name in sorted(self.nodes)]

    def _report(self, node: Node) -> dict[str, Any]:
        limit = self.silent_after or node.silent_after
        judged_at = self.listened if self.listened - self.resumed >= min(_GRACE, limit) else self.resumed
        if judged_at - node.heard > limit:
            state = "silent"
        else:
            state = "awaited" if node.last_record is None or node.heard <= self.started else "ok"
        return {
            "source": self.source,
            "node": node.name,
            "place": node.place,
            "state": state,
            "last_record": node.last_record,
            "quiet_seconds": self.listened - node.heard,
            "usual_pause": node.usual_pause,
            "silent_after": limit,
        }
