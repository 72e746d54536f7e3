"""Before the daemon starts: a journal that is damaged, gone or out of date is set aside, and rebuilt from what is left.

The new one keeps the id and the numbers, so the sinks' cursors still hold. A notice stands in for each stretch of
chunks that is lost, so only the sinks that had not taken those yet count them as missed.
"""

import logging
import shutil
import sqlite3
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from functools import partial
from itertools import chain
from pathlib import Path

from ropewalk.ground.logs import ALWAYS
from ropewalk.ground.storage import is_damage, set_aside, sync_folder
from ropewalk.journal.spare import copied_checkpoints, read_copy
from ropewalk.journal.state import Position, Row, State
from ropewalk.journal.store import DAMAGE_MARK, NAME, Store, Stored
from ropewalk.model.chunks import Chunk

log = logging.getLogger("ropewalk.journal")

_UNREADABLE = (sqlite3.DatabaseError, UnicodeDecodeError)
_SKIPPED = 1 << 20
"""Numbers that are left unused, since the copy may not know the last that were given out."""
_CHECKPOINTS_LOST = "checkpoints are lost, so senders may repeat themselves"

_Reader = Callable[..., Iterator[Row]]


def _leniently(rows: Iterator[Row]) -> Iterator[Row]:
    with suppress(*_UNREADABLE):
        yield from rows


def _all_sound(rows: Iterator[Row]) -> bool:
    with suppress(*_UNREADABLE):
        deque(rows, 0)
        return True
    return False


def _mend_checkpoints(state_dir: Path, store: Store, copy: State | None) -> None:
    """In place, since the chunks may be many, and have nothing to do with it."""
    now = store.state()
    usable = copy is not None and copy.id == now.id
    if not store.mend_checkpoints(_leniently(copied_checkpoints(state_dir, strict=False)) if usable else ()):
        return
    # If more is damaged, whoever runs into that marks it again.
    (state_dir / DAMAGE_MARK).unlink(missing_ok=True)
    if copy and usable and copy.newest >= now.newest and _all_sound(copied_checkpoints(state_dir, strict=True)):
        log.error("damaged checkpoints were replaced from their second copy", extra=ALWAYS)
        return
    log.error("%s", _CHECKPOINTS_LOST, extra=ALWAYS)
    notice = Chunk.notice(now.id, 0, NAME, _CHECKPOINTS_LOST)
    store.commit(now.newest, [(notice, notice.head())], {})


def _fault(state_dir: Path, copy: State | None) -> str | None:
    """Why the journal must be rebuilt, if it must."""
    path = state_dir / NAME
    if not path.exists() or not path.stat().st_size:
        return "it is gone" if copy else None
    try:
        with closing(Store(state_dir, create=True)) as store:
            store.cursors(), store.space(), store.received_after(store.pruned().number)
            if copy and copy.id == store.id and copy.newest.number > store.newest().number:
                return "it is older than checkpoints.db"
            _mend_checkpoints(state_dir, store, copy)
    except sqlite3.DatabaseError as error:
        if not is_damage(error):
            raise
        return str(error)
    return "it was found damaged" if (state_dir / DAMAGE_MARK).exists() else None


def _readable(old: Store, after: int, known: State) -> Iterator[Stored]:
    """Each chunk is looked up on its own, so that a bad page costs only those that are on it."""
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
            if after >= known.newest.number:
                return
            after = max(after + 1, known.pruned.number)


def _notice(id: str, position: Position, first: int, fault: str) -> Stored:
    reason = f"the journal was rebuilt, since {fault}; what a sink had not taken of chunks {first} and on may be lost"
    last = position.number
    return Stored(Chunk.notice(id, last, NAME, reason, lost=True, first_chunk=first, last_chunk=last), position)


def _with_notices(chunks: Iterator[Stored], known: State, fault: str) -> Iterator[Stored]:
    done = known.pruned
    for stored in chunks:
        (number, records), piece = stored.position, stored.chunk.piece
        if number > done.number + 1 and not stored.is_lost:
            yield _notice(known.id, Position(number - 1, records - piece.count * piece.is_data), done.number + 1, fault)
        yield stored
        done = max(done, stored.position)
    end = max(done, known.newest)
    yield _notice(known.id, Position(end.number + _SKIPPED, end.records), done.number + 1, fault)


def _remains(state_dir: Path, copy: State | None, stack: ExitStack) -> tuple[State, Store | None]:
    """The best account of the journal, and the old file if it can be opened at all."""
    known, path = copy or State(uuid.uuid4().hex), state_dir / NAME
    if path.exists() and path.stat().st_size:
        with suppress(*_UNREADABLE):
            old = stack.enter_context(closing(Store(state_dir)))
            if known.id != old.id or known.newest <= old.newest():
                known = old.state()
            return known, old
        # With no copy either, the sinks would take its chunks for new ones.
        with suppress(*_UNREADABLE):
            return known, stack.enter_context(closing(Store.wreck(state_dir, known.id))) if copy else None
    return known, None


def _checkpoints(state_dir: Path, copy: State | None, known: State, old: Store | None) -> tuple[list[_Reader], bool]:
    """Where to take them from, the best first, and whether that gives them all as they last were."""
    current: list[_Reader] = [old.checkpoint_rows] if old and known is not copy else []
    older: list[_Reader] = [old.checkpoint_rows] if old and known is copy else []
    if copy and copy.id == known.id:
        (current if copy.newest >= known.newest else older).append(partial(copied_checkpoints, state_dir))
    whole = next((read for read in current if _all_sound(read(strict=True))), None)
    return ([whole], True) if whole else (current + older, False)


def _cursors(old: Store | None) -> dict[str, Position]:
    with suppress(*_UNREADABLE):
        return old.cursors() if old else {}
    return {}


def rescue(state_dir: Path) -> None:
    copy, mark, scratch = read_copy(state_dir), state_dir / DAMAGE_MARK, state_dir / ".rebuilding"
    if not (fault := _fault(state_dir, copy)):
        return
    with ExitStack() as stack:
        known, old = _remains(state_dir, copy, stack)
        cursors = _cursors(old)
        readers, whole = _checkpoints(state_dir, copy, known, old)
        if not whole:
            fault += f", and {_CHECKPOINTS_LOST}"
        with suppress(OSError, ValueError):
            known = known._replace(newest=max(known.newest, Position(int(mark.read_text()), known.newest.records)))

        def build(chunks: Iterator[Stored]) -> None:
            shutil.rmtree(scratch, ignore_errors=True)
            scratch.mkdir()
            checkpoints = chain.from_iterable(_leniently(read(strict=False)) for read in readers)
            with closing(Store(scratch, create=True)) as new:
                new.restore(known, _with_notices(chunks, known, fault), checkpoints)
                new.save_cursors(cursors)

        # With no room for them all, those that a sink waits for may still fit.
        for after in [0, *sorted(each.number for each in cursors.values())[:1]] if old else ():
            assert old
            try:
                build(_readable(old, after, known))
                break
            except (sqlite3.Error, OSError) as error:
                log.error("the old journal's chunks after %d cannot be copied: %s", after, error, extra=ALWAYS)
        else:
            build(iter(()))
    aside = set_aside(state_dir / NAME, replacement=scratch / NAME)
    mark.unlink(missing_ok=True)
    shutil.rmtree(scratch)
    sync_folder(state_dir)
    kept = f"; the old one is in {aside}" if aside else ""
    log.error("the journal was rebuilt, since %s%s", fault, kept, extra=ALWAYS)
