"""The TCP streams of a capture, which may be spread over many files."""

import os
import socket
import tempfile
from array import array
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import IO

import numpy as np

from ropewalk.formats.captures.files import SECOND, frames
from ropewalk.formats.captures.packets import Ends, Packets, Segment
from ropewalk.ground.errors import Corrupt
from ropewalk.ground.options import Endpoint

CONFLICTS = "packets that came again with other bytes"
_MAX_STREAMS = 100_000
_GATHERED = 1 << 19
_EXACT_TIMES = 5000
"""So many times in a stream get a block each. After them a block holds a second, since each block has a cost."""
_FIN, _SYN, _RST = 1, 2, 4
_SAME_OPENING = 180 * SECOND
"""For so long, a SYN with the same sequence number is a repeat. Linux gives up after about two minutes."""


def _ahead(sequence: int, of: int) -> int:
    """Sequence numbers wrap, so the nearer way round is taken."""
    return (sequence - of + (1 << 31)) % (1 << 32) - (1 << 31)


@dataclass
class Stream:
    """One direction of one connection. Its bytes wait in a scratch file."""

    sender: Endpoint
    receiver: Endpoint
    time: float
    """Of its first packet, in seconds since 1970."""
    _spool: IO[bytes]
    _first: int
    """The sequence number of its first byte."""
    _last: int = 0
    _segments: "array[int]" = field(default_factory=lambda: array("q"))
    """For each: its place in the stream, its place in the scratch file, its size, and its time in microseconds."""
    file: str = ""
    """The name of the file in which it starts."""

    def add(self, sequence: int, data: bytes) -> None:
        self._last += _ahead(sequence, self._first + self._last)
        self._segments.extend((self._last, self._spool.tell(), len(data), round(self.time * SECOND)))
        self._spool.write(data)

    @property
    def identity(self) -> str:
        """The same whenever the stream is read, and different for any other."""
        return f"{self.file} {self.sender} {self.receiver} {self._first} {self.time}"

    def timed_blocks(self) -> Iterator[tuple[float, bytes]]:
        """Like `blocks`, each with the time at which it had arrived, and all before it."""
        segments = np.array(self._segments, np.int64).reshape(-1, 4)
        segments = segments[np.argsort(segments[:, 0], kind="stable")]
        gathered, done, count, began, now = bytearray(), 0, 0, 0, round(self.time * SECOND)
        for at, place, size, time in map(np.ndarray.tolist, segments):
            if at > done:
                yield now / SECOND, bytes(gathered)
                rest = ", so the rest is not read" * bool(segments[segments[:, 0] >= at, 2].any())
                raise Corrupt(f"the capture lacks {at - done} bytes at offset {done}{rest}")
            if at + size <= done:
                continue
            if gathered and (len(gathered) >= _GATHERED or time - began >= (1000 if count < _EXACT_TIMES else SECOND)):
                yield now / SECOND, bytes(gathered)
                gathered, count = bytearray(), count + 1
            now = max(now, time)
            began = began if gathered else now
            gathered += os.pread(self._spool.fileno(), at + size - done, place + done - at)
            done = at + size
        yield now / SECOND, bytes(gathered)

    def blocks(self) -> Iterator[bytes]:
        """Its bytes in order, each once. Raises `Corrupt` where the capture lacks some."""
        return (block for _, block in self.timed_blocks())

    def start(self) -> bytes:
        """Its first bytes, or all of a short one."""
        start = bytearray()
        try:
            for block in self.blocks():
                start += block
                if len(start) >= _GATHERED:
                    break
        except Corrupt:
            pass  # Whoever reads the stream is told of the hole.
        return bytes(start)

    def __bool__(self) -> bool:
        return any(self._segments[2::4])


@dataclass
class _Connection:
    """Segments of one direction, in the order of their times."""

    time: int
    first: int
    opened: bool
    """Its SYN was captured, so `first` is the sequence number of its first byte."""
    last: int = 0
    segments: "array[int]" = field(default_factory=lambda: array("q"))
    """As in a `Stream`, and the number of the file."""

    def add(self, sequence: int, place: int, size: int, time: int, file: int) -> None:
        self.last += _ahead(sequence, self.first + self.last)
        self.segments.extend((self.last, place, size, time, file))

    def is_opened_by(self, first: int, time: int) -> bool:
        """Whether a SYN is this connection's own: a repeat, or one that a mirror put behind the first data."""
        if self.opened:
            return first == self.first and time - self.time < _SAME_OPENING
        return time - self.time < SECOND and 0 <= _ahead(self.first, first) < 1 << 24

    def open(self, first: int) -> None:
        if not self.opened:
            shift = _ahead(self.first, first)
            self.segments[::5] = array("q", (at + shift for at in self.segments[::5]))
            self.first, self.last, self.opened = first, self.last + shift, True


def _endpoint(address: bytes, port: int) -> Endpoint:
    return Endpoint(socket.inet_ntop(socket.AF_INET if len(address) == 4 else socket.AF_INET6, address), port)


