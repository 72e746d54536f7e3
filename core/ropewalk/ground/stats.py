"""The counters that `status` shows. They start at zero with the daemon."""

from collections import Counter
from typing import Any

MAX_PEERS = 4096
MAX_COUNTERS = 256


class Stats:
    """A source's counters, or one peer's, which also add to its source's."""

    def __init__(self, parent: "Stats | None" = None) -> None:
        self._parent = parent
        self.counters: Counter[str] = Counter()
        self.breakdown: dict[str, Counter[str]] = {}
        self.peers: dict[str, Stats] = {}
        self.connections = 0
        self.last_data: float | None = None
        self.state = ""
        """A few words for the operator."""

    def count(self, name: str, amount: int = 1, *, by: str | None = None) -> None:
        """`by` also counts it under a name of the sender's own, such as a node's."""
        if by and amount:
            parts = self.breakdown.setdefault(name, Counter())
            parts[by if by in parts or len(parts) < MAX_COUNTERS else "other"] += amount
        if amount and (name in self.counters or len(self.counters) < MAX_COUNTERS):
            self.counters[name] += amount
        if self._parent:
            self._parent.count(name, amount, by=by)

    def peer(self, name: str) -> "Stats":
        """The peer's counters. Past the limit, the idle peer that came first is forgotten."""
        if name not in self.peers:
            if len(self.peers) >= MAX_PEERS:
                idle = next((old for old, stats in self.peers.items() if not stats.connections), None)
                if idle is None:
                    return Stats(self)
                del self.peers[idle]
            self.peers[name] = Stats(self)
        return self.peers[name]

    def report(self) -> dict[str, Any]:
        report: dict[str, Any] = {"state": self.state, "counters": dict(self.counters), "last_data": self.last_data}
        report["breakdown"] = {name: dict(parts) for name, parts in self.breakdown.items()}
        if self._parent:
            return report | {"connections": self.connections}
        return report | {"peers": {name: stats.report() for name, stats in self.peers.items()}}
