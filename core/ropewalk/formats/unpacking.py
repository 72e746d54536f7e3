"""Reads a file in bounded blocks, through gzip, bzip2, xz or zstd if its content says so."""

import bz2
import io
import lzma
import re
import zlib
from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

import pyarrow as pa

from ropewalk.ground.errors import Corrupt

BLOCK = 1 << 19
MAX_RATIO = 200
RATIO_FREE = 64 << 20
"""Up to this many bytes, a compressed stream may expand at any ratio."""
MAX_LAYERS = 8
"""Compressions and archives within each other."""

_XZ_MEMORY = 256 << 20
_MAGIC = {
    # The reserved flag bits tell gzip from a record that happens to start with the same three bytes.
    "gzip": re.compile(rb"\x1f\x8b\x08[\0-\x1f]"),
    "bzip2": re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)"),
    "xz": re.compile(rb"\xfd7zXZ\0"),
    # pzstd writes a frame of its own before each one with content.
    "zstd": re.compile(rb"(?s)(P\*M\x18\x04\0\0\0....)?\x28\xb5\x2f\xfd"),
}
_BEGINNINGS = (b"BZh", b"\xfd7zX", b"P*M\x18")


class Unfinished(Corrupt):
    """A compressed stream or an archive without its end."""


class Damaged(Corrupt):
    """Content that fails its checks. Only its first `sound` bytes are known to be as they were written."""

    def __init__(self, message: str, sound: int) -> None:
        super().__init__(message)
        self.sound = sound


class TooLarge(Corrupt):
    """A file that is beyond a limit as a whole, so that none of its other parts is worth reading."""


@dataclass
class Expansion:
    """How far one file has expanded. All its layers share this, so that nesting does not multiply the limit."""

    max_ratio: int = MAX_RATIO
    packed: int = 0
    """The bytes of the file itself that have been used."""
    unpacked: Counter[int] = field(default_factory=Counter)
    """The bytes that came out of them, by layer."""

    def allows(self, unpacked: int, packed: int) -> bool:
        return unpacked <= max(RATIO_FREE, self.max_ratio * packed)

    def add(self, layer: int, size: int) -> None:
        self.unpacked[layer] += size
        if not self.allows(self.unpacked[layer], self.packed):
            raise TooLarge(f"the file expands more than {self.max_ratio} times, which is the limit")

    @property
    def is_dense(self) -> bool:
        """Whether it has expanded by over a tenth of the limit, which only text and repeated bytes do."""
        return 10 * max(self.unpacked.values(), default=0) > self.max_ratio * self.packed


class Input:
    """Blocks that can be read in other sizes, and put back. After a fault, each further read raises it again."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks = blocks
        self._block, self._at = b"", 0
        self.fault: Corrupt | None = None
        self.taken = 0

    def read(self, limit: int = BLOCK) -> bytes:
        """At least one byte, unless this is the end."""
        if self._at == len(self._block):
            self._block, self._at = self._next(), 0
        data = self._block[self._at : self._at + limit]
        self._at += len(data)
        self.taken += len(data)
        return data

    def _next(self) -> bytes:
        if self.fault:
            raise self.fault
        try:
            return next(self._blocks, b"")
        except Corrupt as fault:
            self.fault = fault
            raise

    def put_back(self, data: bytes) -> None:
        """For the end of what was read last."""
        self._at -= len(data)
        self.taken -= len(data)

    def peek(self, size: int) -> bytes:
        """What comes next: fewer bytes than `size` only at the end or before a fault, and often more."""
        while len(self._block) - self._at < size:
            try:
                more = self._next()
            except Corrupt:
                break
            if not more:
                break
            self._block, self._at = self._block[self._at :] + more, 0
        return self._block[self._at : self._at + max(size, 4096)]

    def skip_zeros(self) -> bool:
        """Says whether anything follows them."""
        while data := self.read():
            if rest := data.lstrip(b"\0"):
                self.put_back(rest)
                return True
        return False

    def rest(self) -> Iterator[bytes]:
        return iter(self.read, b"")


def compression_of(source: Input) -> str | None:
    # No more bytes are waited for than it takes to tell, since a pipe may have none for a long time.
    start = source.peek(4)
    start = source.peek(16) if start.startswith(_BEGINNINGS) else start
    return next((name for name, magic in _MAGIC.items() if magic.match(start)), None)


def bare_name(name: str) -> str:
    """A file's name without the endings that compressing it has added."""
    return re.sub(r"(\.(gz|bz2|xz|zst))+$", "", name)


def blocks(read: Callable[[int], bytes], max_ratio: int = MAX_RATIO) -> Iterator[bytes]:
    """A file's content, decompressed, in blocks of at most `BLOCK` bytes. Raises `Corrupt` after the last good one."""
    return content_of(read, Expansion(max_ratio))


