"""Copies a batch into its tables. Rows that are there already are passed over, and those that are refused named."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from ropewalk.api import Batch, csv_lines, fingerprint, quoted
from ropewalk_postgres.faults import DUPLICATE, TOO_LARGE, Refusal, faults
from ropewalk_postgres.schema import Target
from ropewalk_postgres.values import copy_columns, each_line

if TYPE_CHECKING:
    from psycopg import Connection

_ROWS_AT_ONCE = 8192


class TooWide(Exception):
    """The batch's table must be split before it can take these rows."""

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch.table)
        self.batch = batch


class Copying:
    def __init__(self, db: "Connection[Any]", codec: str, batch: Batch, targets: Sequence[Target]) -> None:
        self._db = db
        self._codec = codec
        self._batch = batch
        self._targets = targets
        self.added = 0
        """By how many rows the table has grown."""

    def run(self) -> dict[tuple[str, str], str]:
        """Within a transaction. Returns why rows were refused, by table and `record_id`."""
        if not self._batch.repeat and all(target.is_keyed for target in self._targets):
            try:
                with faults(), self._db.transaction():
                    for target in self._targets:
                        self._copy(target, self._blocks(target))
            except Refusal:
                pass
            else:
                self.added = len(self._batch.rows)
                return {}
        for target in self._targets:
            if not target.is_keyed:
                # With no key, only taking turns keeps two collectors from both finding a row missing.
                self._db.execute(f"SELECT pg_advisory_xact_lock({int(fingerprint(target.table, 15), 16)})")
        return self._sift()

    def _sift(self) -> dict[tuple[str, str], str]:
        """Takes half as many rows after a failure and twice as many after a success, until each bad one was alone."""
        refused, total = {}, len(self._batch.rows)
        start, size = 0, total
        while start < total:
            rows = range(start, min(start + size, total))
            refusal = self._attempt(rows)
            if refusal and refusal.state == DUPLICATE and len(rows) == 1:
                refusal = self._attempt(rows)  # Another collector may have committed this very row just then.
            if refusal and refusal.state == TOO_LARGE and self._targets[0].can_split:
                raise TooWide(self._batch)
            if refusal and len(rows) > 1:
                size = len(rows) // 2
                continue
            if refusal:
                refused[self._batch.table, self._batch.rows["record_id"][start].as_py()] = str(refusal)
            start, size = rows.stop, 1 if refusal else 2 * size
        return refused

    def _attempt(self, rows: range) -> Refusal | None:
        """Stores all of these rows that are missing, or none. It needs no temporary table, and so no right to one."""
        places = {self._ids[at]: at for at in reversed(rows)}
        added = 0
        try:
            with faults(), self._db.transaction():
                for target, lines in zip(self._targets, self._lines, strict=True):
                    those = f"FROM {target.table.replace('%', '%%')} WHERE record_id = ANY(%b::text[])"
                    replaced = self._db.execute(f"DELETE {those}", [list(places)]).rowcount if self._batch.repeat else 0
                    there = {id for (id,) in self._db.execute(f"SELECT record_id {those}", [list(places)])}
                    missing = {id: at for id, at in places.items() if id not in there}
                    if missing:
                        self._copy(target, [b"".join(lines[at] for at in sorted(missing.values()))])
                    if target is self._targets[0]:
                        places = missing  # A row from before the table was split is whole in the first part.
                        added = len(missing) - replaced
        except Refusal as refusal:
            return refusal
        self.added += added
        return None

    @cached_property
    def _ids(self) -> list[str]:
        """As they are stored."""
        ids: list[str] = copy_columns(self._batch.rows.select(["record_id"]), self._codec)[0].to_pylist()
        return ids

    @cached_property
    def _lines(self) -> list[list[bytes]]:
        """For each target, each row's text."""
        return [[line for block in self._blocks(target) for line in each_line(block)] for target in self._targets]

    def _blocks(self, target: Target) -> Iterable[bytes]:
        rows: pa.RecordBatch = self._batch.rows.select(list(target.columns))
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            yield csv_lines(copy_columns(rows.slice(start, _ROWS_AT_ONCE), self._codec))

    def _copy(self, target: Target, blocks: Iterable[bytes]) -> None:
        columns = ", ".join(map(quoted, target.columns.values()))
        with self._db.cursor().copy(f"COPY {target.table} ({columns}) FROM STDIN (FORMAT csv)") as copy:
            for block in blocks:
                copy.write(block)
