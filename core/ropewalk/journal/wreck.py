"""What is whole in a damaged journal. Each row is found on its own, so a bad page costs only the rows that it holds."""

import sqlite3
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import groupby
from pathlib import Path

import numpy as np

from ropewalk.journal.pages import Pages
from ropewalk.journal.state import Position, Row, State, is_sound
from ropewalk.journal.store import Stored, stored_of

# A page does not say whose rows it holds, so the tables are told apart by their number of columns and their types.
_CHUNKS, _STATE_OR_CHECKPOINTS, _CURSORS = 9, 6, 3
_FARTHEST = 1 << 30
"""A chunk whose number is this far beyond the journal's known end has a garbled number."""


class Wreck:
    def __init__(self, path: Path, working: Callable[[], None]) -> None:
        """Reads the whole file once. `working` is called all along, here and in `chunks`."""
        self._pages, self._working = Pages(path), working
        self._places: defaultdict[int, array[int]] = defaultdict(lambda: array("q"))
        self._numbers = array("q")
        for cells in self._pages.leaves():
            working()
            for cell in cells:
                self._places[cell.columns].append(cell.place)
                if cell.columns == _CHUNKS:
                    self._numbers.append(cell.rowid)

    def close(self) -> None:
        self._pages.close()

    def _rows(self, columns: int) -> Iterator[Row]:
        return filter(None, map(self._pages.row, self._places[columns]))

    def state(self) -> State | None:
        rows = (row for row in self._rows(_STATE_OR_CHECKPOINTS) if isinstance(row[1], int) and is_sound(row))
        states = [State(row[0], Position(*row[1:3]), Position(*row[3:5])) for row in rows]
        return max(states, key=lambda state: state[1:], default=None)

    def id_in_chunks(self) -> str | None:
        """The journal's id, as the first chunk that was not taken over from another collector has it."""
        found = (self._chunk("", 0, place) for place in self._places[_CHUNKS])
        return next((each.chunk.journal for each in found if each and not (each.is_lost or each.chunk.first_id)), None)

    def checkpoint_rows(self, *, strict: bool) -> Iterator[Row]:
        if strict:
            raise sqlite3.DatabaseError("it cannot be told whether these are all the checkpoints")
        for source, key, expires, *rest in self._rows(_STATE_OR_CHECKPOINTS):
            row = (source, key, float(expires) if isinstance(expires, int) else expires, *rest)
            if isinstance(key, str) and is_sound(row):
                yield row

    def cursors(self) -> dict[str, Position]:
        rows = (row for row in self._rows(_CURSORS) if list(map(type, row)) == [str, int, int])
        # Should a sink have two, the earlier one loses nothing.
        return {sink: Position(*position) for sink, *position in sorted(rows, reverse=True)}

    def _chunk(self, journal: str, number: int, place: int) -> Stored | None:
        if row := self._pages.row(place):
            _, received, records, source, stream, mark, *content = row
            if isinstance(stream, str | None) and isinstance(mark, int):
                with suppress(sqlite3.DatabaseError):
                    return stored_of((number, received, records, source, *content, stream, mark), journal)
        return None

    def chunks(self, known: State, after: int) -> Iterator[Stored]:
        """In the order of their numbers. One whose checksum is wrong comes as a reject that holds its bytes."""
        for number, alike in groupby(np.argsort(self._numbers, kind="stable"), self._numbers.__getitem__):
            self._working()
            if not after < number <= known.newest.number + _FARTHEST:
                continue
            found = filter(None, (self._chunk(known.id, number, self._places[_CHUNKS][at]) for at in alike))
            ours = (each for each in found if each.chunk.first_id or each.chunk.journal == known.id)
            best = min(ours, key=lambda each: each.is_lost, default=None)
            # Of those that the sinks are done with, only a source may still want one, to know resends by.
            if best and (number > known.pruned.number or (best.stream[0] and not best.is_lost)):
                yield best
