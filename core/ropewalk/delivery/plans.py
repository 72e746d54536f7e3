"""What one write to a sink changes in the ledger. A record that comes to the sink again is never counted again."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ropewalk.delivery.cursor import Cursor
from ropewalk.formats.decoding import Decoded
from ropewalk.formats.fates import Fate
from ropewalk.journal.book import Counts, Key, Stretch
from ropewalk.journal.receipts import is_counted
from ropewalk.journal.state import Position
from ropewalk.model.arrays import Ints
from ropewalk.model.chunks import MAX_RECORDS, Chunk, pack, unpack
from ropewalk.model.tables import Batch


@dataclass
class Plan:
    step: int
    start: Position
    end: Position
    """It counts the chunks after `start`, up to here."""
    counts: Counts = field(default_factory=Counts)
    stretches: list[Stretch] = field(default_factory=list)
    rows: Counter[str] = field(default_factory=Counter)
    """By table, those that the store did not have."""
    again: Counter[str] = field(default_factory=Counter)
    """By table, those that were sent before. A database replaces them, and a sink of files has them twice."""
    undecided: dict[str, bytes] = field(default_factory=dict)
    """By chunk id, the records that a replay may yet give another fate, with the one that they are counted under."""
    unaccounted: int = 0
    """Records of which the decoder said nothing. They are in no count, so the ledger does not balance."""

    def packed(self) -> bytes:
        lists = [self.start, self.end, self.counts.rows(), self.stretches]
        return pack([self.step, *lists, dict(self.rows), dict(self.again), self.undecided])

    @classmethod
    def unpacked(cls, data: bytes) -> Self:
        step, start, end, counts, stretches, rows, again, undecided = unpack(data)
        ends, stretches = (Position(*start), Position(*end)), [Stretch(*each) for each in stretches]
        return cls(step, *ends, Counts.of(counts), stretches, Counter(rows), Counter(again), undecided)

    def count(self, chunk: Chunk, fates: NDArray[Any], sign: int = 1) -> None:
        none, filtered, rejected, stored = (sign * np.bincount(fates, minlength=len(Fate))).tolist()
        self.counts.add(Key.of_chunk(chunk), chunk.number, chunk.number, stored, rejected, filtered)
        self.unaccounted += none

    def leave_undecided(self, chunk: Chunk, positions: Ints, fates: NDArray[Any]) -> None:
        self.undecided[chunk.id] = (positions + MAX_RECORDS * fates.astype(np.int64)).astype("<u4").tobytes()


@dataclass(frozen=True)
class Write:
    """What a sink is about to get."""

    chunks: Sequence[Chunk]
    decoded: Decoded
    batches: Iterable[Batch]
    before: Cursor
    after: Cursor
    raw: bool = False
    """The sink takes the chunks as they are."""


def plan_of(write: Write, counted: Position, undecided: Callable[[str], bytes]) -> Plan:
    """The chunks up to `counted` are in the ledger already."""
    before, after, decoded = write.before, write.after, write.decoded
    plan = Plan(after.step, counted, max(counted, after.position))
    first_rows: list[tuple[Chunk, Ints]] = []
    for chunk in filter(is_counted, write.chunks):
        fates, pending = decoded.fates.of(chunk), decoded.pending.get(chunk.id)
        if write.raw:
            fates = np.full(len(fates), Fate.STORED if chunk.piece.is_data else Fate.REJECTED, np.int8)
        if chunk.number > counted.number and before.position != after.position:
            plan.count(chunk, fates)
            if pending is not None and len(open := _still_open(pending % MAX_RECORDS, fates)):
                plan.leave_undecided(chunk, open, fates[open])
            if before.chunk < counted.number:
                first_rows.append((chunk, np.arange(len(fates))))
        elif earlier := undecided(chunk.id):
            old, positions = np.divmod(np.frombuffer(earlier, "<u4").astype(np.int64), MAX_RECORDS)
            plan.count(chunk, old, -1)
            plan.count(chunk, fates[positions])
            open = _still_open(positions, fates)
            plan.leave_undecided(chunk, open, fates[open])
            first_rows.append((chunk, positions[old == Fate.REJECTED]))

    given = Counter[str]()
    for batch in write.batches:
        given[batch.table] += len(batch.rows)
    is_repeat = decoded.repeat or before.chunk < min(counted.number, after.chunk)
    plan.rows = given & Counter(decoded.fates.rows_of(first_rows)) if is_repeat else given
    plan.again = given - plan.rows

    if plan.end != counted and any(not chunk.source or chunk.is_lost for chunk in write.chunks):
        missed = min(after.missed - before.missed, max(after.records - counted.records, 0))
        plan.stretches.append(Stretch("missed", counted.number + 1, after.chunk, missed))
    return plan


def _still_open(positions: Ints, fates: NDArray[Any]) -> Ints:
    distinct = np.unique(positions)
    open: Ints = distinct[fates[distinct] != Fate.STORED]
    return open


def opening_plan(counted: Position, cursor: Cursor, missed: int, held: Iterable[tuple[Chunk, Ints]]) -> Plan:
    """For the chunks that a sink took while no ledger counted. Of their records, only the held rejects are known."""
    plan, rest = Plan(cursor.step, counted, cursor.position), max(cursor.records - counted.records - missed, 0)
    for chunk, positions in held:
        rejected = positions[positions < MAX_RECORDS]
        if counted.number < chunk.number <= cursor.chunk and len(rejected):
            fates = np.full(len(rejected), Fate.REJECTED)
            plan.count(chunk, fates)
            plan.leave_undecided(chunk, rejected, fates)
            rest -= len(rejected)
    plan.stretches = [Stretch("missed", counted.number + 1, cursor.chunk, missed)] if missed else []
    plan.stretches.append(Stretch("opening", counted.number + 1, cursor.chunk, max(rest, 0)))
    return plan
