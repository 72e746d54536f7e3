"""What a source plugin provides, and what the core gives it."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import gevent
from gevent.event import Event

from ropewalk.formats.base import Format
from ropewalk.formats.framing import MAX_FRAME, Memory, Origin
from ropewalk.ground.clock import Clock
from ropewalk.ground.concerns import Concern
from ropewalk.ground.options import Options as BaseOptions
from ropewalk.ground.stats import Stats
from ropewalk.journal.book import Key
from ropewalk.journal.receipts import is_counted
from ropewalk.journal.state import Checkpoint
from ropewalk.journal.writer import Journal
from ropewalk.model.chunks import Chunk, Piece, pack, unpack
from ropewalk.sources.net.connection import READ_SIZE, Connection
from ropewalk.sources.net.network import Network

_LINGER = 0.02
"""After a small read, bytes gather for this long, so that a slow stream does not make a chunk of each record."""


class _Checkpoints(Memory):
    def __init__(self, source: str, journal: Journal, clock: Clock) -> None:
        self._source = source
        self._journal = journal
        self._clock = clock
        self.staged: dict[tuple[str, str], Checkpoint] = {}

    def get(self, key: str) -> Any:
        staged = self.staged.get((self._source, key))
        value = staged.value if staged else self._journal.checkpoint(self._source, key)
        return None if value is None else unpack(value)

    def put(self, key: str, value: Any, *, keep: float | None = None, pin: int | None = None) -> None:
        expires = None if keep is None else self._clock.time() + keep
        self.staged[self._source, key] = Checkpoint(None if value is None else pack(value), expires, pin)


class SourceContext(Network):
    """A source's way to the network and to the journal."""

    def __init__(self, name: str, formats: Mapping[str, Format], journal: Journal, clock: Clock) -> None:
        super().__init__(logging.getLogger(f"ropewalk.source.{name}"), clock)
        self.name = name
        self.started = clock.time()
        self.formats = formats
        """The source's formats by name, each with its options. A reload replaces them."""
        self.state_dir = journal.reader.path.parent
        """For scratch files that are too large for memory."""
        self._journal = journal
        self.reread_definitions: Callable[[], None] = lambda: None
        """Has the formats and the workers read their definitions anew, and returns when they have."""
        self.on_append: Callable[[Origin, list[Piece]], None] = lambda origin, pieces: None
        """The core's own: shows the register of nodes what is about to be appended."""
        self._checkpoints = _Checkpoints(name, journal, clock)
        self.memory: Memory = self._checkpoints

    def origin(self, connection: Connection, max_frame: int = MAX_FRAME) -> Origin:
        return Origin(str(connection.peer), True, self.clock, self.memory, connection.stats, max_frame)

    def append(self, format: str, origin: Origin, pieces: Iterable[Piece]) -> Event:
        """Queues pieces in one transaction with what was put in `memory`, and never waits.

        The event is set when they and all before them are durable. Do not let another greenlet run between a `put`
        and the `append` that it belongs to.
        """
        now, pieces = self.clock.time(), Piece.with_notes_joined(pieces)
        chunks = [Chunk(self._journal.id, 0, self.name, format, origin.name, int(1000 * now), each) for each in pieces]
        for chunk in chunks:
            self._count(chunk.piece, origin.name, origin.stats, now)
        self.on_append(origin, pieces)
        if origin.duplicates:
            self._journal.count_duplicates(Key.of(int(1000 * now), self.name, origin.name), origin.duplicates)
            origin.duplicates = 0
        staged, self._checkpoints.staged = self._checkpoints.staged, {}
        return self._journal.append(chunks, staged)

    def adopt(self, chunk: Chunk, *, remember: float = 0) -> Event:
        """Like `append`, for another collector's chunk. It keeps its id and its source's name.

        It is passed over if it has come within the last `remember` seconds.
        """
        stats = self.stats.peer(f"{chunk.source}@{chunk.journal[-8:]}")
        if self.has_adopted(chunk.id):
            stats.count("duplicate_chunks")
            if is_counted(chunk):
                self._journal.count_duplicates(Key.of_chunk(chunk), chunk.piece.count)
            return self.barrier()
        if remember:
            self.memory.put(f"adopted {chunk.id}", True, keep=remember)
        self._count(chunk.piece, chunk.origin, stats, self.clock.time())
        self.on_append(Origin(chunk.origin, True, stats=stats), [chunk.piece])
        staged, self._checkpoints.staged = self._checkpoints.staged, {}
        return self._journal.append([replace(chunk, first_id=chunk.id, via=self.name)], staged)

    def has_adopted(self, id: str) -> bool:
        """Whether `adopt` still remembers the chunk with this id."""
        return bool(self.memory.get(f"adopted {id}"))

    def barrier(self) -> Event:
        """Set when all that has been appended or put is durable."""
        return self.append("", Origin(""), [])

    def _count(self, piece: Piece, origin: str, stats: Stats, now: float) -> None:
        if piece.reject is not None:
            stats.count("rejects", piece.count)
            self.log.warning("%s: %d bytes kept as a reject: %s", origin, len(piece.data), piece.reject)
        elif piece.is_data:
            stats.count("records", piece.count)
            stats.count("bytes", len(piece.data))
            stats.last_data = self.stats.last_data = now

    def accepts(self) -> bool:
        """False while the journal is full or cannot be written: the time to tell a peer to hold off."""
        return self._journal.accepts()

    def has_room(self, *, reserve: bool = False) -> bool:
        return self._journal.has_room(reserve=reserve)

    def wait_for_change(self) -> None:
        """Waits for the journal's next commit or pruning, which comes within a second, or for a stop."""
        gevent.wait([self._journal.changed, self.stopping], count=1)

    def wait_for_room(self, *, reserve: bool = False) -> bool:
        """Call it before each read. False means a stop. `reserve` is for a sender that cannot resend."""
        while not (self.stopping.is_set() or self.has_room(reserve=reserve)):
            self.wait_for_change()
        return not self.stopping.is_set()

    def reads(self, connection: Connection, *, reserve: bool = False) -> Iterator[bytes]:
        """What a peer sends, as fast as the journal has room for it. It ends by raising `Closed`."""
        while True:
            while not (connection.interrupted or self.has_room(reserve=reserve)):
                self.wait_for_change()
            data = connection.receive()
            yield data
            if len(data) < READ_SIZE // 8:
                self.pause(_LINGER)

    def chunks(self, stream: str, mark: int) -> Iterator[Chunk]:
        """This source's durable chunks of a stream whose mark is at least that, oldest first."""
        for chunk in self._journal.reader.of_stream(self.name, stream, mark):
            yield chunk
            gevent.sleep(0)


