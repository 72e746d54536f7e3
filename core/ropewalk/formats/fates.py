"""What became of each record that a decoder was given, for the ledger. It is taken from what the decoder gave back."""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from ropewalk.formats.records import Records
from ropewalk.model.arrays import Ints
from ropewalk.model.chunks import Chunk


class Fate(IntEnum):
    """Of several that a record has, the last of these counts. The numbers are stored."""

    NONE = 0
    FILTERED = 1
    REJECTED = 2
    STORED = 3


class Fates:
    def __init__(self, chunks: Sequence[Chunk] = ()) -> None:
        self._chunks = chunks
        bounds = np.cumsum([0, *(chunk.piece.count for chunk in chunks)]).tolist()
        # Two chunks can have one id, if another collector's chunk was taken twice.
        self._starts = {id(chunk): start for chunk, start in zip(chunks, bounds, strict=False)}
        self._fates = np.zeros(bounds[-1], np.int8)
        self._rows: list[tuple[str, Ints]] = []
        self._group: tuple[Sequence[Chunk], Ints] = (), np.zeros(0, np.int64)

    def _places(self, records: Records) -> Ints:
        if records.chunks is not self._group[0]:
            self._group = (
                records.chunks,
                np.array([self._starts.get(id(each), -1) for each in records.chunks], np.int64),
            )
        starts = self._group[1]
        places: Ints = starts[records.chunk] + records.position
        # A decoder may make records of its own, which are in none of the chunks.
        return places if starts.min(initial=0) >= 0 else places[starts[records.chunk] >= 0]

    def note(self, records: Records, fate: Fate) -> None:
        places = self._places(records)
        self._fates[places] = np.maximum(self._fates[places], fate.value)

    def stored(self, records: Records, table: str) -> None:
        places = self._places(records)
        self._fates[places] = Fate.STORED.value
        self._rows.append((table, places))

    def of(self, chunk: Chunk) -> NDArray[np.int8]:
        """For each of its records."""
        if (start := self._starts.get(id(chunk))) is None:
            return np.zeros(chunk.piece.count, np.int8)
        return self._fates[start : start + chunk.piece.count]

    def rows_of(self, chosen: Sequence[tuple[Chunk, Ints]]) -> dict[str, int]:
        """By table, how many rows the records at these positions gave."""
        wanted, rows = np.zeros(len(self._fates), bool), dict[str, int]()
        for chunk, positions in chosen:
            if id(chunk) in self._starts:
                wanted[self._starts[id(chunk)] + positions] = True
        for table, places in self._rows:
            rows[table] = rows.get(table, 0) + int(wanted[places].sum())
        return rows