class Capture:
    """Takes files in any order, and then gives their streams. With `ports`, only those to or from these TCP ports."""

    def __init__(self, ports: Sequence[int] = ()) -> None:
        self.files: list[str] = []
        self.faults: list[tuple[str, int, str]] = []
        """For each file that could not be read to its end: its name, its last time in microseconds, and why."""
        self.time = 0
        """The latest of any packet, in microseconds since 1970."""
        self._ports = frozenset(ports)
        self._packets = Packets()
        self._passed_over: Counter[str] = Counter()
        self._scratch: IO[bytes] | None = None
        self._size = 0
        self._seen: dict[Ends, array[int]] = {}
        """For each segment: its turn, sequence number, whether it opens, place, size, time, and file."""

    @property
    def _spool(self) -> IO[bytes]:
        self._scratch = self._scratch or tempfile.TemporaryFile()  # noqa: SIM115
        return self._scratch

    def close(self) -> None:
        if self._scratch:
            self._scratch.close()

    @property
    def passed_over(self) -> Counter[str]:
        """By kind. It is complete after `streams`."""
        return self._packets.passed_over + self._passed_over

    def read(self, name: str, magic: bytes, blocks: Iterator[bytes]) -> None:
        self.files.append(name)
        # Files are merged by time, but each keeps its own order if the clock was set back in it.
        turn = 0
        try:
            for time, link, data in frames(magic, blocks):
                turn = max(turn, time)
                if segment := self._packets.segment(time, link, data):
                    self._keep(segment, turn, time)
        except Corrupt as fault:
            self.faults.append((name, turn, str(fault)))
        self.time = max(self.time, turn)

    def _keep(self, segment: Segment, turn: int, time: int) -> None:
        ends, sequence, flags, data, lacking = segment
        if self._ports and ends[1] not in self._ports and ends[3] not in self._ports:
            self._passed_over["packets of other ports"] += 1
            return
        # What a reset carries is an explanation, and no part of the stream.
        if flags & _RST or not (data or lacking or flags & (_SYN | _FIN)):
            return
        if ends not in self._seen and len(self._seen) >= _MAX_STREAMS:
            raise Corrupt(f"the capture has more than {_MAX_STREAMS} streams, which is the limit")
        seen, opens, file = self._seen.setdefault(ends, array("q")), bool(flags & _SYN), len(self.files) - 1
        seen.extend((turn, sequence + opens, opens, self._size, len(data), time, file))
        self._size += self._spool.write(data)
        if lacking:
            # An empty segment, like a FIN, shows how far the stream went.
            seen.extend((turn, sequence + opens + len(data) + lacking, False, 0, 0, time, file))

    def streams(self) -> list[Stream]:
        """Those that have bytes, in the order of their starts."""
        self._spool.flush()
        found: list[tuple[int, int, Stream]] = []
        for ends, seen in self._seen.items():
            for connection in self._connections(seen):
                turn = connection.time, connection.segments[1]
                found += [(*turn, each) for each in self._parts(ends, connection) if each]
                if len(found) > _MAX_STREAMS:
                    why = f"the capture has more than {_MAX_STREAMS} streams, which is the limit"
                    self.faults.append((found[-1][2].file, connection.time, why))
                    break
            if len(found) > _MAX_STREAMS:
                break
        return [stream for *_, stream in sorted(found, key=lambda each: each[:2])]

    @staticmethod
    def _connections(seen: "array[int]") -> Iterator[_Connection]:
        """The same addresses and ports can serve one connection after another."""
        rows, current = np.frombuffer(seen, np.int64).reshape(-1, 7), None
        for turn, sequence, opens, *rest in map(np.ndarray.tolist, rows[np.argsort(rows[:, 0], kind="stable")]):
            if current and opens and not current.is_opened_by(sequence, turn):
                yield current
                current = None
            current = current or _Connection(turn, sequence, bool(opens))
            if opens:
                current.open(sequence)
            current.add(sequence, *rest)
        if current:
            yield current

    def _parts(self, ends: Ends, connection: _Connection) -> Iterator[Stream]:
        """One stream, and another after each hole between two files: those may be different captures."""
        rows = np.frombuffer(connection.segments, np.int64).reshape(-1, 5)
        stream, base, done = None, 0, 0
        last = (0, 0, 0, 0)
        for at, place, size, time, file in map(np.ndarray.tolist, rows[np.argsort(rows[:, 0], kind="stable")]):
            if at < 0 and connection.opened:
                self._passed_over["packets from before the start of their connection"] += bool(size)
                continue
            if stream is not None and size and at > done and file != last[3]:
                self._passed_over["holes in streams between two files"] += 1
                stream._segments.extend((at - base, 0, 0, time))
                yield stream
                stream = None
            if stream is None:
                # A keep-alive may carry a zero in place of the last byte that was sent.
                if not (connection.opened and at == 0) and self._bytes(place, size) in (b"", b"\0"):
                    continue
                sender, receiver, first = _endpoint(*ends[:2]), _endpoint(*ends[2:]), (connection.first + at) % 2**32
                stream = Stream(sender, receiver, time / SECOND, self._spool, first, file=self.files[file])
                base, done, last = at, at, (at, place, 0, file)
            if size and at + size <= done:
                self._count_repeat(at - last[0] + last[1], place, size)
                continue
            stream._segments.extend((at - base, place, size, time))
            if size:
                done, last = at + size, (at, place, size, file)
        if stream is not None:
            yield stream

    def _count_repeat(self, earlier: int, place: int, size: int) -> None:
        same = size == 1 or self._bytes(earlier, size) == self._bytes(place, size)
        self._passed_over["packets that came twice" if same else CONFLICTS] += 1

    def _bytes(self, place: int, size: int) -> bytes:
        return os.pread(self._spool.fileno(), size, place)
