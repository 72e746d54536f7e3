"""Cuts a stream or a log into records, and keeps the reference that gives each event its date."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from ropewalk.api import DAY, Corrupt, Ints, LengthFramer, Origin, Piece, Records, arrays, nearest_day
from ropewalk_ebm.dating import times_of_day
from ropewalk_ebm.definitions import USUAL_CLOCK, Definitions, named
from ropewalk_ebm.headers import FileName, Header
from ropewalk_ebm.options import EbmOptions
from ropewalk_ebm.records import EVENT, FILE_FOOTER, FILE_HEADER, LAYOUTS, STREAM_ERROR, STREAM_HEADER
from ropewalk_ebm.zones import UTC, Zone

_NEAR = 15 * 60_000
_CALM = 8
_BACK = 3600_000
_MAX_HEADER = 512
_LEADS = 5
"""So many events after a header are held against its time, to tell whether their clock is local."""


class Reference:
    """A time near the stream's own, in milliseconds. It moves when two events in a row are far from it."""

    def __init__(self, time: int) -> None:
        self.time = self._settled = time
        """Streams do not run backwards, so it never falls far behind where many events have last borne it out."""
        self._calm = 0
        self._candidate: int | None = None

    def wait(self, milliseconds: int) -> None:
        self.time = (self.time if self._candidate is None else self._candidate) + milliseconds
        self._settled = self.time
        self._candidate = None

    def follow(self, times_of_day: Ints, positions: Ints, zone: Zone) -> list[tuple[int, int]]:
        """From which record on it has which new value. One wild time moves nothing."""
        far = np.flatnonzero(np.abs(zone.utc(times_of_day, self.time) - self.time) > _NEAR)
        first, moves = int(far[0]) if len(far) else len(positions), []
        self._saw_near(first)
        for position, time_of_day in zip(positions[first:].tolist(), times_of_day[first:].tolist(), strict=True):
            if abs(zone.utc(time_of_day, self.time) - self.time) > _NEAR and self._candidate is not None:
                self.time = max(self._candidate, self._settled - _BACK)
                self._calm = 0
                moves.append((position, self.time))
            time = zone.utc(time_of_day, self.time)
            if abs(time - self.time) > _NEAR:
                self._candidate = time
            else:
                self._saw_near(1)
        return moves

    def _saw_near(self, events: int) -> None:
        self._calm += events
        self._candidate = None if events else self._candidate
        self._settled = self.time if self._calm > _CALM else self._settled


class EbmFramer(LengthFramer):
    smallest = 4

    def __init__(self, origin: Origin, options: EbmOptions, definitions: Definitions) -> None:
        super().__init__(origin)
        self._options = options
        self._definitions = definitions
        self._name = name = FileName() if origin.live else FileName.of(origin.name)
        self._context: dict[str, Any] = {"header": b"", "file_offset": name.offset, "file_node": name.node}
        self._header, self._clock = Header(), USUAL_CLOCK
        origin.node = name.node or options.node
        self._reference = Reference(int(1000 * origin.clock.time()))
        self._arrived = origin.clock.monotonic()
        self._trusts_our_clock = self._open_file = False
        self._leads: list[int] = []
        self._expected = self._reference.time
        """When the first events after the header should be."""

    def pieces(self, sizes: Ints) -> Iterator[Piece]:
        types = np.frombuffer(self.buffer, np.uint8).take(sizes.cumsum() - sizes + 2)
        if self.origin.live:
            self._follow_the_clock(events=bool((types == EVENT).any()))
        # An unknown type alone is skipped by its length. With a length that no record has, it is not one.
        lost = np.flatnonzero((types > STREAM_ERROR) & (sizes % 4 != 0))
        end = int(lost[0]) if len(lost) else len(sizes)
        headers = np.flatnonzero((types[:end] == FILE_HEADER) | (types[:end] == STREAM_HEADER)).tolist()
        for first, last in pairwise(sorted({0, *headers, end})):
            if types[first] in (FILE_HEADER, STREAM_HEADER):
                self._take_in(self.buffer[: min(sizes[first], _MAX_HEADER)])
            yield self._dated(self.take_records(sizes[first:last]), types[first:last])
        if len(lost):
            raise Corrupt(f"at offset {self.offset} there is no EBM record: type {types[end]}, length {sizes[end]}")

    def closing(self) -> Iterator[Piece]:
        if self._open_file and not (self.broken or self.origin.live):
            yield Piece(b"", offset=self.offset, reject="the log file has no footer")

    def _follow_the_clock(self, *, events: bool) -> None:
        clock, reference = self.origin.clock, self._reference
        idle = 1000 * (clock.monotonic() - self._arrived)
        if events or idle > _NEAR:
            self._arrived = clock.monotonic()
        if idle > _NEAR:
            reference.wait(int(idle))
            self._expected += int(idle)
        # Events that waited half a day in a socket can lead the reference into tomorrow.
        if self._trusts_our_clock and reference.time > 1000 * clock.time() + DAY * 3 // 4:
            reference.wait(-DAY)

    def _take_in(self, data: bytes) -> None:
        self._header = header = self._definitions.header(data, self._name)
        definition = self._definitions.choose(header.version)
        repeated, self._context = self._context["header"] == data, self._context | {"header": data}
        self._clock = definition.clock if definition else USUAL_CLOCK
        self._open_file = data[2] == FILE_HEADER
        if header.time is not None and not repeated:
            self._reference, self._arrived = Reference(header.time), self.origin.clock.monotonic()
            self._trusts_our_clock = abs(header.time / 1000 - self.origin.clock.time()) < 3600
            self._leads, self._expected = [], header.time
        self.origin.node = header.node
        if self.origin.live:
            self.origin.stats.state = f"{header.node or 'a node'} ({named(header.version)})"

    def _note_leads(self, clock: Ints) -> None:
        """Notes how far the first events after a header are ahead of it."""
        if len(self._leads) < _LEADS:
            first = clock[: _LEADS - len(self._leads)]
            self._leads = [*self._leads, *nearest_day(first - self._expected, 0).tolist()]

    def _dated(self, piece: Piece, types: Any) -> Piece:
        records, start = Records.of_piece(piece), self._reference.time
        reading = self._clock.read(records[types == EVENT])
        clock, sound = times_of_day(*(reading.columns[part] for part in ("hour", "minute", "second")))
        clock, positions = clock[sound], reading.records.position[sound]
        self._note_leads(clock)
        zone = self._header.zone if self._options.event_time == "local" else None
        moves = self._reference.follow(clock, positions, zone or UTC)
        piece.context = self._context | {"reference": start, "moves": moves, "leads": self._leads}
        piece.node = self.origin.node
        if (errors := types == STREAM_ERROR).any():
            dropped = arrays.numbers_of(LAYOUTS[STREAM_ERROR].read(records[errors]).columns["dropped_events"]).sum()
            self.origin.stats.count("dropped_by_sender", int(dropped), by=piece.node)
        self._open_file &= not (types == FILE_FOOTER).any()
        return piece
