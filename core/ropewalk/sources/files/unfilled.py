"""Tells the zeros of a file that was given its size before its content from zeros that belong to its records."""

from collections.abc import Callable, Iterator

from ropewalk.formats.framing import Framer
from ropewalk.formats.unpacking import BLOCK, Input
from ropewalk.ground.errors import Corrupt

FEW_ZEROS = 16
"""Fewer than these at the end of a file are not looked into."""
TAR_ZEROS = 12_800
"""A tar archive may end in this many: it is filled up to a multiple of 10,240 bytes."""

_PADDING = 8
_SECTOR = 512


class Unfilled(Corrupt):
    """The end of a file was never written."""

    def __init__(self, zeros: int) -> None:
        super().__init__(f"its last {zeros} bytes are zeros that are no records, so it seems never to have been filled")


def zeros_at_end(read_at: Callable[[int, int], bytes], size: int) -> int:
    end, step = size, 4096
    while end:
        start, step = max(end - step, 0), BLOCK
        if kept := read_at(start, end - start).rstrip(b"\0"):
            return size - start - len(kept)
        end = start
    return size


def end_of_content(framer: Framer, blocks: Iterator[bytes], first_zero: int) -> int | None:
    """Where the written part ends, given where the file's closing zeros start. None if the format accounts for them."""
    source = Input(blocks)
    while source.taken < first_zero and not framer.broken and (data := source.read(first_zero - source.taken)):
        framer.feed(data, final=source.taken == first_zero)
    if framer.broken:
        return None
    # The last record may end in a few zeros of its own. But a copy stops at a sector's end, so one across that is cut.
    while framer.offset < first_zero and source.taken < first_zero + _PADDING and source.taken % _SECTOR:
        framer.feed(source.read(1), final=True)
        if framer.broken:
            return first_zero
    end = max(framer.offset, first_zero)
    for block in source.rest():
        pieces = framer.feed(block, final=True)
        if framer.broken or any(each.is_data and each.record_offsets()[-1] >= first_zero for each in pieces):
            return end
    return None
