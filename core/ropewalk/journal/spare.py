"""A second copy of the checkpoints, and of where the journal ends, in a file of its own.

It is written after the journal and not synced, so it may be behind, but is never ahead.
"""

import logging
import sqlite3
from collections.abc import Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

from ropewalk.errors import RopewalkError
from ropewalk.journal.store import COPIED_TABLES, Checkpoint, Position, Row, Store, checkpoints_in
from ropewalk.storage import connect, is_damage, transaction

log = logging.getLogger("ropewalk.journal")

_NAME = "checkpoints.db"
_VERSION = 1
_FAULTS = (sqlite3.DatabaseError, RopewalkError)
_PUT = "INSERT OR REPLACE INTO checkpoints VALUES (?, ?, ?, ?, ?, ?)"


@dataclass(frozen=True)
class Copy:
    id: str
    newest: Position
    pruned: Position


def read_copy(state_dir: Path) -> Copy | None:
    if (state_dir / _NAME).exists():
        with suppress(*_FAULTS), closing(connect(state_dir / _NAME, _VERSION, COPIED_TABLES)) as db:
            for id, *places in db.execute("SELECT * FROM state").fetchall():
                return Copy(id, Position(*places[:2]), Position(*places[2:]))
    return None


def copied_checkpoints(state_dir: Path) -> tuple[list[Row], bool]:
    with closing(connect(state_dir / _NAME, _VERSION, COPIED_TABLES)) as db:
        return checkpoints_in(db)


class Spare:
    """Its faults never stop the journal. After one, it rests until `renew`."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._path = store.path.with_name(_NAME)
        self._db: sqlite3.Connection | None = None

    def close(self) -> None:
        db, self._db = self._db, None
        if db:
            db.close()

    def _failed(self, error: Exception) -> None:
        log.warning("cannot write %s: %s", self._path, error)
        self.close()

    def renew(self, now: float) -> None:
        """Lets go of what has expired, or copies everything if it has been resting."""
        try:
            if self._db and self._path.exists():
                self._db.execute("DELETE FROM checkpoints WHERE expires < ?", (now,))
                return
            self.close()
            try:
                self._copy_all()
            except _FAULTS as error:
                if isinstance(error, sqlite3.Error) and not is_damage(error):
                    raise
                self.close()
                for path in self._path.parent.glob(f"{_NAME}*"):
                    path.unlink()
                self._copy_all()
        except (sqlite3.Error, OSError) as error:
            self._failed(error)

    def _copy_all(self) -> None:
        self._db = db = connect(self._path, _VERSION, COPIED_TABLES)
        db.execute("PRAGMA synchronous = NORMAL")
        # A journal that cannot be read must not cost the copy that would mend it.
        try:
            checkpoints = self._store.all_checkpoints()
        except sqlite3.DatabaseError as error:
            self._store.note_fault(error)
            raise OSError(f"the journal cannot be read: {error}") from None
        with transaction(db):
            db.execute("DELETE FROM state")
            db.execute("DELETE FROM checkpoints")
            state = (self._store.id, *self._store.newest(), *self._store.pruned())
            db.execute("INSERT INTO state VALUES (?, ?, ?, ?, ?)", state)
            db.executemany(_PUT, checkpoints)

    def follow(self, newest: Position, changes: Mapping[tuple[str, str], Checkpoint]) -> None:
        if not (db := self._db):
            return
        try:
            with transaction(db):
                db.execute("UPDATE state SET newest = ?, records = ?", newest)
                for key, each in changes.items():
                    if each.value:
                        db.execute(_PUT, each.row(*key))
                    else:
                        db.execute("DELETE FROM checkpoints WHERE source = ? AND key = ?", key)
        except sqlite3.Error as error:
            self._failed(error)

    def follow_pruning(self) -> None:
        pruned = self._store.pruned()
        try:
            if self._db:
                self._db.execute("UPDATE state SET pruned = ?, pruned_records = ?", pruned)
        except sqlite3.Error as error:
            self._failed(error)
