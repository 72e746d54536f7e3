"""What is known of one session of an exporter: its template sets, and the document that it is in."""

import uuid
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from ropewalk.api import StoredFormat
from ropewalk_ipdr.messages import SessionStart
from ropewalk_ipdr.templates import MAX_TEMPLATES, Template

_FORMAT = StoredFormat()
MAX_CONFIGS = 16
MAX_SESSION_BYTES = 1 << 20
MAX_CONNECTION_BYTES = 4 << 20


class Config(dict[int, Template]):
    """A set of templates, by id."""

    def __init__(self, templates: Iterable[Template]) -> None:
        super().__init__((each.id, each) for each in templates)
        self.sizes = {id: each.size for id, each in self.items()}

    def add(self, other: "Config") -> None:
        self.update(other)
        self.sizes |= other.sizes

    @property
    def size(self) -> int:
        return sum(self.sizes.values())


@lru_cache(256)
def _shared(template: Template) -> Template:
    """So that many connections do not each hold a copy of what was stored."""
    return template


@dataclass
class Session:
    id: int
    configs: dict[int | None, Config] = field(default_factory=dict)
    """By configuration id, oldest first."""
    start: SessionStart | None = None
    document: str = ""
    """The key of the document's checkpoint."""
    active: bool = False
    fault: str | None = None
    """Why its DATA is refused until it starts again."""
    era: int = 0
    """Changes whenever the numbers may have started again."""
    resending: bool = False
    """Since SESSION_START, a record has proved to be a resend, and none to be of another document."""
    size: int = 0
    """Of all its templates."""

    @property
    def document_id(self) -> str | None:
        return str(uuid.UUID(bytes=self.start.document)) if self.start else None

    def template(self, config: int, id: int) -> Template | None:
        """Version 2.0 may have told a set without its id."""
        found = self.configs.get(config, self.configs.get(None))
        return found.get(id) if found else None

    def learn(self, id: int | None, new: Config, room: int) -> bool:
        """Forgets the oldest sets to stay within `room` bytes, and says whether the new one fits at all."""
        room = min(room, MAX_SESSION_BYTES)
        if new.size > room:
            return False
        # A message may bring only the templates that changed, under the same configuration id.
        if known := self.configs.pop(id, None):
            known.add(new)
        self.configs[id] = known if known and len(known) <= MAX_TEMPLATES and known.size <= room else new
        self.size = sum(each.size for each in self.configs.values())
        self.forget_old_sets(MAX_CONFIGS, room)
        return True

    def forget_old_sets(self, keep: int, room: int = MAX_SESSION_BYTES) -> None:
        while len(self.configs) > keep or self.size > room:
            self.size -= self.configs.pop(next(iter(self.configs))).size

    def stored(self) -> dict[str, Any]:
        return _FORMAT.stamped({"configs": [(id, list(each.values())) for id, each in self.configs.items()]})

    def restore(self, stored: dict[str, Any], room: int) -> None:
        for id, templates in _FORMAT.upgraded(stored, "the checkpoint of an IPDR session")["configs"]:
            self.learn(id, Config(_shared(Template.restore(each)) for each in templates), room)
