"""The chunk numbers that each restore leaves unused, since the lost journal may have given them out."""

import time
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from ropewalk.ground.errors import RopewalkError
from ropewalk.ground.storage import sealed, unsealed, write_atomically
from ropewalk.ground.versions import StoredFormat
from ropewalk.journal.store import NAME as JOURNAL
from ropewalk.journal.store import Store
from ropewalk.model.chunks import Chunk

NAME = "restores.json"
UNFINISHED = ".restoring"
"""A folder that is in the state directory until a restore is complete."""
JUST_RESTORED = "restored"
"""An empty file that is in a sink's folder from a restore until the sink has been opened."""

_FORMAT = StoredFormat()
_NUMBERS = 1 << 40
"""A chunk's id has ten hex digits for its number."""
_SKIPPED = 1 << 24
_SKIPPED_A_SECOND = 4096
"""Going by the backup's age, a second restore of one backup also passes over the numbers that the first one used."""


class Gap(NamedTuple):
    first: int
    end: int
    """The first number after it, which the notice of the restore has."""
    records: int
    """The journal's count of records before it."""
    backed_up: float
    restored: float


def gaps_of(state_dir: Path) -> list[Gap]:
    path = state_dir / NAME
    if not path.exists():
        return []
    values = unsealed(path.read_bytes(), _FORMAT, path)
    if values is None:
        raise RopewalkError(
            f"{path} is damaged; delete it, and what senders resend after a restore may be stored twice"
        )
    return [Gap(*each) for each in values["gaps"]]


def leave_gap(state_dir: Path, backed_up: float, now: float) -> Gap:
    """Makes a copy of a journal fit to go on. A notice ends the gap, and gives each sink a row in `rejects`."""
    earlier = gaps_of(state_dir)
    with closing(Store(state_dir)) as store:
        newest = store.newest()
        by_age = int(_SKIPPED_A_SECOND * max(now - backed_up, 0))
        end = newest.number + _SKIPPED + min(by_age, (_NUMBERS - newest.number) // 2)
        gap = Gap(newest.number + 1, end, newest.records, backed_up, now)
        when = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(backed_up))
        reason = f"the collector was restored from its backup of {when}; what came later is lost unless it is resent"
        notice = Chunk.notice(store.id, end, JOURNAL, reason, lost=True, first_chunk=gap.first, last_chunk=end)
        store.commit(newest._replace(number=end - 1), [(notice, notice.head())], {})
    write_atomically(state_dir / NAME, sealed(_FORMAT, {"gaps": [*earlier, gap]}).encode())
    return gap


def refuse_unfinished_restore(state_dir: Path) -> None:
    if (state_dir / UNFINISHED).exists():
        raise RopewalkError(f"a restore into {state_dir} has not finished; run `ropewalk restore` again")
