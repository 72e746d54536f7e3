"""Gives records their times from the contexts of their chunks, and says when the node's clock is in doubt."""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
import pyarrow as pa

from ropewalk.api import Chunk, Ints, Mask, Output, Records, arrays, day_time, nearest_day
from ropewalk_ebm.headers import Header
from ropewalk_ebm.zones import UTC, Offsets, Zone

_SOON = 20 * 60_000
"""The first events after a header are expected within this time of it."""


def times_of_day(*parts: pa.Array) -> tuple[Ints, Mask]:
    """From hour, minute, second and perhaps millisecond: the time since midnight, and whether a clock can show it."""
    sound = np.ones(len(parts[0]), bool)
    for part, highest in zip(parts, (23, 59, 61), strict=False):
        # Without nulls, which is usual, the numbers can be compared where they lie.
        numbers = arrays.numbers_of(part, missing=highest + 1) if part.null_count else part.to_numpy()
        sound &= numbers <= highest
    return day_time(*parts), sound


class Dating:
    """The times of the records of some chunks. `headers` has the header that is in force in each chunk."""

    def __init__(self, chunks: Sequence[Chunk], headers: Sequence[Header]) -> None:
        self._chunks, self._headers = chunks, headers
        self._steps = [
            (index << 20 | position, time)
            for index, chunk in enumerate(chunks)
            for position, time in [(0, chunk.piece.context["reference"]), *chunk.piece.context["moves"]]
        ]
        self._places, self._references = np.array(self._steps).T

    @cached_property
    def _offsets(self) -> Ints:
        return np.array([(self._headers[place >> 20].zone or UTC).around(time) for place, time in self._steps]).T

    def times(self, records: Records, clock: Sequence[pa.Array], out: Output, *, local: bool) -> Ints:
        """`clock` has the records' hour, minute, second and perhaps millisecond. It is empty if they tell no time."""
        step = self._places.searchsorted(records.chunk << 20 | records.position, "right") - 1
        reference: Ints = self._references[step]
        if not clock:
            return reference
        time_of_day, sound = times_of_day(*clock)
        times: Ints = (Offsets(*self._offsets[:, step]).utc if local else nearest_day)(time_of_day, reference)
        if sound.all():
            return times
        out.count("ebm_records_without_time", (~sound).sum())
        out.warn("EBM records have a missing or impossible time of day; each gets a time near that of its neighbours")
        return np.where(sound, times, reference)

    def check_clocks(self, events: Records, out: Output, *, local: bool) -> None:
        """Warns of the events whose times may be wrong by a zone's offset, and counts them."""
        for index, (chunk, header) in enumerate(zip(self._chunks, self._headers, strict=True)):
            # Chunks that the first release journalled have no leads.
            doubt = _doubt(header, tuple(chunk.piece.context.get("leads", ())), local=local)
            if doubt and (count := int((events.chunk == index).sum())):
                out.count("ebm_events_with_doubtful_time", count)
                out.warn(f"the times of events from {header.node or 'an EBM node'} may be wrong: {doubt}")


@lru_cache(1024)
def _doubt(header: Header, leads: tuple[int, ...], *, local: bool) -> str | None:
    """`leads` says by how much the clocks of the first events after the header were ahead of UTC."""
    if header.time is None:
        return "no readable header comes before them, so their date is a guess"

    if header.is_ambiguous:
        return "their log starts in the hour in which the clocks change, and is taken to start before that change"

    def distance(offset: int) -> int:
        """Of those events from the header, if their clock has this offset. The median ignores a wild one."""
        return int(sorted(abs(nearest_day(lead - offset, 0)) for lead in leads)[len(leads) // 2]) if leads else 0

    if header.zone is None:
        unknown = f"its time zone {header.zone_name!r} is not known" if header.zone_name else "it names no time zone"
        if local:
            return f"{unknown}, so its local time is taken as UTC; set utc_offset"
        if distance(0) > _SOON:
            return f"they are far from their header, and {unknown}; if they are local, set event_time and utc_offset"
        return None
    taken, other = (header.offset, 0) if local else (0, header.offset)
    if distance(other) <= _SOON and distance(other) < distance(taken):
        if local:
            return "they seem to be in UTC, but are read as local time; set event_time: utc"
        return "they seem to be in its local time, but are read as UTC; set event_time: local"
    named = Zone.named(header.zone_name or "")
    if local and named and named.offset_at(header.time) != header.offset:
        return f"the offset in use is not that of its time zone, {header.zone_name}; check utc_offset, or remove it"
    return None
