"""Knows files by their content: which were taken whole, and which begin as another did."""

import hashlib
import zlib
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any, Self

from ropewalk.formats.framing import Memory
from ropewalk.formats.unpacking import Damaged, bare_name
from ropewalk.ground.errors import Corrupt
from ropewalk.ground.versions import StoredFormat

HEAD = 4096

_TIERS = (HEAD, 512, 64, 0)
"""What was taken of a file is filed under a hash of its first so many bytes: the most that it reaches."""
_PER_KEY = 64
_MARKS_IN_HEAD = 20
_HOLE = bytes(4096)
_FORMAT = StoredFormat()
"""Of each entry that is remembered."""


@dataclass
class Survey:
    """What one reading of a file shows."""

    size: int = 0
    """Of the part that is fit to be read."""
    whole_size: int = 0
    sha256: str = ""
    fault: Corrupt | None = None
    known: int = 0
    """The length of its longest beginning whose records are stored."""
    known_from: str | None = None
    marks: list[int] = field(default_factory=list)
    """Checksums of ever longer beginnings, each a quarter longer than the last."""
    has_hole: bool = False
    """It has a disk block's worth of zeros in a row."""


@dataclass
class Taken:
    """What was taken of the file that has a certain name."""

    sha256: str
    reason: str | None = None
    """Why it failed."""
    size: int = 0
    digest: bytes = b""
    """The records in its first `size` bytes, which have this SHA-256, are stored."""
    before_zeros: tuple[int, bytes] | None = None
    """The same up to the last record before its closing zeros, in case those are filled in after all."""
    members: list[str] = field(default_factory=list)
    """Of an archive, the SHA-256 of each sound file in it."""
    failed_members: dict[str, Any] = field(default_factory=dict)
    """And by name, what was taken of each other one, as `stored` gives it."""

    @classmethod
    def restored(cls, stored: Any) -> Self | None:
        return cls(**_FORMAT.upgraded(stored, "the checkpoint of a file")) if stored else None

    def stored(self) -> dict[str, Any]:
        return _FORMAT.stamped(asdict(self))

    def note_progress(self, size: int, digest: bytes) -> None:
        if size > self.size:
            self.size, self.digest = size, digest

    def beginnings(self, name: str) -> list[dict[str, Any]]:
        """In the form of `Contents.relatives`."""
        marks = [(self.size, self.digest), self.before_zeros or (0, b"")]
        return [{"name": name, "taken": size, "digest": digest} for size, digest in marks if size]


class Contents:
    def __init__(self, memory: Memory, keep: float) -> None:
        self._memory = memory
        self._keep = keep

    def _key(self, head: bytes, tier: int) -> str:
        return f"beginning {tier} {hashlib.sha256(head[:tier]).hexdigest()[:32]}"

    def _entry(self, key: str) -> Any:
        return _FORMAT.upgraded(self._memory.get(key), "the checkpoint of a file")

    def _entries(self, key: str) -> list[Any]:
        return [_FORMAT.upgraded(each, "the checkpoint of a file") for each in self._memory.get(key) or ()]

    def longer_copy(self, name: str, head: bytes, survey: Survey) -> str | None:
        """A stored file that is longer, and agrees with this one as far as the marks reach.

        Files can share a header, so a short one must have the same name too.
        """
        namesake = self._entry(_name_key(name))
        others = self._entries(self._key(head, HEAD)) if survey.size >= HEAD else []
        for each in [*([namesake] if namesake else []), *others]:
            if each["taken"] > survey.size and survey.marks and each["marks"][: len(survey.marks)] == survey.marks:
                return str(each["name"])
        return None

    def relatives(self, head: bytes) -> list[dict[str, Any]]:
        """The files that may begin as this one does."""
        return [each for tier in _TIERS if tier <= len(head) for each in self._entries(self._key(head, tier))]

    def note_progress(self, head: bytes, survey: Survey, name: str, taken: int, digest: bytes) -> None:
        """The records in a file's first `taken` bytes, which have this SHA-256, are stored."""
        if taken:
            key, id = self._key(head, next(tier for tier in _TIERS if tier <= taken)), survey.sha256[:16]
            others = [each for each in self._entries(key) if each["id"] != id]
            entry = {"id": id, "name": name, "taken": taken, "digest": digest, "marks": survey.marks}
            self._memory.put(key, [*map(_FORMAT.stamped, [*others[1 - _PER_KEY :], entry])], keep=self._keep)

    def whole(self, sha256: str) -> str | None:
        """The name under which this very content was stored."""
        entry = self._entry(f"content {sha256}")
        return str(entry["name"]) if entry else None

    def note_presence(self, taken: Taken, name: str, *, present: bool) -> None:
        """Content is remembered for as long as its file is there, and for `keep` after that."""
        for sha256 in taken.members + [taken.sha256] * (not taken.reason):
            entry = _FORMAT.stamped({"name": self.whole(sha256) or name})
            self._memory.put(f"content {sha256}", entry, keep=None if present else self._keep)

    def note_whole(self, survey: Survey, name: str) -> None:
        self._memory.put(f"content {survey.sha256}", _FORMAT.stamped({"name": name}), keep=self._keep)
        entry = {"name": name, "taken": min(survey.size, HEAD), "marks": survey.marks[:_MARKS_IN_HEAD]}
        self._memory.put(_name_key(name), _FORMAT.stamped(entry), keep=self._keep)


def _name_key(name: str) -> str:
    return f"name {bare_name(name.rpartition('/')[2])}"


def surveyed(blocks: Iterable[bytes], relatives: list[dict[str, Any]]) -> Survey:
    """It touches nothing but its arguments, so it can run in a thread."""
    survey, hasher, checksum, next_mark = Survey(), hashlib.sha256(), 0, 64
    waiting = sorted(relatives, key=lambda each: each["taken"], reverse=True)
    try:
        for block in blocks:
            view, survey.has_hole = memoryview(block), survey.has_hole or _HOLE in block
            while view:
                stop = min(next_mark, waiting[-1]["taken"]) if waiting else next_mark
                part, view = view[: stop - survey.size], view[stop - survey.size :]
                hasher.update(part)
                checksum, survey.size = zlib.crc32(part, checksum), survey.size + len(part)
                if survey.size == next_mark:
                    survey.marks.append(checksum)
                    next_mark += next_mark // 4
                while waiting and waiting[-1]["taken"] == survey.size:
                    if (relative := waiting.pop())["digest"] == hasher.digest():
                        survey.known, survey.known_from = survey.size, relative["name"]
    except Corrupt as fault:
        survey.fault = fault
        if isinstance(fault, Damaged):
            # What inflates before the damage shows may be wrong already, and a good copy would then add it again.
            survey.size, survey.known = fault.sound, min(survey.known, fault.sound)
    survey.sha256, survey.whole_size = hasher.hexdigest(), survey.size
    return survey
