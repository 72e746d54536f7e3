"""Narrows a sink's failure down to the chunk, or the rows, that cause it."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from ropewalk.ground.errors import Unwritable, explain

_FAILURES_TO_REFUSE = 3


class Retry(Exception):
    """What is at fault is being narrowed down, so the next attempt need not wait."""


class Blame:
    """A chunk, known by its id, goes from suspect to refused, and last to one of which not even a report is written."""

    def __init__(self, sink: str, suspects: Iterable[str] = (), refused: Mapping[str, str] | None = None) -> None:
        self._sink = sink
        self.suspects = set(suspects)
        """Chunks of a write that failed. Each is now written alone."""
        self.refused = dict(refused or {})
        """Chunks that the sink cannot take, and why."""
        self.unreportable: set[str] = set()
        self.refused_rows: dict[tuple[str, str], str] = {}
        """Rows that the sink has said it cannot take, by table and `record_id`, and why."""
        self._with_refused_rows: set[str] = set()
        """The chunks among which those rows are."""
        self._failures: Counter[str] = Counter()

    @property
    def is_active(self) -> bool:
        """Whether decoding must heed what is known here."""
        return bool(self.suspects or self._with_refused_rows)

    def concerns(self, ids: Sequence[str]) -> bool:
        return not (self.suspects.isdisjoint(ids) and self._with_refused_rows.isdisjoint(ids))

    def refuse_rows(self, ids: Sequence[str], causes: Mapping[tuple[str, str], str]) -> bool:
        """These rows of those chunks are to be left out. Says whether that is news."""
        if causes.keys() <= self.refused_rows.keys():
            return False
        self._with_refused_rows.update(ids)
        for (table, id), cause in causes.items():
            self.refused_rows[table, id] = f"sink {self._sink} cannot take a row of {table}: {cause}"
        return True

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
        self._with_refused_rows.difference_update(ids)
        if not self._with_refused_rows:
            self.refused_rows.clear()
        for id in ids:
            self._acquit(id)

    def _acquit(self, id: str) -> None:
        self.unreportable.discard(id)
        self.refused.pop(id, None)
        del self._failures[id]
