"""Notices a sink that has rows from after the backup that the collector was restored from."""

import logging
import time
from dataclasses import replace
from pathlib import Path

from ropewalk.delivery.cursor import Cursor
from ropewalk.delivery.holds import sink_folder
from ropewalk.ground.storage import sealed, unsealed, write_atomically
from ropewalk.ground.versions import StoredFormat
from ropewalk.journal.restores import JUST_RESTORED, gaps_of
from ropewalk.sinks.resends import Resends

_FORMAT = StoredFormat()
_WATCHED_FOR = 30 * 86400
"""Seconds in which resends are looked for. That slows the sink, so it does not go on for ever."""


def was_just_restored(state_dir: Path, sink: str) -> bool:
    return (sink_folder(state_dir, sink) / JUST_RESTORED).exists()


def after_restore(state_dir: Path, sink: str, cursor: Cursor) -> tuple[Cursor, Resends | None]:
    """Where in this journal a sink with that cursor is, and how it knows resends. Call it before the first write."""
    folder, gaps = sink_folder(state_dir, sink), gaps_of(state_dir)
    note = folder / "ahead.json"
    if gap := next((each for each in gaps if each.first <= cursor.chunk < each.end), None):
        logging.getLogger(f"ropewalk.sink.{sink}").info("it has rows from after the backup, and goes on from those")
        # The next write takes the cursor out of the gap, and then only this note shows that the sink was ahead.
        write_atomically(note, sealed(_FORMAT, {"since": time.time()}).encode())
        cursor = replace(cursor, chunk=gap.first - 1, records=gap.records)
    (folder / JUST_RESTORED).unlink(missing_ok=True)
    if gaps and note.exists():
        values = unsealed(note.read_bytes(), _FORMAT, note) or {"since": gaps[-1].restored}
        if time.time() < (until := values["since"] + _WATCHED_FOR):
            return cursor, Resends(cursor.journal, [(each.first, each.end) for each in gaps], until)
    return cursor, None
