"""The one way in which a stored format changes from release to release."""

import sqlite3
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any, Self

from ropewalk.ground.errors import RopewalkError, Unavailable


class LaterVersion(RopewalkError, Unavailable):
    """Something was stored by a later release. To a sink's worker this is an outage, so no record is rejected."""

    @classmethod
    def of(cls, what: object, found: int, known: int) -> Self:
        return cls(
            f"{what} has format {found}, and this ropewalk reads formats up to {known}."
            " It is from a later ropewalk, and is left as it is; install that release"
        )


@contextmanager
def _kept_in_transaction(db: sqlite3.Connection) -> Iterator[None]:
    def judge(action: int, *_: object) -> int:
        return sqlite3.SQLITE_DENY if action == sqlite3.SQLITE_TRANSACTION else sqlite3.SQLITE_OK

    db.set_authorizer(judge)
    try:
        yield
    finally:
        db.set_authorizer(None)


class StoredFormat:
    """The history of one stored format, as the steps that bring an older version up to date.

    The first step turns version 1 into version 2, the second 2 into 3, and so on. To change a format, add a step at
    the end, and never alter one that has been released. A step changes in place what it is given.
    """

    def __init__(self, *steps: Callable[[Any], object]) -> None:
        self._steps = steps
        self.version = len(steps) + 1
        """The version that this release writes."""

    def check(self, found: int, what: object) -> None:
        """Raises `LaterVersion` if `found` is newer than this release knows. `what` names the thing in the message."""
        if not isinstance(found, int) or found < 1:
            raise ValueError(f"{what} has no valid format version")
        if found > self.version:
            raise LaterVersion.of(what, found, self.version)

    def migrate(self, subject: Any, found: int, what: object) -> bool:
        """Runs the steps from version `found` on `subject`, and says whether there were any.

        For a database, call it in the transaction that also stores the new version. Then a kill or a full disk
        leaves the old version whole. A step for SQLite is not allowed to commit, which `executescript` would do.
        """
        self.check(found, what)
        for step in self._steps[found - 1 :]:
            with _kept_in_transaction(subject) if isinstance(subject, sqlite3.Connection) else nullcontext():
                step(subject)
        return found < self.version

    def stamped(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The values with their `version`, ready to be stored."""
        return {"version": self.version, **values}

    def upgraded(self, stored: Mapping[str, Any] | None, what: object) -> Any:
        """The values of something that was `stamped`, in today's form and without `version`. None stays None.

        Only the copy in memory changes. What is stored keeps its version until it is next written as a whole.
        """
        if stored is None:
            return None
        values = dict(stored)
        self.migrate(values, values.pop("version", 1), what)
        return values
