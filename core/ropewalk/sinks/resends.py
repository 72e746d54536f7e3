"""Keeps a database that is ahead of a restored collector from getting records twice.

The database has rows from chunks that were lost with the old journal. The restored sources know nothing of those, so
they take the same records again when a sender offers them. A row whose `record_id` comes from the record itself is
known by that. Any other gets a new id, and is known only by its content: each new row then takes the place of one old
row that is equal in all other columns. So equal twins stay two, and a row that is never resent stays.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import pyarrow.compute as pc

from ropewalk.model.tables import Batch

Query = Callable[[str], Iterable[Sequence[Any]]]
"""Runs one SQL statement that has no parameters, and returns its rows."""

_CHUNK_ID = 26
"""Characters at the start of a `record_id`."""
_DELETED_AT_ONCE = 500


class _Span(NamedTuple):
    """The times of some rows, as the database gives them. None if a row has no time."""

    first: Any
    last: Any

    def meets(self, other: "_Span") -> bool:
        try:
            return bool(self.first <= other.last and other.first <= self.last)
        except TypeError:
            return True


_SPAN = 'CASE WHEN count("time") = count(*) THEN min("time") END, max("time")'


def _literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


class Resends:
    """What a sink is given as `Sink.resends` while it is ahead of the backup that the collector was restored from."""

    def __init__(self, journal: str, lost: Sequence[tuple[int, int]], until: float = math.inf) -> None:
        """`lost` has the first number of each stretch of lost chunks, and the first number after it."""
        self.until = until
        """The time at which the core takes it away from the sink."""
        self._journal = journal[-15:]
        self._lost = " OR ".join(f"({self._chunks(first, end)})" for first, end in lost)
        self._first_new = self._id(max(end for _, end in lost))
        self._old: dict[str, dict[int, _Span]] = {}
        """By table, the lost chunks that have rows there."""

    def _id(self, number: int) -> str:
        return f"{self._journal}-{number:010x}"

    def _chunks(self, first: int, end: int) -> str:
        return f"record_id >= {_literal(self._id(first))} AND record_id < {_literal(self._id(end))}"

    def _number(self, id: str) -> int:
        return int(id[len(self._journal) + 1 : _CHUNK_ID], 16)

    def may_hold_ids_of(self, batch: Batch) -> bool:
        """Whether the store may have rows with the same `record_id` as some of these."""
        ends = pc.min_max(batch.rows["record_id"]).as_py()
        return not all(id and id.startswith(self._journal) and id >= self._first_new for id in ends.values())

    def drop_old_copies(self, batch: Batch, tables: Mapping[str, Sequence[str]], query: Query) -> int:
        """Deletes the old rows that the batch repeats under new ids, and returns their count.

        Call it in the transaction that has just inserted the batch. `tables` has the table that took it, or each part
        of that, with the columns that were filled, all quoted. The first has `time`, and each an index on `record_id`.
        """
        ids = batch.rows["record_id"]
        ids = ids.filter(pc.and_(pc.starts_with(ids, f"{self._journal}-"), pc.greater_equal(ids, self._first_new)))
        main = next(iter(tables))
        if batch.repeat or not len(ids) or not (old := self._old_chunks(main, query)):
            return 0
        first, last = map(self._number, pc.min_max(ids).as_py().values())
        new = self._chunks(first, last + 1)
        (times,) = (_Span(*row) for row in query(f"SELECT {_SPAN} FROM {main} WHERE {new}"))
        near = [number for number, span in old.items() if span.meets(times)]
        if not near:
            return 0
        own = set(ids.to_pylist())
        unmatched = Counter(content for id, content in _contents(tables, new, query).items() if id in own)
        copies: list[str] = []
        for number in near:
            for id, content in _contents(tables, self._chunks(number, number + 1), query).items():
                if unmatched[content]:
                    unmatched[content] -= 1
                    copies.append(id)
            if len(copies) == len(own):
                break
        for at in range(0, len(copies), _DELETED_AT_ONCE):
            listed = ", ".join(map(_literal, copies[at : at + _DELETED_AT_ONCE]))
            for table in tables:
                query(f"DELETE FROM {table} WHERE record_id IN ({listed})")
        return len(copies)

    def _old_chunks(self, table: str, query: Query) -> dict[int, _Span]:
        if table not in self._old:
            rows = query(
                f"SELECT substr(record_id, 1, {_CHUNK_ID}), {_SPAN} FROM {table} WHERE {self._lost} GROUP BY 1"
            )
            self._old[table] = dict(sorted((self._number(id), _Span(*times)) for id, *times in rows))
        return self._old[table]


def _contents(tables: Mapping[str, Sequence[str]], where: str, query: Query) -> dict[str, str]:
    """By `record_id`, a text that is equal for rows that are."""
    found: dict[str, str] = defaultdict(str)
    for table, columns in tables.items():
        compared = [column for column in columns if column != '"record_id"']
        for id, *values in query(f"SELECT {', '.join(['record_id', *compared])} FROM {table} WHERE {where}"):
            found[id] += repr(values)
    return found
