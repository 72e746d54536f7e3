"""Tells the new records of a stream from resent ones. Where that is in doubt, a record counts as new."""

from collections.abc import Sequence
from operator import eq
from typing import Any, NamedTuple

from ropewalk.api import Origin, StoredFormat
from ropewalk_ipdr.checksums import Checksums
from ropewalk_ipdr.sequences import Progress
from ropewalk_ipdr.sessions import Session

_FORMAT = StoredFormat()
_LATEST_KEPT = 5 * 365 * 86400
"""Seconds for which a session's latest document is kept at least. If an exporter has one id for all its documents and
that id were forgotten, new records would get the `record_id` of old ones, and a database would drop them."""


class Verdict(NamedTuple):
    new: Sequence[tuple[int, int]] = ()
    """The numbers to store, as inclusive ranges."""
    expected: int | None = None
    """The number that should have come, if the records start beyond it."""
    renewed: bool = False
    """They showed that the document's id is used again."""
    repeats: bool = False
    """A new record equals the one that an earlier edition had at its number."""


class Sieve:
    """Works on the checkpoints of a session's current document, for the length of one read.

    They are read anew each time, since an exporter's old and new connection can both be at work on one document.
    """

    def __init__(self, origin: Origin, exporter: str, session: Session) -> None:
        assert session.start
        self._origin, self._session, self._start = origin, session, session.start
        self._checksums = Checksums(origin.memory, f"{exporter} {session.id}", session.document)
        self._latest_key = f"latest {exporter} {session.id}"
        self.progress = Progress.restore(origin.memory.get(session.document) or self._outlasting())
        self.progress.note_boot(session.start.boot_time)

    @property
    def id_is_reused(self) -> bool:
        """Whether the document's id is known to stand for more than one document."""
        return bool(self.progress.edition) or not any(self._start.document)

    def sift(self, first: int, checksums: list[int], *, dated: bool) -> Verdict:
        """Takes in records with consecutive numbers. They are `dated` if each holds the time when it was made."""
        progress, known = self.progress, self._checksums.exchange(first, checksums)
        if dated and known == checksums:
            # Even a new document cannot repeat such a record, so it does not matter which edition had it.
            self._session.resending = True
            return Verdict()
        different = self._first_different(first, checksums, known)
        if different is not None:
            progress.renew(different)
        highest = progress.taken.highest
        expected = self._start.first_sequence if highest is None else highest + 1
        new = progress.take(first, first + len(checksums) - 1)
        places = [slice(low - first, high - first + 1) for low, high in new] if any(known) else []
        repeats = any(any(map(eq, known[each], checksums[each])) for each in places)
        return Verdict(new, expected if first > expected else None, different is not None, repeats)

    def save(self, keep: float | None) -> None:
        memory, document, stored = self._origin.memory, self._session.document, self.progress.stored()
        memory.put(document, stored, keep=keep)
        if keep is not None and any(self._start.document):
            keep = max(keep, _LATEST_KEPT)
            memory.put(self._latest_key, _FORMAT.stamped({"document": document, "progress": stored}), keep=keep)
        self._checksums.save(keep)

    def _outlasting(self) -> dict[str, Any] | None:
        """The copy of the document's checkpoint, if no other document has come in its session since."""
        latest = _FORMAT.upgraded(self._origin.memory.get(self._latest_key), "the latest document of an IPDR session")
        return latest["progress"] if latest and latest["document"] == self._session.document else None

    def _first_different(self, first: int, checksums: list[int], known: list[int]) -> int | None:
        progress, session = self.progress, self._session
        found = progress.compare(first, checksums, known)
        session.resending = found.different is None and (session.resending or bool(found.same))
        if found.unknown and not session.resending:
            # With nothing to compare, the number is trusted only if nothing suggests that it could be used again.
            if progress.rebooted or (self.id_is_reused and not progress.inherited):
                self._origin.stats.count("possible_duplicates", len(found.unknown))
                return found.unknown[0]
            self._origin.stats.count("duplicates_by_number", len(found.unknown))
        return found.different