class Source:
    """Speaks a protocol or watches a place, on gevent. It frames and checks, and does not decode."""

    name: ClassVar[str]
    Options: ClassVar[type[BaseOptions]] = BaseOptions
    listen_keys: ClassVar[Mapping[str, str]] = {}
    """The options that hold an address to bind, each with `tcp` or `udp`. `check` finds a port that is given twice."""

    def __init__(self, options: Any, context: SourceContext) -> None:
        self.options = options
        self.context = context

    @classmethod
    def format_names(cls, values: Mapping[str, Any], formats: Mapping[str, type[Format]]) -> Sequence[str]:
        """The formats that such a source carries, given its keys as written. Their options are its keys too."""
        return [str(values["format"]).lower()] if "format" in values else [cls.name]

    @classmethod
    def nested_formats(cls, options: Any) -> Mapping[str, Mapping[str, Any]]:
        """For a source of many formats, whose keys might clash: the keys of each, from its own option `formats`."""
        return {}

    @classmethod
    def places(cls, options: Any) -> Sequence[Path]:
        """The local folders that fill up with its files. `status` watches their disks."""
        return []

    @classmethod
    def refuse_unusable(cls, options: Any, formats: Mapping[str, Format]) -> None:
        """Raises `RopewalkError` if it could never start with these formats. `check` and the daemon ask first."""

    @classmethod
    def foresee(cls, options: Any) -> Iterable[Concern]:
        """For `check`: what on this machine would keep it from collecting. It may block, and changes nothing."""
        return ()

    def start(self) -> None:
        """Binds and spawns through `context`, and returns. The core stops all that was started there."""
        raise NotImplementedError
