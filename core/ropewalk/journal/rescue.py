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
from dataclasses import replace
from functools import partial
from pathlib import Path

from ropewalk.chunks import Chunk, Piece
from ropewalk.journal.spare import Copy, copied_checkpoints, read_copy
from ropewalk.journal.store import DAMAGE_MARK, NAME, Position, Row, Store, Stored
from ropewalk.logs import ALWAYS
from ropewalk.storage import is_damage, set_aside, sync_folder

log = logging.getLogger("ropewalk.journal")

_UNREADABLE = (sqlite3.DatabaseError, UnicodeDecodeError)
_SKIPPED = 1 << 20
"""Numbers that are left unused, since the copy may not know the last that were given out."""


def _fault(state_dir: Path, copy: Copy | None) -> str | None:
    path = state_dir / NAME
    if not path.exists() or not path.stat().st_size:
        return "it is gone" if copy else None
    if (state_dir / DAMAGE_MARK).exists():
        return "it was found damaged"
    try:
        with closing(Store(state_dir, create=True)) as store:
            store.cursors(), store.space(), store.all_checkpoints(), store.received_after(store.pruned().number)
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
            if not found:
                return
            if found[0].position.number <= after:
                raise sqlite3.DatabaseError("the chunks are out of order")
            yield found[0]
            after = found[0].position.number
        except _UNREADABLE:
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


def _remains(state_dir: Path, copy: Copy | None, stack: ExitStack) -> tuple[Copy, Store | None]:
    """The best account of the journal, and the old file if it can be opened at all."""
    known, path = copy or Copy(uuid.uuid4().hex, Position(), Position()), state_dir / NAME
    if path.exists() and path.stat().st_size:
        with suppress(*_UNREADABLE):
            old = stack.enter_context(closing(Store(state_dir)))
            if known.id != old.id or known.newest <= old.newest():
                known = Copy(old.id, old.newest(), old.pruned())
            return known, old
        # With no copy either, the sinks would take its chunks for new ones.
        with suppress(*_UNREADABLE):
            return known, stack.enter_context(closing(Store.wreck(state_dir, known.id))) if copy else None
    return known, None


def _checkpoints(state_dir: Path, copy: Copy | None, known: Copy, old: Store | None) -> tuple[list[Row], bool]:
    """Those of the file that has come further, the other's in place of damaged ones, and whether that is all."""
    readers = [old.sound_checkpoints] if old else []
    if copy and copy.id == known.id:
        readers.insert(0 if known is copy else len(readers), partial(copied_checkpoints, state_dir))
    found: dict[Row, Row] = {}
    whole = False
    for read in readers:
        with suppress(*_UNREADABLE):
            rows, whole = read()
            found = {row[:2]: row for row in rows} | found
        if whole:
            break
    return list(found.values()), whole


def rescue(state_dir: Path) -> None:
    copy, mark, scratch = read_copy(state_dir), state_dir / DAMAGE_MARK, state_dir / ".rebuilding"
    if not (fault := _fault(state_dir, copy)):
        return
    with ExitStack() as stack:
        known, old = _remains(state_dir, copy, stack)
        checkpoints, whole = _checkpoints(state_dir, copy, known, old)
        if not whole:
            fault += ", and checkpoints are lost, so senders may repeat themselves"
        with suppress(OSError, ValueError):
            known = replace(known, newest=max(known.newest, Position(int(mark.read_text()), known.newest.records)))

        def build(chunks: Iterator[Stored]) -> None:
            shutil.rmtree(scratch, ignore_errors=True)
            scratch.mkdir()
            with closing(Store(scratch, create=True)) as new:
                new.restore(known.id, known.pruned, _with_notices(chunks, known, fault), checkpoints)

        try:
            build(_readable(old, known.pruned.number, known.newest.number) if old else iter(()))
        except (sqlite3.Error, OSError) as error:
            log.error("the old journal's chunks cannot be copied: %s", error, extra=ALWAYS)
            build(iter(()))
    aside = set_aside(state_dir / NAME, replacement=scratch / NAME)
    mark.unlink(missing_ok=True)
    shutil.rmtree(scratch)
    sync_folder(state_dir)
    kept = f"; the old one is in {aside}" if aside else ""
    log.error("the journal was rebuilt, since %s%s", fault, kept, extra=ALWAYS)
