"""How far a sink has come. A sink stores it as opaque text."""

import json
from dataclasses import asdict, dataclass

from ropewalk.errors import RopewalkError
from ropewalk.journal.store import Position

_VERSION = 1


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

    def text(self) -> str:
        return json.dumps({"version": _VERSION, **asdict(self)})

    @classmethod
    def parse(cls, text: str) -> "Cursor":
        values = json.loads(text)
        if (version := values.pop("version")) > _VERSION:
            raise RopewalkError(f"the sink's cursor has format {version}, from a later ropewalk")
        return cls(**values)
