"""What a sink has taken, for `status` and `replay`."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

_MAX_REASONS = 100


@dataclass
class Tally:
    rows: int = 0
    rejects: Counter[str] = field(default_factory=Counter)
    counters: Counter[str] = field(default_factory=Counter)

    def add(self, rows: int, rejects: Mapping[str, int], counters: Mapping[str, int]) -> None:
        self.rows += rows
        for into, counts in ((self.rejects, rejects), (self.counters, counters)):
            for name, count in counts.items():
                into[name if name in into or len(into) < _MAX_REASONS else "other"] += count

    def report(self) -> dict[str, Any]:
        return {"rows": self.rows, "rejects": dict(self.rejects), "counters": dict(self.counters)}
