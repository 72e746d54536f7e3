"""Narrows a sink's failure down to the chunk that causes it."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from ropewalk.ground.errors import Unwritable, explain

_FAILURES_TO_REFUSE = 3


class Retry(Exception):
    """The chunk at fault is being narrowed down, so the next attempt need not wait."""


class Blame:
    """A chunk, known by its id, goes from suspect to refused, and last to one of which not even a report is written."""

    def __init__(self, sink: str, suspects: Iterable[str] = (), refused: Mapping[str, str] | None = None) -> None:
        self._sink = sink
        self.suspects = set(suspects)
        """Chunks of a write that failed. Each is now written alone."""
        self.refused = dict(refused or {})
        """Chunks that the sink cannot take, and why."""
        self.unreportable: set[str] = set()
        self._failures: Counter[str] = Counter()

    def together(self, ids: Sequence[str]) -> int:
        """How many of these may go in one write."""
        return next((at for at, id in enumerate(ids) if id in self.suspects), len(ids)) or 1

    def failed(self, ids: Sequence[str], error: Exception) -> bool:
        """Says whether the next write will differ, and so need not wait."""
        certain = isinstance(error, Unwritable)
        self.suspects.update(ids)
        if len(ids) > 1:
            return certain
        (id,) = ids
        if id in self.refused:
            # Not even the report went in. Unless the sink says that it never will, the fault is not the chunk's.
            if certain and id not in self.unreportable:
                self.unreportable.add(id)
                return True
            self._acquit(id)
            return False
        self._failures[id] += 1
        if certain or self._failures[id] >= _FAILURES_TO_REFUSE:
            self.refused[id] = f"sink {self._sink} cannot take it: {explain(error)}"
            return True
        return False

    def written(self, ids: Sequence[str]) -> None:
        self.suspects.difference_update(ids)
        for id in ids:
            self._acquit(id)

    def _acquit(self, id: str) -> None:
        self.unreportable.discard(id)
        self.refused.pop(id, None)
        del self._failures[id]
