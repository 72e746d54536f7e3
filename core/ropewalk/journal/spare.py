"""A second copy of the checkpoints, and of where the journal ends, in a file of its own.

It is written after the journal and not synced, so it may be behind, but is never ahead.
"""

import logging
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from ropewalk.ground.errors import RopewalkError
from ropewalk.ground.storage import connect, is_damage, transaction
from ropewalk.ground.versions import StoredFormat
from ropewalk.journal import state, store
from ropewalk.journal.state import Changes, Row, State
from ropewalk.journal.store import Store

log = logging.getLogger("ropewalk.journal")

NAME = "checkpoints.db"
_FORMAT = StoredFormat()


def read_copy(state_dir: Path) -> State | None:
    if not (state_dir / NAME).exists():
        return None
    try:
        with closing(connect(state_dir / NAME, _FORMAT, state.TABLES)) as db:
            return state.read_state(db)
    except sqlite3.DatabaseError:
        return None
    except RopewalkError:
        # A copy that is refused must not stop a journal that is there. Without one, it is all that is left.
        if (state_dir / store.NAME).exists():
            return None
        raise


def copied_checkpoints(state_dir: Path, *, strict: bool) -> Iterator[Row]:
    with closing(connect(state_dir / NAME, _FORMAT, state.TABLES)) as db:
        yield from state.checkpoint_rows(db, strict=strict)


class Spare:
    """Its faults never stop the journal. After one, it rests until `renew`."""

    def __init__(self, original: Store) -> None:
        self._store = original
        self._path = original.path.with_name(NAME)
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
            except sqlite3.DatabaseError as error:
                if not is_damage(error):
                    raise
                self.close()
                for ending in ("", "-wal", "-shm"):
                    self._path.with_name(NAME + ending).unlink(missing_ok=True)
                self._copy_all()
        except (sqlite3.Error, OSError, RopewalkError) as error:
            self._failed(error)

    def _originals(self) -> Iterator[Row]:
        """A journal that cannot be read must not cost the copy that would mend it."""
        try:
            yield self._store.state().row()
            yield from self._store.checkpoint_rows(strict=True)
        except sqlite3.DatabaseError as error:
            raise OSError(f"the journal cannot be read: {error}") from None

    def _copy_all(self) -> None:
        self._db = db = connect(self._path, _FORMAT, state.TABLES)
        db.execute("PRAGMA synchronous = NORMAL")
        rows = self._originals()
        with transaction(db):
            db.execute("DELETE FROM state")
            db.execute("DELETE FROM checkpoints")
            state.insert(db, "state", [next(rows)])
            state.add_missing(db, rows)

    def follow(self, changes: Changes) -> None:
        """After each commit, and after pruning."""
        if not (db := self._db):
            return
        try:
            with transaction(db):
                state.write_state(db, self._store.state())
                state.write_checkpoints(db, changes)
        except sqlite3.Error as error:
            self._failed(error)
