"""Raw records on their way: a piece leaves a framer, and becomes a chunk when the journal numbers it."""

import re
import time
import zlib
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import msgpack
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ropewalk.ground.versions import StoredFormat
from ropewalk.model.tables import Table

MAX_RECORDS = 1 << 20
"""Records in one chunk. A record id has five hex digits for the position."""

_FORMAT = StoredFormat()


def pack(value: Any) -> bytes:
    packed: bytes = msgpack.packb(value)
    return packed


def checksum_of(*values: Any) -> int:
    return zlib.crc32(pack(values))


def unpack(data: bytes) -> Any:
    return msgpack.unpackb(data, strict_map_key=False)


@dataclass
class Piece:
    """Whole records, back to back, with all that is needed to decode them."""

    data: bytes
    sizes: ArrayLike | None = None
    """The size of each record. None: `count` records of one size."""
    context: Mapping[str, Any] = field(default_factory=dict)
    """Anything that msgpack can hold."""
    offset: int = 0
    """Where the first record starts in its stream or file."""
    count: int = 1
    offsets: ArrayLike | None = None
    """Where each record starts, if they were not back to back there."""
    reject: str | None = None
    """Why these bytes are not records."""
    is_note: bool = False
    stream: str | None = None
    mark: int = 0
    """With `stream`, lets the source read this piece back later: see `SourceContext.chunks`."""
    node: str | None = None
    """Stands in for `Origin.node`, where one stream has the records of several nodes. It is not stored."""

    def __post_init__(self) -> None:
        if self.sizes is not None:
            self.sizes = np.asarray(self.sizes, "<u4")
            self.count = len(self.sizes)
        if not 0 < self.count <= MAX_RECORDS:
            raise ValueError(f"a piece holds 1 to {MAX_RECORDS} records, not {self.count}")

    @classmethod
    def note(cls, table: Table, /, **row: Any) -> Self:
        """A row that the source itself has to tell, such as a gap. Times are integers in their column's unit."""
        context = {"table": table.name, "schema": table.stored_schema}
        return cls(pack(row), context=context, is_note=True)

    @classmethod
    def with_notes_joined(cls, pieces: Iterable["Piece"]) -> list["Piece"]:
        """Each note carries its table's schema, so those of one table are put in one piece, after the others."""
        others, notes = [], defaultdict(list)
        for piece in pieces:
            if piece.is_note and piece.count == 1:
                notes[piece.context["schema"], piece.context["table"]].append(piece)
            else:
                others.append(piece)
        for alike in notes.values():
            rows = [note.data for note in alike]
            others.append(cls(b"".join(rows), [len(row) for row in rows], alike[0].context, is_note=True))
        return others

    def record_sizes(self) -> NDArray[np.int64]:
        if self.sizes is None:
            return np.full(self.count, len(self.data) // self.count, np.int64)
        return np.asarray(self.sizes, np.int64)

    def record_offsets(self) -> NDArray[np.int64]:
        if self.offsets is not None:
            return np.asarray(self.offsets, np.int64)
        sizes = self.record_sizes()
        return self.offset + np.cumsum(sizes) - sizes

    def only(self, chosen: NDArray[np.bool_]) -> Self:
        """Some of the records; at least one."""
        if chosen.all():
            return self
        sizes, offsets = self.record_sizes(), self.record_offsets()[chosen]
        data = np.frombuffer(self.data, np.uint8)[np.repeat(chosen, sizes)].tobytes()
        return replace(self, data=data, sizes=sizes[chosen], offset=int(offsets[0]), offsets=offsets)

    @property
    def is_data(self) -> bool:
        return self.reject is None and not self.is_note


@dataclass
class Chunk:
    """A piece with its identity. It decodes with no other chunk."""

    journal: str
    number: int
    source: str
    format: str
    origin: str
    received: int
    """Milliseconds since 1970."""
    piece: Piece
    first_id: str | None = None
    """The id that it was given by the collector that it comes from."""
    via: str | None = None
    """The source here that took it from there, and whose options decode it."""

    @classmethod
    def notice(cls, journal: str, number: int, origin: str, reason: str, **context: Any) -> Self:
        """A reject with no bytes and no source, by which the core tells of a loss."""
        piece = Piece(b"", reject=reason, context=context)
        return cls(journal, number, "", "", origin, int(1000 * time.time()), piece)

    def check(self) -> None:
        """Raises `ValueError` unless a chunk from outside holds together."""
        piece, texts = self.piece, (self.journal, self.source, self.format, self.origin)
        if not (
            all(isinstance(text, str) for text in texts)
            and isinstance(piece.reject, str | None)
            and re.fullmatch(r"[0-9a-f]{15}-[0-9a-f]{10}", self.id)
            and all(isinstance(number, int) and 0 <= number < 1 << 62 for number in (self.received, piece.offset))
            and isinstance(piece.data, bytes)
            and isinstance(piece.context, dict)
            and piece.record_sizes().sum() == len(piece.data)
            and len(piece.record_offsets()) == piece.count
        ):
            raise ValueError("the chunk's head does not fit its data")

    @property
    def id(self) -> str:
        return self.first_id or f"{self.journal[-15:]}-{self.number:010x}"

    @property
    def is_lost(self) -> bool:
        """It stands in for the records since the chunk before it, which the journal has lost."""
        return self.piece.reject is not None and not self.first_id and self.piece.context.get("lost") is True

    def head(self) -> bytes:
        """Everything but the number and the data, as it is stored."""
        piece = self.piece
        return pack(
            {
                "version": _FORMAT.version,
                "journal": self.journal,
                "source": self.source,
                "format": self.format,
                "origin": self.origin,
                "received": self.received,
                "context": piece.context,
                "offset": piece.offset,
                "count": piece.count,
                "sizes": None if piece.sizes is None else np.asarray(piece.sizes, "<u4").tobytes(),
                "offsets": None if piece.offsets is None else np.asarray(piece.offsets, "<i8").tobytes(),
                "reject": piece.reject,
                "note": piece.is_note,
            }
            | ({"first_id": self.first_id, "via": self.via} if self.first_id else {})
        )

    @classmethod
    def restore(cls, number: int, head: bytes, data: bytes) -> Self:
        kept = _FORMAT.upgraded(unpack(head), f"chunk {number}")
        piece = Piece(
            data,
            sizes=None if kept["sizes"] is None else np.frombuffer(kept["sizes"], "<u4"),
            context=kept["context"],
            offset=kept["offset"],
            count=kept["count"],
            offsets=None if kept["offsets"] is None else np.frombuffer(kept["offsets"], "<i8"),
            reject=kept["reject"],
            is_note=kept["note"],
        )
        about = (kept["journal"], number, kept["source"], kept["format"], kept["origin"], kept["received"])
        return cls(*about, piece, kept.get("first_id"), kept.get("via"))
