"""The counters that `status` shows. They start at zero with their source."""

from collections import Counter
from typing import Any

MAX_PEERS = 4096
MAX_COUNTERS = 256
LOSSES = ("dropped_by_sender", "missing_records", "missed_messages")
"""The counters of what never arrived. The daemon also keeps these for each node, across restarts."""
_MAX_LOSSES = 1 << 16
"""The daemon takes them after each read. This bounds them where there is no daemon."""


class Stats:
    """A source's counters, or one peer's, which also add to its source's."""

    def __init__(self, parent: "Stats | None" = None, name: str = "") -> None:
        self._parent = parent
        self._root: Stats = parent._root if parent else self
        self.name = name
        """A peer's address."""
        self.counters: Counter[str] = Counter()
        self.breakdown: dict[str, Counter[str]] = {}
        self.peers: dict[str, Stats] = {}
        self.connections = 0
        self.last_data: float | None = None
        self.state = ""
        """A few words for the operator."""
        self.busy_since: float | None = None
        """The monotonic time at which a source began the batch of files that it is working through."""
        self.losses: list[tuple[Stats, str, int, str | None]] = []
        """A source's losses that the daemon has yet to store: where each was counted, and the arguments of `count`."""

    def count(self, name: str, amount: int = 1, *, by: str | None = None) -> None:
        """`by` also counts it under a name of the sender's own, such as a node's."""
        if name in LOSSES and amount > 0 and len(self._root.losses) < _MAX_LOSSES:
            self._root.losses.append((self, name, int(amount), by))
        self._add(name, amount, by)

    def _add(self, name: str, amount: int, by: str | None) -> None:
        if by and amount:
            parts = self.breakdown.setdefault(name, Counter())
            parts[by if by in parts or len(parts) < MAX_COUNTERS else "other"] += amount
        if amount and (name in self.counters or len(self.counters) < MAX_COUNTERS):
            self.counters[name] += amount
        if self._parent:
            self._parent._add(name, amount, by)

    def peer(self, name: str) -> "Stats":
        """The peer's counters. Past the limit, the idle peer that came first is forgotten."""
        if name not in self.peers:
            if len(self.peers) >= MAX_PEERS:
                idle = next((old for old, stats in self.peers.items() if not stats.connections), None)
                if idle is None:
                    return Stats(self, name)
                del self.peers[idle]
            self.peers[name] = Stats(self, name)
        return self.peers[name]

    def report(self) -> dict[str, Any]:
        report: dict[str, Any] = {"state": self.state, "counters": dict(self.counters), "last_data": self.last_data}
        report["breakdown"] = {name: dict(parts) for name, parts in self.breakdown.items()}
        if self._parent:
            return report | {"connections": self.connections}
        return report | {"peers": {name: stats.report() for name, stats in self.peers.items()}}
