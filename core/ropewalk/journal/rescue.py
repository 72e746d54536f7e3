"""Before the daemon starts: a journal that is damaged, gone or out of date is set aside, and rebuilt from what is left.

The new one keeps the id and the numbers, so the sinks' cursors still hold. A notice stands in for each stretch of
chunks that is lost, so only the sinks that had not taken those yet count them as missed.
"""

import logging
import shutil
import sqlite3
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from ropewalk.chunks import Chunk, Piece
from ropewalk.journal.spare import Copy, copied_checkpoints, read_copy
from ropewalk.journal.store import DAMAGE_MARK, NAME, Position, Store, Stored
from ropewalk.logs import ALWAYS
from ropewalk.storage import is_damage, set_aside, sync_folder

log = logging.getLogger("ropewalk.journal")

_SKIPPED = 1 << 20
"""Numbers that are left unused, since the copy may not know the last that were given out."""


def _fault(state_dir: Path, copy: Copy | None) -> str | None:
    path = state_dir / NAME
    if not path.exists() or not path.stat().st_size:
        return "it is gone" if copy else None
    if (state_dir / DAMAGE_MARK).exists():
        return "it was found damaged"
    try:
        with closing(Store(state_dir, create=not copy)) as store:
            store.cursors(), store.space(), store.received_after(store.pruned().number)
            behind = copy and copy.id == store.id and copy.newest.number > store.newest().number
    except sqlite3.DatabaseError as error:
        if not is_damage(error):
            raise
        return str(error)
    return "it is older than checkpoints.db" if behind else None


def _readable(old: Store, pruned: int, newest: int) -> Iterator[Stored]:
    """Each chunk is looked up on its own, so that a bad page costs only those that are on it."""
    after = 0
    while True:
        try:
            found = old.read(after, 1, limit=1)
            if not found or found[0].position.number <= after:
                return
            yield found[0]
            after = found[0].position.number
        except sqlite3.DatabaseError:
            if after >= newest:
                return
            after = max(after + 1, pruned)


def _notice(id: str, position: Position, first: int, fault: str) -> Stored:
    reason = f"the journal was rebuilt, since {fault}; what a sink had not taken of chunks {first} and on may be lost"
    piece = Piece(b"", reject=reason, context={"lost": True, "first_chunk": first, "last_chunk": position.number})
    return Stored(Chunk(id, position.number, "", "", NAME, int(1000 * time.time()), piece), position)


def _with_notices(chunks: Iterator[Stored], known: Copy, fault: str) -> Iterator[Stored]:
    done = known.pruned
    for stored in chunks:
        (number, records), piece = stored.position, stored.chunk.piece
        if number > done.number + 1 and not stored.is_lost:
            yield _notice(known.id, Position(number - 1, records - piece.count * piece.is_data), done.number + 1, fault)
        yield stored
        done = max(done, stored.position)
    end = max(done, known.newest)
    yield _notice(known.id, Position(end.number + _SKIPPED, end.records), done.number + 1, fault)


def rescue(state_dir: Path) -> None:
    copy = read_copy(state_dir)
    if not (fault := _fault(state_dir, copy)):
        return
    scratch = state_dir / ".rebuilding"
    shutil.rmtree(scratch, ignore_errors=True)
    scratch.mkdir()
    with ExitStack() as stack:
        known, old = copy, None
        with suppress(sqlite3.DatabaseError):
            if (state_dir / NAME).exists() and (state_dir / NAME).stat().st_size:
                old = stack.enter_context(closing(Store(state_dir)))
                if not copy or copy.id != old.id or copy.newest <= old.newest():
                    known = Copy(old.id, old.newest(), old.pruned())
        known = known or Copy(uuid.uuid4().hex, Position(), Position())
        checkpoints = list(copied_checkpoints(state_dir)) if copy and copy.id == known.id else []
        with suppress(sqlite3.DatabaseError):
            checkpoints = old.all_checkpoints() if old and known is not copy else checkpoints
        chunks = _readable(old, known.pruned.number, known.newest.number) if old else iter(())
        with closing(Store(scratch, create=True)) as new:
            new.restore(known.id, known.pruned, _with_notices(chunks, known, fault), checkpoints)
    aside = set_aside(state_dir / NAME, replacement=scratch / NAME)
    (state_dir / DAMAGE_MARK).unlink(missing_ok=True)
    shutil.rmtree(scratch)
    sync_folder(state_dir)
    kept = f"; the old one is in {aside}" if aside else ""
    log.error("the journal was rebuilt with %d checkpoints, since %s%s", len(checkpoints), fault, kept, extra=ALWAYS)
