"""Before the daemon starts: a journal that is damaged, gone or out of date is set aside, and rebuilt from what is left.

The new one keeps the id and the numbers, so the sinks' cursors still hold. A notice stands in for each stretch of
chunks that is lost, so only the sinks that had not taken those yet count them as missed.
"""

import logging
import shutil
import sqlite3
import uuid
from collections import Counter, deque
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
from ropewalk.journal.wreck import Wreck
from ropewalk.model.chunks import Chunk

log = logging.getLogger("ropewalk.journal")

_UNREADABLE = (sqlite3.DatabaseError, UnicodeDecodeError)
_SKIPPED = 1 << 20
"""Numbers that are left unused, since the copy may not know the last that were given out."""
_REBUILT = ".rebuilt"
"""The folder of a new journal that is complete."""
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


def _counted(chunks: Iterator[Stored], done: Position, records: Counter[str]) -> Iterator[Stored]:
    for stored in chunks:
        records["lost" if stored.is_lost else "saved"] += max(stored.position.records - done.records, 0)
        done = max(done, stored.position)
        yield stored


class _Remains:
    """The old file, through SQLite if that can open it and page by page in any case, and the second copy."""

    def __init__(self, state_dir: Path, copy: State | None, working: Callable[[], None], stack: ExitStack) -> None:
        self._state_dir, self._copy = state_dir, copy
        self._store: Store | None = None
        self.wreck: Wreck | None = None
        own, path = None, state_dir / NAME
        if path.exists() and path.stat().st_size:
            with suppress(*_UNREADABLE):
                self._store = stack.enter_context(closing(Store(state_dir)))
                own = self._store.state()
            self.wreck = stack.enter_context(closing(Wreck(path, working)))
            own = own or self.wreck.state()
        if own and (not copy or copy.id != own.id or copy.newest <= own.newest):
            self.known = own
            """The best account of the journal."""
        else:
            self.known = copy or State((self.wreck and self.wreck.id_in_chunks()) or uuid.uuid4().hex)

    def checkpoints(self) -> tuple[list[_Reader], bool]:
        """Where to take them from, the best first, and whether that gives them all as they last were."""
        copy, known = self._copy, self.known
        own: list[_Reader] = [each.checkpoint_rows for each in (self._store, self.wreck) if each]
        current, older = ([], own) if known is copy else (own, [])
        if copy and copy.id == known.id:
            (current if copy.newest >= known.newest else older).append(partial(copied_checkpoints, self._state_dir))
        whole = next((read for read in current if _all_sound(read(strict=True))), None)
        return ([whole], True) if whole else (current + older, False)

    def cursors(self) -> dict[str, Position]:
        with suppress(*_UNREADABLE):
            if self._store:
                return self._store.cursors()
        return self.wreck.cursors() if self.wreck else {}


def _put_in_place(state_dir: Path) -> Path | None:
    """Swaps the old journal for the rebuilt one, and returns where the old one went. After a crash, call it again."""
    folder = state_dir / _REBUILT
    aside = set_aside(state_dir / NAME, replacement=folder / NAME) if (folder / NAME).exists() else None
    (state_dir / DAMAGE_MARK).unlink(missing_ok=True)
    shutil.rmtree(folder)
    sync_folder(state_dir)
    return aside


def rescue(state_dir: Path, working: Callable[[], None] = lambda: None) -> None:
    """A rebuild can take minutes. `working` is called for each small step of it."""
    if (state_dir / _REBUILT).exists():
        _put_in_place(state_dir)
        log.error("the journal was rebuilt at the last start; the old file is in a folder damaged-*", extra=ALWAYS)
    copy, mark, scratch = read_copy(state_dir), state_dir / DAMAGE_MARK, state_dir / ".rebuilding"
    if not (fault := _fault(state_dir, copy)):
        return
    log.warning("rebuilding the journal, since %s", fault, extra=ALWAYS)
    records: Counter[str] = Counter()
    with ExitStack() as stack:
        remains = _Remains(state_dir, copy, working, stack)
        known, wreck, cursors = remains.known, remains.wreck, remains.cursors()
        readers, whole = remains.checkpoints()
        if not whole:
            fault += f", and {_CHECKPOINTS_LOST}"
        with suppress(OSError, ValueError):
            known = known._replace(newest=max(known.newest, Position(int(mark.read_text()), known.newest.records)))

        def build(chunks: Iterator[Stored]) -> None:
            shutil.rmtree(scratch, ignore_errors=True)
            scratch.mkdir()
            records.clear()
            checkpoints = chain.from_iterable(_leniently(read(strict=False)) for read in readers)
            with closing(Store(scratch, create=True)) as new:
                new.restore(known, _counted(_with_notices(chunks, known, fault), known.pruned, records), checkpoints)
                new.save_cursors(cursors)
            # Closing copies the log into the file. With no room for that, SQLite says nothing, and keeps the log.
            if (scratch / f"{NAME}-wal").exists():
                raise OSError(f"there is no room to finish the new journal in {scratch}")

        # With no room for them all, those that a sink waits for may still fit.
        for after in [0, *sorted(each.number for each in cursors.values())[:1]] if wreck else ():
            assert wreck
            try:
                build(wreck.chunks(known, after))
                break
            except (sqlite3.Error, OSError) as error:
                log.error("the old journal's chunks after %d cannot be copied: %s", after, error, extra=ALWAYS)
        else:
            build(iter(()))
    scratch.rename(state_dir / _REBUILT)
    sync_folder(state_dir)
    aside = _put_in_place(state_dir)
    outcome = f"{records['saved']} of its records were saved, and {records['lost']} are known to be lost"
    outcome += "; `status` shows how many of those each sink missed" * bool(records["lost"])
    outcome += f"; the old file is in {aside}" * bool(aside)
    log.error("the journal was rebuilt, since %s; %s", fault, outcome, extra=ALWAYS)
