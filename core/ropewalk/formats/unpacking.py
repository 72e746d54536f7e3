"""Reads a file in bounded blocks, through gzip if its content says so."""

import zlib
from collections.abc import Callable, Iterator

from ropewalk.ground.errors import Corrupt

BLOCK = 1 << 19
MAX_RATIO = 200
RATIO_FREE = 64 << 20
"""Up to this many bytes, a gzip stream may expand at any ratio."""


class Unfinished(Corrupt):
    """A gzip stream without its end."""


class Damaged(Corrupt):
    """A gzip stream that fails its checks. Only its first `sound` bytes are known to be as they were written."""

    def __init__(self, message: str, sound: int) -> None:
        super().__init__(message)
        self.sound = sound


def is_gzip(start: bytes) -> bool:
    # The reserved flag bits tell it from a record that happens to start with the same three bytes.
    return len(start) > 3 and start[:3] == b"\x1f\x8b\x08" and start[3] < 0x20


def blocks(read: Callable[[int], bytes], max_ratio: int = MAX_RATIO) -> Iterator[bytes]:
    """The content, in blocks of at most `BLOCK` bytes. Raises `Corrupt` after the last good one."""
    data = read(BLOCK)
    while 0 < len(data) < 4 and (more := read(BLOCK - 4)):
        data += more
    if is_gzip(data):
        yield from _inflated(data, read, max_ratio)
        return
    while data:
        yield data
        data = read(BLOCK)


def _inflated(data: bytes, read: Callable[[int], bytes], max_ratio: int) -> Iterator[bytes]:
    taken, given, sound = len(data), 0, 0
    stream = zlib.decompressobj(31)
    while True:
        before = stream.copy()
        try:
            block = stream.decompress(data, BLOCK)
        except zlib.error as error:
            yield from _salvaged(before, data)
            raise Damaged(f"damaged gzip stream: {str(error).rpartition(': ')[2]}", sound) from None
        given += len(block)
        if given > max(RATIO_FREE, max_ratio * taken):
            raise Corrupt(f"the gzip stream expands more than {max_ratio} times, which is the limit")
        if block:
            yield block
        data = stream.unused_data if stream.eof else stream.unconsumed_tail
        if stream.eof:
            sound = given
            # Another member may follow, or the zeros with which some tools fill a last block.
            while not (data := data.lstrip(b"\0")):
                if not (data := read(BLOCK)):
                    return
                taken += len(data)
            stream = zlib.decompressobj(31)
        elif not data and len(block) < BLOCK:
            if not (data := read(BLOCK)):
                raise Unfinished("the gzip stream is cut short")
            taken += len(data)


def _salvaged(stream: "zlib._Decompress", data: bytes) -> Iterator[bytes]:
    """What inflates before the damage. zlib gives nothing from a call that fails, so this goes byte by byte."""
    good = bytearray()
    try:
        for at in range(len(data)):
            good += stream.decompress(data[at : at + 1])
    except zlib.error:
        pass
    for at in range(0, len(good), BLOCK):
        yield bytes(good[at : at + BLOCK])
