"""How far a sink has come. A sink stores it as opaque text."""

from dataclasses import asdict, dataclass, replace

from ropewalk.ground.storage import sealed, unsealed
from ropewalk.ground.versions import StoredFormat
from ropewalk.journal.state import Position

_FORMAT = StoredFormat()


@dataclass(frozen=True)
class Cursor:
    journal: str
    chunk: int
    records: int
    step: int = 0
    """Counts the writes, and so tells after a crash which planned changes to the held rejects took effect."""
    missed: int = 0
    """Records that were pruned before this sink took them."""

    @property
    def position(self) -> Position:
        return Position(self.chunk, self.records)

    def moved_to(self, position: Position, *, missed: int) -> "Cursor":
        """`missed` are the records on the way there that the sink does not get."""
        return replace(self, chunk=position.number, records=position.records, missed=self.missed + missed)

    def text(self) -> str:
        return sealed(_FORMAT, asdict(self))

    @classmethod
    def parse(cls, text: str) -> "Cursor | None":
        """None if it is damaged."""
        values = unsealed(text, _FORMAT, "the sink's cursor")
        return cls(**values) if values else None