def content_of(read: Callable[[int], bytes], expansion: Expansion) -> Iterator[bytes]:
    """Like `blocks`, for a caller that goes on to use the file's `expansion`."""
    source = Input(iter(partial(read, BLOCK), b""))
    if compression_of(source):
        yield from decompressed(source, expansion, 0)
        return
    for block in source.rest():
        expansion.packed = source.taken
        yield block


def decompressed(source: Input, expansion: Expansion, layer: int) -> Iterator[bytes]:
    """Takes off every compression, one after the other. At layer 0, `source` is the file itself."""
    while name := compression_of(source):
        if layer >= MAX_LAYERS:
            raise Corrupt(f"it is packed more than {MAX_LAYERS} times over, which is the limit")
        source = Input(_limited(name, source, expansion, layer))
        layer += 1
    yield from source.rest()


def _limited(name: str, source: Input, expansion: Expansion, layer: int) -> Iterator[bytes]:
    """Blocks are held back while the stream is over the ratio, so that a stream which is refused gives none of them."""
    held: deque[bytes] = deque()
    given, fault = 0, None
    try:
        for block in _gzip(source) if name == "gzip" else _zstd(source) if name == "zstd" else _streams(name, source):
            given += len(block)
            if not expansion.allows(given, source.taken):
                held.clear()
                raise Corrupt(f"the {name} stream expands more than {expansion.max_ratio} times, which is the limit")
            expansion.packed = expansion.packed if layer else source.taken
            expansion.add(layer, len(block))
            held.append(block)
            while held and given <= expansion.max_ratio * source.taken:
                yield held.popleft()
    except TooLarge:
        raise
    except Corrupt as error:
        # What an outer layer calls sound is counted in its own bytes, and not in these.
        fault = Damaged(str(error), 0) if error is source.fault and isinstance(error, Damaged) else error
    while held:
        yield held.popleft()
    if fault:
        raise fault


def _gzip(source: Input) -> Iterator[bytes]:
    given = 0
    # Another member may follow the first, or the zeros with which some tools fill a last block.
    while source.skip_zeros():
        stream, sound, block = zlib.decompressobj(31), given, b""
        while not stream.eof:
            data, before = source.read(), stream.copy()
            if not data and len(block) < BLOCK:
                raise Unfinished("the gzip stream is cut short")
            try:
                block = stream.decompress(data, BLOCK)
            except zlib.error as error:
                yield from _salvaged(before, data)
                raise Damaged(f"damaged gzip stream: {str(error).rpartition(': ')[2]}", sound) from None
            source.put_back(stream.unused_data if stream.eof else stream.unconsumed_tail)
            given += len(block)
            if block:
                yield block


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


def _sip(source: Input) -> bytes:
    """Small reads at first, for the decompressors that do not tell how much of their input they have used."""
    return source.read(min(max(source.taken, 1024), BLOCK))


def _streams(name: str, source: Input) -> Iterator[bytes]:
    """bzip2 or xz, of which several streams may follow each other."""
    given = 0
    while source.skip_zeros():
        stream = bz2.BZ2Decompressor() if name == "bzip2" else lzma.LZMADecompressor(lzma.FORMAT_XZ, _XZ_MEMORY)
        sound = given
        while not stream.eof:
            data = b""
            if stream.needs_input and not (data := _sip(source)):
                raise Unfinished(f"the {name} stream is cut short")
            try:
                block = stream.decompress(data, BLOCK)
            except (OSError, lzma.LZMAError) as error:
                raise Damaged(f"damaged {name} stream: {str(error).lower()}", sound) from None
            given += len(block)
            if block:
                yield block
        source.put_back(stream.unused_data)


class _Sips(io.RawIOBase):
    """Gives Arrow its input, and keeps what went wrong with that apart from Arrow's own errors."""

    def __init__(self, source: Input) -> None:
        self._source = source
        self.error: Exception | None = None

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        try:
            data = _sip(self._source)
        except Exception as error:
            self.error, data = error, b""
        self._source.put_back(data[size:])
        return data[:size]


def _zstd(source: Input) -> Iterator[bytes]:
    sips, block = _Sips(source), bytearray()
    fault: Exception | None = None
    try:
        with pa.CompressedInputStream(pa.PythonFile(sips, "r"), "zstd") as stream:
            # A read that fails gives nothing, so each is small.
            while part := stream.read(BLOCK // 32):
                block += part
                if len(block) >= BLOCK:
                    yield bytes(block)
                    block.clear()
    except (OSError, pa.ArrowException) as error:
        cut, why = "truncated" in str(error).lower(), str(error).rpartition(": ")[2].lower()
        fault = Unfinished("the zstd stream is cut short") if cut else Damaged(f"damaged zstd stream: {why}", 0)
    if block:
        yield bytes(block)
    if fault := sips.error or fault:
        raise fault
